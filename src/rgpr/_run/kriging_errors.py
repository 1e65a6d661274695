"""Joint draws of a map's errors, at any number of places and times.

A draw of the prior is read where the real readings were made, and kriged from there. What that
misses has the distribution of the real errors (Journel, 1974).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree

from rgpr._model import trend
from rgpr._model.covariance import covariance, prior_variance, terms
from rgpr._model.geometry import geometry_of
from rgpr._model.model import Model
from rgpr._model.spectrum import PriorDraws
from rgpr._support.tracing import jitted, power_of_two

# Of more readings than the first, a tile of so many points uses the second, of their nearest.
_MOST_READINGS, _TILE, _READINGS_IN_A_TILE, _NEAREST = 4096, 512, 768, 32
_PROBES, _POINTS_AT_ONCE = 768, 1024


class Samples(NamedTuple):
    """Where and when readings were made, and their noise variances."""

    x: Float[np.ndarray, "rows dim"]
    time: Float[np.ndarray, " rows"]
    noise: Float[np.ndarray, " rows"]

    def at(self, rows: Any) -> "Samples":
        return Samples(self.x[rows], self.time[rows], self.noise[rows])


def standard_errors(
    prior: PriorDraws, read: Samples, x: Float[np.ndarray, "n dim"], time: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "n draws"]:
    """Draws of the errors of kriging these points from `read`, each over its own deviation."""
    if len(read.x) <= _MOST_READINGS:
        return _errors(prior, read, x, time)
    keys = _keys(prior.model, np.vstack([read.x, x]), np.append(read.time, time), len(read.x))
    tree, keys, found = (
        KDTree(keys[: len(read.x)]),
        keys[len(read.x) :],
        np.empty((len(x), prior.count)),
    )
    extent = np.linalg.norm(tree.maxes - tree.mins)
    for tile in _tiles(keys, np.arange(len(x))):
        # Every point's nearest reading, then every point's second nearest, while there is room.
        nearest = np.asarray(tree.query(keys[tile], _NEAREST)[1]).T.ravel()
        first = np.sort(np.unique(nearest, return_index=True)[1])[:_READINGS_IN_A_TILE]
        # In a wide gap those lie to one side, and would leave a seam between tiles.
        around = tree.query(_probes(keys[tile], extent))[1]
        found[tile] = _errors(
            prior, read.at(np.union1d(nearest[first], around)), x[tile], time[tile]
        )
    return found


def _errors(prior: PriorDraws, read: Samples, x: np.ndarray, time: np.ndarray) -> np.ndarray:
    model, origin = prior.model, x[0]
    among = _covariances(model, read.x, read.time, read.x, read.time)[0] + np.diag(read.noise)
    lower = scipy.linalg.cholesky(among + 1e-10 * np.diag(np.diag(among)), lower=True)

    def whitened(columns: np.ndarray) -> np.ndarray:
        return scipy.linalg.solve_triangular(lower, columns, lower=True, check_finite=False)

    noise = np.sqrt(read.noise)[:, None] * prior.noise(read.x, read.time)
    y = whitened(prior.field(read.x, read.time) + noise)
    basis = trend.basis(model, read.x, read.time, origin, local=True)
    unit = 1 / np.where(basis.any(axis=1), np.abs(basis).max(axis=1, initial=0), 1)[:, None]
    basis = whitened((unit * basis).T)
    of_trend, found = (
        np.linalg.pinv(basis.T @ basis, hermitian=True),
        np.empty((len(x), y.shape[1])),
    )
    for first in range(0, len(x), _POINTS_AT_ONCE):
        rows = slice(first, first + _POINTS_AT_ONCE)
        cross, variance = _covariances(model, read.x, read.time, x[rows], time[rows])
        weights = whitened(cross)
        left = (
            unit * trend.basis(model, x[rows], time[rows], origin, local=True) - basis.T @ weights
        )
        error = prior.field(x[rows], time[rows]) - weights.T @ y - left.T @ of_trend @ (basis.T @ y)
        unknown = variance - np.sum(weights**2, axis=0) + np.sum(left * (of_trend @ left), axis=0)
        found[rows] = error / np.sqrt(np.maximum(unknown, 1e-10 * variance))[:, None]
    return found


def _covariances(model: Model, a: Any, a_time: Any, b: Any, b_time: Any) -> tuple[Any, Any]:
    """Those of `a` with `b`, and the variances at `b`. Sizes are rounded up, to compile seldom."""

    def padded(rows: np.ndarray) -> np.ndarray:
        return np.resize(rows, (max(power_of_two(len(rows)), 256), *rows.shape[1:]))

    cross, variance = map(np.asarray, _between(model, *map(padded, (a, a_time, b, b_time))))
    return cross[: len(a), : len(b)], variance[: len(b)]


@jitted()
def _between(model: Model, a: Array, a_time: Array, b: Array, b_time: Array) -> tuple[Array, Array]:
    return covariance(model, a, b, a_time[:, None] - b_time[None]), prior_variance(model, b)


def _keys(model: Model, x: np.ndarray, time: np.ndarray, readings: int) -> np.ndarray:
    """Points between which a short distance means a high covariance, with time as one more axis."""
    place = geometry_of(model, x.shape[1]).embed(x)
    rate = max(float(term.rate or 0) for term in terms(model))
    # A timescale counts for as much as the distance at which the covariance has halved.
    sample = np.linspace(0, readings - 1, 256).astype(int)
    among = _covariances(model, x[sample], 0.0 * sample, x[sample], 0.0 * sample)
    away = np.linalg.norm(place[sample, None] - place[sample], axis=2)
    reach = np.quantile(away, np.mean(among[0] > among[1] / 2))
    return np.column_stack([place, reach * rate * (time - time[0])])


def _probes(tile: Float[np.ndarray, "points axes"], extent: Any) -> Float[np.ndarray, "n axes"]:
    """Points all around a tile, more thinly the further out."""
    direction = np.random.default_rng(0).normal(size=(_PROBES, tile.shape[1]))
    size = np.linalg.norm(np.ptp(tile, axis=0)) / 4 or extent / 100
    radius = np.geomspace(size, max(extent, size), _PROBES) / np.linalg.norm(direction, axis=1)
    return tile.mean(axis=0) + radius[:, None] * direction


def _tiles(keys: np.ndarray, rows: Int[np.ndarray, " n"]) -> Iterator[Int[np.ndarray, " tile"]]:
    """Halve the points along their longest side, until the parts are small enough."""
    if len(rows) <= _TILE:
        yield rows
        return
    along = keys[rows, np.argmax(np.ptp(keys[rows], axis=0))]
    for half in np.array_split(rows[np.argsort(along, kind="stable")], 2):
        yield from _tiles(keys, half)
