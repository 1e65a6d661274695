"""Saving and loading the state of a forecast."""

import dataclasses
from typing import Any

from rgpr._run import storage
from rgpr._support import archive
from rgpr._support.numerics import numerics
from rgpr.online._forecast import Watch, require_state
from rgpr.online._inertia import Inertia
from rgpr.online._monitor import Monitor
from rgpr.online._periods import Usual

_KIND = "state of an online forecast"
CLASSES = (*storage.CLASSES, Inertia, Monitor, Usual, Watch)


def save(path: archive.PathLike, state: Any) -> None:
    """Write a forecast's `state` to one file. The fitted model is saved apart, by `approx.save`."""
    archive.write(path, _KIND, pack(state), CLASSES)


def load(path: archive.PathLike) -> Any:
    """Read what `save` wrote, to give to `forecast` as its `state`."""
    with numerics(), archive.reading(path, _KIND, CLASSES) as packed:
        return unpack(packed)


def pack(state: Watch) -> Watch:
    require_state(state)
    with numerics():
        return dataclasses.replace(state, recent=storage.pack(state.recent))


def unpack(packed: Watch) -> Watch:
    return dataclasses.replace(packed, recent=storage.unpack(packed.recent))
