"""A whole stream, one step after another."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rgpr._model.batch import Batch
from rgpr._model.report import Report
from rgpr._run.step import State, advance, with_window
from rgpr._support.tracing import regroup, take

_SHORT = 32


def run_steps(
    state: State, stream: Batch, lead: Float[Array, ""], keep: Callable[[Report], Any]
) -> tuple[State, tuple[Array, Any]]:
    """The last state, and each step's status and `keep(report)`.

    A scan of scans, so that a gradient holds about 2√T states in place of T.
    """

    def one(state: State, batch: Batch) -> tuple[State, tuple[Array, Any]]:
        state, report = advance(state, batch, lead)
        return state, (report.status, keep(report))

    def several(state: State, batches: Batch) -> tuple[State, tuple[Array, Any]]:
        return jax.lax.scan(jax.checkpoint(one, prevent_cse=False), state, batches)

    steps = len(stream.x)
    if steps <= _SHORT or stream.y.size == 0:
        return several(state, stream)
    length = _stretch(steps)
    stretches = regroup(padded(stream, length), 1, -1, length)
    state, results = jax.lax.scan(jax.checkpoint(several, prevent_cse=False), state, stretches)
    status, kept = take(regroup(results, 2, len(stretches.x) * length), slice(steps))
    window = eqx.tree_at(lambda store: store.status, state.window, status[-1])
    return with_window(state, window), (status, kept)


def _stretch(steps: int) -> int:
    """A length near the square root, and if possible one that needs no padding."""
    root = math.isqrt(steps)
    return min(range(root // 2, 2 * root), key=lambda n: (-steps % n, abs(n - root)))


def padded(stream: Batch, multiple: int) -> Batch:
    """Lengthen a stream with batches that will be refused, and so change nothing."""
    extra = -len(stream.x) % multiple

    def pad(leaf: Array) -> Array:
        filler = jnp.inf if eqx.is_inexact_array(leaf) else True
        return jnp.concatenate([leaf, jnp.full((extra, *leaf.shape[1:]), filler, leaf.dtype)])

    return jax.tree.map(pad, stream)
