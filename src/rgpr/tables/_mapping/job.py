"""One run: planned and checked when it is made, then carried out a chunk of maps at a time."""

import contextlib
import dataclasses
import functools
import itertools
import math
import sys
from collections.abc import Callable, Generator, Iterable, Iterator
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Float
from tqdm.auto import tqdm

from rgpr._choose.baselines import Baselines
from rgpr._choose.calibration import Coverage
from rgpr._choose.identification import Stage, check_identifiable, stages_of
from rgpr._choose.methods import METHODS
from rgpr._choose.questions import Questions, bounds_of
from rgpr._choose.readings import Readings
from rgpr._support.options import flag
from rgpr._support.threads import workers
from rgpr.tables._mapping.driver import Advance, Driver
from rgpr.tables._mapping.maps import Layout, Map, Region
from rgpr.tables._mapping.opening import Opening, with_terms
from rgpr.tables._mapping.ordering import in_order
from rgpr.tables._mapping.planning.covariates import Series, covariates_at
from rgpr.tables._mapping.planning.limits import check_memory
from rgpr.tables._mapping.planning.plan import Plan, check_values, make_plan, setup_of
from rgpr.tables._mapping.planning.targets import Points, Targets, projected_grid, targets_at
from rgpr.tables._mapping.planning.timetable import timetable
from rgpr.tables._mapping.progress import Progress, maps_of
from rgpr.tables._mapping.score import Score
from rgpr.tables._mapping.smoothing import (
    NetworkSmoother,
    Scored,
    from_later_states,
    lag_of,
    memory_to_smooth,
)
from rgpr.tables._options import Options
from rgpr.tables._reading.cleaning import Table
from rgpr.tables._reading.places import Places
from rgpr.tables._writing.geography.crs import Crs

if TYPE_CHECKING:
    from rgpr.tables._mapping.ensemble import Ensemble


