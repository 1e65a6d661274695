"""The window's state, and how to make one from nothing or from its readings."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rgpr._model import trend
from rgpr._model.batch import Batch
from rgpr._model.components import has_components
from rgpr._model.model import Model, is_valid, with_precision
from rgpr._model.rows import Rows, empty_rows, noisy_covariance, spatial_cross
from rgpr._model.store import Layout, Store
from rgpr._support.checks import whole_number
from rgpr._support.linalg import cholesky, column_squares, solve_lower
from rgpr._support.status import Status, first_fault, was_applied
from rgpr._support.tracing import compiled
from rgpr._window.targets import Targets
from rgpr.solvers import SquareRoot
from rgpr.solvers._base import Solver, System

# XLA's CPU kernels and LAPACK index with 32 bits.
_MOST_ELEMENTS = 2**31 - 1


class Window(Store):
    """An immutable, fixed-capacity set of readings, with what it takes to predict from them.

    Make one with `rgpr.init`, and change its model only with `rgpr.refit`.

    Attributes:
        model: The prior.
        size: How many readings it holds.
        time: The latest time it has been told of, which its map is for.
        status: The outcome of the last `append`, `retract` or `refit`; see `rgpr.Status`.
    """

    # A reading stays in its slot for life, so that no matrix is ever shifted.
    _rows: Rows
    _order: Int[Array, " slots"]  # oldest reading first, empty slots last
    _batches: Int[Array, ""]
    _failed_at: Int[Array, ""]  # `_batches` when a factorisation last failed, or −1
    _valid: Bool[Array, ""]  # are the parameters in range?
    _covariance: Float[Array, "slots slots"]
    _factor: Any  # the solver's own
    _origin: Float[Array, " dim"]
    _weights: Float[Array, "columns slots"]  # trend.columns(...) A⁻¹
    _targets: Targets | None
    _solver: Solver = eqx.field(static=True)
    _outputs: tuple[int, ...] = eqx.field(static=True)  # the shape of one reading

    model = Store.model  # listed here, as the base class is private  # pyright: ignore[reportIncompatibleMethodOverride]

    @property
    def capacity(self) -> int:
        """The most readings it can hold."""
        return self._order.shape[-1]

    @property
    def readings(self) -> Batch:
        """What it holds, oldest first, padded with masked rows."""
        return self._rows.at(self._order).as_batch(self.model, self._outputs)


def changed(window: Window, **fields: Any) -> Window:
    fields = {"_model" if name == "model" else name: value for name, value in fields.items()}
    return dataclasses.replace(window, **fields)


def is_unfounded(window: Window) -> Bool[Array, ""]:
    """Is the model out of range, or has it failed on every batch so far?"""
    return ~window._valid | ((window._failed_at == 0) & (window._batches == 0))


def has_failed(window: Window) -> Bool[Array, ""]:
    """Does it lack readings, or a model, that it was given and should still have?"""
    rows, failed_at, status = window._rows, window._failed_at, window.status
    lacking = (window._batches == failed_at) | jnp.any(rows.live & (rows.batch <= failed_at))
    refused = ~was_applied(status) & (status != Status.NO_SUCH_READING)
    bad_data = (status == Status.NON_FINITE_COORDINATE) | (status == Status.INFINITE_READING)
    return ~window._valid | lacking | (refused & (~bad_data | (window.size == 0)))


def system_of(window: Window, least_noise: Array | float = math.inf) -> System:
    live = window._rows.live
    signal = jnp.max(jnp.diagonal(window._covariance), where=live, initial=0)
    noise = jnp.min(jnp.where(live, window._rows.noise(window.model), jnp.inf))
    ratio = jnp.maximum(signal / jnp.minimum(noise, least_noise), 1)
    return System(window._covariance, window._factor, live, jax.lax.stop_gradient(ratio))


def empty(
    model: Model, layout: Layout, dtype: jnp.dtype, capacity: Any, solver: Solver | None
) -> Window:
    if not isinstance(solver, Solver | None):
        raise TypeError(f"solver must be one of rgpr.solvers, as an instance; got {solver!r}")
    capacity, (dim, outputs, targets) = whole_number("capacity", capacity), layout
    widest = max(capacity, 0 if targets is None else len(targets))
    if capacity * widest > _MOST_ELEMENTS:
        raise ValueError(
            f"capacity {capacity:,} needs a {capacity:,} × {widest:,} matrix, past the limit of "
            f"{_MOST_ELEMENTS:,} numbers: use a smaller capacity or fewer targets"
        )
    return _empty(model, targets, capacity, dim, outputs, solver or SquareRoot(), dtype)


@compiled("capacity", "dim", "outputs", "solver", "dtype")
def _empty(
    model: Model,
    points: Array | None,
    capacity: int,
    dim: int,
    outputs: tuple[int, ...],
    solver: Solver,
    dtype: jnp.dtype,
) -> Window:
    model, zero = with_precision(model, dtype), jnp.zeros((), jnp.int32)
    rows, origin = empty_rows(capacity, dim, math.prod(outputs), dtype), jnp.zeros(dim, dtype)
    valid, targets = is_valid(model), None
    if points is not None:
        valid = valid & jnp.all(jnp.isfinite(points))
        cross = jnp.zeros((capacity, len(points)), dtype)
        kept = (None, None) if has_components(model.kernel) else (cross, cross[0])
        targets = Targets(points.astype(dtype), *kept, zero)
    return Window(
        _model=model,
        size=zero,
        time=jnp.full((), -jnp.inf, dtype),
        status=first_fault((~valid, Status.INVALID_PARAMETER)),
        _rows=rows,
        _order=jnp.arange(capacity, dtype=jnp.int32),
        _batches=zero,
        _failed_at=zero - 1,
        _valid=valid,
        _covariance=jnp.zeros((capacity, capacity), dtype),
        _factor=solver._of_nothing(capacity, dtype),
        _origin=origin,
        _weights=trend.columns(model, rows, origin),
        _targets=targets,
        _solver=solver,
        _outputs=outputs,
    )


@compiled()
def rebuilt(window: Window) -> Window:
    """Work out everything afresh from the window's model, rows, time and target points."""
    model, rows, targets = window.model, window._rows, window._targets
    covariance = noisy_covariance(model, rows)
    lower = cholesky(covariance)
    origin = trend.origin_of(model, rows.x, rows.live)
    whitened = solve_lower(lower, trend.columns(model, rows, origin).T)
    weights = solve_lower(lower, whitened, transpose=True).T
    valid = is_valid(model)
    if targets is not None:
        valid = valid & jnp.all(jnp.isfinite(targets.points))
        cross = explained = None
        if not has_components(model.kernel):
            cross = spatial_cross(model, rows, targets.points)
        if cross is not None and (targets.cross is None or targets.explained is not None):
            current = rows.relevance(model, window.time)[:, None] * cross
            explained = column_squares(solve_lower(lower, current))
        targets = Targets(targets.points, cross, explained, targets.cursor)
    status = first_fault(
        (~valid, Status.INVALID_PARAMETER),
        (~jnp.all(jnp.isfinite(weights)), Status.FACTORISATION_FAILED),
    )
    return changed(
        window,
        size=jnp.sum(rows.live, dtype=jnp.int32),
        status=status,
        _valid=valid,
        _covariance=covariance,
        _factor=window._solver._afresh(covariance, lower, rows.live),
        _origin=origin,
        _weights=weights,
        _targets=targets,
    )
