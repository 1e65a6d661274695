"""Rules for which readings a window keeps as a stream goes by."""

from rgpr.policies._adaptive.policy import Adaptive
from rgpr.policies._misfit import Misfit
from rgpr.policies._scheduled import Fixed, Recent

__all__ = ["Adaptive", "Fixed", "Misfit", "Recent"]
