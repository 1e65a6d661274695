"""Taking a table's readings through any kind of state, a chunk of maps at a time.

Between chunks the models may be fitted again, started afresh or given more room. The library says
when. Within a chunk everything is one compiled scan.
"""

import dataclasses
import functools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from rgpr._choose import restarting, tracking
from rgpr._choose.design import Setup
from rgpr._choose.methods import METHODS
from rgpr._choose.methods.base import Context, channels_of
from rgpr._choose.readings import Readings
from rgpr._choose.scaling import Standardised
from rgpr._choose.tracking import Tracker
from rgpr._run.chunks import Batching, Chunk, Snapshots, maps_at_once, scan_in_chunks
from rgpr._run.step import State, station_places
from rgpr._support.status import Status
from rgpr.tables._mapping.planning.plan import Plan

WHOLE_FIELD = (math.nan, math.nan, math.inf)


class Forecasts(NamedTuple):
    """What became of each reading, in standardised units.

    Attributes:
        mean, variance: Its forecast, noise included; NaN where it is not to be scored.
        baseline: The mean of the readings held before it, to compare that forecast with.
        forgot: Whether the state dropped or faded its past just before it.
    """

    mean: Float[np.ndarray, "rows channels"]
    variance: Float[np.ndarray, "rows channels"]
    baseline: Float[np.ndarray, "rows channels"]
    set_aside: Bool[np.ndarray, "rows channels"]
    forgot: Bool[np.ndarray, "rows channels"]


class Advance(NamedTuple):
    """Some consecutive maps. `edges` cut their `readings` into those of each.

    Attributes:
        before: The states before the first.
        tracker: As it is after the last.
        snapshots: For each of the tracker's states, its window at each map.
        alarms, suspects: For each map, as in a `Map`.
        replayed: After a restart, what became of the rows just before these when they came again.
    """

    maps: slice
    readings: Readings
    edges: Int[np.ndarray, " maps+1"]
    before: tuple[State, ...]
    tracker: Tracker
    snapshots: list[Snapshots]
    forecasts: Forecasts
    alarms: list[tuple[tuple[float, float, float], ...]]
    suspects: list[tuple[tuple[float, float], ...]]
    replayed: tuple[Forecasts, ...] = ()


