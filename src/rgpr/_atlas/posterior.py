"""What an atlas says of the field at given points, and of a batch that it has yet to take in."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rgpr._atlas.kriging import Estimate, field_covariance, krige, trend_terms
from rgpr._atlas.neighbours import batch_pile, fresh_pile, held_near, ranked, with_mates
from rgpr._atlas.spread import for_each
from rgpr._atlas.state import Atlas
from rgpr._model.field import Field
from rgpr._model.rows import Rows, empty_rows
from rgpr._support.linalg import cholesky, identity_outside, solve_lower
from rgpr._support.tracing import compiled, take

_MOST_SHARED = 2048  # the readings from which correlations between points are worked out


def _as_rows(atlas: Atlas, points: Float[Array, "points dim"], time: Array | None) -> Rows:
    time = atlas.time if time is None else time
    # The clock is infinite until the first reading.
    time = jnp.broadcast_to(jnp.where(jnp.isinf(time), 0, time), len(points))
    return dataclasses.replace(
        empty_rows(len(points), points.shape[1], 1, points.dtype), x=points, time=time
    )


def _regional(atlas: Atlas, arriving: Array | int = 0) -> Bool[Array, ""] | None:
    """While all its readings fit one neighbourhood, there is one region and the model is exact."""
    return atlas.size + arriving > atlas.neighbours if atlas.regional else None


@compiled()
def estimate(atlas: Atlas, points: Float[Array, "points dim"], time: Array | None) -> Estimate:
    def one(shared: Any, point: Rows) -> Estimate:
        (atlas, fresh), point = shared, take(point, None)
        near, whole = held_near(atlas, fresh, point), jnp.ones((1, atlas.neighbours), bool)
        return take(krige(atlas.model, near, point, whole, _regional(atlas)), 0)

    return for_each(one, (atlas, fresh_pile(atlas)), _as_rows(atlas, points, time))


def predict(atlas: Atlas, points: Array | None, time: Array | None, noise: bool) -> Field:
    found = estimate(atlas, atlas._targets if points is None else points, time)
    return Field(found.mean, found.variance + found.noise if noise else found.variance)


class Forecasts(NamedTuple):
    """Of each row of a batch."""

    ahead: Estimate  # from the readings that are held
    in_turn: Estimate  # from those and the rows before it
    left_out: Estimate  # from those and all the other rows
    mates: Int[Array, "k neighbours"]  # the rows that it drew on, padded with −1
    has_past: Bool[Array, " k"]  # whether it drew on a held reading of an earlier time


def forecast(atlas: Atlas, new: Rows) -> Forecasts:
    def one(shared: Any, row: Array) -> Forecasts:
        atlas, fresh, new, pile = shared
        point = new.at(row[None])
        held = held_near(atlas, fresh, point)
        near, stages, mates = with_mates(atlas, held, new, pile, row)
        found = krige(atlas.model, near, point, stages, _regional(atlas, jnp.sum(new.live)))
        has_past = jnp.any(held.rows.live & (held.rows.time < point.time))
        return Forecasts(take(found, 0), take(found, 1), take(found, 2), mates, has_past)

    shared = atlas, fresh_pile(atlas), new, batch_pile(atlas, new)
    return for_each(one, shared, jnp.arange(len(new.x)))


@compiled("noise")
def covariance(
    atlas: Atlas, points: Float[Array, "points dim"], time: Array | None, noise: bool
) -> Float[Array, "points points"]:
    """The variances of `predict`, with the correlations that one shared set of readings leaves."""
    model, points_ = atlas.model, _as_rows(atlas, points, time)
    rows = _shared_neighbours(atlas, points_)
    own = field_covariance(model, rows, rows) + jnp.diag(rows.noise(model))
    lower = cholesky(identity_outside(own, rows.live))

    def whitened(columns: Array) -> Array:
        return solve_lower(lower, jnp.where(rows.live[:, None], columns, 0))

    cross = whitened(field_covariance(model, rows, points_))
    joint = field_covariance(model, points_, points_) - cross.T @ cross
    if model.trend is not None:
        terms = whitened(trend_terms(model, rows.x, points[0]))
        unexplained = trend_terms(model, points, points[0]).T - terms.T @ cross
        size = jnp.sqrt(jnp.sum(terms**2, axis=0))
        terms, unexplained = (
            a / jnp.where(size > 0, size, 1)[None] for a in (terms, unexplained.T)
        )
        joint += unexplained @ jnp.linalg.pinv(terms.T @ terms, hermitian=True) @ unexplained.T
    found, diagonal = estimate(atlas, points, time), jnp.diagonal(joint)
    factor = jnp.sqrt(found.variance / jnp.asarray(jnp.where(diagonal > 0, diagonal, jnp.inf)))
    variance = found.variance + found.noise if noise else found.variance
    joint = joint * factor[:, None] * factor[None]
    return jnp.where(jnp.eye(len(points), dtype=bool), variance[None], joint)


def _shared_neighbours(atlas: Atlas, points: Rows) -> Rows:
    """Every point's likest reading, then every point's second likest, while there is room."""

    def one(shared: Any, point: Rows) -> Array:
        scores, slots = ranked(*shared, take(point, None), atlas.neighbours)  # pyright: ignore[reportCallIssue]
        return jnp.asarray(jnp.where(jnp.isfinite(scores), slots, atlas.capacity))

    slots = for_each(one, (atlas, fresh_pile(atlas)), points)
    ranks = jnp.broadcast_to(jnp.arange(atlas.neighbours), slots.shape)
    best = jnp.full(atlas.capacity, atlas.neighbours).at[slots].min(ranks, mode="drop")
    negated, chosen = jax.lax.top_k(-best, min(_MOST_SHARED, slots.size, atlas.capacity))
    return atlas._rows.at(chosen).only(-negated < atlas.neighbours)
