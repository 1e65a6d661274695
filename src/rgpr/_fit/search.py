"""Minimising a deviance from the host, under weak priors about where it started.

The priors keep a handful of readings from driving a parameter to zero or infinity.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Array, Float

from rgpr._model.model import Model
from rgpr._model.parameters import Parameter, moved
from rgpr._support.tracing import compiled

# −2 log likelihood and its gradient, given the `offset` by which `moved` changes the model.
Deviance = Callable[[Float[np.ndarray, " free"]], tuple[Any, Any]]

# The search works in logarithms of lengths, times and standard deviations.
_PRIOR_SD = 2.0
# How far each may move from its start. It keeps the covariance factorisable.
_REACH = {"variance": 5.0, "noise_variance": 7.0, "timescale": 12.0, "ratio": 2.0}
_USUAL_REACH = 8.0


class ConvergenceWarning(UserWarning):
    """A fit stopped short of an optimum."""


def search(
    model: Model, free: tuple[Parameter, ...], deviance: Deviance, readings: int, max_steps: int
) -> Model:
    """The model of least deviance. Call it under `numerics()`."""
    from scipy.optimize import minimize  # Slow to import, and seldom needed.

    names = [parameter.name for parameter in free for _ in range(parameter.size)]
    units = np.array([2.0 if name.endswith("variance") else 1.0 for name in names])
    reach = [_REACH.get(name, _USUAL_REACH) for name in names]
    worst = -np.inf

    def loss(moves: np.ndarray) -> tuple[float, np.ndarray]:
        nonlocal worst
        value, slope = deviance(units * moves)
        value = (value + np.sum(moves**2) / _PRIOR_SD**2) / readings
        slope = (units * slope + 2 * moves / _PRIOR_SD**2) / readings
        if np.isfinite(value + np.sum(slope)):
            worst = max(worst, value)
            return value, slope
        if np.isinf(worst):
            raise ValueError("the covariance is not positive definite: start with more noise")
        # A finite value lets the line search step back, where infinity would end it.
        return worst + 1, np.zeros_like(slope)

    result = minimize(
        loss,
        np.zeros(len(names)),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-most, most) for most in reach],
        options={"maxfun": max_steps, "ftol": 1e-8, "gtol": 1e-4},
    )
    if not result.success:
        warnings.warn(
            "the fit has not converged: raise max_steps, or hold a parameter fixed",
            ConvergenceWarning,
            stacklevel=4,
        )
    return _moved(model, free, units * result.x)


@compiled("free")
def _moved(model: Model, free: tuple[Parameter, ...], offset: Array) -> Model:
    return moved(model, free, offset)
