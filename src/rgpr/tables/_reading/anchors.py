"""Holding each named station at one place, although its coordinates wander as a receiver's do."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Float, Int, Shaped
from scipy.spatial import KDTree

from rgpr._choose.readings import Readings
from rgpr._model.geometry import Geometry

# The constants here are round values, chosen by judgement. Each pair is a share of the distance
# between stations and, on the globe, at most so many km.
_NEGLIGIBLE = 0.01, 0.1  # a move that never counts
_MOST_SCATTER = 0.05, 0.2  # of a station that stands still
_TOLERANCE = 6  # times the scatter
_MOST_PLACES = 16  # A name with more belongs to something that moves.


@dataclasses.dataclass(frozen=True)
class Anchors:
    """The first position of each stay of each named station.

    Its later positions within `tolerance` count as that one. A tolerance of 0 holds none.
    """

    names: tuple[str, ...]
    places: Float[np.ndarray, "anchors 2"]
    tolerance: float

    @classmethod
    def empty(cls, tolerance: float = 0.0) -> "Anchors":
        return cls((), np.empty((0, 2)), tolerance)

    @classmethod
    def suiting(
        cls, names: Shaped[np.ndarray, " rows"], readings: Readings, geographic: bool
    ) -> "Anchors":
        """No anchors yet, and a tolerance for these stations: 0 if most of them move."""
        order = _by_time(readings)
        name = pd.factorize(names)[0][order]
        fixes = pd.DataFrame(Geometry(2, geographic).embed(readings.place[order]))
        centres = fixes.groupby(name).median().to_numpy()
        offsets, steps = fixes - centres[name], fixes.groupby(name).diff()
        scatter, step = (
            pd.Series(np.linalg.norm(each, axis=1)).groupby(name).median().to_numpy()
            for each in (offsets, steps)
        )
        centres = np.unique(centres, axis=0)
        spacing = np.median(np.asarray(KDTree(centres).query(centres, 2)[0])[:, 1])
        negligible, most = (
            min(share * spacing, km if geographic else np.inf)
            for share, km in (_NEGLIGIBLE, _MOST_SCATTER)
        )
        # What drifts goes further than its steps, and what only wanders does not.
        still = (scatter <= negligible / 2) | (scatter < np.minimum(step, most))
        if still.mean() <= 0.5 or np.isinf(spacing):
            return cls.empty()
        wandering = scatter[still & (scatter > 0)]
        usual = np.quantile(wandering, 0.9, method="higher") if len(wandering) else 0
        return cls.empty(float(max(negligible, _TOLERANCE * usual)))

    def hold(
        self, names: Shaped[np.ndarray, " rows"], readings: Readings, geographic: bool
    ) -> tuple["Anchors", Float[np.ndarray, "rows 2"]]:
        """These anchors with any new ones, and the place at which each reading is held.

        No place depends on a later reading, so a resumed run finds the same ones.
        """
        if not self.tolerance:
            return self, readings.place
        known = len(self.names)
        names = np.r_[np.array(self.names, object), names]
        place, name = np.vstack([self.places, readings.place]), pd.factorize(names)[0]
        points, held, anchors = Geometry(2, geographic).embed(place), place.copy(), []
        left = np.r_[np.arange(known), known + _by_time(readings)]
        while len(left) and len(anchors) < _MOST_PLACES:
            _, first, own = np.unique(name[left], return_index=True, return_inverse=True)
            anchors.append(left[first])
            anchor = left[first][own]
            near = np.linalg.norm(points[left] - points[anchor], axis=1) <= self.tolerance
            held[left[near]] = place[anchor[near]]
            left = left[~near]
        rows = np.concatenate([left[:0], *anchors])
        return Anchors(tuple(map(str, names[rows])), place[rows], self.tolerance), held[known:]


def _by_time(readings: Readings) -> Int[np.ndarray, " rows"]:
    return np.lexsort((*readings.place.T, readings.time))
