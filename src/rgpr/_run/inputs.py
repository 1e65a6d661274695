"""Checking what a user hands to a store, and bringing it into the store's own form."""

import copy
import warnings
from typing import Any, TypeVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rgpr._model import components
from rgpr._model.batch import Batch, check_rank
from rgpr._model.model import Model
from rgpr._model.store import Store, layout_of
from rgpr._support.checks import is_traced
from rgpr._support.containers import Names, in_order
from rgpr._support.tracing import compiled

S = TypeVar("S", bound=Store)

# Below this size float32 resolves a millionth of a unit, and is not looked into.
_SMALL = 16


def check_batch(store: Store, batch: Batch, leading_axes: int = 1) -> None:
    check_rank(batch, leading_axes)
    dim, outputs, _ = layout_of(store)
    if batch.x.shape[-1] != dim:
        raise ValueError(f"x has {batch.x.shape[-1]} coordinates, but the window has {dim}")
    if batch.y.shape[leading_axes:] != outputs:
        raise ValueError(
            f"y has shape {batch.y.shape}, but the window expects "
            f"{batch.x.shape[:-1] + outputs}; several outputs need init(..., outputs=n)"
        )
    if batch.time is None and components.is_timed(store.model):
        raise ValueError("the model has a timescale, so each Batch needs a time")


def matched(store: S, batch: Batch, leading_axes: int = 1) -> tuple[S, Batch]:
    """The batch with its columns in the store's order, which the first named ones set."""
    check_batch(store, batch, leading_axes)
    if store.time.dtype == np.float32 and not is_traced(store.size, batch.x, batch.time):
        _warn_if_blurred(store.model, batch)
    if batch._names == (None, None):
        return store, batch
    x, y = map(in_order, (batch.x, batch.y), batch._names, store._names)
    # A scan's carry must keep its structure, of which the names are part.
    if not is_traced(store):
        x_names, y_names = (old or new for old, new in zip(store._names, batch._names, strict=True))
        store = named(store, (x_names, y_names))
    return store, Batch(x, y, batch.mask, batch.time, batch.noise_variance)


def named(store: S, names: tuple[Names, Names]) -> S:
    if store._names != names:
        store = copy.copy(store)
        object.__setattr__(store, "_names", names)
    return store


def refused_unless(allowed: Bool[Array, ""], batch: Batch) -> Batch:
    """Spoil every reading, so that any kind of store turns the batch away."""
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


@compiled()
def _is_blurred(model: Model, point: Float[Array, " dim+1"], neighbour: Array) -> Any:
    both = jnp.stack([point, neighbour])
    same, apart = components.covariance(
        model, both[:1, :-1], both[:1, -1], both[:, :-1], both[:, -1]
    )[0]
    return same - apart > jnp.maximum(model.noise_variance / 4, 1e-5 * same)
