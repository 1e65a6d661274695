"""Maximum likelihood by Fisher scoring, which needs only a few passes over the data."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rgpr.approx._numerics.parameters import Parameters

# A wide normal prior holds the parameters that the data leave free, such as the lengthscale of
# an irrelevant input or the noise of exact readings.
_PRIOR_PRECISION = 1 / 4**2
_LONGEST_STEP = 1.5
_HALVINGS = 5
# Stop when the next step promises less than this in log likelihood.
_TOLERANCE = 0.2


class Score(NamedTuple):
    """A log likelihood, with its gradient and information in the parameter vector."""

    value: Any
    gradient: Any
    information: Any


def total(scores: Score) -> Score:
    """Sum scores that are stacked along a first axis."""
    return Score(*(np.sum(part, axis=0) for part in scores))


def improve(
    score: Callable[[Parameters], Score], start: Parameters, prior: Parameters, max_steps: int
) -> Parameters:
    """`maximise`, over all of a process's parameters."""
    vector = maximise(
        lambda vector: score(start.with_vector(vector)),
        start.to_vector(),
        prior.to_vector(),
        max_steps,
    )
    return start.with_vector(vector)


def maximise(
    score: Callable[[Float[np.ndarray, " parameters"]], Score],
    start: Float[np.ndarray, " parameters"],
    prior_mean: Float[np.ndarray, " parameters"],
    max_steps: int,
) -> Float[np.ndarray, " parameters"]:
    def posterior(vector: np.ndarray) -> Score:
        value, gradient, information = score(vector)
        if not all(np.isfinite(part).all() for part in (value, gradient, information)):
            value = -np.inf  # A failed factorisation must lose every comparison.
        offset = vector - prior_mean
        return Score(
            value - _PRIOR_PRECISION * offset @ offset / 2,
            gradient - _PRIOR_PRECISION * offset,
            information + _PRIOR_PRECISION * np.eye(len(vector)),
        )

    vector, current = start, posterior(start)
    if not np.isfinite(current.value):
        raise FloatingPointError("the covariance is not positive definite: try a rougher kernel")
    for _ in range(max_steps):
        step = _step(current)
        if step @ current.gradient / 2 < _TOLERANCE:
            break
        for _ in range(_HALVINGS):
            if (trial := posterior(vector + step)).value > current.value:
                break
            step = step / 2
        else:
            break
        gain = trial.value - current.value
        vector, current = vector + step, trial
        if gain < _TOLERANCE:
            break
    return vector


def _step(score: Score) -> Float[np.ndarray, " parameters"]:
    # Taking the logarithm of a parameter adds its gradient to the curvature. The information
    # lacks that term, and without it the lengthscales of weak inputs overshoot again and again.
    curvature = score.information + np.diag(np.abs(score.gradient))
    step = np.linalg.solve(curvature, score.gradient)
    return step * _LONGEST_STEP / max(_LONGEST_STEP, np.max(np.abs(step)))
