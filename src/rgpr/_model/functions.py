"""Users' kernels and means as pytrees of nothing but arrays, which a scan can carry."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from rgpr import kernels


def as_pytree(function: Callable[..., Any]) -> Any:
    """`function`, in which a part that has leaves other than arrays gets a stand-in."""
    if type(function).__module__ == kernels.__name__:
        parts, structure = _children(function)
        return structure.unflatten([as_pytree(p) if callable(p) else p for _, p in parts])
    function = jax.tree.map(
        lambda v: jnp.asarray(v) if isinstance(v, float) or eqx.is_array(v) else v, function
    )
    if all(map(eqx.is_array, jax.tree.leaves(function))):
        return function
    parts, structure = _children(function)
    arrays, rest = zip(*(eqx.partition(part, eqx.is_array) for _, part in parts), strict=True)
    others = tuple((tuple(leaves), tree) for leaves, tree in map(jax.tree.flatten, rest))
    keys = tuple(path[0] if path else jax.tree_util.SequenceKey(0) for path, _ in parts)
    return _StandIn((structure, keys, others), arrays)


def _children(node: Any) -> tuple[list[tuple[Any, Any]], Any]:
    return jax.tree.flatten_with_path(node, is_leaf=lambda part: part is not node)


@jax.tree_util.register_pytree_with_keys_class
class _StandIn:
    """Looks like the user's object, with the same attributes and paths, but hides from JAX those
    of its leaves that are not arrays."""

    __slots__ = ("_arrays", "_static")

    def __init__(self, static: Any, arrays: Any):
        self._static, self._arrays = static, tuple(arrays)

    def tree_flatten_with_keys(self) -> tuple[Any, Any]:
        return list(zip(self._static[1], self._arrays, strict=True)), self._static

    def tree_flatten(self) -> tuple[Any, Any]:
        return self._arrays, self._static

    @classmethod
    def tree_unflatten(cls, static: Any, arrays: Any) -> "_StandIn":
        return cls(static, arrays)

    def _original(self) -> Any:
        structure, _, others = self._static
        return structure.unflatten(
            eqx.combine(part, tree.unflatten(leaves)) if leaves else part
            for part, (leaves, tree) in zip(self._arrays, others, strict=True)
        )

    def __call__(self, *points: Any) -> Any:
        return self._original()(*points)

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return getattr(self._original(), name)

    @property
    def __class__(self) -> type:  # pyright: ignore[reportIncompatibleMethodOverride]
        original = self._original()
        return type(original) if isinstance(original, eqx.Module) else _StandIn

    def __repr__(self) -> str:
        return repr(self._original())

    def __reduce__(self) -> tuple[Any, ...]:
        return as_pytree, (self._original(),)
