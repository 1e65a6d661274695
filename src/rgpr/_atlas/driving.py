"""Calling an atlas's functions from Python: compiled quickly, and on every core."""

import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# An atlas's programs are hundreds of small loops. With these options a CPU compiles them in half
# the time, and runs them no slower.
_BRISK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
_MOST_THREADS = 16  # OpenBLAS has room for only so many callers at once.


@functools.cache
def _known_options() -> dict[str, Any]:
    """XLA's options come and go with its versions."""
    if jax.default_backend() != "cpu":
        return {}
    try:
        jax.jit(lambda: 0, compiler_options=_BRISK).lower().compile()
    except jax.errors.JaxRuntimeError:
        return {}
    return _BRISK


def outermost(function: Callable[..., T], **options: Any) -> Callable[..., T]:
    """`jax.jit`, for a function that is never called under a trace."""

    lock = threading.Lock()

    @functools.cache
    def jitted() -> Callable[..., T]:
        return jax.jit(function, compiler_options=_known_options(), **options)

    def call(*args: Any) -> T:
        with lock:  # Threads that share one jitted function also share its compilation.
            shared = jitted()
        return shared(*args)

    return call


def on_all_cores(function: Callable[[Any], T], parts: Sequence[Any]) -> list[T]:
    """`function` of each part, as NumPy arrays. One call alone keeps only one core busy."""

    def call(part: Any) -> T:
        with jax.enable_x64(True):  # A new thread does not inherit this.
            return jax.device_get(function(part))

    with ThreadPoolExecutor(min(os.cpu_count() or 1, _MOST_THREADS)) as pool:
        return list(pool.map(call, parts))
