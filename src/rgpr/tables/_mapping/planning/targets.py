"""Where the field is estimated: on a regular grid, at given sites, or at points in time."""

import dataclasses
import functools
import math

import numpy as np
from jaxtyping import Float

from rgpr._support.sphere import seam_of, wrap_longitudes
from rgpr.tables._reading.clock import round_number
from rgpr.tables._reading.places import Places
from rgpr.tables._reading.strays import find_strays
from rgpr.tables._writing.geography.crs import WGS84, Crs

MAX_TARGETS = 4_000_000
_USUAL_NODES = 2500


@dataclasses.dataclass(frozen=True)
class Grid:
    """`crs` is the projection of a grid for longitudes and latitudes, if it is not in degrees."""

    xs: Float[np.ndarray, " columns"]
    ys: Float[np.ndarray, " rows"]
    spacing: float
    crs: Crs | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.ys), len(self.xs)

    @property
    def nodes(self) -> Float[np.ndarray, "targets 2"]:
        return np.stack(np.meshgrid(self.xs, self.ys), axis=-1).reshape(-1, 2)

    @functools.cached_property
    def points(self) -> Float[np.ndarray, "targets 2"]:
        """The nodes, in the readings' coordinates."""
        return self.nodes if self.crs is None else self.crs.convert(self.nodes, WGS84.wkt)

    def in_plane(self, place: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, "n 2"]:
        """The readings' coordinates as the grid's."""
        return place if self.crs is None else self.crs.convert(place, WGS84.wkt, inverse=True)

    def __str__(self) -> str:
        return (
            f"{len(self.xs)} x {len(self.ys)} nodes, {self.spacing:.10g} apart, "
            f"from ({self.xs[0]:.10g}, {self.ys[0]:.10g}) "
            f"to ({self.xs[-1]:.10g}, {self.ys[-1]:.10g})"
        )


@dataclasses.dataclass(frozen=True)
class Sites(Places):
    def __post_init__(self) -> None:
        if len(self.points) > MAX_TARGETS:
            raise ValueError(f"{len(self.points):,} sites is over the limit of {MAX_TARGETS:,}")

    @property
    def shape(self) -> tuple[int, ...]:
        return (len(self.points),)

    def __str__(self) -> str:
        return f"{len(self.points):,} sites"


@dataclasses.dataclass(frozen=True)
class Points(Sites):
    """Sites that are each estimated once, at a time of their own."""

    @property
    def times(self) -> Float[np.ndarray, " sites"]:
        assert self.time is not None
        return self.time

    def __str__(self) -> str:
        return f"{len(self.points):,} points"


Targets = Grid | Sites


def targets_at(places: Places) -> Sites:
    return (Sites if places.time is None else Points)(**vars(places))


def choose_grid(
    place: Float[np.ndarray, "rows 2"],
    geographic: bool,
    spacing: float | None,
    bounds: tuple[float, float, float, float] | None,
) -> Grid:
    """Unless told otherwise, about 2,500 nodes at round coordinates, over all but strays."""
    if spacing is not None and not 0 < spacing < math.inf:
        raise ValueError(f"--spacing must be positive and finite, got {spacing}")
    if bounds is not None:
        low, high = _corners(bounds, geographic)
    else:
        place = place[~find_strays(place, geographic)[0]]
        place = wrap_longitudes(place, seam_of(place)) if geographic else place
        low, high = place.min(axis=0), place.max(axis=0)
    if spacing is None:
        width, height = high - low
        usual = max(math.sqrt(width * height / _USUAL_NODES), width / 200, height / 200)
        spacing = round_number(usual or 1.0)
    if bounds is None:
        low, high = np.floor(low / spacing) * spacing, np.ceil(high / spacing) * spacing
    counts = np.floor((high - low) / spacing + 1e-6) + 1
    if not float(counts[0]) * float(counts[1]) <= MAX_TARGETS:
        raise ValueError(
            f"a grid of {counts[0]:,.0f} x {counts[1]:,.0f} nodes is over the limit of "
            f"{MAX_TARGETS:,}, set to fit in memory: raise --spacing or narrow --bounds"
        )
    digits = 6 - math.floor(math.log10(spacing))
    xs, ys = (np.round(low[i] + spacing * np.arange(counts[i]), digits) + 0.0 for i in (0, 1))
    if geographic:
        xs, ys = xs[xs < xs[0] + 360], np.unique(np.clip(ys, -90, 90))
    return Grid(xs, ys, float(spacing))


def projected_grid(
    place: Float[np.ndarray, "rows 2"],
    crs: Crs,
    spacing: float | None,
    bounds: tuple[float, float, float, float] | None,
) -> Grid:
    """`choose_grid` for longitudes and latitudes, with the spacing and bounds in a projection."""
    place = crs.convert(place[~find_strays(place, True)[0]], WGS84.wkt, inverse=True)
    if not np.isfinite(place).all():
        raise ValueError(f"some readings have no place in {crs.name}: check --crs")
    grid = dataclasses.replace(choose_grid(place, False, spacing, bounds), crs=crs)
    low, high = grid.nodes[[0, -1]]
    in_degrees = bounds is not None and np.abs(bounds).max() <= 360
    if in_degrees and np.any((place.min(axis=0) > high) | (place.max(axis=0) < low)):
        raise ValueError(f"--bounds miss the readings: with this --crs they are in {crs.units}")
    if not np.isfinite(grid.points).all():
        raise ValueError(f"the grid reaches off the Earth in {crs.name}: narrow --bounds")
    return grid


def _corners(bounds: tuple[float, ...], geographic: bool) -> tuple[np.ndarray, np.ndarray]:
    if len(bounds) == 4 and np.isfinite(bounds).all():
        west, south, east, north = bounds
        if geographic and east < west:
            east += 360
        on_globe = south >= -90 and north <= 90
        if west <= east and south <= north and (on_globe or not geographic):
            return np.array([west, south], float), np.array([east, north], float)
    raise ValueError(f"--bounds must be west, south, east and north, in that order, got {bounds}")
