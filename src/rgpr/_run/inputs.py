"""Checking what a user hands to a state, and bringing it into the state's own form."""

import warnings
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rgpr._model.batch import Batch, check_rank
from rgpr._model.covariance import covariance, is_timed
from rgpr._model.model import Model
from rgpr._states.base import AbstractState, check_state
from rgpr._support.containers import Names, in_order
from rgpr._support.dates import check_rounding
from rgpr._support.internals import is_traced
from rgpr._support.tracing import jitted

S = TypeVar("S", bound=AbstractState)

# Below this size float32 resolves a millionth of a unit, and is not looked into.
_SMALL = 16


def check_batch(window: AbstractState, batch: Batch, leading_axes: int = 1) -> None:
    check_state(window)
    check_rank(batch, leading_axes)
    dim, outputs, _ = window._layout
    if batch.x.shape[-1] != dim:
        raise ValueError(f"x has {batch.x.shape[-1]} coordinates, but the window has {dim}")
    if batch.y.shape[leading_axes:] != outputs:
        raise ValueError(
            f"y has shape {batch.y.shape}, but the window expects "
            f"{batch.x.shape[:-1] + outputs}; several outputs need init(..., outputs=n)"
        )
    if batch.time is None and is_timed(window.model):
        raise ValueError("the model has a timescale, so each Batch needs a time")


def matched(window: S, batch: Batch, leading_axes: int = 1) -> tuple[S, Batch]:
    """The batch with its columns in the window's order, which the first named ones set."""
    check_batch(window, batch, leading_axes)
    if window.time.dtype == np.float32 and not is_traced(window.size, batch.x, batch.time):
        if batch._dated:
            check_rounding(batch.time, np.float32)
        _warn_if_blurred(window.model, batch)
    if batch._names == (None, None) and not batch._dated:
        return window, batch
    x, y = map(in_order, (batch.x, batch.y), batch._names, window._names)
    # A scan's carry must keep its structure, of which the names are part.
    if not is_traced(window):
        x_names, y_names = (
            old or new for old, new in zip(window._names, batch._names, strict=True)
        )
        window = with_names(window, (x_names, y_names))
    return window, Batch(x, y, batch.mask, batch.time, batch.noise_variance)


def with_names(window: S, names: tuple[Names, Names]) -> S:
    return window if window._names == names else window._replace(_names=names)


def refused_unless(allowed: Bool[Array, ""], batch: Batch) -> Batch:
    """Spoil every reading, so that any kind of state turns the batch away."""
    batch = eqx.tree_at(lambda b: b.y, batch, jnp.where(allowed, batch.y, jnp.inf))
    if batch.mask is None:
        return batch
    return eqx.tree_at(lambda b: b.mask, batch, batch.mask | ~allowed)


def _warn_if_blurred(model: Model, batch: Batch) -> None:
    """Does rounding a place or a time to float32 move the field by much beside the noise?"""
    x = np.asarray(batch.x)
    time = np.zeros(()) if batch.time is None else np.asarray(batch.time)
    if not (np.any(np.abs(x) > _SMALL) or np.any(np.abs(time) > _SMALL)) or is_traced(model):
        return
    counts = np.isfinite(x).all(axis=-1) & np.isfinite(batch.y).reshape(*x.shape[:-1], -1).any(-1)
    counts &= True if batch.mask is None else np.asarray(batch.mask)
    if not counts.any():
        return
    time = np.broadcast_to(time if time.ndim == counts.ndim else time[..., None], counts.shape)
    farthest = x[counts][np.abs(x[counts]).max(axis=1).argmax()]
    point = np.append(farthest, np.abs(time[counts]).max()).astype(np.float32)
    if _is_blurred(model, point, np.nextafter(point, np.float32(np.inf))):
        warnings.warn(
            "float32 is too coarse for coordinates or times this large beside the model's scales: "
            "count them from a nearer origin, or use float64",
            stacklevel=4,
        )


@jitted()
def _is_blurred(model: Model, point: Float[Array, " dim+1"], neighbour: Array) -> Any:
    both = jnp.stack([point, neighbour])
    same, apart = covariance(model, both[:1, :-1], both[:, :-1], both[None, :, -1] - point[-1])[0]
    return same - apart > jnp.maximum(jnp.min(model.noise_variance) / 4, 1e-5 * same)
