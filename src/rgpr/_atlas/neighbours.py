"""Choosing a point's neighbours among the readings that are held, and those of a new batch."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rgpr._atlas.kriging import Neighbourhood
from rgpr._atlas.state import Atlas, keys_of, most_fresh, origin_of
from rgpr._atlas.tree import candidates, least, shrink_of
from rgpr._model.rows import Rows

_TAPERED = 1 / 6  # the share of a neighbourhood whose weight is below one
_LEAST_BEAM = 48


class Pile(eqx.Module):
    """Readings that are in no tree, and are ranked one by one."""

    origin: Float[Array, " keys"]
    keys: Float[Array, "keys rows"]
    shrink: Float[Array, " rows"]
    fade: Float[Array, " rows"]
    live: Bool[Array, " rows"]
    slots: Int[Array, " rows"]


def fresh_pile(atlas: Atlas) -> Pile:
    age = jnp.arange(most_fresh(atlas.capacity), dtype=jnp.int32)
    slots = (atlas._head - 1 - age) % atlas.capacity
    return _pile(atlas, atlas._rows.at(slots).only(age < atlas._fresh), slots, shrink_of(slots))


def batch_pile(atlas: Atlas, rows: Rows) -> Pile:
    slots = jnp.arange(len(rows.x), dtype=jnp.int32)
    return _pile(atlas, rows, slots, jnp.ones(len(slots), jnp.float32))


def _pile(atlas: Atlas, rows: Rows, slots: Array, shrink: Array) -> Pile:
    origin = origin_of(atlas.model, rows, jnp.argmax(rows.live))
    keys, fade = keys_of(atlas.model, atlas._metric, rows, origin), jax.lax.stop_gradient(rows.fade)
    return Pile(origin, keys.T, shrink, fade.astype(jnp.float32), rows.live, slots)


def _scores(atlas: Atlas, pile: Pile, point: Rows) -> Float[Array, " rows"]:
    key = keys_of(atlas.model, atlas._metric, point, pile.origin)[0]
    gaps = [pile.keys[axis] - key[axis] for axis in range(len(key))]
    return jnp.where(pile.live, atlas._metric.unlikeness(gaps, pile.shrink, pile.fade), jnp.inf)


def ranked(
    atlas: Atlas, fresh: Pile, point: Rows, count: int
) -> tuple[Array, Int[Array, " count"]]:
    """The unlikeness and slots of the `count` likest readings; infinite past the last."""
    scores, slots = _scores(atlas, fresh, point), fresh.slots
    if (tree := atlas._tree) is not None:
        key = keys_of(atlas.model, atlas._metric, point, tree.origin)[0]
        older, older_slots = candidates(tree, atlas._metric, key, max(_LEAST_BEAM, 3 * count // 4))
        age = atlas._head - 1 - older_slots
        overwritten = jnp.where(age < 0, age + atlas.capacity, age) < atlas._fresh
        scores = jnp.concatenate([jnp.where(overwritten, jnp.inf, older), scores])
        slots = jnp.concatenate([older_slots, slots])
    scores, best = least(scores, count)
    return scores, slots[best]


def held_near(atlas: Atlas, fresh: Pile, point: Rows) -> Neighbourhood:
    scores, slots = ranked(atlas, fresh, point, atlas.neighbours + 1)
    scores, edge = scores[:-1], scores[-1]
    band = edge - scores[-1 - int(_TAPERED * len(scores))]
    has_band = jnp.isfinite(edge) & (band > 0)
    weight = jnp.where(has_band, jnp.minimum((edge - scores) / band, 1), 1)
    rows = atlas._rows.at(slots[:-1]).only(jnp.isfinite(scores))
    return Neighbourhood(rows, weight.astype(atlas.time.dtype))


def with_mates(
    atlas: Atlas, held: Neighbourhood, new: Rows, pile: Pile, row: Int[Array, ""]
) -> tuple[Neighbourhood, Bool[Array, "3 rows"], Int[Array, " rows"]]:
    """A row's neighbours: those `held`, the likest rows before it, and the likest after it.

    The rows before it have a few places of their own, and any that `held` leaves empty.

    Returns:
        The neighbourhood, its three leading runs, and each neighbour's row of the batch, or −1.
    """
    k, own = len(new.x), max(atlas.neighbours // 8, 4)
    scores, order = _scores(atlas, pile, new.at(row[None])), jnp.arange(k)
    places, count = atlas.neighbours + min(own, k - 1), jnp.sum(held.rows.live)

    def likest(allowed: Array, most: int) -> Array:
        best, rows = least(jnp.where(allowed, scores, jnp.inf), most)
        return jnp.where(jnp.isfinite(best), rows, -1)

    before, after = likest(order < row, min(places, k)), likest(order > row, min(own, k))
    rank = jnp.arange(places) - count
    before = jnp.where((rank >= 0) & (rank < k), before[jnp.clip(rank, 0, len(before) - 1)], -1)
    mates = jnp.concatenate([before, after])
    place = jnp.arange(len(mates))
    is_held, old = place < count, jnp.minimum(place, atlas.neighbours - 1)
    rows = jax.tree.map(
        lambda a, b: jnp.where(is_held.reshape(-1, *[1] * (a.ndim - 1)), a, b),
        held.rows.at(old),
        new.at(mates).only(mates >= 0),
    )
    stages = jnp.stack([is_held, place < places, place >= 0])
    return Neighbourhood(rows, jnp.where(is_held, held.weight[old], 1)), stages, mates