class Job:
    """Maps all the readings of `table`, from the start or from a saved plan and progress.

    `maps_kept` is how many maps the caller holds in memory; by default, all. `series` gives the
    sites' covariates at any times. `listed` are the table's rows that have no value. If they are
    given, every time in the table has a map, however many there are, unless `every` is set.
    `projection` is that of a first run's grid, for longitudes and latitudes.

    There is one of the `stages`, unless the first readings cannot tell some covariate's effect, and
    so have to be mapped by models without it.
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
        series: Series | None = None,
        listed: Readings | None = None,
        projection: Crs | None = None,
    ):
        self.table, self.options, self.saved = table, options, saved
        check_values(table, options)
        self.readings = table.readings.in_order()
        each_time = listed is not None
        self.plan = saved[0] if saved else self._first_plan(each_time, projection)
        self.setup, design = setup_of(self.plan.columns, self.plan.clock, options), self.plan.design
        self.setup = self.setup._replace(bounds=bounds_of(options, self.readings.values, flag))
        questions, map_times = Questions.of(options, flag), self.plan.map_times(self.readings)
        times, counts = np.unique(map_times, return_counts=True)
        self.largest_map = int(counts.max())
        targets = self.plan.grid if sites is None else targets_at(sites)
        self.covariates = covariates_at(targets, self.plan, self.readings, options, series)
        if listed is not None and len(listed):
            times = np.union1d(times, self.plan.map_times(listed))
        times = timetable(self.plan, times, options)
        self._ends = np.searchsorted(map_times, times, "right")
        self.stages = [Stage(0, list(range(design.covariates)))]
        if saved is None and design.covariates:
            check_identifiable(self.setup, design, self.readings, self.plan.columns.terms)
            self.stages = stages_of(self.setup, design, self.readings, self._ends)
        scaling = self._opening.scaling if saved is None else saved[1].tracker.scaling
        self.layout = Layout(
            self.plan, targets, times, units, scaling.transformed, regions(targets), map_times[-1]
        )
        self.layout = dataclasses.replace(self.layout, questions=questions)
        if questions.meanings and all(scale.name == "direction" for scale in scaling.scales):
            raise ValueError("directions have no order, so leave out --exceed and --quantile")
        self.coverage = Coverage(len(self.setup.names), len(self.readings))  # of the forecasts
        self.lag = lag_of(options, self.plan.clock)
        self._makes_maps = not isinstance(targets, Points)
        needed = METHODS[design.method].memory(design, len(self.plan.columns.values))
        if self.lag and design.method == "stations":
            needed += len(self.plan.columns.values) * memory_to_smooth(design, times, self.lag)
        cure = "use --method nearby" if design.method == "stations" else "lower --window"
        check_memory(needed, cure, self.layout.numbers_per_map, maps_kept or len(times))

    def _first_plan(self, each_time: bool, projection: Crs | None) -> Plan:
        if projection is None:
            return make_plan(self.table, self.readings, self.options, each_time)
        options = self.options.copy()
        where = options.pop("spacing", None), options.pop("bounds", None)
        plan = make_plan(self.table, self.readings, options, each_time)
        return dataclasses.replace(
            plan, grid=projected_grid(self.readings.place, projection, *where)
        )

    @property
    def goes_over_again(self) -> bool:
        """Are the maps made in a second pass, by the last stage's last models?"""
        return self.plan.design.method == "stations" and math.isinf(self.lag)

    @functools.cached_property
    def _opening(self) -> Opening:
        return self._opening_of(self.stages[-1])

    def _opening_of(self, stage: Stage) -> Opening:
        least = self._ends[stage.first] if stage.first else 0
        return Opening.of(self.setup, self.plan.design, self.readings, stage.terms, least)

    def _driver(self, stage: Stage) -> Driver:
        design = dataclasses.replace(self.plan.design, covariates=len(stage.terms))
        numbers = self.layout.numbers_per_map if self._makes_maps else 1
        return Driver(dataclasses.replace(self.plan, design=design), self.setup, numbers)

    @functools.cached_property
    def start(self) -> Progress:
        """Where the run starts: with models that are fitted now, unless it resumes."""
        outputs = len(self.plan.columns.values)
        baselines = Baselines.start(outputs, self.plan.clock.dated, self.plan.design.step)
        if self.saved is not None:
            return dataclasses.replace(
                self.saved[1], baselines=self.saved[1].baselines or baselines
            )
        opening, driver = self._opening, self._driver(self.stages[-1])

        # These only compile. Any error will come again.
        rehearsals = [functools.partial(driver.rehearse_scan, opening.context, opening.screened)]
        if self._makes_maps and not self.covariates.changes:
            points = self.plan.design.points(self.covariates.places, self.covariates.given)
            rehearsals.append(functools.partial(driver.rehearse_maps, np.nan_to_num(points)))
        return Progress(opening.fitted(rehearsals), Score.zero(outputs), baselines=baselines)

    def advances(
        self, show_progress: bool, open_from: float = math.inf
    ) -> Iterator[tuple[Advance, Score]]:
        """Take in all the readings. That sets `end`, and `settled` for those before `open_from`.

        With smoothing, the advances may come in any order.
        """
        self.end = self.settled = self.start
        times = self.layout.times
        pause = int(np.searchsorted(times, open_from))
        # What is saved has to have every term.
        self.stages = [Stage(min(first, pause), terms) for first, terms in self.stages]
        stops = [*(stage.first for stage in self.stages[1:]), len(times)]

        def scored(stage: Stage, stop: int) -> Iterator[tuple[Advance, Score]]:
            for advance in self._follow(stage, stop, pause) if stage.first < stop else ():
                self.end, scores = self.end.after(advance, times[advance.maps])
                forecast = advance.forecasts.mean, advance.forecasts.variance
                self.coverage.add(advance.tracker.scaling, advance.readings.values, *forecast)
                if advance.maps.stop <= pause:
                    self.settled = self.end
                yield advance, scores
                bar.update(len(advance.readings) // 2 * bool(self.lag))

        with progress_bar(len(self.readings), "readings", show_progress) as bar:
            for advance, scores in self._smoothed(map(scored, self.stages, stops)):
                yield advance, scores
                bar.update(len(advance.readings) // (2 if self.lag else 1))

    def _smoothed(self, by_stage: Iterable[Iterator[Scored]]) -> Iterator[Scored]:
        def of_networks(stage: Stage) -> NetworkSmoother:
            readings = with_terms(self.readings, stage.terms)
            return NetworkSmoother(self._driver(stage), readings, self._ends, self.layout.times)

        if self.goes_over_again:
            yield from of_networks(self.stages[-1]).whole(itertools.chain.from_iterable(by_stage))
            return
        for stage, advances in zip(self.stages, by_stage, strict=True):
            if not self.lag:
                yield from advances
            elif self.plan.design.method == "stations":
                yield from of_networks(stage).lagged(advances, self.lag)
            else:
                yield from from_later_states(advances, self.layout.times, self.lag)

    def _follow(self, stage: Stage, stop: int, pause: int) -> Iterator[Advance]:
        """A stage's advances up to the map `stop`. Its models first catch up with the past."""
        driver, first, done = self._driver(stage), stage.first, 0
        readings, tracker = with_terms(self.readings, stage.terms), self.start.tracker
        if stage is not self.stages[-1]:
            tracker = self._opening_of(stage).fitted()
        for advance in driver.follow(tracker, readings, self._ends[:first]):
            tracker, done = advance.tracker, self._ends[first - 1]
        self.settled = dataclasses.replace(self.settled, tracker=tracker)
        ends = self._ends[first:stop] - done
        for advance in driver.follow(tracker, readings[done:], ends, min(pause, stop) - first):
            yield advance._replace(
                maps=slice(first + advance.maps.start, first + advance.maps.stop)
            )

    def terms_in(self, advance: Advance) -> list[int]:
        """Which of the covariates' terms an advance's models have."""
        first = math.inf if self.goes_over_again else advance.maps.start
        return next(each.terms for each in self.stages[::-1] if each.first <= first)

    def _points(self, advance: Advance) -> Float[np.ndarray, "#maps targets dim"]:
        """The targets as an advance's models take them."""
        terms = self.covariates.at(self.layout.times[advance.maps])[..., self.terms_in(advance)]
        return np.stack([self.plan.design.points(self.covariates.places, own) for own in terms])

    @functools.cached_property
    def _ensemble(self) -> "Ensemble":
        from rgpr.tables._mapping.ensemble import Ensemble  # It is slow to import.

        given = self.plan.design, self.start.tracker, self.readings, self.lag
        return Ensemble(self.layout.questions, *given)

    def drawer(self, advance: Advance) -> Callable[..., np.ndarray] | None:
        """What makes the draws of an advance's maps, if any are wanted."""
        if not self.layout.questions.draws:
            return None
        return functools.partial(self._ensemble.draws, advance, self.terms_in(advance))

    def maps(self, show_progress: bool, open_from: float = math.inf) -> Generator[Map, None, None]:
        """Make the maps, in order of time."""
        with contextlib.closing(self._chunks(show_progress, open_from)) as chunks:
            yield from in_order(chunks)

    def _chunks(
        self, show_progress: bool, open_from: float
    ) -> Generator[tuple[int, list[Map]], None, None]:
        """Make each chunk of maps on another thread, while this one takes in the next readings."""
        left = len(self.layout.times)
        with workers(1) as start:
            making = None
            for advance, scores in self.advances(show_progress, open_from):
                first, before = advance.maps.start, making
                left -= advance.maps.stop - first
                given = self.layout, advance, scores, self._points(advance), self.drawer(advance)
                making = (first, start(maps_of, *given)) if left else None
                if before is not None:
                    yield before[0], before[1].result()
                if not left:  # It has nothing to overlap with, and here it can be interrupted.
                    yield first, maps_of(*given)


def progress_bar(total: int, unit: str, shown: bool) -> tqdm:
    interval = 0.2 if sys.stderr.isatty() else 10  # A log keeps every redraw.
    return tqdm(total=total, unit=f" {unit}", leave=False, disable=not shown, mininterval=interval)