@dataclasses.dataclass(frozen=True)
class Driver:
    """Drives the states of one run, whose maps will have so many `points`."""

    plan: Plan
    setup: Setup
    points: int

    def follow(
        self, tracker: Tracker, readings: Readings, ends: Int[np.ndarray, " maps"], pause: int = 0
    ) -> Iterator[Advance]:
        """Take in the readings up to each of `ends`. No chunk runs across the map `pause`."""
        first = 0
        while first < len(ends):
            done, stop = ends[first - 1] if first else 0, pause if first < pause else len(ends)
            rest, own = readings[done : ends[stop - 1]], ends[first:stop] - done
            replayed: list[Forecasts] = []
            if self._outdated(tracker, rest, own[:1])[0]:
                catch_up = functools.partial(self._caught_up, replayed)
                given = self.setup, self.plan.design, tracker, rest[: own[0]]
                tracker = tracking.restarted(*given, catch_up)
            tracker, rows, count = self._readied(tracker, rest, own)
            for advance in self._steadily(tracker, rest, rows, own[:count], first):
                yield advance._replace(replayed=tuple(replayed))
                tracker, replayed = advance.tracker, []
            first += count

    def rehearse_scan(
        self, context: Context, rows: Standardised, states: tuple[State, ...]
    ) -> None:
        """Compile the scan, by a map with no readings."""
        ends = np.zeros(1, int)
        batching = METHODS[self.plan.design.method].batching(context, states[0], rows[:0], ends)
        next(self._scans(states[:1], rows[:0], batching))

    def rehearse_maps(self, points: np.ndarray, states: tuple[State, ...]) -> None:
        """Compile the making of a chunk's maps, from copies of the first window."""
        if (most := maps_at_once(states[0].window, self.points)) > 1:
            Snapshots.repeating(states[0].window, most).estimate(points, np.zeros(1))

    def _readied(
        self, tracker: Tracker, readings: Readings, ends: np.ndarray
    ) -> tuple[Tracker, Standardised, int]:
        """Refit or make room for the first map, and count the maps until the next change."""
        design = self.plan.design
        context = Context(self.setup, design, tracker.scaling)
        tracker = tracking.refitted_if_due(context, tracker)
        rows = tracker.scaling.apply(design, readings)
        method = METHODS[design.method]
        states, rooms = zip(
            *(method.with_room(context, s, rows, ends[0]) for s in tracker.states), strict=True
        )
        due = ends > min(rooms)
        if tracker.refit is not None:
            due |= np.append(0, ends[:-1]) >= tracker.refit.rows_until_due
        count = 1 + int(np.argmax(np.append(due[1:], True)))
        due = self._outdated(tracker, readings, ends[:count])
        count = 1 + int(np.argmax(np.append(due[1:], True)))
        return dataclasses.replace(tracker, states=states), rows, count

    def _outdated(self, tracker: Tracker, readings: Readings, ends: np.ndarray) -> np.ndarray:
        if tracker.restart is None:
            return np.zeros(len(ends), bool)
        given = self.setup.settings, self.plan.design, tracker.scaling, tracker.restart
        return restarting.outdated(*given, readings, ends).max(axis=(1, 2))

    def _caught_up(self, found: list[Forecasts], tracker: Tracker, earlier: Readings) -> Tracker:
        """The tracker once it has taken in some readings, whose forecasts are added to `found`."""
        ends = np.cumsum(np.unique(self.plan.map_times(earlier), return_counts=True)[1])
        for advance in self.follow(tracker, earlier, ends):
            tracker = advance.tracker
            found.append(advance.forecasts)
        return tracker

    def _steadily(
        self, tracker: Tracker, readings: Readings, rows: Standardised, ends: np.ndarray, first: int
    ) -> Iterator[Advance]:
        """Follow some maps, numbered from `first`, that need no change to the models."""
        context = Context(self.setup, self.plan.design, tracker.scaling)
        method, edges = METHODS[self.plan.design.method], np.append(0, ends)
        is_first = not any(state.window.size for state in tracker.states)
        states, screened = method.preload(context, tracker.states, rows[: ends[0]])
        stepped = rows[len(screened) : ends[-1]]
        batching = method.batching(context, states[0], stepped, ends - len(screened))
        for chunks in self._scans(states, stepped, batching):
            maps, before, states = chunks[0].maps, states, tuple(chunk.state for chunk in chunks)
            own = slice(edges[maps.start], edges[maps.stop])
            found = self._forecasts(context, chunks, stepped.time, batching)
            if len(screened) and not maps.start:
                unscored = np.full(screened.shape, np.nan)
                ahead = unscored, unscored, unscored, screened, np.zeros_like(screened)
                found = Forecasts(*map(np.concatenate, zip(ahead, found, strict=True)))
            if is_first and not (maps.start or method.scores_first_map):
                found.variance[: ends[0]] = np.nan
            taken = readings[own], rows[own], found.set_aside
            tracker = tracker.after(context.settings, states, *taken)
            yield Advance(
                slice(first + maps.start, first + maps.stop),
                readings[own],
                edges[maps.start : maps.stop + 1] - own.start,
                before,
                tracker,
                [chunk.snapshots for chunk in chunks],
                found,
                *_findings(chunks, batching),
            )

    def _scans(
        self, states: tuple[State, ...], rows: Standardised, batching: Batching
    ) -> Iterator[tuple[Chunk, ...]]:
        """Scan every state through its own channels, in step with the others."""
        most = min(maps_at_once(state.window, self.points) for state in states)
        scans = (
            scan_in_chunks(
                state, rows.for_model(own, state.window.model.noise_variance), batching, most
            )
            for state, own in zip(states, channels_of(states), strict=True)
        )
        return zip(*scans, strict=True)

    def _forecasts(
        self, context: Context, chunks: tuple[Chunk, ...], time: np.ndarray, batching: Batching
    ) -> Forecasts:
        """Gather the steps' reports by row, and raise if a step was refused."""
        edges = np.append(0, batching.step_ends)[chunks[0].steps.start : chunks[0].steps.stop + 1]
        step, place = np.nonzero(np.arange(batching.size) < np.diff(edges)[:, None])
        each = []
        for reports in (chunk.reports for chunk in chunks):
            for refused in np.flatnonzero(reports.status)[:1]:
                latest = float(time[edges[refused + 1] - 1])
                when = self.plan.clock.label(latest + context.scaling.origin)
                raise ValueError(
                    f"the readings at {when} cannot be used, and a larger --noise-sd may help: "
                    f"{Status(int(reports.status[refused])).message}"
                )
            forecast, monitor = reports.forecast, reports.monitor
            # A reading is not scored if another of its time was already in use.
            ahead = time[edges[0] : edges[-1]] > reports.time[step]
            mean, variance, baseline = map(
                _by_channel,
                (
                    forecast.mean[step, place],
                    forecast.variance[step, place],
                    reports.mean_reading[step],
                ),
            )
            set_aside = forgot = np.zeros(len(step), bool)
            if monitor is not None:
                set_aside = monitor.set_aside[step, place]
                forgot = (monitor.weight_kept[step] < 1) & (place == 0)
            variance = np.where(ahead[:, None], variance, np.nan)
            each.append(
                np.broadcast_arrays(
                    mean, variance, baseline, _by_channel(set_aside), forgot[:, None]
                )
            )
        return Forecasts(*map(np.hstack, zip(*each, strict=True)))


def _by_channel(values: np.ndarray) -> np.ndarray:
    return values if values.ndim == 2 else values[:, None]


def _findings(chunks: tuple[Chunk, ...], batching: Batching) -> tuple[list[Any], list[Any]]:
    """Where each map's alarms were, and where its suspects stand."""
    maps, steps = chunks[0].maps, chunks[0].steps
    ends = np.searchsorted(batching.step_ends[steps], batching.map_ends[maps], side="right")
    alarms, suspects = [{} for _ in ends], [set() for _ in ends]
    with_steps = np.flatnonzero(np.diff(ends, prepend=0))
    for chunk in chunks:
        if (monitor := chunk.reports.monitor) is None:
            continue
        for step in np.flatnonzero(chunk.reports.alarm):
            reach = float(monitor.reach[step])
            where = WHOLE_FIELD if math.isinf(reach) else (*monitor.place[step].tolist(), reach)
            alarms[np.searchsorted(ends, step, side="right")][where] = None
        if (suspect := monitor.suspect[ends[with_steps] - 1]).any():
            places = station_places(chunk.state)[:, :2].tolist()
            for index, station in zip(*np.nonzero(suspect), strict=True):
                suspects[with_steps[index]].add(tuple(places[station]))
    return [tuple(own) for own in alarms], [tuple(sorted(own)) for own in suspects]
