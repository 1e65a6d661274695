"""Moved."""

from rgpr.policies._policy import Policy  # noqa: F401
from rgpr.policies._sized import Count  # noqa: F401
