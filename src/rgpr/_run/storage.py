"""Saving and loading a window or a run's state.

A file holds the readings and settings, not the factor. That keeps it small, and independent of how
a solver works; loading factorises once.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from rgpr import policies, solvers
from rgpr._model.model import Model, as_pytree
from rgpr._run.step import State, check_policy, in_charge
from rgpr._support import archive
from rgpr._support.tracing import take
from rgpr._window.rows import Rows
from rgpr._window.state import Window, changed, init, rebuilt
from rgpr.policies._adaptive.noise_scale import NoiseScale
from rgpr.policies._adaptive.outliers import Suspects
from rgpr.policies._adaptive.policy import AdaptiveMemory
from rgpr.policies._base import Count

CLASSES = (
    *(getattr(module, name) for module in (policies, solvers) for name in module.__all__),
    *(AdaptiveMemory, Count, Model, NoiseScale, Rows, Suspects),
)
_KIND = "rolling window"


def save(path: archive.PathLike, state: State | Window) -> None:
    """Write a run's state, or a window, to one file, which appears whole or not at all."""
    archive.write(path, _KIND, pack(state), CLASSES)


def load(path: archive.PathLike, *, kernel: Any = None, mean: Any = None) -> Any:
    """Read the `State` or `Window` that `save` wrote.

    Code is never stored. If the kernel is not rgpr's own, or the mean is a function, pass one of
    the same form; its arrays are replaced by the saved ones.
    """
    like = {name: f and as_pytree(f) for name, f in {"kernel": kernel, "mean": mean}.items()}
    with archive.reading(path, _KIND, CLASSES, **like) as content:
        return unpack(content)


def pack(state: State | Window) -> dict[str, Any]:
    if isinstance(state, State):
        return pack(state.window) | {"policy": state.policy, "memory": state._memory}
    if not isinstance(state, Window):
        raise TypeError(f"save takes a Window or a run's state, got {type(state).__name__}")
    if state.size.shape != ():
        raise ValueError("this holds a whole sweep: save its members one at a time")
    return {
        "model": state.model,
        "solver": state._solver,
        "outputs": state._outputs,
        "targets": state._targets and state._targets.points,
        "rows": take(state._rows, state._order),
        "time": state.time,
        "batches": state._batches,
        "status": state.status,
    }


def unpack(content: dict[str, Any]) -> State | Window:
    rows, outputs = content["rows"], content["outputs"]
    empty = init(
        content["model"],
        len(rows.x),
        content["targets"],
        dim=rows.x.shape[1],
        outputs=outputs[0] if outputs else None,
        solver=content["solver"],
        dtype=rows.x.dtype,
    )
    window = changed(empty, _rows=rows, time=content["time"], _batches=content["batches"])
    _check_like(changed(window, status=content["status"]), empty)
    window = rebuilt(window)
    if window.status and window.size:
        raise ValueError("its readings cannot be factorised")
    window = changed(window, status=content["status"])
    if "policy" not in content:
        return window
    check_policy(content["policy"])
    state = in_charge(window, content["policy"])
    _check_like(content["memory"], state._memory)
    return State(window, state.policy, content["memory"])


def _check_like(found: Any, expected: Any) -> None:
    def form(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: (jnp.shape(leaf), jnp.result_type(leaf)), tree)

    if not eqx.tree_equal(form(found), form(expected)):
        raise ValueError("its arrays do not belong together")
