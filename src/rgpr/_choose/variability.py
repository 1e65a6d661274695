"""How much a column varies from one reading to the next, and the evidence that this has changed.

A shift of level alters only the differences that span it. It is so left to the monitor.
"""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from rgpr._choose.readings import Readings
from rgpr._choose.scales import Scale

LOOKBACK = 20_000  # No reading is compared with one that is more rows back than this.
# These were chosen by judgement, and so that seasons, calms and smog stay below the limit.
_CANDIDATES = 16  # Scattered readings are compared with the nearest of this many before them.
_LEAST_REPEATED = 1 / 3  # of the readings, for each to be compared with its own place's last
_LEAST_ROUND, _LEAST_SCATTERED_ROUND = 10, 32
_SPELLS_IN_OPENING = 20
# A difference counts if it is this many times the usual one, or this many times smaller. The
# geometric mean of Gaussian differences is about half their root mean square.
_FAR_LARGER, _LARGER, _SMALLER = 6.0, 2.0, 8.0
# Readings whose correlation with the last is below this show only noise. A model that was fitted on
# them knows nothing of the field, so a smaller rise outdates it.
_ONLY_NOISE, _LARGER_THAN_NOISE = 0.2, 1.1
_LEAST_FLAT_TIMES = 3
# Bounds on a reading's log ratio, and what the ratios have to add up to over rounds or spells.
_MOST, _IF_UNCHANGED, _LIMIT = 1.5, -0.5, 4.0
_LIMIT_IF_FLAT = 0.5


@dataclasses.dataclass(frozen=True)
class Variability:
    """How one column varied in the readings that a model was fitted on.

    Attributes:
        by_site: Is a reading compared with its own place's last, and not with a neighbour?
        usual: The root mean square of those differences, on the column's scale.
        round: How many readings it takes to cover the region once.
        spell: How many make a stretch that is too short to outdate the fit, however rough.
        only_noise: Were the readings all but independent of those that they are compared with?
    """

    by_site: bool
    usual: float
    round: float
    spell: float
    only_noise: bool

    @classmethod
    def of(cls, column: Readings, scale: Scale, opening: float) -> "Variability":
        """From one column, whose gross outliers are gaps. An `opening` has so many readings."""
        lags = _lags_at_site(column)
        if by_site := bool(np.sum(lags > 0) > _LEAST_REPEATED * len(column)):
            size = max(float(np.median(lags[lags > 0])), _LEAST_ROUND)
        else:
            crowd = np.unique(column.time, return_counts=True)[1].max(initial=0)
            lags, size = _lags_to_nearest(column), float(max(crowd, _LEAST_SCATTERED_ROUND))
        usual = _mean_square(_differences(column, scale, lags)) ** 0.5
        group = np.unique(column.sites(), return_inverse=True)[1] * by_site
        y = scale.forward(column.values[:, 0])
        only_noise = usual**2 > 2 * (1 - _ONLY_NOISE) * _variance_within(y, group)
        return cls(by_site, usual, size, max(size, opening / _SPELLS_IN_OPENING), only_noise)

    def evidence(
        self, column: Readings, scale: Scale, intermittent: bool, rows: Int[np.ndarray, " rows"]
    ) -> Float[np.ndarray, "rows 3"]:
        """What each reading adds to a CUSUM whose limit is 1.

        The three are for far more variation over a few rounds, and for more or less over spells.
        `rows` number the readings among those of all the columns.
        """
        lags = (_lags_at_site if self.by_site else _lags_to_nearest)(column)
        lags = within_lookback(lags, rows)
        differences = _differences(column, scale, lags)
        with np.errstate(divide="ignore", invalid="ignore"):
            ratio = np.log(differences) - np.log(self.usual)
        larger = _LARGER_THAN_NOISE if self.only_noise and not intermittent else _LARGER
        logs = [ratio - np.log(_FAR_LARGER), ratio - np.log(larger), -ratio - np.log(_SMALLER)]
        scores = np.clip(np.column_stack(logs), -_MOST, _MOST)
        # A dry spell or a stuck feed is no sign of a calmer field.
        scores[differences == 0] = _IF_UNCHANGED, _IF_UNCHANGED, 0
        # By its own lag, a round counts once even if the network has grown.
        counts = np.maximum(lags[:, None] * self.by_site, [self.round, self.spell, self.spell])
        limit = _LIMIT if self.usual or intermittent else _LIMIT_IF_FLAT
        return np.nan_to_num(scores) / (counts * limit)


def within_lookback(
    lags: Int[np.ndarray, " rows"], rows: Int[np.ndarray, " rows"]
) -> Int[np.ndarray, " rows"]:
    """The lags, with 0 for those that reach further than a resumed run could."""
    return lags * (rows - rows[np.arange(len(rows)) - lags] <= LOOKBACK)


def flat_start(readings: Readings) -> int:
    """How many rows come before any place's value changes, if they span a few times."""
    lags = _lags_at_site(readings)
    earlier = np.where(lags > 0, np.arange(len(readings)) - lags, 0)
    # If places come back, they may differ from each other and still be stuck.
    repeats = np.sum(lags > 0) > _LEAST_REPEATED * len(readings)
    changed = (np.abs(readings.values - readings.values[earlier]) > 0).any(axis=1)
    first = np.argmax(changed & ((lags > 0) | (not repeats)))
    before = readings.time[readings.time < readings.time[first]]
    return len(before) * (len(np.unique(before)) >= _LEAST_FLAT_TIMES)


def _mean_square(values: Float[np.ndarray, " rows"]) -> float:
    return float(np.nansum(values**2) / max(np.sum(~np.isnan(values)), 1))


def _variance_within(
    y: Float[np.ndarray, "rows channels"], group: Int[np.ndarray, " rows"]
) -> float:
    """The pooled variance about each group's mean, summed over the channels."""
    known = ~np.isnan(y[:, 0])
    y, group = y[known], group[known]
    counts = np.bincount(group)
    left = (own - np.bincount(group, own)[group] / counts[group] for own in y.T)
    return float(sum(own @ own for own in left) / max(len(y) - np.count_nonzero(counts), 1))


def _differences(
    column: Readings, scale: Scale, lags: Int[np.ndarray, " rows"]
) -> Float[np.ndarray, " rows"]:
    y = scale.forward(column.values[:, 0])
    return np.where(lags > 0, np.linalg.norm(y - y[np.arange(len(y)) - lags], axis=1), np.nan)


def _lags_at_site(readings: Readings) -> Int[np.ndarray, " rows"]:
    """How many rows back each reading's place last reported, or 0."""
    sites, lags = readings.sites(), np.zeros(len(readings), int)
    order = np.argsort(sites, kind="stable")
    lags[order[1:]] = np.diff(order) * (np.diff(sites[order]) == 0)
    return lags


def _lags_to_nearest(readings: Readings) -> Int[np.ndarray, " rows"]:
    """How many rows back the nearest other place is among the latest few, or 0."""
    place = np.ascontiguousarray(readings.place.T)
    lags, least = np.zeros(len(readings), int), np.full(len(readings), np.inf)
    for lag in range(1, _CANDIDATES + 1):
        away = np.sum((place[:, lag:] - place[:, :-lag]) ** 2, axis=0)
        nearer = lag + np.flatnonzero((away > 0) & (away < least[lag:]))
        lags[nearer], least[nearer] = lag, away[nearer - lag]
    return lags
