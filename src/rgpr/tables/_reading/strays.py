"""Places far from all the others, which may be slips such as a lost minus sign."""

import math

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Shaped

from rgpr._model.geometry import Geometry
from rgpr.tables._reading.cells.column import describe_rows
from rgpr.tables._reading.options import Columns

Place = Float[np.ndarray, "rows 2"]

# The constants here are round values, chosen by judgement. Distances are from the median place, in
# radii of the rest. A stray is far, or else apart and brought among the rest by undoing a slip.
_AMONG, _APART, _FAR = 1.25, 2, 4
_FEWEST_OTHERS, _FAR_FROM_FEW = 5, 10  # Three or four places may lie close together by chance.
# More places than this make a cluster, unless a slip explains them.
_FEW_SHARE, _MOST_FEW = 0.1, 20
_MOST_SHARE = 1 / 3  # of the places, and of the readings
_SLIPS = {
    "{0} may have the wrong sign": np.diag([-1, 1]),
    "{1} may have the wrong sign": np.diag([1, -1]),
    "{0} and {1} may have the wrong signs": np.diag([-1, -1]),
    "{0} and {1} may be swapped": np.array([[0, 1], [1, 0]]),
}
_MOST_NAMED = 10


def find_strays(place: Place, geographic: bool) -> tuple[Bool[np.ndarray, " rows"], list[str]]:
    """Mark the rows that lie far from all the others, and list the slips that would explain any."""
    site, distinct = pd.factorize(place[:, 0] + 1j * place[:, 1])
    sites, count = np.asarray(distinct).view(float).reshape(-1, 2), len(distinct)
    points = Geometry(2, geographic).embed
    centre = np.median(points(sites), axis=0)

    def distances(sites: Place) -> Float[np.ndarray, " rows"]:
        return np.linalg.norm(points(sites) - centre, axis=1)

    away = distances(sites)
    ordered, few = np.sort(away), min(math.ceil(_FEW_SHARE * count), _MOST_FEW)
    for others in np.flatnonzero(ordered[1:] > _APART * ordered[:-1]) + 1:
        radius = ordered[others - 1]
        outer = away > radius
        if others < 3 or max(outer.mean(), outer[site].mean()) > _MOST_SHARE:
            continue
        undone = np.array([distances(sites[outer] @ slip) for slip in _SLIPS.values()])
        slipped = undone.min(axis=0) <= _AMONG * radius
        far = away[outer] > radius * (_FAR if others >= _FEWEST_OTHERS else _FAR_FROM_FEW)
        if (far.all() and np.sum(~slipped) <= few) or ((far | slipped).all() and len(far) <= few):
            slips = np.unique(undone.argmin(axis=0)[slipped])
            return outer[site], [list(_SLIPS)[i] for i in slips]
    return np.zeros(len(place), bool), []


def describe_strays(
    place: Place,
    names: Shaped[np.ndarray, " rows"] | None,
    rows: pd.Index,
    columns: Columns,
    earlier: Place,
) -> list[str]:
    """A warning that names the strays, if there are any. `earlier` places count as others."""
    stray, slips = find_strays(np.vstack([place, earlier]), columns.geographic)
    if not (stray := stray[: len(place)]).any():
        return []
    found = pd.DataFrame(place[stray]).assign(name="" if names is None else names[stray] + " at ")
    found = found.drop_duplicates(None if names is None else "name")
    listed = [f"{name}({x:.8g}, {y:.8g})" for x, y, name in found.to_numpy()[:_MOST_NAMED]]
    more = f" and {len(found) - len(listed):,} more" * (len(found) > len(listed))
    reason = (
        f"{', '.join(listed)}{more} {'is' if len(found) == 1 else 'are'} far from all the others"
    )
    reason += "".join(f"; {slip.format(*columns.place)}" for slip in slips)
    cure = "They are used where they stand, but a grid reaches them only with --bounds"
    return [f"{describe_rows(rows[stray], reason)}. {cure}"]
