"""Readings as the user hands them over."""

import warnings
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rgpr._support.checks import as_float, on_device_if_few
from rgpr._support.containers import Names, column_names, in_order, plain
from rgpr._support.dates import check_rounding, days_since_1970
from rgpr._support.internals import is_traced


class Batch(eqx.Module):
    """`k` readings, or with one more leading axis a stream of `T` such batches.

    A row counts unless its mask is false or its `y` is NaN. Rows that do not count may hold
    anything. A masked or missing cell is NaN, and a table's columns are matched by name.

    Args:
        x: Coordinates, `(k, D)`.
        y: Readings, `(k,)`, or `(k, outputs)` with NaN where one output is missing.
        mask: Which rows count, `(k,)`.
        time: One number for the batch, or `(k,)`, in the units of the model's timescale. Dates
            become days since 1970 in UTC, so timescales and periods are then in days.
        noise_variance: One number or `(k,)`, used in place of the model's.
    """

    x: Float[Array, "*steps k dim"]
    y: Float[Array, "..."]
    mask: Bool[Array, "*steps k"] | None
    time: Float[Array, "..."] | None
    noise_variance: Float[Array, "*steps k"] | None
    _names: tuple[Names, Names] = eqx.field(static=True, default=(None, None))  # of x and y
    _dated: bool = eqx.field(static=True, default=False)  # were the times given as dates?

    def __init__(
        self, x: Any, y: Any, mask: Any = None, time: Any = None, noise_variance: Any = None
    ):
        names = column_names(x), column_names(y)
        x, y = on_device_if_few(x, y)
        x, y = as_coordinates("x", x), as_float("y", y)
        if x.ndim < 2 or x.shape[-1] == 0:
            raise ValueError(
                f"x must have shape (k, D), got {x.shape}; in one dimension use x[..., None]"
            )
        rows = x.shape[:-1]
        if rows not in (y.shape, y.shape[:-1]):
            raise ValueError(
                f"y has shape {y.shape}, but x of shape {x.shape} needs {rows}, "
                "with one more axis for several outputs"
            )
        mask = None if mask is None else _shaped("mask", _as_mask(mask), rows)
        dated = False
        if time is not None:
            time, dated = _time_and_whether_dated(time)
            time = _shaped("time", time, rows, rows[:-1])
        if noise_variance is not None:
            noise = _shaped("noise_variance", as_float("noise_variance", noise_variance), rows, ())
            noise_variance = jnp.broadcast_to(noise, rows)
        # Equinox's checks of each assignment would take a tenth of a small live step.
        fields = {"x": x, "y": y, "mask": mask, "time": time, "noise_variance": noise_variance}
        vars(self).update(fields, _names=names, _dated=dated)


def _shaped(name: str, array: Array, *shapes: tuple[int, ...]) -> Array:
    if array.shape not in shapes:
        wanted = " or ".join(map(str, shapes))
        raise ValueError(f"{name} has shape {array.shape}, but x needs {wanted}")
    return array


def _as_mask(mask: Any) -> Bool[Array, "..."]:
    array = jnp.asarray(plain("mask", mask))
    return array if array.dtype == bool else (array != 0) & ~jnp.isnan(array)


def as_time(time: Any, dtype: Any = float) -> Float[Array, "..."]:
    """Numbers or dates, for a state of this precision."""
    return _time_and_whether_dated(time, dtype)[0]


def _time_and_whether_dated(time: Any, dtype: Any = float) -> tuple[Float[Array, "..."], bool]:
    if (days := days_since_1970("time", time)) is None:
        return as_coordinates("time", time), False
    check_rounding(days, jax.dtypes.canonicalize_dtype(dtype))
    return as_float("time", days), True


def as_coordinates(name: str, value: Any) -> Float[Array, "..."]:
    array = as_float(name, value)
    if array.dtype == np.float32 and not is_traced(value) and not isinstance(value, Array):
        exact = np.asarray(plain(name, value), float)
        exact = exact[np.abs(exact) < np.finfo(np.float32).max]
        if np.any(np.abs(exact.astype(np.float32) - exact) >= 1):
            warnings.warn(
                f"float32 rounds {name} by a whole unit or more: count from a nearer origin, or "
                "use float64",
                stacklevel=4,
            )
    return array


def as_points(
    name: str, points: Any, dim: int | None, names: Names = None
) -> Float[Array, "points dim"]:
    array = as_coordinates(name, points)
    if array.ndim != 2 or dim not in (None, array.shape[1]):
        raise ValueError(f"{name} must have shape (M, {dim or 'D'}), got {array.shape}")
    if not is_traced(points) and not np.all(np.isfinite(plain(name, points))):
        raise ValueError(f"{name} must be finite")
    return in_order(array, column_names(points), names)


def check_rank(batch: Batch, leading_axes: int) -> None:
    if not isinstance(batch, Batch):
        raise TypeError(f"readings must be an rgpr.Batch, got {type(batch).__name__}")
    if batch.x.ndim != leading_axes + 1:
        wanted = "a batch's x has shape (k, D)", "a stream's x has shape (T, k, D)"
        raise ValueError(f"{wanted[leading_axes - 1]}, but got {batch.x.shape}")
