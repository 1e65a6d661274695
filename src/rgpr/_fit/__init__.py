"""Every way of fitting a `Model`."""

from rgpr._fit.entry import fit
from rgpr._fit.search import ConvergenceWarning

__all__ = ["ConvergenceWarning", "fit"]
