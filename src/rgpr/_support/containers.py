"""Arrays as users hold them: masked, nullable, in lists, or with named columns."""

import copy
from typing import Any

import jax
import numpy as np

Names = tuple[str, ...] | None

_PLAIN = float, int, jax.Array


def plain(name: str, value: Any) -> Any:
    """`value` as JAX can take it, with NaN wherever it was masked or missing."""
    if type(value) is np.ndarray and value.dtype.kind == "f":  # the usual case, found quickly
        return value
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, list | tuple):
        if all(type(item) in (float, int) for item in value):
            return value
        names = column_names(value)
        return [
            np.nan if is_missing(item) else in_order(plain(name, item), column_names(item), names)
            for item in value
        ]
    if isinstance(value, np.ma.MaskedArray):
        data = np.asarray(plain(name, np.ma.getdata(value)))
        return np.where(np.ma.getmaskarray(value), np.nan, data)
    if not hasattr(value, "__array__") and not _is_date(value):
        return value
    array = np.asarray(value)
    if array.dtype.kind in "mM" or (array.dtype == object and any(map(_is_date, array.flat))):
        raise TypeError(
            f"{name} must be numeric, as a date or a duration does not say what unit the model "
            "is in. A time may be a date of the usual calendar, and the unit is then the day: "
            "use duration / np.timedelta64(1, 'D')"
        )
    if array.dtype != object:
        return array
    # A table of mixed or nullable columns.
    return np.array([np.nan if is_missing(v) else v for v in array.flat]).reshape(array.shape)


def is_missing(item: Any) -> bool:
    return item is None or item is np.ma.masked or type(item).__name__ == "NAType"


def _is_date(item: Any) -> bool:
    return hasattr(item, "isoformat") or hasattr(item, "total_seconds")


def column_names(value: Any) -> Names:
    """Those of a table, or of the first in a list, if they are distinct words."""
    if isinstance(value, list | tuple):
        return column_names(value[0]) if value else None
    if isinstance(value, np.ndarray | jax.Array):
        return None
    names: tuple[Any, ...] = tuple(getattr(value, "columns", ()))
    distinct = names and all(isinstance(n, str) for n in names) and len(set(names)) == len(names)
    return tuple(map(str, names)) if distinct else None


def in_order(array: Any, names: Names, wanted: Names) -> Any:
    """Put the last axis in the `wanted` order, if it has the same names in another."""
    if names is None or wanted is None or names == wanted:
        return array
    if set(names) == set(wanted):
        array = np.asarray(array) if isinstance(array, list) else array
        return array[..., np.array([names.index(name) for name in wanted])]
    if any(name in wanted and wanted.index(name) != i for i, name in enumerate(names)):
        raise ValueError(f"the columns {list(names)} do not match the earlier {list(wanted)}")
    return array


def numpy_for(array: Any) -> Any:
    """`jax.numpy` for one of JAX's arrays, and else `numpy`."""
    return jax.numpy if isinstance(array, jax.Array) else np


def with_fields(module: Any, **fields: Any) -> Any:
    """A copy with some fields replaced, even static ones that its constructor does not take."""
    changed = copy.copy(module)
    vars(changed).update(fields)
    return changed
