"""Choosing among the Matérn kernels from the data."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from rgpr import kernels
from rgpr.approx._numerics.parameters import Parameters, radial_kernel
from rgpr.approx._numerics.scoring import Score, improve

# Each kernel is (1 + a r + b r²) exp(−r), with r² = c × squared distance: these are a, b and c.
_SHAPES = {
    kernels.Matern12: (0.0, 0.0, 1.0),
    kernels.Matern32: (1.0, 0.0, 3.0),
    kernels.Matern52: (1.0, 1 / 3, 5.0),
}
_STEPS = 6
# The gain in log likelihood that moves a method off its usual kernel: in all, and for each row.
_MARGIN, _MARGIN_PER_ROW = 5.0, 0.02


class _AnyMatern(eqx.Module):
    """Its smoothness is an array, so one compiled likelihood serves all three kernels."""

    variance: Any
    lengthscale: Any
    shape: Any

    def correlation(self, squared_distance: Any) -> Any:
        a, b, c = self.shape
        r = jnp.sqrt(jnp.maximum(c * squared_distance, 1e-30))
        return (1 + r * (a + b * r)) * jnp.exp(-r)


def for_scoring(parameters: Parameters) -> Parameters:
    """The same likelihood, in a form that does not compile again for another smoothness."""
    kernel = parameters.kernel
    if (shape := _SHAPES.get(type(kernel))) is None:
        return parameters
    general = _AnyMatern(kernel.variance, kernel.lengthscale, np.array(shape))
    return dataclasses.replace(parameters, kernel=general)


def best_smoothness(
    usual: Parameters,
    prior: Parameters,
    score: Callable[[Parameters], Score],
    judge: Callable[[Parameters], Score],
    rows: int,
) -> Parameters:
    """Fit the other Matérn kernels by `score`, and take one if `judge` clearly prefers it.

    `usual` is fitted already, and `judge` is the likelihood of so many `rows`.
    """
    best, highest = usual, judge(usual).value + max(_MARGIN, _MARGIN_PER_ROW * rows)
    for kind in _SHAPES:
        if kind is type(usual.kernel):
            continue
        start = Parameters(radial_kernel(None, kind), None, None).with_vector(usual.to_vector())
        try:
            rival = improve(score, start, prior, _STEPS)
        except FloatingPointError:
            continue
        # A failed factorisation gives NaN, which does not win.
        if (value := judge(rival).value) > highest:
            best, highest = rival, value
    return best
