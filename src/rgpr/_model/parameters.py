"""A model's free parameters as one unconstrained vector."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rgpr._model.model import Model


class Parameter(NamedTuple):
    leaf: int  # its place among the model's leaves
    path: str  # such as "kernel.left.lengthscale"
    size: int
    positive: bool


def free_parameters(model: Model, fixed: Iterable[str]) -> tuple[Parameter, ...]:
    """Those whose path contains none of the `fixed` names or dotted paths."""
    fixed, paths = [fixed] if isinstance(fixed, str) else list(fixed), _paths(model)

    def names(pattern: str, path: str) -> bool:
        return f".{pattern}." in f".{path}."

    for pattern in fixed:
        if not any(names(pattern, path) for path in paths):
            raise ValueError(f"cannot fix {pattern!r}: the parameters are {', '.join(paths)}")
    if model.trend is not None and not callable(model.mean):
        fixed.append("mean")  # the trend absorbs it
    wrapped = _wrapped(model)
    return tuple(
        Parameter(i, path, leaf.size, not (_is_mean(path) or wrapped[i]) and bool(np.all(leaf > 0)))
        for i, (path, leaf) in enumerate(zip(paths, jax.tree.leaves(model), strict=True))
        if jnp.issubdtype(leaf.dtype, jnp.floating) and not any(names(p, path) for p in fixed)
    )


def _paths(model: Model) -> list[str]:
    paths = (path for path, _ in jax.tree.leaves_with_path(model))
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]


def _is_mean(path: str) -> bool:
    return path.partition(".")[0] == "mean"


def _wrapped(model: Model) -> list[bool]:
    """Which leaves sit in a Paramax wrapper, as GPJax's do, and so are unconstrained already."""

    def is_wrapper(node: Any) -> bool:
        return hasattr(node, "unwrap")

    nodes = jax.tree.leaves(model, is_leaf=is_wrapper)
    return [is_wrapper(node) for node in nodes for _ in jax.tree.leaves(node)]


def moved(
    model: Model, free: tuple[Parameter, ...], offset: Float[Array, " free"], spread: Array | float
) -> Model:
    """Positive parameters move by factors of e, and a constant mean by the readings' `spread`."""
    leaves, structure = jax.tree.flatten(model)
    parts = jnp.split(offset, np.cumsum([p.size for p in free])[:-1])
    for parameter, part in zip(free, parts, strict=True):
        leaf = leaves[parameter.leaf]
        part = part.reshape(leaf.shape) * (spread if parameter.path == "mean" else 1)
        leaves[parameter.leaf] = leaf * jnp.exp(part) if parameter.positive else leaf + part
    return jax.tree.unflatten(structure, leaves)
