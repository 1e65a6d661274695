"""The policy that notices shifts and outliers."""

from rgpr.policies._adaptive.policy import Adaptive, Monitor

__all__ = ["Adaptive", "Monitor"]
