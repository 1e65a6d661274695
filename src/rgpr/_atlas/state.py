"""The atlas: a ring of readings, and a tree over all but the newest of them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rgpr._atlas.metric import Metric, metric_of, places
from rgpr._atlas.tree import Tree, bare_tree, grown
from rgpr._model.batch import Batch
from rgpr._model.model import Model, is_valid, prior_mean, with_precision
from rgpr._model.rows import Arrival, Rows, empty_rows, screen
from rgpr._model.store import Store
from rgpr._support.status import Status, first_fault
from rgpr._support.tracing import compiled, concatenate

T = TypeVar("T")

_MOST_WITHOUT_TREE = 2048
_FORGOTTEN = 4.0  # the fade past which a reading is dropped


class Atlas(Store):
    """Up to `capacity` readings, of which each place uses the `neighbours` that tell most of it.

    Make one with `rgpr.init(model, None, ..., policy=policies.Nearby(...))`.
    """

    neighbours: int = eqx.field(static=True)
    regional: bool = eqx.field(static=True)
    _targets: Float[Array, "targets dim"] | None
    _rows: Rows
    _head: Int[Array, ""]  # the next slot to be written
    _fresh: Int[Array, ""]  # how many slots have been written since the tree was grown
    _metric: Metric
    _tree: Tree | None

    @property
    def capacity(self) -> int:
        return self._rows.x.shape[-2]

    @property
    def readings(self) -> Batch:
        """What it holds, oldest first, and then padding that is masked."""
        slots = (self._head + jnp.arange(self.capacity, dtype=jnp.int32)) % self.capacity
        order = slots[jnp.argsort(~self._rows.live[slots], stable=True)]
        return self._rows.at(order).as_batch(self.model, ())

    @property
    def mean_reading(self) -> Float[Array, ""]:
        """The plain mean of what it holds."""
        return jnp.mean(self._rows.y, where=self._rows.present)


def changed(atlas: Atlas, **fields: Any) -> Atlas:
    return dataclasses.replace(atlas, **fields)


def most_fresh(capacity: int) -> int:
    """Readings outside the tree are searched one by one; this balances that against regrowing."""
    return capacity if capacity <= _MOST_WITHOUT_TREE else 6 * math.isqrt(capacity)


@compiled("dim", "dtype", "capacity", "neighbours", "regional")
def empty(
    model: Model, targets: Any, dim: int, dtype: Any, capacity: int, neighbours: int, regional: bool
) -> Atlas:
    model, zero = with_precision(model, dtype), jnp.zeros((), jnp.int32)
    metric = metric_of(model, dim, dtype)
    return Atlas(
        _model=model,
        size=zero,
        time=jnp.full((), -jnp.inf, dtype),
        status=zero,
        neighbours=min(neighbours, capacity),
        regional=regional,
        _targets=targets,
        _rows=empty_rows(capacity, dim, 1, dtype),
        _head=zero,
        _fresh=zero,
        _metric=metric,
        _tree=_no_tree(capacity, metric, dtype),
    )


def origin_of(model: Model, rows: Rows, row: Int[Array, ""]) -> Float[Array, " keys"]:
    return jnp.append(places(model, rows.x[row][None])[0], jax.lax.stop_gradient(rows.time[row]))


def keys_of(model: Model, metric: Metric, rows: Rows, origin: Array) -> Float[Array, "rows keys"]:
    return metric.keys(places(model, rows.x), jax.lax.stop_gradient(rows.time), origin)


def admit(atlas: Atlas, batch: Batch, valid: Bool[Array, ""] | bool = True) -> Arrival:
    """Screen a batch, which a model out of range has to refuse."""
    arrival, model = screen(batch, atlas.time.dtype, 0), atlas.model
    valid &= is_valid(model)
    if atlas._targets is not None:
        valid &= jnp.all(jnp.isfinite(atlas._targets))
    no_mean = arrival.rows.live & ~jnp.isfinite(prior_mean(model, arrival.rows.x, 1)[:, 0])
    status = first_fault(
        (~jnp.asarray(valid), Status.INVALID_PARAMETER),
        (arrival.status != Status.OK, arrival.status),
        (jnp.any(no_mean), Status.FACTORISATION_FAILED),
    )
    return refused(arrival, status)


def refused(arrival: Arrival, status: Int[Array, ""]) -> Arrival:
    """With no rows and no time, unless the status is healthy."""
    sound = status == Status.OK
    return Arrival(arrival.rows.only(sound), jnp.where(sound, arrival.time, -jnp.inf), status)


def taken_in(atlas: Atlas, arrival: Arrival, regrow: Bool[Array, ""] | bool = False) -> Atlas:
    """Write the rows that count over the oldest, and grow the tree afresh if that is due."""
    new, capacity = arrival.rows, atlas.capacity
    count, rank = jnp.sum(new.live, dtype=jnp.int32), jnp.cumsum(new.live, dtype=jnp.int32) - 1
    kept = new.live & (rank >= count - capacity)
    slots = jnp.where(kept, (atlas._head + rank) % capacity, capacity)
    gained = jnp.sum(kept & ~atlas._rows.present[slots % capacity, 0], dtype=jnp.int32)
    atlas = changed(
        atlas,
        size=atlas.size + gained,
        time=jnp.maximum(atlas.time, arrival.time),
        status=arrival.status,
        _rows=jax.tree.map(lambda ring, a: ring.at[slots].set(a, mode="drop"), atlas._rows, new),
        _head=(atlas._head + count) % capacity,
        _fresh=jnp.minimum(atlas._fresh + count, capacity),
    )
    return regrown(atlas, regrow | (atlas._fresh > most_fresh(capacity)))


def regrown(atlas: Atlas, due: Bool[Array, ""] | bool = True) -> Atlas:
    if atlas._tree is None:
        return atlas
    model, rows = jax.lax.stop_gradient((atlas.model, atlas._rows))

    def grow(_: Any) -> Tree:
        origin = origin_of(model, rows, (atlas._head - 1) % atlas.capacity)
        keys = keys_of(model, atlas._metric, rows, origin)
        return grown(atlas._metric, origin, keys, rows.fade, rows.live)

    tree = _in_place_if(due, grow, atlas._tree)
    return changed(atlas, _tree=tree, _fresh=jnp.where(due, 0, atlas._fresh))


def faded(atlas: Atlas, due: Bool[Array, ""], amount: Callable[[Rows], Array]) -> Atlas:
    """If `due`, add `amount(rows)` to their fades. The tree then has to be regrown."""
    rows = jax.lax.stop_gradient(atlas._rows)

    def fade(before: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total = before[0] + amount(rows)
        present = before[1] & (total < _FORGOTTEN)[:, None]
        return total, present, jnp.sum(present, dtype=jnp.int32)

    total, present, size = _in_place_if(due, fade, (rows.fade, rows.present, atlas.size))
    return changed(
        atlas, size=size, _rows=dataclasses.replace(atlas._rows, fade=total, present=present)
    )


def _in_place_if(due: Bool[Array, ""] | bool, change: Callable[[T], T], value: T) -> T:
    """A loop that runs once or never. A `cond` would copy `value` when it is not due."""
    start = jnp.asarray(due), jax.lax.stop_gradient(value)
    done = jnp.asarray(False)
    return jax.lax.while_loop(lambda s: s[0], lambda s: (done, change(s[1])), start)[1]


@compiled("capacity")
def enlarged(atlas: Atlas, capacity: int) -> Atlas:
    """The same readings in a longer ring."""
    dim, dtype, held = atlas._rows.x.shape[1], atlas.time.dtype, atlas.capacity
    oldest_first = atlas._rows.at((atlas._head + jnp.arange(held, dtype=jnp.int32)) % held)
    rows = concatenate(oldest_first, empty_rows(capacity - held, dim, 1, dtype))
    tree = _no_tree(capacity, atlas._metric, dtype)
    head, fresh = jnp.full((2,), held, jnp.int32)
    return regrown(changed(atlas, _rows=rows, _head=head, _fresh=fresh, _tree=tree))


@compiled()
def refitted(atlas: Atlas, model: Model) -> Atlas:
    dim, dtype = atlas._rows.x.shape[1], atlas.time.dtype
    status = first_fault((~is_valid(model), Status.INVALID_PARAMETER))
    metric = metric_of(model, dim, dtype)
    tree = _no_tree(atlas.capacity, metric, dtype)
    return regrown(changed(atlas, _model=model, _metric=metric, _tree=tree, status=status))


def _no_tree(capacity: int, metric: Metric, dtype: Any) -> Tree | None:
    origin = jnp.zeros(len(metric.shape) + 1, dtype)
    return bare_tree(capacity, origin) if capacity > _MOST_WITHOUT_TREE else None
