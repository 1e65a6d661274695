"""Saving and loading a window, one of its kin, or a run's state."""

import dataclasses
from typing import Any

import jax

from rgpr import policies
from rgpr._model import model
from rgpr._model.functions import as_pytree
from rgpr._model.store import KINDS, Store, verb
from rgpr._run.inputs import named
from rgpr._run.step import State, in_charge, settled, with_array_settings
from rgpr._run.updates import check_policy
from rgpr._support import archive
from rgpr.policies._keeper import Keeper
from rgpr.solvers import Solver

_POLICIES = [c for name in policies.__all__ if issubclass(c := getattr(policies, name), Keeper)]
CLASSES = (
    *model.CLASSES,
    *(saved for kind in KINDS.values() for saved in kind.classes),
    *(saved for policy in _POLICIES for saved in (policy, *policy._saved)),
)
_KIND = "rolling window"


def save(path: archive.PathLike, state: State | Store) -> None:
    """Write a run's state, or a window, to one file, which appears whole or not at all."""
    archive.write(path, _KIND, pack(state), CLASSES, extensible=(Keeper, Solver))


def load(
    path: archive.PathLike,
    *,
    kernel: Any = None,
    mean: Any = None,
    policy: Keeper | None = None,
    solver: Solver | None = None,
) -> Any:
    """Read the `State` or window that `save` wrote.

    Code is never stored. If the kernel, policy or solver is not rgpr's own, or the mean is a
    function, pass one of the same form; its arrays are replaced by the saved ones.
    """
    like = {name: f and as_pytree(f) for name, f in {"kernel": kernel, "mean": mean}.items()}
    like |= {"policy": with_array_settings(policy), "solver": solver}
    with archive.reading(path, _KIND, CLASSES, **like) as content:
        return unpack(content)


def pack(state: State | Store) -> dict[str, Any]:
    if isinstance(state, State):
        state = settled(state)
        own = type(state.policy) in _POLICIES
        memory = state._memory if own else jax.tree.leaves(state._memory)
        return pack(state.window) | {"policy": state.policy, "memory": memory}
    if not isinstance(state, Store):
        raise TypeError(f"save takes a Window or a run's state, got {type(state).__name__}")
    if state.size.shape != ():
        raise ValueError("this holds a whole sweep: save its members one at a time")
    return verb(state, "pack", "save")(state) | {
        "store": type(state).__name__,
        "names": state._names,
    }


def unpack(content: dict[str, Any]) -> Any:
    kinds = {store.__name__: kind for store, kind in KINDS.items()}
    restore = kinds[content.get("store", "Window")].unpack
    assert restore is not None
    store = named(restore(content), content.get("names", (None, None)))
    if "policy" not in content:
        return store
    check_policy(content["policy"])
    state, memory = in_charge(store, content["policy"]), content["memory"]
    if type(state.policy) not in _POLICIES:
        memory = jax.tree.unflatten(jax.tree.structure(state._memory), memory)
    memory = state.policy._restored(memory, state._memory)
    archive.check_like(memory, state._memory)
    return dataclasses.replace(state, _memory=memory)
