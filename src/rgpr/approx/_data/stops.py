"""Rows in which a machine stood still or was held back, which say nothing of its curve."""

import equinox as eqx
import numpy as np
import scipy.ndimage
from jaxtyping import Float

from rgpr.approx._data.rough_curve import Column, Mask, below_rough_curve, shows_a_curve

# The thresholds in this module, named or not, are round values chosen by judgement and not fitted.
# Looser ones find more stops, but also discard the low tail of ordinary scatter.
# As shares of the output's range: how little a held output varies, and a shortfall that is too deep
# to be scatter.
_STEADY, _DEEP = 0.01, 0.3
_SHORTEST_RUN = 4  # consecutive rows of nearly equal output
_LONG_STOP = 100  # rows
_DRAWN = 5  # how many widths below zero the output may lie at a standstill


class Stops(eqx.Module):
    """The outputs at which a machine has been held, to within `width`."""

    levels: Float[np.ndarray, " levels"]
    width: float

    def holds(self, y: Column) -> Mask:
        return np.any(np.abs(y[:, None] - self.levels) <= self.width, axis=1) | self._idle(y)

    def _idle(self, y: Column) -> Mask:
        """Mark the outputs of a machine at a standstill, which may draw a little power."""
        return (self.levels == 0).any() & (y >= -_DRAWN * self.width) & (y <= self.width)

    def marks(self, y: Column, expected: Column, sd: Column) -> Mask:
        """Mark the new rows that lie at a known level, and well below the expected output.

        Any other shortfall is left for the change detector to judge.
        """
        return self.holds(y) & (expected - y > np.maximum(2 * sd, 2 * self.width))

    def in_doubt(self, y: Column, expected: Column) -> Mask:
        """Mark the new rows that cannot tell a loss from a standstill.

        Where next to no output is expected all rows are marked, or the rest would show a gain.
        """
        return self._idle(y) | self._idle(expected / 2)


def is_an_amount(y: Column) -> bool:
    """Is it an output such as power, which at worst dips a little below zero?"""
    low, high = np.quantile(y, [0.01, 0.99])
    return bool(high > 0 and low > -0.1 * high)


def find_stops(x: Float[np.ndarray, "rows dim"], y: Column) -> tuple[Mask, Stops]:
    """Mark the stopped or curtailed rows of a record in time order, and find their levels.

    Such a row lies below a rough curve, and either shares its output with many others, or is part
    of a flat run, or falls too far short to be scatter.
    """
    step = _STEADY * float(np.ptp(np.quantile(y, [0.005, 0.995])))
    standstill = [0.0] * is_an_amount(y)
    if not step or not shows_a_curve(x, y):
        return np.zeros(len(y), bool), Stops(np.array(standstill), 2 * step)
    # A long standstill could pass for the effect of a slow input, so it has no say in the curve.
    idle = Stops(np.array(standstill), 2 * step).holds(y)
    run = np.cumsum(np.append(True, idle[1:] != idle[:-1]))
    long = idle & (np.bincount(run)[run] >= max(_LONG_STOP, len(y) / 50))
    long &= shows_a_curve(x[~long], y[~long])
    stopped, levels = long, np.empty(0)
    # The second pass refits the curve without the stops that the first one found.
    for _ in range(2):
        deficit, sd = below_rough_curve(x, y, ~stopped)
        short = deficit > np.maximum(2 * sd, 6 * step)
        levels = _crowded_levels(y[short], step)
        held = Stops(levels, 2 * step).holds(y) & (deficit > np.maximum(sd, 3 * step))
        deep = deficit > np.maximum(5 * sd, _DEEP / _STEADY * step)
        stopped = held | deep | _in_flat_runs(y, short, step / 2)
        stopped |= long & (np.bincount(run, short) > np.bincount(run) / 4)[run]
    return stopped, Stops(np.append(standstill, levels), 2 * step)


def _crowded_levels(values: Column, step: float) -> Float[np.ndarray, " levels"]:
    """The values that recur far more often than those around them."""
    if not len(values):
        return values
    # Outliers are clipped into the end bins, so that the bins stay few.
    bins = np.clip(np.round((values - np.median(values)) / step), -200, 200).astype(int) + 220
    counts = np.convolve(np.bincount(bins, minlength=441), np.ones(3), "same")
    beside = np.maximum(np.roll(counts, 4), np.roll(counts, -4))
    crowded = counts > 3 * beside + 12
    peaks = np.flatnonzero(crowded & (counts == scipy.ndimage.maximum_filter(counts, 3)))
    return np.unique([np.median(values[np.abs(bins - peak) <= 1]) for peak in peaks])


def _in_flat_runs(y: Column, short: Mask, tolerance: float) -> Mask:
    """Mark the runs of nearly equal outputs in which most rows are `short` of the curve."""
    run = np.cumsum(np.append(True, np.abs(np.diff(y)) > tolerance))
    length = np.bincount(run)
    return ((length >= _SHORTEST_RUN) & (np.bincount(run, short) > length / 2))[run]
