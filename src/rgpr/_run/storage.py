"""Saving and loading a window, one of its kin, or a run's state."""

import dataclasses
from typing import Any

import jax

from rgpr._model import model
from rgpr._model.functions import as_pytree
from rgpr._run.inputs import with_names
from rgpr._run.step import State, restarted_if_replaced, started, with_array_settings
from rgpr._run.updates import check_policy
from rgpr._states.atlas.state import Atlas
from rgpr._states.base import AbstractState
from rgpr._states.low_rank.state import LowRankWindow
from rgpr._states.network.state import Network
from rgpr._states.stacked import Stacked
from rgpr._states.window.state import Window
from rgpr._support import archive
from rgpr.policies import Adaptive, Fixed, Misfit, Nearby, Recent, Stations
from rgpr.policies._abstract import AbstractPolicy
from rgpr.policies._stacked import in_charge_of
from rgpr.solvers import Solver

_STATES: dict[str, type[AbstractState]] = {
    kind.__name__: kind for kind in (Window, LowRankWindow, Network, Atlas, Stacked)
}
_POLICIES = (Adaptive, Fixed, Misfit, Nearby, Recent, Stations)


def save(path: archive.PathLike, state: State | AbstractState) -> None:
    """Write a run's state, or a window, to one file, which appears whole or not at all."""
    if not isinstance(state, State | AbstractState):
        raise TypeError(f"save takes a Window or a run's state, got {type(state).__name__}")
    archive.write(path, SCHEMA, _pack(state))


def load(
    path: archive.PathLike,
    *,
    kernel: Any = None,
    mean: Any = None,
    policy: AbstractPolicy | None = None,
    solver: Solver | None = None,
) -> Any:
    """Read the `State` or window that `save` wrote.

    Code is never stored. If the kernel, policy or solver is not rgpr's own, or the mean is a
    function, pass one of the same form; its arrays are replaced by the saved ones.
    """
    like = {name: f and as_pytree(f) for name, f in {"kernel": kernel, "mean": mean}.items()}
    like |= {"policy": with_array_settings(policy), "solver": solver}
    with archive.reading(path, SCHEMA, **like) as content:
        return unpack(content)


def _pack(state: State | AbstractState) -> dict[str, Any]:
    if isinstance(state, State):
        state = restarted_if_replaced(state)
        own = type(state.policy) in _POLICIES
        memory = state._memory if own else jax.tree.leaves(state._memory)
        return _pack(state.window) | {"policy": state.policy, "memory": memory}
    if state.size.shape != ():
        raise ValueError("this holds a whole sweep: save its members one at a time")
    return state._pack() | {"store": type(state).__name__, "names": state._names}


def unpack(content: dict[str, Any]) -> Any:
    """Rebuild a run's state, or a window, from the dict as which it is saved."""
    window = _STATES[content.get("store", "Window")]._unpack(content)
    window = with_names(window, content.get("names", (None, None)))
    if "policy" not in content:
        return window
    check_policy(content["policy"])
    state, memory = started(window, content["policy"]), content["memory"]
    if type(state.policy) not in _POLICIES:
        # Format 2 kept a network's statistics as the memory, and had only the first few.
        like = getattr(state.window, "_monitoring", None) if memory else None
        memory = [*memory, *jax.tree.leaves(like)[len(memory) :]]
        memory = jax.tree.unflatten(jax.tree.structure(like or state._memory), memory)
    policy = in_charge_of(window, state.policy)
    window, memory = policy._restored(state.window, memory, state._memory)
    archive.check_like(memory, state._memory)
    return dataclasses.replace(state, window=window, _memory=memory)


# Other kinds of file that hold a state build on this.
SCHEMA = archive.Schema(
    "rolling window",
    classes=(
        *model.CLASSES,
        *(saved for kind in _STATES.values() for saved in kind._saved),
        *(saved for policy in _POLICIES for saved in (policy, *policy._saved)),
    ),
    extensible=(AbstractPolicy, Solver),
    packers=(archive.Packer("rgpr.State", (State, AbstractState), _pack, unpack),),
    # A network converts these.
    retired=dict.fromkeys(("Posterior", "Habits", "Likeness", "Outlook"), dict),
)
