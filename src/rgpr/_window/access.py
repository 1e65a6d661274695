"""The few operations through which policies and the route by blocks see into a window."""

import dataclasses

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from rgpr._model import trend
from rgpr._model.batch import Batch
from rgpr._model.components import has_components
from rgpr._model.rows import Arrival, Rows, screen
from rgpr._support.status import Status, first_fault
from rgpr._window.state import Window, changed, rebuilt
from rgpr.solvers import SquareRoot


def contents(window: Window) -> tuple[Rows, Int[Array, " slots"], Int[Array, ""]]:
    """Its rows by slot, the slots from oldest to newest, and how many batches it has taken."""
    return window._rows, window._order, window._batches


def admit(window: Window, batch: Batch, allowed: Bool[ArrayLike, ""]) -> Arrival:
    """Screen a batch, which has to be refused if the model, or the policy, is out of range."""
    arrival = screen(batch, window.time.dtype, window._batches)
    valid = window._valid & allowed
    status = first_fault((~valid, Status.INVALID_PARAMETER), (True, arrival.status))
    return Arrival(arrival.rows.only(valid), jnp.where(valid, arrival.time, -jnp.inf), status)


def refilled(window: Window, rows: Rows, time: Float[Array, ""], batches: Int[Array, ""]) -> Window:
    """With these rows, oldest first, in place of its own."""
    order = jnp.arange(window.capacity, dtype=jnp.int32)
    return rebuilt(changed(window, _rows=rows, _order=order, time=time, _batches=batches))


def can_run_by_blocks(window: Window) -> bool:
    special = has_components(window.model.kernel) or trend.depends_on_origin(window.model)
    return type(window._solver) is SquareRoot and not special


def is_unfaded(window: Window) -> Bool[Array, ""]:
    return jnp.all(window._rows.fade == 0)


def without_variance(window: Window, keep_mean: bool) -> Window:
    """A window that spares itself the upkeep of its map's variance, or of the whole map."""
    targets = window._targets
    lean = dataclasses.replace(targets, explained=None) if targets and keep_mean else None
    return changed(window, _targets=lean)


def with_map_of(window: Window, whole: Window) -> Window:
    """Undo `without_variance`, which was given `whole`."""
    return changed(window, _targets=rebuilt(changed(window, _targets=whole._targets))._targets)
