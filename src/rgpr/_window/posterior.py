"""What a window says about the field."""

import functools
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rgpr._model import components, trend
from rgpr._model.field import Field
from rgpr._model.model import Model, prior_mean, prior_variance
from rgpr._model.rows import cross as cross_of
from rgpr._model.trend import Trend
from rgpr._support.linalg import cholesky, column_squares, identity_outside, solve_lower
from rgpr._support.tracing import compiled, regroup, when
from rgpr._window.diagnostics import InSample, in_sample
from rgpr._window.outputs import Outputs, with_outputs
from rgpr._window.state import Window, is_unfounded, system_of

T = TypeVar("T")

# Points are taken in chunks whose covariance with the window has about this many numbers.
_CHUNK_ELEMENTS = 2**21


def assemble(
    model: Model,
    points: Float[Array, "points dim"],
    origin: Float[Array, " dim"],
    fitted: Trend,
    smoothed: Float[Array, "outputs columns points"],
    explained: Float[Array, "*outputs points"],
    outputs: tuple[int, ...],
) -> Field:
    """The posterior, from what the readings say at `points` and how much they explain there."""
    mean, spread = fitted.combine(smoothed, trend.basis(model, points, origin))
    variance = jnp.maximum(prior_variance(model, points) - explained + column_squares(spread), 0)
    variance = jnp.where(fitted.determined[:, None], variance, jnp.inf)
    mean = mean.T + prior_mean(model, points, len(mean))
    return Field(mean.reshape(len(points), *outputs), variance.T.reshape(len(points), *outputs))


def _field(
    window: Window, outputs: Outputs, points: Array, project: Callable, explained: Array
) -> Field:
    """`project` multiplies rows over the slots by the covariance of the slots with `points`."""
    explained = explained - column_squares(project(outputs.gaps))
    smoothed = project(outputs.weights)
    field = assemble(
        window.model, points, window._origin, outputs.trend, smoothed, explained, window._outputs
    )
    return _unless_unfounded(window, field)


def _unless_unfounded(window: Window, result: T) -> T:
    return jax.tree.map(lambda leaf: jnp.where(is_unfounded(window), jnp.nan, leaf), result)


def at_targets(window: Window, outputs: Outputs, lead: Array | float = 0.0) -> Field:
    """The map `lead` after the window's time."""
    model, targets = window.model, window._targets
    assert targets is not None
    lead, cross = jnp.asarray(lead, window.time.dtype), targets.cross
    if cross is None:
        later = jnp.where(window.size > 0, window.time, 0) + lead
        return _at_points(window, outputs, targets.points, later)
    decay = 1.0 if model.timescale is None else components.decay(lead, 1 / model.timescale)
    relevance = decay * window._rows.relevance(model, window.time)
    explained = jnp.zeros_like(decay) if targets.explained is None else targets.explained
    return _field(
        window,
        outputs,
        targets.points,
        lambda rows: (rows * relevance) @ cross,
        decay**2 * explained,
    )


def summary(window: Window, lead: Array) -> tuple[Field | None, InSample]:
    """What a step reports of it: the map, if it has targets, and the misfit."""
    rows = window._rows

    def look(outputs: Outputs) -> tuple[Field | None, InSample]:
        weights = outputs.trend.detrend(outputs.weights)
        fit = in_sample(weights, rows.noise(window.model), rows.present.T)
        return window._targets and at_targets(window, outputs, lead), fit

    return with_outputs(window, look)


def _fresh_factor(window: Window) -> Float[Array, "slots slots"]:
    return cholesky(identity_outside(window._covariance, window._rows.live))


def _at_points(window: Window, outputs: Outputs, points: Array, time: Array) -> Field:
    count = len(points)
    # From this many points on, a triangular factor saves more than it costs.
    lower = _fresh_factor(window) if 8 * count > window.capacity else None

    def at(chunk: tuple[Array, Array | None]) -> Field:
        cross = cross_of(
            window.model, window._rows, chunk[0], time if chunk[1] is None else chunk[1]
        )
        if lower is None:
            explained = jnp.sum(window._solver._solve(system_of(window), cross.T) * cross.T, axis=1)
        else:
            explained = column_squares(solve_lower(lower, cross))
        return _field(window, outputs, chunk[0], lambda rows: rows @ cross, explained)

    whole = points, time if time.ndim else None
    chunks = -(-count * window.capacity // _CHUNK_ELEMENTS)
    if chunks <= 1:
        return at(whole)
    size = -(-count // chunks)
    padded = jax.tree.map(lambda a: a[jnp.minimum(jnp.arange(chunks * size), count - 1)], whole)
    field = regroup(jax.lax.map(jax.checkpoint(at), regroup(padded, 1, chunks, size)), 2, -1)
    return Field(field.mean[:count], field.variance[:count])


@compiled("noise")
def predict(window: Window, points: Array | None, time: Array | None, noise: bool) -> Field:
    def posterior(outputs: Outputs) -> Field:
        if points is not None:
            return _at_points(window, outputs, points, window.time if time is None else time)
        if time is None or not components.is_timed(window.model):
            return at_targets(window, outputs)
        assert window._targets is not None
        targets = window._targets.points
        if time.ndim or window._targets.cross is None:
            return _at_points(window, outputs, targets, time)
        lead = time - jnp.where(window.size > 0, window.time, 0)
        ahead = at_targets(window, outputs, jnp.maximum(lead, 0))
        return when(lead < 0, functools.partial(_at_points, window, outputs, targets, time), ahead)

    field = with_outputs(window, posterior)
    return Field(field.mean, field.variance + window.model.noise_variance) if noise else field


@compiled("noise")
def covariance(window: Window, points: Array, time: Array | None, noise: bool) -> Array:
    model, count = window.model, len(points)
    time = window.time if time is None else time
    cross = cross_of(window.model, window._rows, points, time)
    whitened = solve_lower(_fresh_factor(window), cross)
    times = jnp.broadcast_to(time, count)
    prior = components.covariance(model, points, times, points, times)

    def joint(outputs: Outputs) -> Float[Array, "outputs points points"]:
        basis = trend.basis(model, points, window._origin)
        _, spread = outputs.trend.combine(outputs.weights @ cross, basis)
        added = jnp.concatenate([spread, outputs.gaps @ cross], axis=1)
        result = prior - whitened.T @ whitened + added.mT @ added
        return jnp.where(outputs.trend.determined[:, None, None], result, jnp.inf)

    result, diagonal = with_outputs(window, joint), jnp.eye(count, dtype=bool)
    result = jnp.where(diagonal, jnp.maximum(result, 0) + noise * model.noise_variance, result)
    result = jnp.moveaxis(result, 0, -1).reshape(count, count, *window._outputs)
    return _unless_unfounded(window, result)
