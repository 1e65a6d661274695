"""The empirical semivariogram of some readings, beside what their model expects of the same pairs.

Readings are paired within blocks, each of one time. Least squares takes the trend out of each
block, and the same projection is applied to the model's covariance. So the two can be compared with
no bias from the trend, and whatever the anisotropy or the layout of the places.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
from jaxtyping import Array, Float, Int
from scipy.spatial import KDTree
from scipy.spatial.distance import pdist

from rgpr._choose.design import Design
from rgpr._choose.readings import Readings
from rgpr._choose.scaling import Standardised
from rgpr._choose.tracking import Tracker
from rgpr._model import trend
from rgpr._model.covariance import covariance
from rgpr._model.model import Model
from rgpr._states.base import AbstractState
from rgpr._states.stacked import innermost
from rgpr._support.sphere import EARTH_RADIUS_KM, to_cartesian
from rgpr._support.tracing import jitted, power_of_two

_BINS, _CUTOFF = 15, 1 / 3  # of the places' extent, as is customary
# These bound the cost: the readings in a block, and the blocks, readings and pairs in all.
_BLOCK, _MOST_BLOCKS, _MOST_ROWS, _MOST_PAIRS = 1024, 1000, 50_000, 4_000_000
_RUN = 256  # readings in a block, if they do not share their times
# A crowded time is sampled in clusters, each of a random reading and its neighbours of these ranks.
_RANKS = [1, 2, 3, 6, 12, 32, 96, 256]
# These were chosen by judgement, not fitted.
_DENSE = 60  # With a cutoff of this many spacings between places, bins widen in proportion.
_LEAST_PAIRS, _AMPLE_PAIRS = 30, 100  # for a verdict, and for a bin to count in full
_TOLERATED = 1.4  # the factor within which a model is said to fit


@dataclasses.dataclass(frozen=True)
class Variogram:
    """One value's semivariances on the modelled scale, in the bins of distance that have pairs.

    Attributes:
        distance: The mean of each bin's pairs: along the surface in km, or in planar units.
        edges: Those of all the bins, of which each holds its upper edge.
        unit: That of the distances, if it is known.
        same_time: Is each pair of one time? Otherwise the model allows for the time between them.
        outliers: How many gross outliers were left out.
    """

    distance: Float[np.ndarray, " bins"]
    pairs: Int[np.ndarray, " bins"]
    empirical: Float[np.ndarray, " bins"]
    model: Float[np.ndarray, " bins"]
    edges: Float[np.ndarray, " edges"]
    unit: str
    same_time: bool
    outliers: int

    def verdict(self) -> str:
        """Judge the model at the short distances, on which a map mostly rests, and beyond them."""
        if self.pairs.sum() < _LEAST_PAIRS:
            return "there are too few pairs of readings for a variogram"
        enough = int(np.argmax(np.cumsum(self.pairs) >= _LEAST_PAIRS))
        count = 1 + max((len(self.pairs) - 1) // 3, enough)
        near, first = self._ratio(slice(count)), self._ratio(slice(1))
        words = f"the model's variogram {_fit(near)} within {self._reach(count - 1)}"
        words += f" (the readings' is {near:.2f} times it)"
        if self.pairs[count:].sum() >= _LEAST_PAIRS:
            far = self._ratio(slice(count, None))
            words += f" and {_fit(far)} beyond ({far:.2f})"
        if self.pairs[0] >= _AMPLE_PAIRS and _fit(first) not in ("fits", _fit(near)):
            words += f", but {_fit(first)} within {self._reach(0)} ({first:.2f})"
        return words

    def _reach(self, index: int) -> str:
        """A bin's upper edge, in words."""
        edge = self.edges[np.searchsorted(self.edges[:-1], self.distance[index])]
        number = np.format_float_positional(float(edge), 3, fractional=False, trim="-")
        return f"{number} {self.unit}".strip()

    def _ratio(self, bins: slice) -> float:
        weights = np.minimum(self.pairs[bins], _AMPLE_PAIRS)
        return float(np.average(self.empirical[bins] / self.model[bins], weights=weights))


