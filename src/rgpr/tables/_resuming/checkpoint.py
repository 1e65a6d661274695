"""What lets a later run carry on as if this one had not stopped.

The last map's readings may be incomplete, as a file can be read at any moment. So the state is
saved from before them, and the next run makes that map again.
"""

import dataclasses
import os
from pathlib import Path

import numpy as np
from jaxtyping import Float, UInt64

from rgpr._support import archive
from rgpr.tables._keywords import flag, select
from rgpr.tables._mapping import saving
from rgpr.tables._mapping.planning.plan import Plan
from rgpr.tables._mapping.planning.targets import Grid
from rgpr.tables._mapping.progress import Progress
from rgpr.tables._options import Options
from rgpr.tables._reading.clock import Clock
from rgpr.tables._reading.options import Columns
from rgpr.tables._reading.readings import Readings
from rgpr.tables._resuming.ledger import Ledger
from rgpr.tables._writing.journal import Entries

_KIND = "state of rgpr run"
# These may change between runs without changing what the earlier readings meant.
_CHANGEABLE = ("date_order", "decimal", "missing", "ahead", "covariate_grid")
_CURE = "leave it as it was, or start afresh with another --state"


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """`counted` has the fingerprints of the readings in `progress`; `pending` are the rest.

    Maps up to the time `final` will not be made again. The first release saved only five fields.
    """

    plan: Plan
    options: Options
    progress: Progress
    counted: UInt64[np.ndarray, " counted"]
    pending: Readings
    pending_names: tuple[str, ...] | None = None
    final: float | None = None
    written: Ledger | None = None
    units: str | None = None
    crs: str | None = None
    nearest: Float[np.ndarray, " targets"] | None = None  # the distance to any reading so far
    journal: Entries | None = None

    @property
    def history(self) -> tuple[float, Float[np.ndarray, " maps"]]:
        """`final`, and the times of the maps up to it."""
        assert self.final is not None and self.written is not None
        return self.final, self.written.times[self.written.times <= self.final]

    @property
    def first_pending(self) -> float:
        """The time of the first map that is still open."""
        return float(self.plan.map_times(self.pending)[0])

    def completed(self, readings: Readings, found: Ledger) -> "Checkpoint":
        """Infer what the first release did not save, from the table and the maps `found`."""
        if self.written is not None:
            return self
        last = self.first_pending
        written = found[found.times <= last]
        if len(written) and written.times[-1] < last:
            # What lies between is not known, so a stand-in shows that the file is behind.
            written += Ledger.of([(np.nextafter(last, -np.inf), np.empty(0))])
        is_latest = np.isin(readings.fingerprints(), self.counted[-1:])
        finals = np.r_[
            self.plan.map_times(readings[is_latest]), written.times[written.times < last]
        ]
        final = finals.max() if len(finals) else np.nextafter(last, -np.inf)
        return dataclasses.replace(self, final=float(final), written=written)

    def agreed(self, key: str, given: str | None) -> str | None:
        """The `units` or `crs`, which may be added later, but not changed."""
        was = getattr(self, key)
        if None not in (was, given) and was != given:
            raise ValueError(f"{flag(key)} was {was} when the state was saved: {_CURE}")
        return given or was

    def check_columns(self, columns: Columns) -> None:
        if columns != self.plan.columns:
            names = ", ".join(self.plan.columns.names)
            raise ValueError(f"the state was saved for the columns {names}: name the same ones")

    def agreed_options(self, given: Options) -> Options:
        """The saved options, once it is clear that those given do not contradict them."""
        for key, value in given.items():
            if key not in _CHANGEABLE and value != self.options.get(key):
                was = self.options.get(key, "unset")
                raise ValueError(f"{flag(key)} was {was} when the state was saved: {_CURE}")
        return select(Options, {**self.options, **given})


_CLASSES = (Checkpoint, Clock, Columns, Entries, Grid, Ledger, Plan, Readings, *saving.CLASSES)


def save(path: Path, checkpoint: Checkpoint) -> None:
    options = {
        key: os.path.abspath(value) if isinstance(value, os.PathLike) else value
        for key, value in checkpoint.options.items()
    }
    progress = saving.pack(checkpoint.progress)
    packed = dataclasses.replace(checkpoint, options=options, progress=progress)
    archive.write(path, _KIND, packed, _CLASSES)


def load(path: Path) -> Checkpoint:
    with archive.reading(path, _KIND, _CLASSES) as packed:
        return dataclasses.replace(packed, progress=saving.unpack(packed.progress))
