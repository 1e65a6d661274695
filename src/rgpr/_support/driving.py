"""Calling compiled functions from Python: compiled quickly, and on every core."""

import collections
import contextlib
import functools
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import jax
from jax.extend.core import take_current_trace

from rgpr import _support
from rgpr._support.checks import lenient

T = TypeVar("T")

# Our programs are hundreds of small loops. With these options a CPU compiles them in half the time.
_BRISK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
_MOST_THREADS = 8  # Beyond this, threads only queue for the interpreter.


@functools.cache
def _known_options() -> dict[str, Any]:
    """XLA's options come and go with its versions, and a user's own flags come first."""
    if jax.default_backend() != "cpu":
        return {}
    known = {}
    for name, value in _BRISK.items():
        try:
            if name not in os.environ.get("XLA_FLAGS", ""):
                jax.jit(lambda: 0, compiler_options={name: value}).lower().compile()
                known[name] = value
        except jax.errors.JaxRuntimeError:
            continue
    return known


def outside_trace() -> contextlib.AbstractContextManager[Any]:
    """Lets work on known arrays be done at once, although a caller is being traced."""
    return jax.core.eval_context()  # pyright: ignore[reportAttributeAccessIssue]


def _is_outermost() -> bool:
    with take_current_trace() as present, outside_trace(), take_current_trace() as outermost:
        return present is outermost


def brisk(function: Callable[..., T], *static: str, donated: str | None = None) -> Callable[..., T]:
    """`jax.jit`, which compiles sooner when called from Python, and is shelved by the command."""
    options: dict[str, Any] = {"static_argnames": static, "donate_argnames": donated}
    inner, lock = jax.jit(function, **options), threading.Lock()

    @functools.cache
    def outermost() -> Callable[..., T]:
        jitted = jax.jit(function, compiler_options=_known_options(), **options)
        if _support.program_folder is None:
            return jitted
        from rgpr._support.shelf import shelved

        return shelved(_support.program_folder, jitted, static)

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> T:
        if not _is_outermost():
            return inner(*args, **kwargs)
        with lock:  # Threads that share one jitted function also share its compilation.
            shared = outermost()
        return shared(*args, **kwargs)

    return call


@contextlib.contextmanager
def workers(count: int) -> Iterator[Callable[..., Future[Any]]]:
    """A function that starts `function(*args)` on another thread, in float64."""

    def call(function: Callable[..., Any], *args: Any) -> Any:
        # These settings belong to the thread.
        with jax.enable_x64(True), lenient():
            return function(*args)

    pool = ThreadPoolExecutor(count)
    try:
        yield functools.partial(pool.submit, call)
    finally:
        pool.shutdown(cancel_futures=True)


def on_all_cores(function: Callable[[Any], T], parts: Iterable[Any]) -> Iterator[T]:
    """`function` of each part, as NumPy arrays. One call alone keeps only one core busy."""
    with workers(min(os.cpu_count() or 1, _MOST_THREADS)) as start:
        waiting = collections.deque(start(lambda p: jax.device_get(function(p)), p) for p in parts)
        while waiting:
            yield waiting.popleft().result()
