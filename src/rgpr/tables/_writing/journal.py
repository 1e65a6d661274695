"""What is remembered of every map, once its estimates have been written."""

import dataclasses
import functools

import numpy as np

from rgpr.tables._mapping.maps import Layout, Map
from rgpr.tables._reading.cleaning import Table
from rgpr.tables._reading.readings import wrap_longitudes

Place = tuple[float, float]


@dataclasses.dataclass(frozen=True)
class Alarm:
    """A change of the whole field has NaN coordinates and an infinite reach."""

    time: float
    x: float = np.nan
    y: float = np.nan
    reach: float = np.inf


def alarms_of(latest: Map) -> list[Alarm]:
    placed = [Alarm(latest.time, *map(float, each)) for each in latest.alarm_places]
    return placed or [Alarm(latest.time)] * bool(latest.alarm)


class Journal:
    """`suspects` has the times of the maps that each station was kept out of."""

    def __init__(self, layout: Layout, table: Table):
        self.layout, self.table = layout, table
        self.errors: list[np.ndarray] = []
        self.alarms: list[Alarm] = []
        self.suspects: dict[Place, list[float]] = {}

    def add(self, latest: Map) -> None:
        self.errors.append(latest.forecast_rmse)
        self.alarms += alarms_of(latest)
        for x, y in latest.suspects:
            self.suspects.setdefault((float(x), float(y)), []).append(latest.time)

    def name_at(self, place: Place) -> str | None:
        """Of the station that stands there."""
        if self.table.names is None:
            return None
        points, rows = self._stations
        offsets = points - place
        if self.table.columns.geographic:
            offsets = wrap_longitudes(offsets)
        misses = np.abs(offsets).max(axis=1)
        close = misses.min() <= 1e-6 * max(1, *np.abs(place))
        return str(self.table.names[rows[np.argmin(misses)]]) if close else None

    @functools.cached_property
    def _stations(self) -> tuple[np.ndarray, np.ndarray]:
        # From the end, as saved readings come first and may have no name.
        place = self.table.readings.place
        points, rows = np.unique(place[::-1], axis=0, return_index=True)
        return points, len(place) - 1 - rows

    def describe_place(self, place: Place) -> str:
        return f"({place[0]:.6g}, {place[1]:.6g})"

    def describe_station(self, place: Place) -> str:
        name, where = self.name_at(place), self.describe_place(place)
        return f"{name} at {where}" if name else where

    def describe_alarm(self, alarm: Alarm) -> str:
        if np.isnan(alarm.x):
            return "the whole field"
        unit = " km" * self.table.columns.geographic
        reach = np.format_float_positional(alarm.reach, 3, fractional=False, trim="-")
        return f"within {reach}{unit} of {self.describe_place((alarm.x, alarm.y))}"
