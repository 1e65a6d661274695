"""One run: planned and checked when it is made, then carried out map by map."""

import functools
import math
import sys
from collections.abc import Generator

import numpy as np
from tqdm.auto import tqdm

from rgpr.tables._mapping.fitting import fit_parameters
from rgpr.tables._mapping.limits import check_memory
from rgpr.tables._mapping.maps import Layout, Map
from rgpr.tables._mapping.plan import Plan, make_plan
from rgpr.tables._mapping.progress import Progress, begin, next_map
from rgpr.tables._mapping.targets import Sites
from rgpr.tables._options import Options
from rgpr.tables._reading.cleaning import Table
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
    ):
        self.table, self.options, self.saved = table, options, saved
        self.readings = table.readings.in_order()
        self.plan = make_plan(table, self.readings, options) if saved is None else saved[0]
        times, counts = np.unique(self.plan.map_times(self.readings), return_counts=True)
        self.largest_map = int(counts.max())
        targets = self.plan.grid if sites is None else Sites(**vars(sites))
        self.layout = Layout(self.plan, targets, times, units)
        check_memory(self.plan.window, self.layout.numbers_per_map, maps_kept or len(times))

    @functools.cached_property
    def start(self) -> Progress:
        """Fits the parameters, unless the run resumes."""
        if self.saved is not None:
            return self.saved[1]
        parameters = fit_parameters(self.plan, self.readings[: self.plan.opening], self.options)
        return begin(self.plan, parameters, self.options)

    def maps(self, show_progress: bool, open_from: float = math.inf) -> Generator[Map, None, None]:
        """Once all are made, `end` is the whole run, and `settled` its maps before `open_from`."""
        self.end = self.settled = self.start
        with tqdm(
            total=len(self.readings),
            unit=" readings",
            leave=False,
            disable=not show_progress,
            mininterval=0.2 if sys.stderr.isatty() else 10,  # A log keeps every redraw.
        ) as bar:
            for time, readings in self.plan.by_map(self.readings):
                self.end, latest = next_map(self.layout, self.end, time, readings)
                if time < open_from:
                    self.settled = self.end
                yield latest
                bar.update(len(readings))
