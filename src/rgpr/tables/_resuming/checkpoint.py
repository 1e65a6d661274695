"""What lets a later run carry on as if this one had not stopped.

The last map's readings may be incomplete, as a file can be read at any moment. So the state is
saved from before them, and the next run makes that map again.
"""

import dataclasses
import os
from pathlib import Path

import numpy as np
from jaxtyping import Float, UInt64

from rgpr._choose.readings import Readings
from rgpr._run import storage
from rgpr._support import archive
from rgpr._support.options import flag, select
from rgpr.tables._mapping import saving
from rgpr.tables._mapping.planning.plan import Plan
from rgpr.tables._mapping.planning.targets import Grid
from rgpr.tables._mapping.progress import Progress
from rgpr.tables._options import Options
from rgpr.tables._reading.anchors import Anchors
from rgpr.tables._reading.clock import Clock
from rgpr.tables._reading.options import Columns
from rgpr.tables._resuming.checksums import Checksums
from rgpr.tables._writing.geography.crs import Crs
from rgpr.tables._writing.journal import Entries

# These may change between runs without changing what the earlier readings meant.
_CHANGEABLE = ("date_order", "decimal", "missing", "ahead", "covariate_grid")
_CURE = "leave it as it was, or start afresh with another --state"


@dataclasses.dataclass(frozen=True)
class Checkpoint:
    """A saved run. `counted` fingerprints the readings in `progress`; `pending` are the rest.

    Maps up to the time `final` will not be made again. Format 1 has only five fields.
    """

    plan: Plan
    options: Options
    progress: Progress
    counted: UInt64[np.ndarray, " counted"]
    pending: Readings
    pending_names: tuple[str, ...] | None = None
    final: float | None = None
    written: Checksums | None = None
    units: str | None = None
    crs: str | None = None
    nearest: Float[np.ndarray, " targets"] | None = None  # the distance to any reading so far
    journal: Entries | None = None
    anchors: Anchors | None = None

    @property
    def history(self) -> tuple[float, Float[np.ndarray, " maps"]]:
        """The time `final`, and the times of the maps up to it."""
        assert self.final is not None and self.written is not None
        return self.final, self.written.times[self.written.times <= self.final]

    @property
    def first_pending(self) -> float:
        """The time of the first map that is still open."""
        return float(self.plan.map_times(self.pending)[0])

    def completed(self, readings: Readings, found: Checksums) -> "Checkpoint":
        """Infer what format 1 did not save, from the table and the maps `found`."""
        if self.written is not None:
            return self
        last = self.first_pending
        written = found[found.times <= last]
        if len(written) and written.times[-1] < last:
            # The maps in between are unknown, so add a dummy one, which the file will lack.
            written += Checksums.of([(np.nextafter(last, -np.inf), np.empty(0))])
        is_latest = np.isin(readings.fingerprints(), self.counted[-1:])
        finals = np.r_[
            self.plan.map_times(readings[is_latest]), written.times[written.times < last]
        ]
        final = finals.max() if len(finals) else np.nextafter(last, -np.inf)
        return dataclasses.replace(self, final=float(final), written=written)

    def agreed(self, key: str, given: str | None) -> str | None:
        """The `units` or `crs` to use. Either may be added in a later run, but not changed."""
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


_SCHEMA = storage.SCHEMA.within(
    "state of rgpr run",
    *(Anchors, Checkpoint, Checksums, Clock, Columns, Crs, Entries, Grid, *saving.CLASSES),
    **saving.RETIRED,
)


def save(path: Path, checkpoint: Checkpoint) -> None:
    options = {
        key: os.path.abspath(value) if isinstance(value, os.PathLike) else value
        for key, value in checkpoint.options.items()
    }
    archive.write(path, _SCHEMA, dataclasses.replace(checkpoint, options=options))


def load(path: Path) -> Checkpoint:
    with archive.reading(path, _SCHEMA) as saved:
        if not isinstance(saved.progress, dict):
            return saved
        progress = saving.upgraded_progress(saved.progress, saved.pending)
        return dataclasses.replace(saved, progress=progress)
