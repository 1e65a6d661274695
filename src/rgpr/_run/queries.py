"""The public functions that ask a window, or one of its kin, about the field."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from rgpr._model.batch import as_points, as_time
from rgpr._model.covariance import is_timed
from rgpr._model.field import Field
from rgpr._model.stacking import unstack
from rgpr._states.base import AbstractState, check_state
from rgpr._states.stacked import Stacked
from rgpr._support.checks import whole_number
from rgpr._support.internals import is_traced
from rgpr._support.linalg import cholesky
from rgpr._support.tracing import jitted

_MOST_JOINT_POINTS = 20_000
_MOST_DRAWN = 2**31 - 1


def predict(
    window: AbstractState, points: Any = None, *, noise: bool = False, time: Any = None
) -> Field:
    """The posterior mean and variance.

    Args:
        window: The readings to predict from.
        points: Where, `(M, D)`. By default the window's targets, which is far quicker.
        noise: Give the variance of a new reading, not that of the field.
        time: When: one number or date, or one per point. By default `window.time`.
    """
    where, time = _locate(window, points, time)
    return _predict(window, None if points is None else where, time, noise)


def covariance(
    window: AbstractState, points: Any = None, *, noise: bool = False, time: Any = None
) -> Float[Array, "points points *outputs"]:
    """Each output's posterior covariance between points. Arguments are those of `predict`."""
    points, time = _locate(window, points, time)
    if len(points) > _MOST_JOINT_POINTS:
        raise ValueError(
            f"a joint posterior is limited to {_MOST_JOINT_POINTS:,} points, got {len(points):,}"
        )
    return _covariance(window, points, time, noise)


def sample(
    window: AbstractState,
    points: Any = None,
    *,
    key: PRNGKeyArray,
    count: int = 1,
    noise: bool = False,
    time: Any = None,
) -> Float[Array, "count points *outputs"]:
    """`count` joint draws from the posterior. Other arguments are those of `predict`."""
    if isinstance(window, Stacked):  # The outputs' errors are correlated, so they are drawn as one.
        points, time = window._stacked(*_locate(window, points, time))
        draws = sample(window.inner, points, key=key, count=count, noise=noise, time=time)
        return unstack(draws, window.outputs)
    joint = covariance(window, points, noise=noise, time=time)
    mean = predict(window, points, time=time).mean
    if whole_number("count", count) * mean.size > _MOST_DRAWN:
        raise ValueError(f"sample draws at most {_MOST_DRAWN:,} numbers at once: lower the count")
    return _draw(mean, joint, key, int(count))


def _locate(window: AbstractState, points: Any, time: Any) -> tuple[Array, Array | None]:
    check_state(window)
    (dim, _, targets), dtype = window._layout, window.time.dtype
    if points is not None:
        points = as_points("points", points, dim, window._names[0]).astype(dtype)
        window._check_points(points)
    elif targets is not None:
        points = targets
    else:
        raise ValueError("this window has no targets: give the points to predict at")
    if time is None:
        return points, None
    time = as_time(time, dtype).astype(dtype)
    if not is_traced(time) and is_timed(window.model) and np.isnan(time).any():
        raise ValueError("time must not be NaN")
    if time.shape not in ((), points.shape[:1]):
        raise ValueError(f"time must be one number or one per point, got shape {time.shape}")
    window._check_time(time)
    return points, time


def log_marginal_likelihood(window: AbstractState) -> Float[Array, ""]:
    """The log density of the readings behind the map, summed over outputs.

    With a trend it is the restricted likelihood, to which an undetermined output adds nothing. It
    is −∞ if the model is out of range, or failed on readings that the window should hold.

    For a window it costs O(N³). A network keeps it up as readings come, so it is NaN for one that
    was saved in format 2. An atlas with more readings than `neighbours` gives Vecchia's
    approximation.
    """
    check_state(window)
    return _log_marginal_likelihood(window)


def leave_one_out(window: AbstractState) -> Field:
    """Each of `window.readings` as predicted from all the others, noise included.

    The residuals are `window.readings.y − mean`. Padding and gaps are NaN. It costs O(N³), except
    that an atlas uses each reading's neighbours. A network's `readings` are only its latest, and it
    uses the model alone, without what it has learnt.
    """
    check_state(window)
    return _leave_one_out(window)


@jitted("noise")
def _predict(window: AbstractState, points: Array | None, time: Array | None, noise: bool) -> Field:
    return window._estimate(points, time).field(noise)


@jitted("noise")
def _covariance(window: AbstractState, points: Array, time: Array | None, noise: bool) -> Array:
    return window._joint(points, time, noise)


@jitted()
def _log_marginal_likelihood(window: AbstractState) -> Float[Array, ""]:
    return window._log_marginal_likelihood()


@jitted()
def _leave_one_out(window: AbstractState) -> Field:
    return window._leave_one_out()


@jitted("count")
def _draw(mean: Array, joint: Array, key: PRNGKeyArray, count: int) -> Array:
    points = len(mean)
    joint = jnp.moveaxis(joint.reshape(points, points, -1), -1, 0)
    identity = jnp.eye(points, dtype=joint.dtype)
    # A smooth field's covariance is singular to rounding, which can leave it slightly indefinite.
    # Lifting it by its own most negative eigenvalue is the least jitter that always works.
    spectrum = jnp.linalg.eigvalsh(jax.lax.stop_gradient(joint))
    precision = jnp.finfo(joint.dtype)
    jitter = 2 * jnp.maximum(-spectrum[:, 0], 0) + 8 * precision.eps * spectrum[:, -1]
    lower = cholesky(joint + jnp.maximum(jitter, precision.tiny**0.5)[:, None, None] * identity)
    draws = lower @ jax.random.normal(key, (len(joint), points, count), joint.dtype)
    return mean + draws.T.reshape(count, *mean.shape)