def _fit(ratio: float) -> str:
    """What to say of a model, if the readings' semivariance is this multiple of its own."""
    if 1 / _TOLERATED <= ratio <= _TOLERATED:
        return "fits"
    return "is too low" if ratio > 1 else "is too high"


class _Block(NamedTuple):
    rows: Standardised
    distance: Float[np.ndarray, " pairs"]  # in the order of `pdist`


def variograms(design: Design, tracker: Tracker, readings: Readings) -> list[Variogram]:
    """One for each value column, from those of the readings that the tracker's models are for.

    The readings are in order. If they are many, a seeded sample of them is used.
    """
    readings, scaling = readings[np.searchsorted(readings.time, tracker.since) :], tracker.scaling
    on_globe, times = design.seam is not None, np.unique(readings.time, return_index=True)[1]
    same_time = len(readings) >= 2 * len(times)
    starts = times if same_time else np.arange(0, len(readings), _RUN)
    places = to_cartesian(readings.place) if on_globe else readings.place
    chosen = list(_sampled(places, starts))
    picked = np.concatenate([np.zeros(0, int), *chosen])
    rows, places = scaling.apply(design, readings[picked]), places[picked]
    kept = rows.screened(design.axes) if len(rows) else rows
    outlying = np.isnan(kept.y) & ~np.isnan(rows.y)

    ends = np.cumsum([len(own) for own in chosen], dtype=int)
    parts = map(slice, np.append(0, ends), ends)
    blocks = [_Block(kept[own], _along(pdist(places[own]), on_globe)) for own in parts]
    edges, found = _edges(places, blocks, on_globe), []
    for own in scaling.channels:
        # A direction's is the sum of those of its cosine and its sine.
        sums = np.zeros((4, _BINS))
        for channel in range(own.start, own.stop):
            window = tracker.states[channel % len(tracker.states)].window
            each = _sums(window, channel, blocks, edges)
            sums[:2] = each[:2]
            sums[2:] += each[2:] * scaling.spread[channel] ** 2
        pairs, *totals = sums[:, sums[0] > 0]
        distance, empirical, model = totals / pairs
        about = edges, "km" * on_globe, same_time, int(outlying[:, own].any(axis=1).sum())
        found.append(Variogram(distance, pairs.astype(int), empirical, model, *about))
    return found


