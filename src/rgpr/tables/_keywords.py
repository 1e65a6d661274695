"""Checking keyword options against the `TypedDict` that lists them."""

from collections.abc import Mapping
from typing import Any, Literal, get_args, get_origin, get_type_hints


def flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def select(kind: type, given: Mapping[str, Any]) -> Any:
    """The options of one kind that were given, with named choices checked."""
    hints = get_type_hints(kind)
    chosen = {key: given[key] for key in hints if given.get(key) is not None}
    for key, value in chosen.items():
        if get_origin(hints[key]) is Literal and value not in get_args(hints[key]):
            raise ValueError(f"{key} must be one of {get_args(hints[key])}, got {value!r}")
    return chosen


def reject_unknown(kind: type, given: Mapping[str, Any]) -> None:
    known = get_type_hints(kind)
    if unknown := given.keys() - known.keys():
        raise TypeError(f"unknown option {min(unknown)!r}; the options are {', '.join(known)}")
