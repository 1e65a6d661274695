"""The atlas: a ring of readings, and a tree over all but the newest of them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from rgpr._model.batch import Batch
from rgpr._model.model import Model, is_valid, prior_mean
from rgpr._model.rows import Arrival, Rows, lengthened, oldest_first, screen, written
from rgpr._states.atlas.metric import Metric, is_stationary, metric_of, places
from rgpr._states.atlas.offset import Offset
from rgpr._states.atlas.tree import Tree, bare_tree, grown
from rgpr._states.base import AbstractState, Layout, is_in_range
from rgpr._support.status import Status, first_fault
from rgpr._support.tracing import changed_if, is_like, jitted, select, when

_MOST_WITHOUT_TREE = 2048
_FORGOTTEN = 4.0  # the fade past which a reading is dropped; it leaves under 2% of its covariance


class AtlasData(AbstractState):
    """The arrays of an `Atlas`, on which the other modules here work."""

    neighbours: int = eqx.field(static=True)
    regional: bool = eqx.field(static=True)
    _targets: Float[Array, "targets dim"] | None
    _rows: Rows
    _head: Int[Array, ""]  # the next slot to be written
    _unindexed: Int[Array, ""]  # how many slots have been written since the tree was grown
    _metric: Metric
    _tree: Tree | None
    # Whether the taper's ends are averaged over several neighbours. Format 2 did not do so.
    _smooth_taper: bool = eqx.field(static=True, default=True, kw_only=True)
    _offset: Offset | None = eqx.field(default=None, kw_only=True)

    @property
    def capacity(self) -> int:
        return self._rows.x.shape[-2]

    @property
    def readings(self) -> Batch:
        """What it holds, oldest first, and then padding that is masked."""
        return self._rows.at(oldest_first(self._rows, self._head)).as_batch(self.model, ())

    @property
    def mean_reading(self) -> Float[Array, ""]:
        """The plain mean of what it holds."""
        return jnp.mean(self._rows.y, where=self._rows.present)

    @property
    def _layout(self) -> Layout:
        return Layout(self._rows.x.shape[-1], (), self._targets)


def most_unindexed(capacity: int) -> int:
    """How many readings may lie outside the tree. It balances searching them against regrowing."""
    return capacity if capacity <= _MOST_WITHOUT_TREE else 6 * math.isqrt(capacity)


def origin_of(model: Model, rows: Rows, row: Int[Array, ""]) -> Float[Array, " keys"]:
    return jnp.append(places(model, rows.x[row][None])[0], jax.lax.stop_gradient(rows.time[row]))


def keys_of(model: Model, metric: Metric, rows: Rows, origin: Array) -> Float[Array, "rows keys"]:
    return jax.lax.stop_gradient(metric.keys(places(model, rows.x), rows.time, origin))


def admit(
    atlas: AtlasData, batch: Batch, allowed: Bool[ArrayLike, ""] = True
) -> tuple[AtlasData, Arrival]:
    """Screen a batch. A user's kernel is measured at the first reading, where it must be sound."""
    arrival, model = screen(batch, atlas.time.dtype), atlas.model
    x, live = arrival.rows.x, arrival.rows.live
    arrival = arrival.refused_if(
        (~(is_in_range(model, atlas._targets) & allowed), Status.INVALID_PARAMETER),
        (jnp.any(live & ~jnp.isfinite(prior_mean(model, x, 1)[:, 0])), Status.FACTORISATION_FAILED),
    )
    if is_stationary(model.kernel) or not len(x):
        return atlas, arrival
    first = (atlas.size == 0) & jnp.any(arrival.rows.live)

    def measured() -> Metric:
        return select(first, metric_of(model, x[jnp.argmax(live)]), atlas._metric)

    return atlas._replace(_metric=when(first, measured, atlas._metric)), arrival


def taken_in(atlas: AtlasData, arrival: Arrival, regrow: Bool[ArrayLike, ""] = False) -> AtlasData:
    """Write the rows that count over the oldest, and grow the tree afresh if that is due."""
    new, capacity = arrival.rows, atlas.capacity
    count, order = jnp.sum(new.live, dtype=jnp.int32), jnp.arange(len(new.x), dtype=jnp.int32)
    was_empty = ~atlas._rows.present[(atlas._head + order) % capacity, 0]
    gained = jnp.sum(was_empty & (order < jnp.minimum(count, capacity)), dtype=jnp.int32)
    rows, head = written(atlas._rows, atlas._head, new)
    atlas = atlas._replace(
        size=atlas.size + gained,
        time=jnp.maximum(atlas.time, arrival.time),
        status=arrival.status,
        _rows=rows,
        _head=head,
        _unindexed=jnp.minimum(atlas._unindexed + count, capacity),
    )
    return regrown(atlas, regrow | (atlas._unindexed > most_unindexed(capacity)))


def regrown(atlas: AtlasData, due: Bool[ArrayLike, ""] = True) -> AtlasData:
    """The atlas with a new tree over all its readings, if that is `due`."""
    if atlas._tree is None:
        return atlas

    def grow(before: Tree, model: Model, metric: Metric, rows: Rows) -> Tree:
        origin = origin_of(model, rows, (atlas._head - 1) % atlas.capacity)
        keys = keys_of(model, metric, rows, origin)
        return select(due, grown(metric, origin, keys, rows.fade, rows.live), before)

    given = jax.lax.stop_gradient((atlas._tree, atlas.model, atlas._metric, atlas._rows))
    tree = changed_if(due, grow, *given)
    return atlas._replace(_tree=tree, _unindexed=jnp.where(due, 0, atlas._unindexed))


def faded(atlas: AtlasData, due: Bool[Array, ""], amount: Callable[[Rows], Array]) -> AtlasData:
    """If `due`, add `amount(rows)` to their fades. The tree then has to be regrown."""
    rows = jax.lax.stop_gradient(atlas._rows)

    def fade(before: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        total = before[0] + amount(rows)
        present = before[1] & (total < _FORGOTTEN)[:, None]
        return select(due, (total, present, jnp.sum(present, dtype=jnp.int32)), before)

    total, present, size = changed_if(due, fade, (rows.fade, rows.present, atlas.size))
    return atlas._replace(
        size=size, _rows=dataclasses.replace(atlas._rows, fade=total, present=present)
    )


@jitted("capacity")
def enlarged(atlas: AtlasData, capacity: int) -> AtlasData:
    """The same readings in a longer ring."""
    rows, head = lengthened(atlas._rows, atlas._head, capacity)
    tree = no_tree(capacity, atlas._metric, atlas.time.dtype)
    return regrown(atlas._replace(_rows=rows, _head=head, _unindexed=head, _tree=tree))


@jitted()
def refitted(atlas: AtlasData, model: Model) -> AtlasData:
    """The same readings under another model, or as it was if that is out of range."""
    metric = metric_of(model, atlas._rows.x[jnp.argmax(atlas._rows.live)])
    tree = no_tree(atlas.capacity, metric, atlas.time.dtype)
    after = regrown(atlas._replace(_model=model, _metric=metric, _tree=tree))
    if is_like(after, atlas):
        after = select(is_valid(model), after, atlas)
    return after._replace(status=first_fault((~is_valid(model), Status.INVALID_PARAMETER)))


def no_tree(capacity: int, metric: Metric, dtype: Any) -> Tree | None:
    origin = jnp.zeros(len(metric.shape) + 1, dtype)
    return bare_tree(capacity, origin) if capacity > _MOST_WITHOUT_TREE else None
