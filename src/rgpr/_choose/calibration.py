"""Whether central intervals of several levels hold as many readings as they say."""

import dataclasses

import numpy as np
from jaxtyping import Float
from scipy.special import ndtr, ndtri

from rgpr._choose.scaling import Scaling

LEVELS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
JUDGED = np.isin(LEVELS, [0.5, 0.8, 0.95, 0.99])
_REACHES = ndtri((1 + LEVELS) / 2)
_ENOUGH = 50_000  # readings, for a standard error of 0.002
# Both were chosen by judgement, not fitted. The slack, in standard deviations of one reading's
# hit or miss, is 5 points at a level of 50% and 2 at 95%. Sampling error comes on top of it.
_LEAST_READINGS, _SLACK = 20, 0.1


@dataclasses.dataclass(frozen=True)
class Calibration:
    """The share of one value's `count` readings that the intervals of each of the `LEVELS` held.

    `stated` is the chance that the model gave of that. It is the level, except that an
    interval that reaches a bound, such as zero for rain, holds the whole chance of that bound.
    """

    stated: Float[np.ndarray, " levels"]
    observed: Float[np.ndarray, " levels"]
    count: int

    def tolerance(self, stated: Float[np.ndarray, " n"]) -> Float[np.ndarray, " n"]:
        """How far from each stated share the observed one may be, and still count as right."""
        sd = np.sqrt(np.maximum(stated * (1 - stated), 0))
        return sd * (_SLACK + 2 / np.sqrt(max(self.count, 1)))

    def verdict(self) -> str:
        if self.count < _LEAST_READINGS:
            return "there are too few estimates to judge the intervals"
        excess = self.observed - self.stated
        faults = [
            f"too {fault} at {', '.join(f'{level:.0%}' for level in LEVELS[own])}"
            for fault, sign in (("wide", 1), ("narrow", -1))
            if (own := JUDGED & (sign * excess > self.tolerance(self.stated))).any()
        ]
        return f"the intervals are {' and '.join(faults) or 'calibrated'}"

    def figures(self) -> str:
        """The shares at the levels that are judged, in words."""

        def listed(shares: np.ndarray, digits: int) -> str:
            *first, last = (f"{share:.{digits}%}" for share in shares[JUDGED])
            return f"{', '.join(first)} and {last}"

        words = f"those of {listed(LEVELS, 0)} hold {listed(self.observed, 1)}"
        if np.any(self.stated - LEVELS > 0.005):
            words += f" (with readings at a bound they should hold {listed(self.stated, 1)})"
        return words


class Coverage:
    """Counts the readings that lie within their intervals, as the estimates come.

    If it is told how many `readings` to expect, it takes only an even sample of a large number.
    """

    def __init__(self, outputs: int, readings: int = 0):
        self._stride, self._seen = 1 + readings // _ENOUGH, 0
        self._counts, self._sums = np.zeros(outputs, int), np.zeros((2, len(LEVELS), outputs))

    def add(
        self,
        scaling: Scaling,
        values: Float[np.ndarray, "rows outputs"],
        mean: Float[np.ndarray, "rows channels"],
        variance: Float[np.ndarray, "rows channels"],
    ) -> None:
        """Count some readings. Their estimates are standardised, and include the noise."""
        own = slice(-self._seen % self._stride, None, self._stride)
        self._seen += len(values)
        values, mean, variance = values[own], mean[own], variance[own]
        for first in range(0, len(values), _ENOUGH // len(LEVELS)):
            own = slice(first, first + _ENOUGH // len(LEVELS))
            self._add(scaling, values[own], mean[own], variance[own])

    def _add(
        self, scaling: Scaling, values: np.ndarray, mean: np.ndarray, variance: np.ndarray
    ) -> None:
        found = scaling.back(mean, variance, np.zeros_like(variance))
        for i, scale in enumerate(scaling.scales):
            judged = np.isfinite(found.mean[:, i] + values[:, i])
            centre, spread, read = (a[judged, i] for a in (found.centre, found.spread, values))
            reach = _REACHES[:, None]
            if scale.name == "direction":
                held = np.abs(scale.difference(read, centre)) <= reach * spread
            else:
                lower, upper = (scale.inverse(centre + z * spread) for z in (-reach, reach))
                held = (lower <= read) & (read <= upper)
            low, high = ((scale.image(end) - centre) / spread for end in scale.range)
            below = np.where(low >= -reach, 0, ndtr(np.minimum(-reach, high)))
            stated = np.where(high <= reach, 1, ndtr(np.maximum(reach, low))) - below
            self._counts[i] += judged.sum()
            self._sums[..., i] += np.sum([stated, held], axis=2)

    def calibrations(self) -> list[Calibration]:
        """One for each value column."""
        stated, observed = self._sums / np.where(self._counts, self._counts, np.nan)
        return list(map(Calibration, stated.T, observed.T, self._counts.tolist()))
