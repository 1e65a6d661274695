"""The part of the world that the pictures and the report show."""

import functools
import math

import numpy as np

from rgpr._support.sphere import EARTH_RADIUS_KM, wrap_longitudes
from rgpr.tables._mapping.maps import Layout
from rgpr.tables._mapping.planning.targets import Grid
from rgpr.tables._writing.geography import coastlines
from rgpr.tables._writing.geography.crs import Crs, Points
from rgpr.tables._writing.geography.polygons import Polygons
from rgpr.tables._writing.journal import Alarm

MAX_FRAMES = 48


class View:
    """The extent and proportions of a picture, and the outlines within it.

    `box` holds the grid, or the sites and the readings at `place`. A unit of y is drawn `aspect`
    times as long as one of x.
    """

    def __init__(self, layout: Layout, crs: Crs | None, place: Points, regions: Polygons | None):
        self._regions = regions
        self.layout, self.crs, self._geographic = layout, crs, layout.in_degrees
        targets = layout.targets
        if isinstance(targets, Grid):
            points = np.column_stack([targets.xs[[0, -1]], targets.ys[[0, -1]]])
            margin = targets.spacing / 2
        else:
            points = self.on_map(np.concatenate([targets.points, place]))
            margin = 0.05 * np.ptp(points, axis=0).max() or 1
        (west, south), (east, north) = points.min(axis=0) - margin, points.max(axis=0) + margin
        self.box = (float(west), float(east), float(south), float(north))
        middle = math.radians((south + north) / 2) if self._geographic else 0
        self.aspect = 1 / max(math.cos(middle), 0.2)

    @property
    def _width(self) -> float:
        """In the readings' coordinates."""
        if self.layout.projection:
            return float(np.ptp(self.layout.targets.points, axis=0).min())
        return self.box[1] - self.box[0]

    def on_map(self, place: Points) -> Points:
        targets = self.layout.targets
        if self.layout.projection and isinstance(targets, Grid):
            return targets.in_plane(place)
        if self._geographic and isinstance(targets, Grid):
            return wrap_longitudes(place, (targets.xs[0] + targets.xs[-1]) / 2 - 180)
        return self.layout.plan.design.unwrap(place)

    @functools.cached_property
    def outlines(self) -> dict[str, Points]:
        """Shores, borders and the regions' edges, each with NaN between its lines."""
        found = coastlines.outlines(self.box, self.crs)
        if self._regions is not None:
            edges = self._regions.edges(detail=self._width / 1500)
            edges = self.on_map(edges) if self.layout.projection else edges
            found["regions"] = coastlines.within(edges, self.box, self._geographic)
        return found

    def ring(self, alarm: Alarm) -> Points:
        """The circle of an alarm's reach, with NaN where it wraps from one side to the other."""
        turn = np.linspace(0, 2 * np.pi, 73)
        if not np.isfinite(alarm.x + alarm.reach):
            return np.empty((0, 2))
        if not self.layout.plan.columns.geographic:
            return alarm.reach * np.column_stack([np.cos(turn), np.sin(turn)]) + [alarm.x, alarm.y]
        start, arc = math.radians(alarm.y), min(alarm.reach / EARTH_RADIUS_KM, math.pi)
        sine = math.sin(start) * math.cos(arc) + math.cos(start) * math.sin(arc) * np.cos(turn)
        east = np.arctan2(
            np.sin(turn) * math.sin(arc) * math.cos(start), math.cos(arc) - math.sin(start) * sine
        )
        lat = np.degrees(np.arcsin(np.clip(sine, -1, 1)))
        ring = self.on_map(np.column_stack([alarm.x + np.degrees(east), lat]))
        if self.layout.projection:
            return ring
        return np.insert(ring, np.flatnonzero(np.abs(np.diff(ring[:, 0])) > 180) + 1, np.nan, 0)
