"""What lets a later run carry on as if this one had not stopped.

The last map's readings may be incomplete, as a file can be read at any moment. So the state is
saved from before them, and the next run makes that map again.
"""

import dataclasses
from pathlib import Path

import numpy as np
from jaxtyping import Bool, UInt64

from rgpr._run import storage
from rgpr._support import archive
from rgpr.tables._keywords import flag, select
from rgpr.tables._mapping.parameters import Parameters
from rgpr.tables._mapping.plan import Plan
from rgpr.tables._mapping.progress import Progress
from rgpr.tables._mapping.score import Score
from rgpr.tables._mapping.targets import Grid
from rgpr.tables._options import Options
from rgpr.tables._reading.clock import Clock
from rgpr.tables._reading.options import Columns
from rgpr.tables._reading.readings import Readings

_KIND = "state of rgpr run"
# These say how a file is spelled, which may change without changing its readings.
_CHANGEABLE = ("date_order", "decimal", "missing")


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """`counted` has the fingerprints of the readings in `progress`; `pending` are the rest."""

    plan: Plan
    options: Options
    progress: Progress
    counted: UInt64[np.ndarray, " counted"]
    pending: Readings

    def agreed_options(self, columns: Columns, given: Options) -> Options:
        """The saved options, once it is clear that those given do not contradict them."""
        cure = "leave it as it was, or start afresh with another --state"
        if columns != self.plan.columns:
            names = ", ".join(self.plan.columns.names)
            raise ValueError(f"the state was saved for the columns {names}: name the same ones")
        for key, value in given.items():
            if key not in _CHANGEABLE and value != self.options.get(key):
                was = self.options.get(key, "unset")
                raise ValueError(f"{flag(key)} was {was} when the state was saved: {cure}")
        return select(Options, {**self.options, **given})

    def sift(
        self, readings: Readings
    ) -> tuple[Bool[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
        """Mark the readings that were seen before, and the others whose map is already final."""
        seen = np.concatenate([self.counted, self.pending.fingerprints()])
        known = np.isin(readings.fingerprints(), seen)
        return known, ~known & self._is_final(readings)

    def remaining(self, readings: Readings) -> Readings:
        """What is left to map. The table's version of a pending reading replaces the saved one."""
        current = readings[~self._is_final(readings)]
        return (
            self.pending[~np.isin(self.pending.visits(), current.visits())] + current
        ).in_order()

    def _is_final(self, readings: Readings) -> Bool[np.ndarray, " rows"]:
        return self.plan.map_times(readings) < self.plan.map_times(self.pending)[0]


_CLASSES = (Checkpoint, Clock, Columns, Grid, Parameters, Plan, Progress, Readings, Score)


def save(path: Path, checkpoint: Checkpoint) -> None:
    packed = _with_state(checkpoint, storage.pack(checkpoint.progress.state))
    archive.write(path, _KIND, packed, (*_CLASSES, *storage.CLASSES))


def load(path: Path) -> Checkpoint:
    with archive.reading(path, _KIND, (*_CLASSES, *storage.CLASSES)) as packed:
        return _with_state(packed, storage.unpack(packed.progress.state))


def _with_state(checkpoint: Checkpoint, state: object) -> Checkpoint:
    progress = dataclasses.replace(checkpoint.progress, state=state)
    return dataclasses.replace(checkpoint, progress=progress)
