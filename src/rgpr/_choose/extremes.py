"""Readings that were set aside but may be real, and the room that a map makes for them.

A Gaussian process cannot hold a peak far narrower and higher than the rest of its field. So every
kind of state leaves such a reading out, and it is put back into the map here.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.spatial import KDTree

from rgpr._choose.readings import Readings
from rgpr._choose.scales import NORMAL_95, Scale, Values
from rgpr._choose.scaling import Scaling
from rgpr._model.geometry import Geometry

# How far from the opening's mean a real reading may be, in its standard deviations: where there
# are earlier readings to show what the quantity can do, and where there are none. Both
# were chosen by judgement, not fitted.
_WITH_A_PAST, _WITHOUT = 10.0, 200.0
_NEIGHBOURS = 19  # about two rings of readings, as Renka (1988) advises for Shepard's method


class Extremes(NamedTuple):
    """One map's readings, and which of them are extreme but may be real."""

    readings: Readings
    found: Bool[np.ndarray, "rows outputs"]
    # With no past to speak against them, extremes that have another beside them are followed.
    is_first: bool
    lonlat: bool
    scales: tuple[Scale, ...]

    def admitted(self, field: Values, places: Float[np.ndarray, "points axes"]) -> Values:
        """The estimate at some places, with intervals that reach the extremes near them."""
        if not self.found.any():
            return field
        field, embed = Values(*map(np.array, field)), Geometry(2, self.lonlat).embed
        points = embed(places)
        for column in np.flatnonzero(self.found.any(axis=0)):
            read = ~np.isnan(self.readings.values[:, column])
            values, extreme = self.readings.values[read, column], self.found[read, column]
            if extreme.all():
                continue
            tree = KDTree(embed(self.readings.place[read]))
            followed = _agreeing(tree, values, extreme) & self.is_first
            near = _within_reach(tree, extreme, points)
            nearest, share = _shares(tree, points[near])
            own = Values(*(part[near, column] for part in field))
            excess = np.where(extreme[nearest], values[nearest] - own.mean[:, None], 0)
            own = _with_excess(self.scales[column], own, share, excess, followed[nearest])
            for part, new in zip(field, own, strict=True):
                part[near, column] = new
        return field


def may_be_real(
    scaling: Scaling,
    readings: Readings,
    set_aside: Bool[np.ndarray, "rows channels"],
    is_first: bool,
) -> Bool[np.ndarray, "rows outputs"]:
    """Which of the readings that were set aside are within the reach of their quantity."""
    found = np.zeros(readings.values.shape, bool)
    for column, (scale, own) in enumerate(zip(scaling.scales, scaling.channels, strict=True)):
        if scale.channels == 1 and set_aside[:, own].any():
            values = readings.values[:, column]
            away = np.abs(scale.forward(values) - scaling.centre[own]) / scaling.spread[own]
            possible = scale.possible(values) == values
            within = away[:, 0] < (_WITHOUT if is_first else _WITH_A_PAST)
            found[:, column] = set_aside[:, own][:, 0] & possible & within
    return found


def _within_reach(
    tree: KDTree, extreme: Bool[np.ndarray, " rows"], points: Float[np.ndarray, "points axes"]
) -> Bool[np.ndarray, " points"]:
    """The points that have an extreme among their nearest readings."""
    furthest = tree.query(points, [_NEIGHBOURS + 1])[0]  # pyright: ignore[reportArgumentType]
    return KDTree(tree.data[extreme]).query(points)[0] < np.ravel(furthest)


def _shares(
    tree: KDTree, points: Float[np.ndarray, "points axes"]
) -> tuple[np.ndarray, np.ndarray]:
    """Each point's nearest readings, and their weights in the modified Shepard interpolation."""
    count = min(_NEIGHBOURS, tree.n)
    away, nearest = map(np.asarray, tree.query(points, count + 1))
    inverse = 1 / (away + 1e-9 * away[:, count - 1 : count] + 1e-100)
    weight = (inverse[:, :-1] - inverse[:, -1:]) ** 2 + 1e-300
    return nearest[:, :-1], weight / weight.sum(axis=1, keepdims=True)


def _agreeing(
    tree: KDTree, values: Float[np.ndarray, " rows"], extreme: Bool[np.ndarray, " rows"]
) -> Bool[np.ndarray, " rows"]:
    """The extremes with another on the same side among their nearest. Equal ones are a code."""
    nearest = np.asarray(tree.query(tree.data[extreme], min(_NEIGHBOURS + 1, tree.n))[1])
    side, found = np.sign(values - np.median(values)) * extreme, np.zeros_like(extreme)
    alike = (side[nearest] == side[extreme, None]) & (values[nearest] != values[extreme, None])
    found[extreme] = alike.any(axis=1)
    return found


def _with_excess(
    scale: Scale,
    field: Values,
    share: Float[np.ndarray, "points neighbours"],
    excess: Float[np.ndarray, "points neighbours"],
    followed: Bool[np.ndarray, "points neighbours"],
) -> Values:
    """A place takes on a followed reading's excess with the chance `share`, and may any other's."""
    rise = np.sum(share * excess * followed, axis=1)
    doubt = np.sum(share * excess * ~followed, axis=1) / NORMAL_95
    added = np.maximum(np.sum(share * excess**2 * followed, axis=1) - rise**2, 0) + doubt**2
    reach = np.where(followed, np.sqrt(share), share) * excess
    lower, upper = np.minimum(reach.min(axis=1), 0), np.maximum(reach.max(axis=1), 0)
    lower = np.maximum(
        field.lower + np.minimum(lower, rise), np.where(field.lower >= 0, 0, -np.inf)
    )
    return field._replace(
        mean=scale.possible(field.mean + rise),
        sd=np.sqrt(field.sd**2 + added),
        sd_reading=np.sqrt(field.sd_reading**2 + added),
        lower=scale.possible(lower),
        upper=scale.possible(field.upper + np.maximum(upper, rise)),
        median=scale.possible(field.median + rise),
    )
