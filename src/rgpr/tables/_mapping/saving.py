"""A run's progress in the form that is saved."""

import dataclasses
from typing import Any

import numpy as np

import rgpr
from rgpr._run import storage
from rgpr.tables._mapping import progress as current
from rgpr.tables._mapping.mappers import MAPPERS
from rgpr.tables._mapping.mappers.window import WindowMapper
from rgpr.tables._mapping.scaling.history import History
from rgpr.tables._mapping.scaling.observed import Observed, Scaling
from rgpr.tables._mapping.scaling.scales import Scale
from rgpr.tables._mapping.score import Score

_STATE = "rgpr.State"


@dataclasses.dataclass(frozen=True)
class Parameters:
    """Of format 1. The state holds the model too, so only the units are read from here."""

    kernel: str
    trend: str
    geographic: bool
    origin: float
    centre: np.ndarray
    scale: np.ndarray
    logs: np.ndarray
    converged: bool


@dataclasses.dataclass(frozen=True)
class Progress:
    """Of format 1, which knew only one window."""

    parameters: Parameters
    state: dict[str, Any]
    score: Score
    alarms: tuple[float, ...]
    outliers: int


_OWN = (
    *(kind for mapper in MAPPERS.values() for kind in (mapper, *mapper.saves)),
    *(current.Doubt, History, Observed, Scale, Scaling, Score),
)
CLASSES = (*_OWN, Parameters, Progress, *storage.CLASSES)


def pack(progress: current.Progress) -> dict[str, Any]:
    return _converted(vars(progress))


def unpack(packed: Any) -> current.Progress:
    if not isinstance(packed, Progress):
        return current.Progress(**_converted(packed))
    old, state = packed.parameters, _converted({_STATE: packed.state})
    outputs = len(old.centre)
    scaling = Scaling(old.origin, (Scale(),) * outputs, old.centre, old.scale, (False,) * outputs)
    mapper, size = WindowMapper(state, old.converged), int(state.window.size)
    return current.Progress(scaling, mapper, packed.score, packed.alarms, packed.outliers, size)


def _converted(value: Any) -> Any:
    """Pack each state inside `value`, or unpack each packed one."""
    if isinstance(value, rgpr.State):
        return {_STATE: storage.pack(value)}
    if isinstance(value, dict):
        if _STATE in value:
            return storage.unpack(value[_STATE])
        return {name: _converted(item) for name, item in value.items()}
    if isinstance(value, tuple):
        return tuple(map(_converted, value))
    return type(value)(**_converted(vars(value))) if type(value) in _OWN else value
