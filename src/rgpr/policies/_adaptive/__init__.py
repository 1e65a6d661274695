"""The policy that notices shifts and outliers."""

from rgpr.policies._adaptive.memory import Monitor
from rgpr.policies._adaptive.policy import Adaptive

__all__ = ["Adaptive", "Monitor"]
