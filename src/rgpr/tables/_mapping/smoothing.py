"""Giving a run's maps the benefit of later readings.

Each function turns a run's advances, with their scores, into ones whose snapshots are smoothed.
"""

import collections
import dataclasses
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from rgpr._choose.design import Design
from rgpr._choose.methods import METHODS
from rgpr._choose.methods.base import Context, channels_of
from rgpr._choose.readings import Readings
from rgpr._choose.scaling import Standardised
from rgpr._choose.tracking import Tracker
from rgpr._run.chunks import Snapshots, maps_at_once
from rgpr._run.hindsight import Turnover
from rgpr._run.smoothed_chunks import Outcome, Schedule, Task, smoothed_in_chunks
from rgpr._run.step import State
from rgpr._states.stacked import Stacked
from rgpr._support.threads import workers
from rgpr.tables._mapping.driver import Advance, Driver, Forecasts
from rgpr.tables._mapping.score import Score
from rgpr.tables._options import MapOptions
from rgpr.tables._reading.clock import Clock

Scored = tuple[Advance, Score]
States = tuple[State, ...]
_MOST_LATER_MAPS = 1000
_SETTLED = 0.55  # of the record; the first refit usually comes at a half


def lag_of(options: MapOptions, clock: Clock) -> float:
    """How much later than a map its readings may be."""
    if "lag" in options:
        return clock.duration("--lag", options["lag"])
    return math.inf if options.get("smooth") else 0.0


def last_within(times: Float[np.ndarray, " maps"], lag: float) -> Int[np.ndarray, " maps"]:
    """For each map, the last that is at most `lag` later."""
    # The slack absorbs rounding, so that 0.1 + 0.2 reaches 0.3.
    return np.searchsorted(times, times + lag * (1 + 1e-9), "right") - 1


def memory_to_smooth(design: Design, times: Float[np.ndarray, " maps"], lag: float) -> int:
    """About the bytes that smoothing adds to a network's. It refuses a lag past the limit."""
    later = int(np.max(last_within(times, lag) - np.arange(len(times))))
    if math.isfinite(lag) and later > _MOST_LATER_MAPS:
        raise ValueError(
            f"--lag spans {later:,} maps, over the limit of {_MOST_LATER_MAPS:,} for stations: "
            "lower it, or give --smooth alone"
        )
    # So many covariances of two layers are held at once.
    held = 4 * later if math.isfinite(lag) else 5 * math.isqrt(later)
    return 8 * held * (2 * design.stations) ** 2


def _part(scored: Scored, maps: slice, snapshots: list[Snapshots]) -> Scored:
    """Some of an advance's maps, by their numbers in the run, with other snapshots."""
    advance, scores = scored
    own = slice(maps.start - advance.maps.start, maps.stop - advance.maps.start)
    edges = advance.edges[own.start : own.stop + 1]
    return advance._replace(
        maps=maps,
        readings=advance.readings[edges[0] : edges[-1]],
        edges=edges - edges[0],
        snapshots=snapshots,
        forecasts=Forecasts(*(part[edges[0] : edges[-1]] for part in advance.forecasts)),
        alarms=advance.alarms[own],
        suspects=advance.suspects[own],
    ), scores[own]


def _singly(scored: Scored, first: int = 0) -> Iterator[Scored]:
    """Each of an advance's maps from the run's `first` on, with its own snapshots."""
    maps, snapshots = scored[0].maps, scored[0].snapshots
    for at in range(max(first, maps.start), maps.stop):
        own = [Snapshots(each[at - maps.start], 1) for each in snapshots]
        yield _part(scored, slice(at, at + 1), own)


