"""What an atlas says of the field at given points, and of a batch that it has yet to take in."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rgpr._model import trend
from rgpr._model.covariance import covariance
from rgpr._model.field import Estimate, Field
from rgpr._model.rows import Arrival, Rows, covariance_of, cross, empty_rows, noisy_covariance
from rgpr._states.atlas.data import AtlasData
from rgpr._states.atlas.kriging import LocalEstimate, krige
from rgpr._states.atlas.mapping import for_each
from rgpr._states.atlas.neighbours import buffer_of, held_near, ranked, unindexed, with_batch
from rgpr._states.dense import factorised
from rgpr._states.innovation import Innovation, JointForecast
from rgpr._support.linalg import cholesky, solve_lower
from rgpr._support.status import Status
from rgpr._support.tracing import select, take

_MOST_SHARED = 2048  # the readings from which correlations between points are worked out
_SHARED_PER_ROW = 4  # of a batch, when its rows are forecast together


def as_rows(atlas: AtlasData, points: Float[Array, "points dim"], time: Array | None) -> Rows:
    time = atlas.time if time is None else time
    # The clock is infinite until the first reading.
    time = jnp.broadcast_to(jnp.where(jnp.isinf(time), 0, time), len(points))
    return dataclasses.replace(
        empty_rows(len(points), points.shape[1], 1, points.dtype), x=points, time=time
    )


def _regional(atlas: AtlasData, arriving: Array | int = 0) -> Bool[Array, ""] | None:
    """Do variances vary by region? Not while all the readings fit one neighbourhood."""
    return atlas.size + arriving > atlas.neighbours if atlas.regional else None


def kriged(
    atlas: AtlasData,
    points: Rows,
    excluded: Callable[[AtlasData, Rows, Array], Array] | None = None,
) -> LocalEstimate:
    """The estimate at each point. `excluded(atlas, point, slots)` bars readings from one's own."""

    def one(shared: Any, point: Rows) -> LocalEstimate:
        (atlas, buffer), point = shared, take(point, None)
        barred = None if excluded is None else functools.partial(excluded, atlas, point)
        near = held_near(atlas, buffer, point, barred)
        whole, level = jnp.ones((1, atlas.neighbours), bool), 0
        if (offset := atlas._offset) is not None:
            latest = atlas._rows.time[atlas._head - 1]
            near = dataclasses.replace(near, rows=offset.taken_from(near.rows, latest))
            level = offset.at(point.x, latest)
        found = krige(atlas.model, near, point, whole, _regional(atlas))
        return take(found._replace(mean=found.mean + level), 0)

    return for_each(one, (atlas, unindexed(atlas)), points)


def estimate(atlas: AtlasData, points: Float[Array, "points dim"], time: Array | None) -> Estimate:
    return Estimate(*kriged(atlas, as_rows(atlas, points, time))[:3])


class Forecasts(NamedTuple):
    """Three estimates of each row of a batch."""

    ahead: LocalEstimate  # from the readings that are held
    in_turn: LocalEstimate  # from those and the rows before it
    left_out: LocalEstimate  # from those and all the other rows
    in_batch: Int[Array, "k neighbours"]  # the rows that it drew on, padded with −1
    has_past: Bool[Array, " k"]  # whether it drew on a held reading of an earlier time
    past: Int[Array, "k few"]  # the slots of the nearest such readings, padded with the capacity


def forecasts(atlas: AtlasData, arrival: Arrival, rows: Int[Array, " k"]) -> Forecasts:
    """Forecast these rows of a batch."""

    def one(shared: Any, row: Array) -> Forecasts:
        atlas, held_buffer, new, batch_buffer = shared
        point = new.at(row[None])
        held = held_near(atlas, held_buffer, point)
        near, stages, in_batch = with_batch(atlas, held, new, batch_buffer, row)
        found = krige(atlas.model, near, point, stages, _regional(atlas, jnp.sum(new.live)))
        earlier = held.rows.live & (held.rows.time < point.time)
        # Without times, no reading is earlier.
        past = held.rows.live & (earlier | ~jnp.any(earlier))
        past = _first(jnp.asarray(held.slots), past, _SHARED_PER_ROW, atlas.capacity)
        estimates = take(found, 0), take(found, 1), take(found, 2)
        return Forecasts(*estimates, in_batch, jnp.any(earlier), past)

    new = without_padding(arrival.rows)
    shared = atlas, unindexed(atlas), new, buffer_of(atlas, new)
    return for_each(one, shared, rows)


def _first(slots: Array, wanted: Bool[Array, " n"], count: int, padding: int) -> Array:
    """The first `count` of the slots that are wanted."""
    place = jnp.where(wanted, jnp.cumsum(wanted, dtype=jnp.int32) - 1, count)
    return jnp.full(count, padding, slots.dtype).at[place].set(slots, mode="drop")


