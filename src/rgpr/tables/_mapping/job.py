"""One run: planned and checked when it is made, then carried out map by map."""

import functools
import itertools
import math
import sys
from collections.abc import Callable, Generator, Iterator
from pathlib import Path

import numpy as np
from tqdm.auto import tqdm

from rgpr._support.driving import workers
from rgpr.tables._mapping.mappers import MAPPERS
from rgpr.tables._mapping.maps import Layout, Map, Region
from rgpr.tables._mapping.planning.limits import check_memory
from rgpr.tables._mapping.planning.plan import Plan, check_values, make_plan
from rgpr.tables._mapping.planning.targets import Sites, Targets
from rgpr.tables._mapping.planning.timetable import timetable
from rgpr.tables._mapping.progress import Progress, begin, next_map
from rgpr.tables._mapping.scaling.observed import choose_scaling
from rgpr.tables._options import Options
from rgpr.tables._reading.cleaning import Table
from rgpr.tables._reading.covariates import read_covariates
from rgpr.tables._reading.readings import Places


class Job:
    """Maps all the readings of `table`, from the start or from a saved plan and progress.

    `maps_kept` is how many maps the caller holds in memory; by default, all.
    """

    def __init__(
        self,
        table: Table,
        options: Options,
        sites: Places | None,
        units: str | None,
        saved: tuple[Plan, Progress] | None = None,
        maps_kept: int | None = None,
        regions: Callable[[Targets], tuple[Region, ...]] = lambda targets: (),
    ):
        self.table, self.options, self.saved = table, options, saved
        check_values(table, options)
        self.readings = table.readings.in_order()
        self.plan = make_plan(table, self.readings, options) if saved is None else saved[0]
        times, counts = np.unique(self.plan.map_times(self.readings), return_counts=True)
        self.largest_map = int(counts.max())
        targets = self.plan.grid if sites is None else Sites(**vars(sites))
        covariates = self._covariates_at(targets)
        if saved is None:
            self._opening = choose_scaling(self.plan, self.readings[: self.plan.opening], options)
        scaling = self._opening[0] if saved is None else saved[1].scaling
        times = timetable(self.plan, times, options)
        self.layout = Layout(
            self.plan, targets, times, units, scaling.transformed, regions(targets), covariates
        )
        needed = MAPPERS[self.plan.method].memory(self.plan, len(self.readings))
        cure = "use --method nearby" if self.plan.method == "stations" else "lower --window"
        check_memory(needed, cure, self.layout.numbers_per_map, maps_kept or len(times))

    def _covariates_at(self, targets: Targets) -> np.ndarray | None:
        if not (names := self.plan.columns.covariates):
            return None
        if isinstance(targets, Sites):
            return targets.covariates
        if "covariate_grid" not in self.options:
            raise ValueError(
                f"a grid needs {', '.join(names)} at each node: give a gridded file with "
                "--covariate-grid, or a table of sites that has that column with --at"
            )
        path = Path(self.options["covariate_grid"])
        covariates = read_covariates(path, self.plan.columns, targets.points)
        if np.isnan(covariates).any(axis=1).all():
            raise ValueError(f"{path} has no {', '.join(names)} anywhere on the grid, {targets}")
        return covariates

    @functools.cached_property
    def start(self) -> Progress:
        """Fits the parameters, unless the run resumes."""
        if self.saved is not None:
            return self.saved[1]
        return begin(self.plan, self.options, self.readings[: self.plan.opening], *self._opening)

    def maps(self, show_progress: bool, open_from: float = math.inf) -> Generator[Map, None, None]:
        """Once all are made, `end` is the whole run, and `settled` its maps before `open_from`."""
        self.end = self.settled = self.start
        with progress_bar(len(self.readings), "readings", show_progress) as bar:
            for latest in _overlapped(self._pending_maps(open_from), len(self.layout.times)):
                yield latest
                bar.update(len(latest.readings))

    def _pending_maps(self, open_from: float) -> Iterator[Callable[[], Map]]:
        ends = np.searchsorted(self.plan.map_times(self.readings), self.layout.times, "right")
        for time, first, end in zip(self.layout.times.tolist(), [0, *ends], ends, strict=False):
            readings = self.readings[first:end]
            self.end, pending = next_map(self.layout, self.options, self.end, time, readings)
            if time < open_from:
                self.settled = self.end
            yield pending


def _overlapped(pending: Iterator[Callable[[], Map]], count: int) -> Iterator[Map]:
    """Each map is made on another thread, while this one takes in the next readings."""
    with workers(1) as start:
        making = None
        for make in itertools.islice(pending, max(count - 1, 0)):
            before, making = making, start(make)
            if before is not None:
                yield before.result()
        # The last has nothing to overlap with, and on this thread it can be interrupted.
        last = list(pending)
        if making is not None:
            yield making.result()
        yield from (make() for make in last)


def progress_bar(total: int, unit: str, shown: bool) -> tqdm:
    interval = 0.2 if sys.stderr.isatty() else 10  # A log keeps every redraw.
    return tqdm(total=total, unit=f" {unit}", leave=False, disable=not shown, mininterval=interval)