def from_later_states(
    advances: Iterable[Scored], times: Float[np.ndarray, " maps"], lag: float
) -> Iterator[Scored]:
    """For windows and atlases: each map waits for the last state that can serve it."""
    waiting: collections.deque[tuple[Scored, Turnover]] = collections.deque()
    reach, taken, latest = last_within(times, lag), 0, None

    def served() -> Scored:
        assert latest is not None
        advance, scores = waiting.popleft()[0]
        return advance._replace(snapshots=latest.snapshots, tracker=latest.tracker), scores

    for scored in advances:
        counts = _counts(scored[0])
        for (advance, scores), count in zip(_singly(scored), counts, strict=True):
            sizes = np.concatenate([each.sizes for each in advance.snapshots])
            # Only differences matter, so a resumed run may count from zero.
            taken = taken + count
            turnover = Turnover(taken, taken - sizes)
            while waiting:
                (oldest, _), then = waiting[0]
                is_centred = np.less_equal(turnover.wear, then.limits).any(axis=0).all()
                in_reach = advance.maps.start <= reach[oldest.maps.start]
                is_alike = advance.tracker.since <= times[oldest.maps.start]
                if is_centred and in_reach and is_alike and not advance.alarms[0]:
                    break
                yield served()
            waiting.append(((_light(advance), scores), turnover))
            latest = advance
    while waiting:
        yield served()


def _light(advance: Advance) -> Advance:
    """An advance without the states, which would fill the memory if many were kept."""
    return advance._replace(tracker=Tracker(advance.tracker.scaling, ()), before=(), snapshots=[])


def _counts(advance: Advance) -> Int[np.ndarray, "maps states"]:
    """What each map's readings add to the size of each state."""
    states, scales = advance.tracker.states, advance.tracker.scaling.scales
    read = np.repeat(~np.isnan(advance.readings.values), [own.channels for own in scales], axis=1)
    taken = read & ~advance.forecasts.set_aside
    if states[0].window._layout.outputs:
        add = np.sum if isinstance(states[0].window, Stacked) else np.any
        taken = add(taken, axis=1, keepdims=True)
    return np.diff(np.pad(np.cumsum(taken, axis=0), ((1, 0), (0, 0)))[advance.edges], axis=0)