def innovation(atlas: AtlasData, arrival: Arrival, found: Forecasts) -> Innovation:
    """Gather a batch's forecasts. The workspace is those, and the atlas to go on with."""
    failed = jnp.any(arrival.rows.live & jnp.isnan(found.in_turn.mean))
    arrival = arrival.refused_if((failed, Status.FACTORISATION_FAILED))
    new, moments = arrival.rows, (found.ahead.mean, found.ahead.of_reading(arrival.rows))
    forecast = Field(*(jnp.where(new.live, moment, jnp.nan) for moment in moments))
    return Innovation(arrival, forecast, log_density(found.in_turn, new), None, (atlas, found))


def without_padding(rows: Rows) -> Rows:
    """Move the rows that do not count to one that does, where the model is sound."""
    sound = jax.lax.stop_gradient(rows.x[jnp.argmax(rows.live)])
    return dataclasses.replace(rows, x=jnp.where(rows.live[:, None], rows.x, sound))


def log_density(found: LocalEstimate, rows: Rows) -> Float[Array, ""]:
    """Sum the rows' log densities. Rows that go to determine the trend have none."""
    judged = rows.live & jnp.isfinite(found.variance)
    variance = jnp.where(judged, found.of_reading(rows), 1)
    error = jnp.where(judged, rows.y[:, 0] - found.mean, 0)
    return -jnp.sum(jnp.log(2 * math.pi * variance) + error**2 / variance, where=judged) / 2


def joint(
    atlas: AtlasData, points: Float[Array, "points dim"], time: Array | None, noise: bool
) -> Float[Array, "points points"]:
    """The variances of `estimate`, with the correlations that one shared set of readings leaves."""
    model, wanted = atlas.model, as_rows(atlas, points, time)
    rows, time = _shared_neighbours(atlas, wanted), wanted.time
    lower = cholesky(noisy_covariance(model, rows))
    whitened = solve_lower(lower, cross(model, rows, points, time))
    terms, own = (trend.basis(model, r.x, r.time, points[0], local=True) for r in (rows, wanted))
    # The readings' own column does not bear on a covariance, and is left at zero.
    columns = solve_lower(
        lower, jnp.pad(select(rows.live, terms, jnp.zeros_like(terms)), ((1, 0), (0, 0))).T
    ).T
    _, root = trend.estimate(columns @ columns.T).combine(columns @ whitened, own)
    result = covariance(model, points, points, time[:, None] - time)
    result += root.T @ root - whitened.T @ whitened
    found, diagonal = estimate(atlas, points, time), jnp.diagonal(result)
    factor = jnp.sqrt(found.variance / jnp.asarray(jnp.where(diagonal > 0, diagonal, jnp.inf)))
    result = result * factor[:, None] * factor[None]
    return jnp.fill_diagonal(result, found.field(noise).variance, inplace=False)


def joint_forecast(atlas: AtlasData, new: Rows, found: Forecasts) -> JointForecast:
    """A batch's forecast with its correlations, from a few earlier neighbours of each row."""
    model, new = atlas.model, without_padding(new)
    slots = jnp.sort(jnp.where(new.live[:, None], found.past, atlas.capacity).ravel())
    held = atlas._rows.at(slots).only(slots < jnp.append(slots[1:], atlas.capacity))
    origin = trend.origin_of(model, new.x, new.live)
    past = factorised(model, held, origin)
    whitened = solve_lower(past.lower, covariance_of(model, held, new)[None])
    forecast = whitened.mT @ whitened, past.whitened @ whitened
    terms = trend.columns(model, new, origin)[1:]
    return JointForecast(new, noisy_covariance(model, new), *forecast, terms, past.trend)


def _shared_neighbours(atlas: AtlasData, points: Rows) -> Rows:
    """Every point's nearest reading, then every point's second nearest, while there is room."""

    def one(shared: Any, point: Rows) -> Array:
        distances, slots = ranked(*shared, take(point, None), atlas.neighbours)  # pyright: ignore[reportCallIssue]
        return jnp.asarray(jnp.where(jnp.isfinite(distances), slots, atlas.capacity))

    slots = for_each(one, (atlas, unindexed(atlas)), points)
    ranks = jnp.broadcast_to(jnp.arange(atlas.neighbours), slots.shape)
    best = jnp.full(atlas.capacity, atlas.neighbours).at[slots].min(ranks, mode="drop")
    negated, chosen = jax.lax.top_k(-best, min(_MOST_SHARED, slots.size, atlas.capacity))
    return atlas._rows.at(chosen).only(-negated < atlas.neighbours)
