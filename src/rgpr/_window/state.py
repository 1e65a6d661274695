"""The window's state, and how to make one from nothing or from its readings."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rgpr._model.batch import Batch
from rgpr._model.model import Model, check_shapes, is_valid, spatial_covariance, with_precision
from rgpr._support.checks import as_float, is_traced, whole_number
from rgpr._support.linalg import cholesky, column_squares, invert_lower, solve_lower
from rgpr._support.status import Status, first_fault
from rgpr._support.tracing import compiled, take
from rgpr._window import trend
from rgpr._window.rows import Rows, empty_rows, noisy_covariance
from rgpr._window.targets import Targets
from rgpr.solvers import SquareRoot
from rgpr.solvers._base import Solver, System

# XLA's CPU kernels and LAPACK index with 32 bits.
_MOST_ELEMENTS = 2**31 - 1


class Window(eqx.Module):
    """An immutable, fixed-capacity set of readings, with what it takes to predict from them.

    Make one with `rgpr.init`, and change its model only with `rgpr.refit`.

    Attributes:
        model: The prior.
        size: How many readings it holds.
        time: The latest time it has been told of, which its map is for.
        status: The outcome of the last `append`, `retract` or `refit`; see `rgpr.Status`.
    """

    model: Model
    size: Int[Array, ""]
    time: Float[Array, ""]
    status: Int[Array, ""]

    # A reading stays in its slot for life, so that no matrix is ever shifted.
    _rows: Rows
    _order: Int[Array, " slots"]  # oldest reading first, empty slots last
    _batches: Int[Array, ""]
    _valid: Bool[Array, ""]  # are the parameters in range?
    _covariance: Float[Array, "slots slots"]
    _factor: Float[Array, "slots slots"]
    _origin: Float[Array, " dim"]
    _weights: Float[Array, "columns slots"]  # trend.columns(...) A⁻¹
    _targets: Targets | None
    _solver: Solver = eqx.field(static=True)
    _outputs: tuple[int, ...] = eqx.field(static=True)  # the shape of one reading

    @property
    def capacity(self) -> int:
        """The most readings it can hold."""
        return self._order.shape[-1]

    @property
    def readings(self) -> Batch:
        """What it holds, oldest first, padded with masked rows."""
        rows = take(self._rows, self._order)
        y = jnp.where(rows.present, rows.y, jnp.nan).reshape(self.capacity, *self._outputs)
        return Batch(rows.x, y, rows.live, rows.time, rows.noise(self.model))


def changed(window: Window, **fields: Any) -> Window:
    return dataclasses.replace(window, **fields)


def system_of(window: Window, least_noise: Array | float = math.inf) -> System:
    live = window._rows.live
    signal = jnp.max(jnp.diagonal(window._covariance), where=live, initial=0)
    noise = jnp.min(jnp.where(live, window._rows.noise(window.model), jnp.inf))
    ratio = jnp.maximum(signal / jnp.minimum(noise, least_noise), 1)
    return System(window._covariance, window._factor, live, jax.lax.stop_gradient(ratio))


def as_points(name: str, points: Any, dim: int | None) -> Float[Array, "points dim"]:
    array = as_float(name, points)
    if array.ndim != 2 or dim not in (None, array.shape[1]):
        raise ValueError(f"{name} must have shape (M, {dim or 'D'}), got {array.shape}")
    if not is_traced(points) and not np.all(np.isfinite(points)):
        raise ValueError(f"{name} must be finite")
    return array


def init(
    model: Model,
    capacity: int,
    targets: Any = None,
    *,
    dim: int | None = None,
    outputs: int | None = None,
    solver: Solver | None = None,
    dtype: Any = None,
) -> Window:
    """An empty window.

    Args:
        model: The prior.
        capacity: The most readings it will hold.
        targets: Points `(M, D)` at which the map is kept current, so that `predict` is cheap.
        dim: The number of coordinates, if there are no targets to tell it.
        outputs: The number of values in each reading, if `y` has an axis for them.
        solver: `solvers.SquareRoot()`, unless given.
        dtype: float32 or float64; by default that of the targets and parameters.
    """
    if not isinstance(model, Model):
        raise TypeError(f"model must be an rgpr.Model, got {type(model).__name__}")
    if not isinstance(solver, Solver | None):
        raise TypeError(f"solver must be one of rgpr.solvers, as an instance; got {solver!r}")
    capacity = whole_number("capacity", capacity)
    if targets is not None:
        targets = as_points("targets", targets, dim)
        dim = targets.shape[1]
    elif dim is None:
        raise ValueError("give targets, or else dim, the number of coordinates")
    widest = max(capacity, 0 if targets is None else len(targets))
    if capacity * widest > _MOST_ELEMENTS:
        raise ValueError(
            f"capacity {capacity:,} needs a {capacity:,} × {widest:,} matrix, past the limit of "
            f"{_MOST_ELEMENTS:,} numbers: use a smaller capacity or fewer targets"
        )
    dim = whole_number("dim", dim)
    shape = () if outputs is None else (whole_number("outputs", outputs),)
    check_shapes(model, dim, shape)
    dtype = precision_of(model, targets) if dtype is None else jnp.dtype(dtype)
    if dtype not in (jnp.float32, jnp.result_type(float)):
        raise ValueError(f"dtype must be float32, or float64 with jax_enable_x64 set; got {dtype}")
    return _empty(model, targets, capacity, dim, shape, solver or SquareRoot(), dtype)


def precision_of(*trees: Any) -> jnp.dtype:
    return jnp.result_type(float, *filter(eqx.is_inexact_array, jax.tree.leaves(trees)))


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
        targets = Targets(points.astype(dtype), cross, cross[0], zero)
    return Window(
        model=model,
        size=zero,
        time=jnp.full((), -jnp.inf, dtype),
        status=first_fault((~valid, Status.INVALID_PARAMETER)),
        _rows=rows,
        _order=jnp.arange(capacity, dtype=jnp.int32),
        _batches=zero,
        _valid=valid,
        _covariance=jnp.zeros((capacity, capacity), dtype),
        _factor=jnp.zeros((capacity, capacity), dtype),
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
    origin = trend.centre(rows)
    whitened = solve_lower(lower, trend.columns(model, rows, origin).T)
    weights = solve_lower(lower, whitened, transpose=True).T
    valid = is_valid(model)
    if targets is not None:
        valid = valid & jnp.all(jnp.isfinite(targets.points))
        cross = jnp.where(rows.live[:, None], spatial_covariance(model, rows.x, targets.points), 0)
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
        _factor=window._solver.from_root(jnp.where(rows.live, invert_lower(lower), 0)),
        _origin=origin,
        _weights=weights,
        _targets=targets,
    )