class NetworkSmoother(NamedTuple):
    """Smooths networks through a run's readings, which `ends` cut into those of each map."""

    driver: Driver
    readings: Readings
    ends: Int[np.ndarray, " maps"]
    times: Float[np.ndarray, " maps"]

    @property
    def _informed(self) -> int:
        """How many maps there are up to the last reading. The rest are forecasts."""
        return int(np.searchsorted(self.ends, self.ends[-1])) + 1

    def whole(self, advances: Iterable[Scored]) -> Iterator[Scored]:
        """Go over each stretch between restarts again, under the models that it has led to."""
        kept, trackers, rehearsed = [], [], False
        flags = np.zeros((2, *self.readings.values.shape), bool)

        def rehearse(tracker: Tracker) -> None:
            maps = slice(int(np.searchsorted(self.times, tracker.since)), self._informed)
            self._going_over(tracker, maps, np.zeros_like(flags))[0].rehearse()

        with workers(1) as start:
            for scored in advances:
                yield from _singly(scored, self._informed)
                kept.append((_light(scored[0]), scored[1]))
                tracker = scored[0].tracker
                self._note(flags, scored[0])
                # An earlier stage's models lack some covariates.
                terms = tracker.states[0].window.model.covariates
                trackers = [own for own in trackers if own.since < tracker.since]
                trackers += [tracker] * (terms == self.driver.plan.design.covariates)
                # By then a refit has most likely given the models their last form.
                if not rehearsed and scored[0].maps.start > _SETTLED * len(self.ends):
                    start(rehearse, tracker)
                    rehearsed = True
        found = zip(*(own.forecasts for own, _ in kept), strict=True)
        run = kept[-1][0]._replace(
            maps=slice(0, len(self.ends)),
            readings=self.readings,
            edges=np.append(0, self.ends),
            forecasts=Forecasts(*map(np.concatenate, found)),
            alarms=[own for advance, _ in kept for own in advance.alarms],
            suspects=[own for advance, _ in kept for own in advance.suspects],
        )
        scores = Score.joined([own for _, own in kept])
        firsts = np.searchsorted(self.times, [own.since for own in trackers[1:]]).tolist()
        stretches = map(slice, [0, *firsts], [*firsts, self._informed])
        for tracker, stretch in zip(trackers, stretches, strict=True):
            if (first := stretch.start) == stretch.stop:
                continue
            scored = _light(run._replace(tracker=tracker)), scores
            for maps, snapshots in self._chunks(self._going_over(tracker, stretch, flags)):
                yield _part(scored, slice(first + maps.start, first + maps.stop), snapshots)

    def _note(self, flags: Bool[np.ndarray, "2 rows outputs"], advance: Advance) -> None:
        """Record which readings an advance set aside, and before which it forgot the past."""
        found = Forecasts(
            *map(np.concatenate, zip(*advance.replayed, advance.forecasts, strict=True))
        )
        end = int(self.ends[advance.maps.stop - 1])
        rows = np.arange(end - len(found.mean), end)
        is_own = self.readings.time[rows] >= advance.tracker.since
        starts = [own.start for own in advance.tracker.scaling.channels]
        by_column = np.logical_or.reduceat([found.set_aside, found.forgot], starts, axis=2)
        flags[:, rows[is_own]] = by_column[:, is_own]

    def _going_over(
        self, tracker: Tracker, maps: slice, flags: Bool[np.ndarray, "2 rows outputs"]
    ) -> list[Task]:
        """The tasks of a second pass over some maps, given what `_note` recorded of the first."""
        context = self._context(tracker)
        taken = slice(self.ends[maps.start - 1] if maps.start else 0, self.ends[maps.stop - 1])
        rows = context.scaling.apply(context.design, self.readings[taken])
        widths = [scale.channels for scale in context.scaling.scales]
        set_aside, forgot = np.repeat(flags[:, taken], widths, axis=2)
        rows = dataclasses.replace(rows, y=np.where(set_aside, np.nan, rows.y))
        ends = self._with_room(context, tracker.states, rows)
        size, schedule = self._schedule(context, ends[0], rows, maps)
        return [
            Task(
                context.empty(end.window.model, end.policy),
                rows.for_model(own, end.window.model.noise_variance),
                size,
                schedule,
                Outcome(end, forgot[:, own].reshape(len(rows), -1)[:, 0]),
            )
            for end, own in zip(ends, channels_of(ends), strict=True)
        ]

    def lagged(self, advances: Iterable[Scored], lag: float) -> Iterator[Scored]:
        """Run on from the states before each advance, as far as its maps may look."""
        last, schedule = np.minimum(last_within(self.times, lag), self._informed - 1), None
        for scored in advances:
            advance, first = scored[0], scored[0].maps.start
            if len(own := last[first : min(advance.maps.stop, self._informed)]):
                context, done = self._context(advance.tracker), self.ends[first - 1] if first else 0
                rows = context.scaling.apply(
                    context.design, self.readings[done : self.ends[own[-1]]]
                )
                states = self._with_room(context, advance.before, rows)
                size, plain = self._schedule(context, states[0], rows, slice(first, own[-1] + 1))
                schedule = plain.within(own - first, schedule)
                tasks = [
                    Task(
                        state,
                        rows.for_model(each, state.window.model.noise_variance),
                        size,
                        schedule,
                        None,
                    )
                    for state, each in zip(states, channels_of(states), strict=True)
                ]
                for maps, snapshots in self._chunks(tasks):
                    yield _part(scored, slice(first + maps.start, first + maps.stop), snapshots)
            yield from _singly(scored, self._informed)

    def _context(self, tracker: Tracker) -> Context:
        return Context(self.driver.setup, self.driver.plan.design, tracker.scaling)

    def _with_room(self, context: Context, states: States, rows: Standardised) -> States:
        method = METHODS[context.design.method]
        return tuple(method.with_room(context, state, rows, len(rows))[0] for state in states)

    def _schedule(
        self, context: Context, state: State, rows: Standardised, maps: slice
    ) -> tuple[int, Schedule]:
        """The size of a step, and the steps of the maps whose rows these are."""
        ends = self.ends[maps] - (self.ends[maps.stop - 1] - len(rows))
        batching = METHODS[context.design.method].batching(context, state, rows, ends)
        return batching.size, Schedule.of(batching, self.times[maps] - context.scaling.origin)

    def _chunks(self, tasks: list[Task]) -> Iterator[tuple[slice, list[Snapshots]]]:
        """Smooth every state, in step with the others."""
        room = min(maps_at_once(task.state.window, self.driver.points) for task in tasks)
        for chunks in zip(*(smoothed_in_chunks(task, room) for task in tasks), strict=True):
            yield chunks[0][0], [snapshots for _, snapshots in chunks]
