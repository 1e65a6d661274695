"""Modelling skewed, non-negative readings on another scale, and taking predictions back.

Give a model `transform.forward(y)`. Then `transform.back(field)` is the mean and variance of the
readings themselves, which the inverse of the mean is not. NumPy arrays stay NumPy arrays.
"""

import abc
import math
from statistics import NormalDist
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from rgpr._model.field import Field

__all__ = ["Log", "Sqrt"]


def _numpy_for(array: Any) -> Any:
    return jnp if isinstance(array, jax.Array) else np


class Transform(eqx.Module):
    """A rising function of the readings."""

    @abc.abstractmethod
    def forward(self, y: Any) -> Float[Array, "..."]:
        """The readings on the model's scale."""

    @abc.abstractmethod
    def inverse(self, z: Any) -> Float[Array, "..."]:
        """Takes back a quantile or a sample."""

    @abc.abstractmethod
    def back(self, field: Field) -> Field:
        """The mean and variance in the readings' units. Predict with `noise=True` for readings."""

    def interval(self, field: Field, level: float = 0.95) -> tuple[Array, Array]:
        """The central interval of this probability, in the readings' units."""
        if not 0 < level < 1:
            raise ValueError(f"level must be between 0 and 1, got {level}")
        reach = NormalDist().inv_cdf((1 + level) / 2) * field.variance**0.5
        return self.inverse(field.mean - reach), self.inverse(field.mean + reach)


class Sqrt(Transform):
    """For amounts that may be zero, such as rain. What is negative on either scale counts as 0."""

    def forward(self, y: Any) -> Float[Array, "..."]:
        xp = _numpy_for(y)
        return xp.sqrt(xp.maximum(y, 0))

    def inverse(self, z: Any) -> Float[Array, "..."]:
        return _numpy_for(z).maximum(z, 0) ** 2

    def back(self, field: Field) -> Field:
        xp, mean = _numpy_for(field.mean), field.mean
        variance = xp.maximum(field.variance, (xp.finfo(mean.dtype).eps * mean) ** 2 + 1e-30)
        ratio, square = mean / variance**0.5, mean**2
        above = (scipy.special if xp is np else jax.scipy.special).ndtr(ratio)
        edge = xp.exp(-(ratio**2) / 2) * (variance / (2 * math.pi)) ** 0.5 * mean
        first = xp.maximum((square + variance) * above + edge, 0)
        second = (square**2 + 6 * square * variance + 3 * variance**2) * above
        second = second + (square + 5 * variance) * edge
        # Far above zero, that difference would lose its digits.
        spread = xp.where(ratio > 8, 4 * square * variance + 2 * variance**2, second - first**2)
        return Field(first, xp.maximum(spread, 0))


class Log(Transform):
    """For positive readings whose scatter grows with their size, such as concentrations."""

    def forward(self, y: Any) -> Float[Array, "..."]:
        xp = _numpy_for(y)
        # A negative reading becomes infinite and is refused, where NaN would pass for a gap.
        return xp.where(xp.asarray(y) <= 0, -xp.inf, xp.log(xp.where(xp.asarray(y) <= 0, 1, y)))

    def inverse(self, z: Any) -> Float[Array, "..."]:
        return _numpy_for(z).exp(z)

    def back(self, field: Field) -> Field:
        xp = _numpy_for(field.mean)
        mean = xp.exp(field.mean + field.variance / 2)
        return Field(mean, mean**2 * xp.expm1(field.variance))
