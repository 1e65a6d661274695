"""One run: planned and checked when it is made, then carried out map by map."""

import functools
import sys
from collections.abc import Generator

import numpy as np
from tqdm.auto import tqdm

from rgpr.tables._mapping.checkpoint import Checkpoint
from rgpr.tables._mapping.fitting import fit_parameters
from rgpr.tables._mapping.limits import check_memory
from rgpr.tables._mapping.maps import Layout, Map
from rgpr.tables._mapping.plan import make_plan
from rgpr.tables._mapping.progress import Progress, begin, next_map
from rgpr.tables._mapping.targets import Sites
from rgpr.tables._options import Options
from rgpr.tables._reading.cleaning import Table, describe_rows
from rgpr.tables._reading.readings import Places


class Job:
    """`maps_kept` is how many maps the caller holds in memory; by default, all."""

    def __init__(
        self,
        table: Table,
        options: Options,
        sites: Places | None,
        units: str | None,
        saved: Checkpoint | None = None,
        maps_kept: int | None = None,
    ):
        self.options, self.saved, self.skipped = options, saved, list(table.skipped)
        if saved is None:
            self.readings = table.readings.in_order()
            self.plan = make_plan(table, self.readings, options)
            self.tally = f"{len(self.readings):,}"
        else:
            self._resume(table, saved)
        times, counts = np.unique(self.plan.map_times(self.readings), return_counts=True)
        self.largest_map = int(counts.max())
        targets = self.plan.grid if sites is None else Sites(**vars(sites))
        self.layout = Layout(self.plan, targets, times, units)
        check_memory(self.plan.window, self.layout.numbers_per_map, maps_kept or len(times))

    def _resume(self, table: Table, saved: Checkpoint) -> None:
        if table.dated != saved.plan.clock.dated:
            raise ValueError("of the table and the saved state, only one has dates for times")
        self.plan, self.readings = saved.plan, saved.remaining(table.readings)
        known, late = saved.sift(table.readings)
        self.tally = f"{np.sum(~known & ~late):,} new, {known.sum():,} already counted"
        if late.any():
            reason = "late or changed, for a time whose map is final"
            self.skipped.append(describe_rows(table.rows[late], reason))

    @functools.cached_property
    def start(self) -> Progress:
        """Fits the parameters, unless the run resumes."""
        if self.saved is not None:
            return self.saved.progress
        parameters = fit_parameters(self.plan, self.readings[: self.plan.opening], self.options)
        return begin(self.plan, parameters, self.options)

    def maps(self, show_progress: bool) -> Generator[Map, None, None]:
        """Once all are made, `end` and `checkpoint` describe the whole run."""
        self.end = self.start
        with tqdm(
            total=len(self.readings),
            unit=" readings",
            leave=False,
            disable=not show_progress,
            mininterval=0.2 if sys.stderr.isatty() else 10,  # A log keeps every redraw.
        ) as bar:
            for time, readings in self.plan.by_map(self.readings):
                self._before_last, self._last = self.end, readings
                self.end, latest = next_map(self.layout, self.end, time, readings)
                yield latest
                bar.update(len(readings))

    def checkpoint(self) -> Checkpoint:
        counted = self.readings[: -len(self._last)].fingerprints()
        if self.saved is not None:
            counted = np.concatenate([self.saved.counted, counted])
        return Checkpoint(self.plan, self.options, self._before_last, counted, self._last)
