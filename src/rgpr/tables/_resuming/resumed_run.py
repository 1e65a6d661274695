"""Resuming a run from its saved state, and saving the state for the next."""

import csv
import dataclasses
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rgpr.tables._mapping.job import Job
from rgpr.tables._mapping.maps import Map
from rgpr.tables._mapping.planning.plan import Plan
from rgpr.tables._mapping.progress import Progress
from rgpr.tables._options import Options
from rgpr.tables._reading.anchors import Anchors
from rgpr.tables._reading.cleaning import Earlier, Table
from rgpr.tables._reading.clock import Clock
from rgpr.tables._resuming import checkpoint, outlying_times, revision
from rgpr.tables._resuming.checksums import Checksums, check_afresh, check_pair
from rgpr.tables._writing.geography.areas import distances
from rgpr.tables._writing.journal import Entries, Journal

Stored = Callable[[Path, Clock], Iterator[tuple[float, np.ndarray]]]
_UNREADABLE = (OSError, LookupError, RuntimeError, ValueError, csv.Error)


class ResumedRun:
    """Checks a table and a result file against a saved state, and saves the next state.

    Its methods are called in the order given. Without a `state` it only skips outlying times.
    `stored` reads the maps of the result file `out`.
    """

    def __init__(self, state: Path | None, out: Path, stored: Stored):
        self.state, self.out, self._stored = state, out, stored
        self.saved = checkpoint.load(state) if state is not None and state.exists() else None
        self.open_from = math.inf
        self._handed_on: dict[str, Any] = {}
        self.keep_before: float | None = None
        self._found = self._at_risk = Checksums.of([])
        self._written: list[Checksums] = []

    @property
    def earlier(self) -> Earlier | None:
        if (saved := self.saved) is None:
            return None
        # Readings are known again by their places, so a run that held no station must not begin to.
        return Earlier(saved.plan.columns, saved.anchors or Anchors.empty(), saved.pending.place)

    @property
    def start(self) -> tuple[Plan, Progress] | None:
        return self.saved and (self.saved.plan, self.saved.progress)

    @property
    def extends(self) -> bool:
        """Does `out` have maps to carry on from? Known after `remaining`."""
        return len(self._found) > 0

    def options(self, given: Options) -> Options:
        return given if self.saved is None else self.saved.agreed_options(given)

    def agreed(self, key: str, given: str | None, otherwise: str | None = None) -> str | None:
        """Settle the `units` or `crs` with the saved state, and keep it for the next run."""
        agreed = given if self.saved is None else self.saved.agreed(key, given)
        self._handed_on[key] = agreed or otherwise
        return self._handed_on[key]

    def remaining(self, table: Table) -> Table:
        """The readings that are left to map."""
        if self.saved is None:
            return outlying_times.without_outlying_times(table)
        self.saved.check_columns(table.columns)
        clock, last = self.saved.plan.clock, np.array([self.saved.first_pending])
        self._found = self._read(clock).aligned(last, clock.label)
        self.saved = self.saved.completed(table.readings, self._found)
        return revision.remaining(table, self.saved)

    def check(self, job: Job) -> None:
        """Refuse a run that would lose maps. Sets the time before which old maps are kept."""
        if self.state is None:
            return
        plan, times, label = job.plan, job.layout.times, job.plan.clock.label
        earlier = np.empty(0) if self.saved is None else self.saved.history[1]
        if math.isinf(job.lag):
            raise ValueError(
                "with --smooth every new reading changes every map, so none is ever final: "
                "give --lag too, or leave out --state"
            )
        read = plan.map_times(job.readings)
        # A map stays open for as long as any that it draws on does.
        before = outlying_times.first_open(read, earlier) - job.lag * (1 + 1e-9)
        self.open_from = float(np.max(read[read <= before], initial=read[0]))
        if self.saved is None:
            old = self._read(plan.clock).aligned(times, label).times
            old = old[old < outlying_times.first_outlying(old, plan.clock.dated, np.empty(0))]
            check_afresh(self.out, self.state, old, times, job.readings.time, label)
            return
        written, keep_before = self.saved.written, min(times[0], self.saved.first_pending)
        assert written is not None
        found = self._found.aligned(np.r_[written.times, times], label)
        check_pair(self.out, found, written, times, keep_before, label)
        self._written = [written[written.times < keep_before]]
        unknown = found[~written.holds(found)]
        self._at_risk = unknown[unknown.times < job.readings.time[-1]]
        self._found, self.keep_before = found, keep_before

    @property
    def kept(self) -> np.ndarray:
        """The times of the maps that stay in `out`."""
        times = self._found.times
        return times[:0] if self.keep_before is None else times[times < self.keep_before]

    @property
    def entries(self) -> Entries | None:
        """The journal of the maps that are not made again."""
        if self.saved is None or self.saved.journal is None or self.keep_before is None:
            return None
        return self.saved.journal.before(self.keep_before)

    def with_counted(self, remaining: Table, whole: Table) -> Table:
        """Add the readings of the `whole` table that earlier runs used."""
        if self.saved is None:
            return remaining
        old = np.isin(whole.readings.fingerprints(), self.saved.counted)
        readings = whole.readings[old] + remaining.readings
        names = None if whole.names is None else np.r_[whole.names[old], remaining.names]
        rows = pd.RangeIndex(len(readings))
        return dataclasses.replace(remaining, readings=readings, names=names, rows=rows)

    def nearest(self, points: np.ndarray, table: Table) -> np.ndarray:
        """The distance from each point to a reading of this run or of an earlier one."""
        nearest = distances(points, table.readings.place, table.columns.geographic)
        earlier = None if self.saved is None else self.saved.nearest
        if earlier is not None and earlier.shape == nearest.shape:
            nearest = np.minimum(nearest, earlier)
        self._handed_on["nearest"] = nearest
        return nearest

    def _read(self, clock: Clock) -> Checksums:
        if not self.out.exists() or not self.out.stat().st_size:
            return Checksums.of([])
        try:
            return Checksums.of(self._stored(self.out, clock))
        except _UNREADABLE:
            raise ValueError(
                f"{self.out} is damaged, or is not a result of this kind of run: "
                "restore it, or name a new --out"
            ) from None

    def add(self, latest: Map) -> None:
        """Record a new map's checksum. Refuse an empty map in place of one that had readings."""
        if self.state is None:
            return
        entry = Checksums.of([(latest.time, latest.mean[:, 0])])
        self._written.append(entry)
        # If the file has a map for this time that the state does not know, the two must be equal.
        if self.saved is not None and not len(latest.readings):
            old = self._at_risk[self._at_risk.times == latest.time]
            check_pair(self.out, old, entry, np.empty(0), -math.inf, self.saved.plan.clock.label)

    def save(self, path: Path, job: Job, journal: Journal) -> None:
        """Write the state that the next run resumes from."""
        checkpoint.save(path, self._checkpoint(job, journal))

    def _checkpoint(self, job: Job, journal: Journal) -> checkpoint.Checkpoint:
        times = job.plan.map_times(job.readings)
        settled, pending = times < self.open_from, job.readings[times >= self.open_from]
        counted, final = job.readings[settled].fingerprints(), -math.inf
        if self.saved is not None:
            counted, final = np.r_[self.saved.counted, counted], self.saved.history[0]
        names = None
        if (table := job.table).names is not None:
            is_open = job.plan.map_times(table.readings) >= self.open_from
            name_of = dict(
                zip(table.readings[is_open].fingerprints(), table.names[is_open], strict=True)
            )
            names = tuple(str(name_of[each]) for each in pending.fingerprints())
        saved = checkpoint.Checkpoint(job.plan, job.options, job.settled, counted, pending, names)
        final = float(np.max(times[settled], initial=final))
        known = {"written": Checksums.joined(self._written), "journal": journal.entries()}
        return dataclasses.replace(
            saved, final=final, anchors=table.anchors, **known, **self._handed_on
        )
