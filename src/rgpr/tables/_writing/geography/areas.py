"""Which targets are shown, and which make up each region."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from rgpr._support.sphere import EARTH_RADIUS_KM, to_cartesian
from rgpr.tables._mapping.maps import Map, Region
from rgpr.tables._mapping.planning.targets import Grid, Targets
from rgpr.tables._writing.geography.crs import Points
from rgpr.tables._writing.geography.polygons import Polygons

_LISTED = 5


@dataclasses.dataclass
class Areas:
    """The mask and the regions that the flags ask for.

    `distance` is in km or planar units. `notes` gathers rows for the summary.
    """

    geographic: bool
    mask: Polygons | None = None
    distance: float | None = None
    polygons: Polygons | None = None
    notes: list[tuple[str, str]] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        if self.distance is not None and not 0 < self.distance < math.inf:
            raise ValueError(f"--mask-distance must be positive and finite, got {self.distance}")

    def _in_mask(self, points: Points) -> Bool[np.ndarray, " targets"]:
        if self.mask is None:
            return np.ones(len(points), bool)
        return np.isin(np.arange(len(points)), np.concatenate(self.mask.inside(points)))

    def shown(
        self, points: Points, nearest: Float[np.ndarray, " targets"] | None
    ) -> Bool[np.ndarray, " targets"] | None:
        """Mark the targets that the masks leave visible, or return None if there is no mask.

        `nearest` is each target's distance from a reading.
        """
        if self.mask is None and self.distance is None:
            return None
        shown = self._in_mask(points)
        if not shown.any():
            raise ValueError(
                "no node or site lies in the polygons of --mask: check --bounds, "
                "and that --crs is given for planar coordinates"
            )
        if nearest is not None and self.distance is not None:
            shown &= nearest <= self.distance
            if not shown.any():
                raise ValueError("no node or site is within --mask-distance of a reading: raise it")
        text = f"{shown.sum():,} of {len(shown):,} places are shown (--mask, --mask-distance)"
        self.notes.append(("Mask", text))
        return shown

    def regions(self, targets: Targets) -> tuple[Region, ...]:
        """The targets in each polygon, and their weights in its mean.

        Nodes are weighted by the area of their cells, and sites equally.
        """
        if self.polygons is None:
            return ()
        points, polygons = targets.points, self.polygons
        by_area = self.geographic and isinstance(targets, Grid) and targets.crs is None
        area = np.cos(np.radians(points[:, 1])) + 1e-12 if by_area else np.ones(len(points))
        allowed = self._in_mask(points)
        regions, empty, cut = [], [], []
        for name, shape, inside in zip(
            polygons.names, polygons.shapes, polygons.inside(points), strict=True
        ):
            if isinstance(targets, Grid):
                inside = inside if len(inside) else self._cell_of(shape, targets)
                if len(inside) and self._beyond(shape, targets):
                    cut.append(name)
            if len(inside := inside[allowed[inside]]):
                regions.append(Region(name, inside, area[inside] / area[inside].sum()))
            else:
                empty.append(name)
        if not regions:
            raise ValueError(
                "no polygon of --regions holds a node or site: check --bounds, "
                "and that --crs is given for planar coordinates"
            )
        text = f"{len(regions):,} (--regions)"
        text += _listing("; averaged only as far as the grid reaches (--bounds)", cut)
        self.notes.append(("Regions", text + _listing("; left out, as off the map", empty)))
        return tuple(regions)

    def _cell_of(self, shape, grid: Grid) -> np.ndarray:
        """The node whose cell holds a shape, for a region that is too small to hold a node."""
        offsets = grid.nodes - grid.in_plane(np.array(shape.representative_point().coords))
        if self.geographic and grid.crs is None:
            offsets[:, 0] = (offsets[:, 0] + 180) % 360 - 180
        return np.flatnonzero(np.abs(offsets).max(axis=1) <= grid.spacing / 2)[:1]

    def _beyond(self, shape, grid: Grid) -> bool:
        """Would a larger grid have more nodes in this shape's box?"""
        import shapely

        outline = grid.in_plane(shapely.get_coordinates(shape))
        corners = np.array([outline.min(axis=0), outline.max(axis=0)])
        low = np.array([grid.xs[0], grid.ys[0]]) - grid.spacing
        high = np.array([grid.xs[-1], grid.ys[-1]]) + grid.spacing
        if self.geographic and grid.crs is None:
            corners[:, 0] -= 360 * np.floor((corners[0, 0] - low[0]) / 360)
            high[0] = np.inf if high[0] - low[0] > 360 else high[0]
        return bool((corners[0] < low).any() or (corners[1] > high).any())


def _listing(what: str, names: list[str]) -> str:
    more = f" and {len(names) - _LISTED:,} more" * (len(names) > _LISTED)
    return f"{what}: {', '.join(names[:_LISTED])}{more}" if names else ""


def distances(points: Points, place: Points, geographic: bool) -> Float[np.ndarray, " points"]:
    """The distance from each point to the nearest of `place`, in km or in planar units."""
    from scipy.spatial import KDTree

    if not geographic:
        return np.asarray(KDTree(np.unique(place, axis=0)).query(points)[0])
    chord = KDTree(to_cartesian(np.unique(place, axis=0))).query(to_cartesian(points))[0]
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / (2 * EARTH_RADIUS_KM), 1))


def masked(latest: Map, shown: Bool[np.ndarray, " targets"] | None, names: list[str]) -> Map:
    """The map with its answers, draws and estimates of these `names` blank where not shown."""
    if shown is None:
        return latest

    def blank(values: np.ndarray) -> np.ndarray:
        return np.where(shown[:, None], values, np.nan)

    blanked: dict[str, Any] = {name: blank(getattr(latest, name)) for name in names}
    answers = {
        name: values if name.startswith("region_") else blank(values)
        for name, values in latest.answers.items()
    }
    draws = None if latest.draws is None else blank(latest.draws)
    return dataclasses.replace(latest, **blanked, answers=answers, draws=draws)
