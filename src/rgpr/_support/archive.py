"""The file format of saved objects: a NumPy `.npz` archive with a JSON header, and no pickle."""

import contextlib
import dataclasses
import json
import os
import uuid
import zipfile
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

FORMAT_VERSION = 2

PathLike = str | os.PathLike[str]

_DAMAGE = (
    zipfile.BadZipFile,
    zlib.error,
    AttributeError,
    EOFError,
    IndexError,
    KeyError,
    NotImplementedError,
    OSError,
    RuntimeError,
    TypeError,
    ValueError,
)


class _Refusal(ValueError):
    """The file is whole, but cannot be opened as asked."""


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path that takes the place of `path` only if the block succeeds."""
    path = Path(path)
    if not path.parent.is_dir():
        raise FileNotFoundError(f"cannot write {path}: there is no folder {path.parent}")
    scratch = path.with_name(f".{path.stem}.{uuid.uuid4().hex[:8]}{path.suffix}")
    try:
        yield scratch
        with open(scratch, "rb+") as file:
            os.fsync(file.fileno())
        os.replace(scratch, path)
    finally:
        scratch.unlink(missing_ok=True)


def write(
    path: PathLike,
    kind: str,
    content: Any,
    classes: Iterable[type] = (),
    extensible: tuple[type, ...] = (),
) -> None:
    """Save nested dicts, tuples, arrays, JSON scalars and dataclasses of `classes`.

    Class and field names become part of the format. Of any other callable, or other subclass of
    the `extensible` classes, only the arrays are kept, and `reading` must be given a like one under
    the name of the field that held it.
    """
    known = set(classes)
    assert len({cls.__name__ for cls in known}) == len(known), "a file knows classes by name"
    arrays: dict[str, Any] = {}

    def encode(value: Any) -> Any:
        if isinstance(value, jax.Array | np.ndarray | np.generic):
            name = f"array{len(arrays)}"
            arrays[name] = np.asarray(value)
            return {"jax" if isinstance(value, jax.Array) else "numpy": name}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, tuple | list):
            return [encode(item) for item in value]
        if isinstance(value, dict):
            return {"dict": {name: encode(item) for name, item in value.items()}}
        if isinstance(value, extensible) and type(value) not in known:
            return {"foreign": encode(_arrays(value)), "form": _form(value)}
        if callable(value) and not _is_made_of(value, known):
            return {"foreign": encode(_arrays(value))}
        if type(value) not in known:
            raise TypeError(f"cannot save a {type(value).__name__}")
        return {"class": type(value).__name__, **encode(_fields(value))}

    header = {"format": "rgpr", "version": FORMAT_VERSION, "kind": kind, "content": encode(content)}
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with replacing(path) as scratch, open(scratch, "wb") as file:
        np.savez(file, **arrays)


def _fields(value: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def _arrays(value: Any) -> list[Any]:
    return jax.tree.leaves(eqx.filter(value, eqx.is_array))


def _form(value: Any) -> str:
    """Its class, and those of its settings that are plain values."""
    plain = bool | int | float | str
    settings = (f"{name}={v!r}" for name, v in _fields(value).items() if isinstance(v, plain))
    return f"{type(value).__name__}({', '.join(settings)})"


def _is_made_of(function: Any, known: set[type]) -> bool:
    return type(function) in known and all(
        _is_made_of(part, known) for part in _fields(function).values() if callable(part)
    )


@contextlib.contextmanager
def reading(
    path: PathLike, kind: str, classes: Iterable[type] = (), **foreign: Any
) -> Iterator[Any]:
    """Yield what `write` saved. An error while the block checks it is reported as damage."""
    with open(path, "rb") as file:
        try:
            yield _decode(_members(file), kind, classes, foreign)
        except _Refusal as refusal:
            raise ValueError(f"{path} {refusal}") from None
        except _DAMAGE as error:
            raise ValueError(f"{path} is damaged, or was not saved by rgpr ({error})") from error


def _members(file: Any) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(file) as archive:
        # Uncompressed members cannot unpack to more than the file's size.
        if any(member.compress_type != zipfile.ZIP_STORED for member in archive.infolist()):
            raise ValueError("compressed member")
        if (name := archive.testzip()) is not None:
            raise ValueError(f"wrong checksum for {name}")
    file.seek(0)
    with np.load(file, allow_pickle=False) as archive:
        return dict(archive)


def _decode(
    arrays: dict[str, np.ndarray], kind: str, classes: Iterable[type], foreign: dict[str, Any]
) -> Any:
    header = json.loads(arrays["header"].tobytes())
    if header["format"] != "rgpr":
        raise ValueError("unknown format")
    if header["version"] > FORMAT_VERSION:
        raise _Refusal(
            f"has format version {header['version']}, newer than this rgpr's {FORMAT_VERSION}: "
            "upgrade rgpr"
        )
    if header["kind"] != kind:
        raise _Refusal(f"holds a {header['kind']}, not a {kind}")
    known = {cls.__name__: cls for cls in classes}

    def decode(node: Any, name: str = "") -> Any:
        if isinstance(node, list):
            return tuple(decode(item, name) for item in node)
        if not isinstance(node, dict):
            return node
        if "numpy" in node:
            return arrays[node["numpy"]]
        if "jax" in node:
            return _on_device(arrays[node["jax"]])
        if "foreign" in node:
            return _refill(name, foreign.get(name), decode(node["foreign"]), node.get("form"))
        fields = {key: decode(item, key) for key, item in node["dict"].items()}
        return _rebuild(known[node["class"]], fields) if "class" in node else fields

    return decode(header["content"])


def _on_device(array: np.ndarray) -> jax.Array:
    if array.dtype == np.float64 and jnp.result_type(float) != np.float64:
        raise _Refusal(
            "was saved in float64: call jax.config.update('jax_enable_x64', True) before loading"
        )
    return jnp.asarray(array)


def _rebuild(cls: type, fields: dict[str, Any]) -> Any:
    # A field that was added after the file was saved takes its default.
    known = dataclasses.fields(cls)
    fields = {f.name: f.default for f in known if f.default is not dataclasses.MISSING} | fields
    if set(fields) != {field.name for field in known}:
        raise ValueError(f"wrong fields for {cls.__name__}")
    instance = object.__new__(cls)
    for name, value in fields.items():
        object.__setattr__(instance, name, value)
    return instance


def _refill(name: str, like: Any, saved: tuple[Any, ...], form: str | None) -> Any:
    if like is None:
        raise _Refusal(f"was saved with a {name} that is not rgpr's own: pass it as {name}=...")
    if form is not None and form != _form(like):
        raise _Refusal(f"was saved with the {name} {form}, not {_form(like)}")
    arrays, rest = eqx.partition(like, eqx.is_array)
    leaves, structure = jax.tree.flatten(arrays)
    if [leaf.shape for leaf in leaves] != [leaf.shape for leaf in saved]:
        raise _Refusal(f"was saved with a {name} whose parameters differ in shape from this one's")
    return eqx.combine(jax.tree.unflatten(structure, saved), rest)


def check_like(found: Any, expected: Any) -> None:
    """Refuse what was read unless it has the structure, shapes and dtypes that it should."""

    def form(tree: Any) -> Any:
        return jax.tree.map(lambda leaf: (jnp.shape(leaf), jnp.result_type(leaf)), tree)

    if not eqx.tree_equal(form(found), form(expected)):
        raise ValueError("its arrays do not belong together")