def _sampled(
    places: Float[np.ndarray, "rows axes"], starts: Int[np.ndarray, " groups"]
) -> Iterator[Int[np.ndarray, " block"]]:
    """The rows of each block, from as many of the groups at `starts` as can be afforded."""
    random, sizes = np.random.default_rng(0), np.diff(starts, append=len(places))
    groups = random.permutation(np.flatnonzero(sizes > 1))[:_MOST_BLOCKS]
    taken = np.minimum(sizes[groups], _BLOCK)
    cost = np.cumsum(np.maximum(taken / _MOST_ROWS, taken**2 / 2 / _MOST_PAIRS))
    groups = np.sort(groups[cost <= 1])
    for start, size in zip(starts[groups], sizes[groups], strict=True):
        own = np.arange(size)
        room = _BLOCK * int(1 / cost[len(groups) - 1])
        if size > _BLOCK:
            own = _clustered(places[start : start + size], room, random)
        yield from np.array_split(start + own, -(-len(own) // _BLOCK))


def _clustered(
    places: Float[np.ndarray, "rows axes"], most: int, random: np.random.Generator
) -> Int[np.ndarray, " sample"]:
    """Distinct rows, in clusters. An even sample of a crowd would have no close pairs."""
    if len(places) <= most:
        return random.permutation(len(places))
    centres = random.choice(len(places), most // len(_RANKS), replace=False)
    tree = KDTree(places, balanced_tree=False, compact_nodes=False)
    rows = np.ravel(tree.query(places[centres], _RANKS)[1])  # pyright: ignore[reportArgumentType]
    return rows[np.sort(np.unique(rows, return_index=True)[1])]


def _along(chord: Any, on_globe: bool) -> Any:
    """The distance along the surface."""
    diameter = 2 * EARTH_RADIUS_KM
    return diameter * np.arcsin(np.minimum(chord / diameter, 1)) if on_globe else chord


def _edges(places: np.ndarray, blocks: list[_Block], on_globe: bool) -> Float[np.ndarray, " edges"]:
    """Bins of one width, unless the first would then hide all that happens between neighbours."""
    if len(places := np.unique(places, axis=0)) < 2:
        return np.linspace(0, 1, _BINS + 1)
    cutoff = _CUTOFF * _along(np.linalg.norm(np.ptp(places, axis=0)), on_globe)
    spacing = np.median(KDTree(places).query(places, [2])[0])  # pyright: ignore[reportArgumentType]
    # A few places may have no pair within the usual cutoff.
    cutoff = float(max(cutoff, 3 * spacing))
    shortest = np.median([np.min(own[own > 0], initial=cutoff) for _, own in blocks])
    if cutoff < _DENSE * (first := max(1.5 * spacing, shortest)):
        return np.linspace(0, cutoff, _BINS + 1)
    return np.append(0, np.geomspace(first, cutoff, _BINS))


def _sums(
    window: AbstractState, channel: int, blocks: list[_Block], edges: np.ndarray
) -> Float[np.ndarray, "4 bins"]:
    """In each bin: the pairs, and the sums of their distances and of both semivariances."""
    model, inner, sums = window.model, innermost(window).model, np.zeros((4, _BINS))
    usual = np.ravel(model.noise_variance)[channel % model.noise_variance.size]
    size = power_of_two(max((len(rows) for rows, _ in blocks), default=1))
    for rows, distance in blocks:
        x, y, time, noise = rows.for_model(channel, usual)
        known = ~np.isnan(y)
        if (
            known.sum() < 2
            or not (terms := _trend_of(model, x, time, known)).shape[1] < known.sum()
        ):
            continue
        points = np.column_stack([x, np.full(len(x), channel)]) if inner._outputs else x
        padded = np.arange(size) % len(x)
        prior = np.array(_covariance(inner, points[padded], time[padded]))[: len(x), : len(x)]
        prior[np.diag_indices(len(x))] += usual if noise is None else noise
        prior -= terms @ (terms.T @ prior)
        prior -= (prior @ terms) @ terms.T
        y = np.nan_to_num(y)
        y -= terms @ (terms.T @ y)

        a, b = np.triu_indices(len(x), 1)
        counts = known[a] & known[b] & (distance > 0) & (distance <= edges[-1])
        a, b, distance = a[counts], b[counts], distance[counts]
        expected = (prior[a, a] + prior[b, b]) / 2 - prior[a, b]
        bins = np.searchsorted(edges, distance) - 1
        weights = None, distance, (y[a] - y[b]) ** 2 / 2, expected
        sums += [np.bincount(bins, own, _BINS) for own in weights]
    return sums


def _trend_of(
    model: Model, x: np.ndarray, time: np.ndarray, known: np.ndarray
) -> Float[np.ndarray, "rows terms"]:
    """An orthonormal basis of the trend at the `known` rows, which is zero at the others."""
    terms = trend.basis(model, x, time, x[np.argmax(known)]).T * known[:, None]
    if not terms.size:
        return terms
    return scipy.linalg.orth(terms / np.maximum(np.abs(terms).max(axis=0), np.finfo(float).tiny))


@jitted()
def _covariance(model: Model, x: Float[Array, "n dim"], time: Float[Array, " n"]) -> Array:
    return covariance(model, x, x, time[:, None] - time)
