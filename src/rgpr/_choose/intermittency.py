"""The distribution of an amount that is often zero, such as rain.

A Gaussian process gives a good mean for its square root, but one variance for wet and dry places
alike, and even odds of rain where it is dry. So the root is taken to be a normal variable that is
cut off at zero (Sigrist, Künsch and Stahel, 2012), with the same mean, and on average the same
variance.
"""

import functools

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

Column = Float[np.ndarray, " points"]
_RATIOS = np.linspace(-6, 8, 2801)  # of the variable's mean to its deviation
# However dry its neighbours, a place keeps this share of the usual chance of a wet reading.
_LEAST_CHANCE = 1 / 8


def latent(mean: Column, variance: Column, wet: float, sd: float) -> tuple[Column, Column]:
    """That variable's mean, and the factor on the variance.

    `wet` is the share of all readings that are above zero, and `sd` the deviation of their roots.
    """
    factor = np.interp(variance / sd**2, *_factors(wet))
    spread = np.sqrt(factor * np.maximum(variance, 1e-200))
    ratio = np.interp(mean / spread, _cut_off(_RATIOS)[0], _RATIOS)
    ratio = np.maximum(ratio, ndtri(_LEAST_CHANCE * min(wet, 0.28)))
    return np.where(ratio < _RATIOS[-1], ratio * spread, mean), factor


def _cut_off(ratio: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean and variance of a normal variable of unit variance, once it is cut off at zero."""
    density = np.exp(-(ratio**2) / 2) / np.sqrt(2 * np.pi)
    mean = ratio * ndtr(ratio) + density
    return mean, ndtr(ratio) + ratio * mean - mean**2


@functools.lru_cache(maxsize=64)
def _factors(wet: float) -> tuple[Column, Column]:
    """Shares of the roots' variance that may be left unexplained, and the factor for each."""
    unknown = np.linspace(0.02, 1, 50)[:, None]  # of the variable's own variance
    z = ndtri((np.arange(2000) + 0.5) / 2000)
    known = ndtri(wet) + np.sqrt(1 - unknown) * z
    kept = np.mean(_cut_off(known / np.sqrt(unknown))[1], axis=1)
    return unknown[:, 0] * kept / kept[-1], 1 / kept
