"""Choosing a point's neighbours among the readings that are held, and those of a new batch."""

import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rgpr._model.geometry import Geometry, geometry_of
from rgpr._model.rows import Rows
from rgpr._states.atlas.data import AtlasData, keys_of, most_unindexed, origin_of
from rgpr._states.atlas.kriging import Neighbourhood
from rgpr._states.atlas.metric import Metric
from rgpr._states.atlas.tree import candidates, least, shrink_of
from rgpr._support.checks import standard_promotion

# The share of a neighbourhood over which weights fall to zero. More would be smoother but would
# waste neighbours. It was chosen by judgement.
_TAPERED = 1 / 6
_LEAST_BEAM = 48


class Buffer(eqx.Module):
    """Readings that are in no tree, and are ranked one by one."""

    origin: Float[Array, " keys"]
    keys: Float[Array, "keys rows"]
    shrink: Float[Array, " rows"]
    fade: Float[Array, " rows"]
    live: Bool[Array, " rows"]
    slots: Int[Array, " rows"]


# Given the slots of some readings, says which of them may not be neighbours.
Exclusion = Callable[[Int[Array, " rows"]], Bool[Array, " rows"]]


def unindexed(atlas: AtlasData) -> Buffer:
    """The readings that have come since the tree was grown."""
    age = jnp.arange(most_unindexed(atlas.capacity), dtype=jnp.int32)
    slots = (atlas._head - 1 - age) % atlas.capacity
    rows = atlas._rows.at(slots).only(age < atlas._unindexed)
    return _buffer(atlas, rows, slots, shrink_of(slots))


def buffer_of(atlas: AtlasData, rows: Rows) -> Buffer:
    """The rows of a new batch."""
    slots = jnp.arange(len(rows.x), dtype=jnp.int32)
    return _buffer(atlas, rows, slots, jnp.ones(len(slots), jnp.float32))


def _buffer(atlas: AtlasData, rows: Rows, slots: Array, shrink: Array) -> Buffer:
    origin = origin_of(atlas.model, rows, jnp.argmax(rows.live))
    keys, fade = keys_of(atlas.model, atlas._metric, rows, origin), jax.lax.stop_gradient(rows.fade)
    return Buffer(origin, keys.T, shrink, fade.astype(jnp.float32), rows.live, slots)


def _distances(atlas: AtlasData, buffer: Buffer, point: Rows) -> Float[Array, " rows"]:
    metric = jax.lax.stop_gradient(atlas._metric)
    key = keys_of(atlas.model, metric, point, buffer.origin)[0]
    gaps = [buffer.keys[axis] - key[axis] for axis in range(len(key))]
    return jnp.where(buffer.live, metric.variogram(gaps, buffer.shrink, buffer.fade), jnp.inf)


def age_of(atlas: AtlasData, slots: Int[Array, "*rows"]) -> Int[Array, "*rows"]:
    """How many readings have been written since those in these slots."""
    age = atlas._head - 1 - slots
    return jnp.where(age < 0, age + atlas.capacity, age)


