"""Moved to `_model`."""

from rgpr._model.trend import *  # noqa: F403
