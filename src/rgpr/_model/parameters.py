"""A model's free parameters as one unconstrained vector."""

import re
from collections.abc import Iterable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rgpr._model.model import Model

# A pytree does not say which leaves must stay positive, so their names have to.
_POSITIVE = re.compile(
    r"(^|_)(var|variance|(length|time|output)?scales?|length|ell|period|alpha|gamma|nu|ratio|"
    r"sigma|sd|std|amp|amplitude|noise|value|width|range|sill|quality|omega|lasting)\d*$",
    re.IGNORECASE,
)

Motion = Literal["factors", "signed", "shifts"]


class Parameter(NamedTuple):
    leaf: int  # its place among the model's leaves
    path: str  # such as "kernel.left.lengthscale"
    size: int
    motion: Motion

    @property
    def name(self) -> str:
        return next(part for part in reversed(self.path.split(".")) if not part.isdigit())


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
    leaves = zip(paths, jax.tree.leaves(model), _wrapped(model), strict=True)
    return tuple(
        _with_motion(Parameter(i, path, leaf.size, "shifts"), np.asarray(leaf), wrapped)
        for i, (path, leaf, wrapped) in enumerate(leaves)
        if jnp.issubdtype(leaf.dtype, jnp.floating) and not any(names(p, path) for p in fixed)
    )


def _with_motion(parameter: Parameter, start: np.ndarray, wrapped: bool) -> Parameter:
    if wrapped or parameter.path.partition(".")[0] == "mean" or parameter.name == "angle":
        return parameter
    if _POSITIVE.search(parameter.name) and np.all(start > 0):
        return parameter._replace(motion="factors")
    return parameter._replace(motion="signed") if np.all(start != 0) else parameter


def _paths(model: Model) -> list[str]:
    paths = (path for path, _ in jax.tree.leaves_with_path(model))
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]


def _wrapped(model: Model) -> list[bool]:
    """Which leaves sit in a Paramax wrapper, as GPJax's do, and so are unconstrained already."""

    def is_wrapper(node: Any) -> bool:
        return hasattr(node, "unwrap")

    nodes = jax.tree.leaves(model, is_leaf=is_wrapper)
    return [is_wrapper(node) for node in nodes for _ in jax.tree.leaves(node)]


def moved(
    model: Model,
    free: tuple[Parameter, ...],
    offset: Float[Array, " free"],
    spread: Array | float = 1.0,
) -> Model:
    """Positive parameters move by factors of e, and a constant mean by the readings' `spread`.

    A signed one grows by factors too, but shrinks through zero.
    """
    leaves, structure = jax.tree.flatten(model)
    parts = jnp.split(offset, np.cumsum([p.size for p in free])[:-1])
    for parameter, part in zip(free, parts, strict=True):
        leaf = leaves[parameter.leaf]
        part = part.reshape(leaf.shape).astype(leaf.dtype)
        if parameter.motion == "factors":
            leaves[parameter.leaf] = leaf * jnp.exp(part)
        elif parameter.motion == "signed":
            leaves[parameter.leaf] = leaf * (jnp.cosh(part) + 2**0.5 * jnp.sinh(part))
        else:
            leaves[parameter.leaf] = leaf + part * (spread if parameter.path == "mean" else 1)
    return jax.tree.unflatten(structure, leaves)
