"""What is remembered of every map, once its estimates have been written."""

import dataclasses
import functools

import numpy as np
from jaxtyping import Bool, Float

from rgpr._support.sphere import wrap_longitudes
from rgpr.tables._mapping.maps import Layout, Map
from rgpr.tables._reading.cleaning import Table

Place = tuple[float, float]


@dataclasses.dataclass(frozen=True)
class Alarm:
    """When and where a change was found, and within what radius.

    A change of the whole field has NaN coordinates and an infinite reach.
    """

    time: float
    x: float = np.nan
    y: float = np.nan
    reach: float = np.inf


def alarms_of(latest: Map) -> list[Alarm]:
    placed = [Alarm(latest.time, *map(float, each)) for each in latest.alarm_places]
    return placed or [Alarm(latest.time)] * bool(latest.alarm)


def _flagged(latest: Map, flags: Bool[np.ndarray, "rows outputs"] | None) -> list[list[float]]:
    """The values of a map that have a flag, as rows of `Journal.set_aside`."""
    if flags is None:
        return []
    rows, columns = np.nonzero(flags & ~np.isnan(latest.readings.values))
    own, values = latest.readings[rows], latest.readings.values[rows, columns]
    parts = np.full(len(rows), latest.time), own.place, columns, values, own.time
    return np.column_stack(parts).tolist()


@dataclasses.dataclass(frozen=True)
class Entries:
    """A journal as a state saves it. Each row of an array starts with the time of its map."""

    errors: Float[np.ndarray, "maps 1+outputs"]
    alarms: Float[np.ndarray, "alarms 4"]
    suspects: Float[np.ndarray, "exclusions 3"]
    names: tuple[tuple[Place, str], ...]
    extremes: Float[np.ndarray, "readings 5"] | None = None  # which a file of format 2 lacks
    set_aside: Float[np.ndarray, "outliers 6"] | None = None  # and this too

    def before(self, time: float) -> "Entries":
        arrays = {key: own for key, own in vars(self).items() if isinstance(own, np.ndarray)}
        return dataclasses.replace(self, **{k: own[own[:, 0] < time] for k, own in arrays.items()})


class Journal:
    """The forecast errors, alarms, outliers and suspect stations of all the maps so far.

    `errors` are keyed by the time of the map. `suspects` has the times of the maps that each
    station was kept out of, and `names` has those stations' names. `blank` has the times of
    this run's maps that have no estimate of some value. Each of `extremes` has a map's time, and
    a reading's two coordinates, the number of its column and its value. Each of `set_aside` has
    the same, and then the reading's own time.
    """

    def __init__(self, layout: Layout, table: Table, earlier: Entries | None = None):
        self.layout, self.table = layout, table
        self.errors: dict[float, np.ndarray] = {}
        self.alarms: list[Alarm] = []
        self.suspects: dict[Place, list[float]] = {}
        self.names: dict[Place, str] = {}
        self.blank: list[float] = []
        self.extremes: list[list[float]] = []
        self.set_aside: list[list[float]] = []
        if earlier is not None:
            self.errors = {float(row[0]): row[1:] for row in earlier.errors}
            self.alarms = [Alarm(*row) for row in earlier.alarms.tolist()]
            self.names = dict(earlier.names)
            self.extremes = [] if earlier.extremes is None else earlier.extremes.tolist()
            self.set_aside = [] if earlier.set_aside is None else earlier.set_aside.tolist()
            for time, x, y in earlier.suspects.tolist():
                self.suspects.setdefault((x, y), []).append(time)

    def add(self, latest: Map) -> None:
        self.errors[latest.time] = latest.forecast_rmse
        self.alarms += alarms_of(latest)
        self.blank += [latest.time] * bool(np.isnan(latest.mean).all(axis=0).any())
        self.extremes += [row[:5] for row in _flagged(latest, latest.extreme)]
        self.set_aside += _flagged(latest, latest.set_aside)
        for x, y in latest.suspects:
            self.suspects.setdefault(place := (float(x), float(y)), []).append(latest.time)
            if not self.names.get(place):
                self.names[place] = self._name_at(place)

    def entries(self) -> Entries:
        suspects = [(time, *place) for place, times in self.suspects.items() for time in times]
        return Entries(
            np.column_stack([list(self.errors), list(self.errors.values())]),
            np.reshape([dataclasses.astuple(alarm) for alarm in self.alarms], (-1, 4)),
            np.reshape(sorted(suspects), (-1, 3)),
            tuple(self.names.items()),
            np.reshape(self.extremes, (-1, 5)),
            np.reshape(self.set_aside, (-1, 6)),
        )

    def _name_at(self, place: Place) -> str:
        if self.table.names is None:
            return ""
        points, rows = self._stations
        offsets = points - place
        if self.table.columns.geographic:
            offsets = wrap_longitudes(offsets)
        misses = np.abs(offsets).max(axis=1)
        close = misses.min() <= 1e-6 * max(1, *np.abs(place))
        return str(self.table.names[rows[np.argmin(misses)]]) if close else ""

    @functools.cached_property
    def _stations(self) -> tuple[np.ndarray, np.ndarray]:
        # Take each place's last row, since saved readings come first and may have no name.
        place = self.table.readings.place
        points, rows = np.unique(place[::-1], axis=0, return_index=True)
        return points, len(place) - 1 - rows

    def describe_place(self, place: Place) -> str:
        return f"({place[0]:.6g}, {place[1]:.6g})"

    def describe_station(self, place: Place) -> str:
        name, where = self.names[place], self.describe_place(place)
        return f"{name} at {where}" if name else where

    def describe_alarm(self, alarm: Alarm) -> str:
        if np.isnan(alarm.x):
            return "the whole field"
        unit = " km" * self.table.columns.geographic
        reach = np.format_float_positional(alarm.reach, 3, fractional=False, trim="-")
        return f"within {reach}{unit} of {self.describe_place((alarm.x, alarm.y))}"
