"""The public functions that take a window to a new one."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from rgpr._model.batch import Batch
from rgpr._model.model import Model, check_shapes, with_precision
from rgpr._support.checks import is_traced, whole_number
from rgpr._support.status import Status, first_fault, was_applied
from rgpr._support.tracing import compiled, select, take, with_bound
from rgpr._window.rows import Arrival, screen
from rgpr._window.state import Window, changed, rebuilt
from rgpr._window.update import Decision, commit, examine


def check_batch(window: Window, batch: Batch, leading_axes: int = 1) -> None:
    check_rank(batch, leading_axes)
    dim = window._origin.shape[-1]
    if batch.x.shape[-1] != dim:
        raise ValueError(f"x has {batch.x.shape[-1]} coordinates, but the window has {dim}")
    if batch.y.shape[leading_axes:] != window._outputs:
        raise ValueError(
            f"y has shape {batch.y.shape}, but the window expects "
            f"{batch.x.shape[:-1] + window._outputs}; several outputs need init(..., outputs=n)"
        )
    if window.model.timescale is not None and batch.time is None:
        raise ValueError("the model has a timescale, so each Batch needs a time")


def check_rank(batch: Batch, leading_axes: int) -> None:
    if not isinstance(batch, Batch):
        raise TypeError(f"readings must be an rgpr.Batch, got {type(batch).__name__}")
    if batch.x.ndim != leading_axes + 1:
        wanted = "a batch's x has shape (k, D)", "a stream's x has shape (T, k, D)"
        raise ValueError(f"{wanted[leading_axes - 1]}, but got {batch.x.shape}")


def _or_raise(window: Window) -> Window:
    if not is_traced(window.status) and not was_applied(window.status):
        raise ValueError(Status(window.status.item()).message)
    return window


def append(window: Window, batch: Batch) -> Window:
    """Add a batch, dropping the oldest readings if there is no room for it.

    A batch that cannot be added raises `ValueError`. Under `jit`, the window is returned as it was,
    with the cause in its `status`.
    """
    check_batch(window, batch)
    return _or_raise(_append(window, batch))


@compiled()
def _append(window: Window, batch: Batch) -> Window:
    arrival = screen(batch, window.time.dtype, window._batches)
    if len(batch.x) > window.capacity:
        newest = jnp.argsort(arrival.rows.live, stable=True)[-window.capacity :]
        arrival = Arrival(take(arrival.rows, newest), arrival.time, arrival.status)
    seen = examine(window, arrival, len(batch.x))
    return commit(window, seen, Decision(window.capacity))


def discard(window: Window, count: Any) -> Window:
    """Drop the oldest `count` readings, or all if there are fewer. The count may be traced."""
    if is_traced(count):
        return _discard_any(window, _as_index("count", count))
    count = min(whole_number("count", count, minimum=0), window.capacity)
    # Outside jit, rounding the bound up spares a compilation for every count.
    bound = count if is_traced(window) else 1 << count.bit_length()
    return _discard_at_most(window, count, bound)


def _as_index(name: str, value: Any) -> Int[Array, ""]:
    array = jnp.asarray(value)
    if array.shape != () or not jnp.issubdtype(array.dtype, jnp.integer):
        raise TypeError(f"{name} must be one whole number, got {array.dtype}{list(array.shape)}")
    return array


@compiled()
def _discard_any(window: Window, count: Int[Array, ""]) -> Window:
    count = jnp.clip(count, 0, window.size)
    return with_bound(count, window.capacity, lambda bound: _discard_at_most(window, count, bound))


@compiled("bound")
def _discard_at_most(window: Window, count: Int[Array, ""], bound: int) -> Window:
    if 4 * bound > window.capacity:
        # With this many to go, factorising the rest is quicker and keeps more digits.
        count = jnp.minimum(count, window.size)
        rows = window._rows.only(jnp.argsort(window._order) >= count)
        after = rebuilt(changed(window, _rows=rows, _order=jnp.roll(window._order, -count)))
        after = select(after.status == Status.OK, after, changed(window, status=after.status))
    else:
        never, sound = jnp.full_like(window.time, -jnp.inf), jnp.zeros_like(window.status)
        seen = examine(window, Arrival(take(window._rows, slice(0)), never, sound), bound)
        after = commit(window, seen, Decision(jnp.maximum(window.size - count, 0)))
    # A discard neither counts as a batch nor hides that the last one was refused.
    status = jnp.where(after.status == Status.OK, window.status, after.status)
    return changed(after, status=status, _batches=window._batches)


def retract(window: Window, index: Any) -> Window:
    """Withdraw one reading: 0 is the oldest and −1 the newest, as in `window.readings`."""
    return _or_raise(_retract(window, _as_index("index", index)))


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
    """The same readings under a new model, factorised afresh."""
    check_shapes(model, len(window._origin), window._outputs)
    same_form = jax.tree.structure(model) == jax.tree.structure(window.model) and all(
        a.shape == b.shape
        for a, b in zip(jax.tree.leaves(model), jax.tree.leaves(window.model), strict=True)
    )
    after = rebuilt(changed(window, model=with_precision(model, window.time.dtype)))
    if is_traced(after) and same_form:
        return select(after.status == Status.OK, after, changed(window, status=after.status))
    return _or_raise(after)
