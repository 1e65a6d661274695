"""The operations that take a window to a new one."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Int

from rgpr._model.batch import Batch
from rgpr._model.model import Model
from rgpr._model.rows import Arrival, screen
from rgpr._support.checks import as_index, is_traced, whole_number
from rgpr._support.status import Status, first_fault, was_applied
from rgpr._support.tracing import compiled, select, take, when, with_bound
from rgpr._window.state import Window, changed, rebuilt
from rgpr._window.update import Terms, commit, examine


@compiled()
def append(window: Window, batch: Batch) -> Window:
    arrival = screen(batch, window.time.dtype, window._batches)
    if len(batch.x) > window.capacity:
        newest = jnp.argsort(arrival.rows.live, stable=True)[-window.capacity :]
        arrival = Arrival(take(arrival.rows, newest), arrival.time, arrival.status)
    seen = examine(window, arrival, len(batch.x))
    return commit(window, seen, Terms(window.capacity))


def discard(window: Window, count: Any) -> Window:
    if is_traced(count):
        return _discard_any(window, as_index("count", count))
    count = min(whole_number("count", count, minimum=0), window.capacity)
    # Outside jit, rounding the bound up spares a compilation for every count.
    bound = count if is_traced(window) else 1 << count.bit_length()
    return _discard_at_most(window, count, bound)


@compiled()
def _discard_any(window: Window, count: Int[Array, ""]) -> Window:
    count = jnp.clip(count, 0, window.size)
    return with_bound(count, window.capacity, lambda bound: _discard_at_most(window, count, bound))


@compiled("bound")
def _discard_at_most(window: Window, count: Int[Array, ""], bound: int) -> Window:
    if 4 * bound > window.capacity:
        # With this many to go, factorising the rest is quicker and keeps more digits.
        after = _rebuilt_without(window, jnp.minimum(count, window.size))
    else:
        never, sound = jnp.full_like(window.time, -jnp.inf), jnp.zeros_like(window.status)
        seen = examine(window, Arrival(take(window._rows, slice(0)), never, sound), bound)
        after = commit(window, seen, Terms(jnp.maximum(window.size - count, 0)))
    # A discard neither counts as a batch nor hides that the last one was refused.
    status = jnp.where(after.status == Status.OK, window.status, after.status)
    return changed(after, status=status, _batches=window._batches)


def _rebuilt_without(window: Window, count: Int[Array, ""]) -> Window:
    rows = window._rows.only(jnp.argsort(window._order) >= count)
    after = rebuilt(changed(window, _rows=rows, _order=jnp.roll(window._order, -count)))
    return select(after.status == Status.OK, after, changed(window, status=after.status))


def trimmed(window: Window, size: Int[ArrayLike, ""]) -> Window:
    """Finish an update that could not drop all the readings that it was asked to."""
    excess = jnp.where(was_applied(window.status), window.size - _clipped(size, window), 0)

    def small(window: Window) -> Window:
        # What is stale at an empty slot does no harm, so these need not be copied.
        targets = window._targets and dataclasses.replace(window._targets, cross=None)
        return changed(window, _covariance=None, _targets=targets)

    def trim() -> Window:
        after = _rebuilt_without(window, jnp.maximum(excess, 0))
        after = changed(after, status=jnp.where(after.status, after.status, window.status))
        return small(select(excess > 0, after, window))

    after = when(excess > 0, trim, small(window))
    return eqx.combine(after, window)


def _clipped(count: Any, window: Window) -> Int[Array, ""]:
    return jnp.clip(count, 0, window.capacity).astype(jnp.int32)


def retract(window: Window, index: Any) -> Window:
    return _retract(window, as_index("index", index))


@compiled()
def _retract(window: Window, index: Int[Array, ""]) -> Window:
    index = jnp.where(index < 0, index + window.size, index)
    found = (index >= 0) & (index < window.size)
    index, place = jnp.where(found, index, 0), jnp.arange(window.capacity)
    to_front = jnp.where(place == 0, index, place - (place <= index))
    healthy = jnp.zeros_like(window.status)
    after = _discard_at_most(
        changed(window, _order=window._order[to_front], status=healthy), found, 1
    )
    status = first_fault((~found, Status.NO_SUCH_READING), (True, after.status))
    order = jnp.where(was_applied(after.status), after._order, window._order)
    return changed(after, _order=order, status=status)


def refit(window: Window, model: Model) -> Window:
    same_form = jax.tree.structure(model) == jax.tree.structure(window.model) and all(
        a.shape == b.shape
        for a, b in zip(jax.tree.leaves(model), jax.tree.leaves(window.model), strict=True)
    )
    after = rebuilt(changed(window, model=model, _failed_at=jnp.full_like(window._failed_at, -1)))
    if is_traced(after) and same_form:
        return select(after.status == Status.OK, after, changed(window, status=after.status))
    return after
