"""Moved to `_model`."""

from rgpr._model.rows import *  # noqa: F403