def ranked(
    atlas: AtlasData, buffer: Buffer, point: Rows, count: int, excluded: Exclusion | None = None
) -> tuple[Array, Int[Array, " count"]]:
    """The variogram distances and slots of the `count` nearest readings; infinite past the last."""
    distances, slots = _distances(atlas, buffer, point), buffer.slots
    if (tree := atlas._tree) is not None:
        metric, beam = jax.lax.stop_gradient(atlas._metric), max(_LEAST_BEAM, 3 * count // 4)
        key = keys_of(atlas.model, metric, point, tree.origin)[0]
        older, older_slots = candidates(tree, metric, key, beam)
        overwritten = age_of(atlas, older_slots) < atlas._unindexed
        distances = jnp.concatenate([jnp.where(overwritten, jnp.inf, older), distances])
        slots = jnp.concatenate([older_slots, slots])
    if excluded is not None:
        distances = jnp.where(excluded(slots), jnp.inf, distances)
    distances, best = least(distances, count)
    return distances, slots[best]


def held_near(
    atlas: AtlasData, buffer: Buffer, point: Rows, excluded: Exclusion | None = None
) -> Neighbourhood:
    """A point's nearest readings, tapered towards the first that is left out."""
    distances, slots = ranked(atlas, buffer, point, atlas.neighbours + 1, excluded)
    rows = atlas._rows.at(slots).only(jnp.isfinite(distances))
    inputs = atlas._metric, rows.x, rows.time, point.x, point.time, shrink_of(slots), rows.fade
    geometry = geometry_of(atlas.model, point.x.shape[1])
    distances = _with_derivatives(geometry, jnp.where(rows.live, distances, 0), inputs)
    weight = jnp.where(rows.live[-1], _taper(distances, atlas._smooth_taper), 1)
    return Neighbourhood(rows.at(slice(-1)), weight.astype(atlas.time.dtype), slots[:-1])


def _taper(distances: Float[Array, " ranks"], smooth: bool) -> Float[Array, " ranks-1"]:
    """Weights that fall from one to zero by the last of some sorted distances.

    The distance of any one rank has a kink wherever two readings change places. So each end of the
    taper is a weighted mean over several ranks, which keeps the slope of a map steady.
    """
    count = len(distances) - 1
    ranks = max(int(_TAPERED * count), 1) if smooth else 1
    share = np.hanning(ranks + 2)[1:-1]
    share = jnp.asarray(share / share.sum(), distances.dtype)
    # Differences from the last distance are exactly zero where there are ties.
    room, inner = distances[-1] - distances, count - int(_TAPERED * count)
    edge = room[count + 1 - ranks :] @ share
    band = room[inner - ranks : inner] @ share - edge
    ramp = jnp.where(band > 0, jnp.clip((room[:-1] - edge) / jnp.where(band > 0, band, 1), 0, 1), 1)
    return ramp**2 * (3 - 2 * ramp) if smooth else ramp


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivatives(geometry: Geometry, distances: Array, inputs: tuple) -> Array:
    """Give the distances that a search found their derivatives, on which the taper's depend."""
    return distances


@_with_derivatives.defjvp
def _(geometry: Geometry, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    def afresh(
        metric: Metric, x: Array, time: Array, at: Array, when: Array, *rest: Array
    ) -> Array:
        gaps = metric.keys(geometry.embed(x), time, jnp.append(geometry.embed(at)[0], when))
        return metric.variogram(gaps.T, *(each.astype(jnp.float32) for each in rest))

    with standard_promotion():
        return _with_derivatives(geometry, *primals), jax.jvp(afresh, primals[1], tangents[1])[1]


def with_batch(
    atlas: AtlasData, held: Neighbourhood, new: Rows, buffer: Buffer, row: Int[Array, ""]
) -> tuple[Neighbourhood, Bool[Array, "3 rows"], Int[Array, " rows"]]:
    """A row's neighbours: those `held`, the nearest rows before it, and the nearest after it.

    The rows before it have a few places of their own, and any that `held` leaves empty.

    Returns:
        The neighbourhood, its three leading runs, and each neighbour's row of the batch, or −1.
    """
    k, own = len(new.x), max(atlas.neighbours // 8, 4)
    distances, order = _distances(atlas, buffer, new.at(row[None])), jnp.arange(k)
    places, count = atlas.neighbours + min(own, k - 1), jnp.sum(held.rows.live)

    def nearest(allowed: Array, most: int) -> Array:
        best, rows = least(jnp.where(allowed, distances, jnp.inf), most)
        return jnp.where(jnp.isfinite(best), rows, -1)

    before, after = nearest(order < row, min(places, k)), nearest(order > row, min(own, k))
    rank = jnp.arange(places) - count
    before = jnp.where((rank >= 0) & (rank < k), before[jnp.clip(rank, 0, len(before) - 1)], -1)
    in_batch = jnp.concatenate([before, after])
    place = jnp.arange(len(in_batch))
    is_held, old = place < count, jnp.minimum(place, atlas.neighbours - 1)
    rows = jax.tree.map(
        lambda a, b: jnp.where(is_held.reshape(-1, *[1] * (a.ndim - 1)), a, b),
        held.rows.at(old),
        new.at(in_batch).only(in_batch >= 0),
    )
    stages = jnp.stack([is_held, place < places, place >= 0])
    return Neighbourhood(rows, jnp.where(is_held, held.weight[old], 1)), stages, in_batch
