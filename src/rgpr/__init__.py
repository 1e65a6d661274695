"""Gaussian-process regression on data that arrive over time."""

from rgpr import kernels

__all__ = ["kernels"]
