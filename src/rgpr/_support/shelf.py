"""Compiled programs kept on disk, for the command.

JAX's own cache spares compiling, but a program must be traced to be looked up there, and that takes
a third of a short run. These are looked up by their name, their arguments' form and the source.
"""

import contextlib
import functools
import hashlib
import importlib.metadata
import inspect
import io
import os
import pickle
import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.experimental import serialize_executable

from rgpr._support.archive import replacing

_LIBRARIES = ("jax", "jaxlib", "equinox")
_DIGEST = 32


def shelved(folder: Path, jitted: Any, static: tuple[str, ...]) -> Callable[..., Any]:
    """`jitted`, which takes its programs from `folder`. It must not be called under a trace."""
    programs, lock = {}, threading.Lock()
    names = list(inspect.signature(jitted).parameters)
    static_places = set(map(names.index, static))

    def call(*args: Any, **kwargs: Any) -> Any:
        given = dict(zip(names, args, strict=False)) | kwargs
        fixed = {name: given[name] for name in static if name in given}
        placed = [value for i, value in enumerate(args) if i not in static_places]
        named = {name: value for name, value in kwargs.items() if name not in fixed}
        leaves, structure = jax.tree.flatten((placed, named))
        kinds = tuple((kind.shape, kind.dtype, kind.weak_type) for kind in map(jax.typeof, leaves))
        form = structure, kinds, tuple(fixed.items()), jax.dtypes.canonicalize_dtype(float)
        with lock:
            if (program := programs.get(form)) is None:
                name = f"{jitted.__module__} {jitted.__qualname__} {form} {_sources()}"
                path = folder / hashlib.sha256(name.encode()).hexdigest()[:32]
                program = _load(path, form) or _saved(path, form, jitted.lower(*args, **kwargs))
                programs[form] = program
        return program(*placed, **named)

    return call


@functools.cache
def _sources() -> str:
    """Changes with anything that could change a program."""
    files = ((path, path.stat()) for path in sorted(Path(__file__).parents[1].rglob("*.py")))
    settings = sorted(item for item in os.environ.items() if item[0].startswith(("XLA", "JAX")))
    versions = [importlib.metadata.version(name) for name in _LIBRARIES]
    return f"{[(path, s.st_size, s.st_mtime_ns) for path, s in files]} {settings} {versions}"


@functools.cache
def _link_lapack() -> None:
    """JAX finds LAPACK's routines as it lowers a program, which a loaded one never was."""
    jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))


def _load(path: Path, form: tuple) -> Any:
    """None if the file is missing, or is in any way amiss."""
    with contextlib.suppress(Exception):
        content = path.read_bytes()
        if hashlib.sha256(content[_DIGEST:]).digest() == content[:_DIGEST]:
            saved_form, program = _Unpickler(io.BytesIO(content[_DIGEST:])).load()
            if saved_form == form:
                _link_lapack()
                devices = jax.local_devices()[:1]
                return serialize_executable.deserialize_and_load(
                    *program, execution_devices=devices
                )
    return None


def _saved(path: Path, form: tuple, lowered: Any) -> Any:
    program, content = lowered.compile(), io.BytesIO()
    with contextlib.suppress(Exception), replacing(path) as scratch:
        _Pickler(content).dump((form, serialize_executable.serialize(program)))
        scratch.write_bytes(hashlib.sha256(content.getvalue()).digest() + content.getvalue())
    return program


# The structure of every Equinox module holds this marker, which is compared by identity.
_MARKER = jax.tree.structure(eqx.Module()).node_data()[1][0]  # pyright: ignore


class _Pickler(pickle.Pickler):
    def persistent_id(self, obj: Any) -> str | None:
        return "marker" if obj is _MARKER else None


class _Unpickler(pickle.Unpickler):
    def persistent_load(self, pid: Any) -> Any:
        return _MARKER
