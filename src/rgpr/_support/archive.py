"""The file format of saved objects: a NumPy `.npz` archive with a JSON header, and no pickle."""

import contextlib
import dataclasses
import json
import zipfile
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from rgpr._support.files import PathLike, replacing
from rgpr._support.old_names import OLD_NAMES

FORMAT_VERSION = 3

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


class Packer(NamedTuple):
    """How instances of some classes are saved: as the dict that `pack` makes, under a `tag`."""

    tag: str
    classes: tuple[type, ...]
    pack: Callable[[Any], dict[str, Any]]
    unpack: Callable[[dict[str, Any]], Any]


@dataclasses.dataclass(frozen=True)
class Schema:
    """What one kind of file may hold, besides dicts, tuples, arrays and JSON scalars.

    Attributes:
        kind: What the header, and messages, call it.
        classes: Dataclasses, whose class and field names become part of the format.
        extensible: Base classes of users' own. Of those, and of any other callable, only the
            arrays are kept, and `reading` must be given a like one under its field's name.
        packers: For classes that are not saved field by field.
        retired: For each class that only earlier formats have, a function of its fields that
            makes what has taken its place.
    """

    kind: str
    classes: tuple[type, ...]
    extensible: tuple[type, ...] = ()
    packers: tuple[Packer, ...] = ()
    retired: Mapping[str, Callable[..., Any]] = dataclasses.field(default_factory=dict)

    def within(self, kind: str, *classes: type, **retired: Callable[..., Any]) -> "Schema":
        """The schema of another kind of file, which holds these classes as well."""
        classes, retired = (*self.classes, *classes), {**self.retired, **retired}
        return dataclasses.replace(self, kind=kind, classes=classes, retired=retired)


def write(path: PathLike, schema: Schema, content: Any) -> None:
    """Save `content` to a file that appears whole or not at all."""
    known = set(schema.classes)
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
        for packer in schema.packers:
            if isinstance(value, packer.classes):
                return encode({packer.tag: packer.pack(value)})
        if isinstance(value, schema.extensible) and type(value) not in known:
            return {"foreign": encode(_arrays(value)), "form": _form(value)}
        if callable(value) and not _is_made_of(value, known):
            return {"foreign": encode(_arrays(value))}
        if type(value) not in known:
            raise TypeError(f"cannot save a {type(value).__name__}")
        return {"class": type(value).__name__, **encode(_fields(value))}

    header = {"format": "rgpr", "version": FORMAT_VERSION, "kind": schema.kind}
    header["content"] = encode(content)
    arrays["header"] = np.frombuffer(json.dumps(header).encode(), np.uint8)
    with replacing(path) as scratch, open(scratch, "wb") as file:
        np.savez(file, **arrays)


def _fields(value: Any) -> dict[str, Any]:
    return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}


def _arrays(value: Any) -> list[Any]:
    return jax.tree.leaves(eqx.filter(value, eqx.is_array))


def _form(value: Any) -> str:
    """Describe an object by its class, and those of its settings that are plain values."""
    plain = bool | int | float | str
    settings = (f"{name}={v!r}" for name, v in _fields(value).items() if isinstance(v, plain))
    return f"{type(value).__name__}({', '.join(settings)})"


def _is_made_of(function: Any, known: set[type]) -> bool:
    return type(function) in known and all(
        _is_made_of(part, known) for part in _fields(function).values() if callable(part)
    )


@contextlib.contextmanager
def reading(path: PathLike, schema: Schema, **foreign: Any) -> Iterator[Any]:
    """Yield what `write` saved. An error while the block checks it is reported as damage."""
    with open(path, "rb") as file:
        try:
            yield _decode(_members(file), schema, foreign)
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


def _decode(arrays: dict[str, np.ndarray], schema: Schema, foreign: dict[str, Any]) -> Any:
    header = json.loads(arrays["header"].tobytes())
    if header["format"] != "rgpr":
        raise ValueError("unknown format")
    if header["version"] > FORMAT_VERSION:
        raise _Refusal(
            f"has format version {header['version']}, newer than this rgpr's {FORMAT_VERSION}: "
            "upgrade rgpr"
        )
    if header["kind"] != schema.kind:
        hint = ": open it with rgpr.tables.load" * (header["kind"] == "state of rgpr run")
        raise _Refusal(f"holds a {header['kind']}, not a {schema.kind}{hint}")
    known = {cls.__name__: cls for cls in schema.classes}
    unpackers = {packer.tag: packer.unpack for packer in schema.packers}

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
        if "class" in node:
            return instance(node["class"], fields)
        if len(fields) == 1 and (tag := next(iter(fields))) in unpackers:
            return unpackers[tag](fields[tag])
        return fields

    def instance(name: str, fields: dict[str, Any]) -> Any:
        if header["version"] < 3:
            if name in schema.retired:
                return schema.retired[name](**fields)
            # Another kind of file may have a class of the old name that was not renamed.
            if (renamed := OLD_NAMES.get(name)) and renamed.name in known:
                name = renamed.name
                fields = {renamed.fields.get(old, old): value for old, value in fields.items()}
        return _rebuild(known[name], fields)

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
    for field in known:
        object.__setattr__(instance, field.name, fields[field.name])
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
