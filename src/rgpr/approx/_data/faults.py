"""Rows that a sensor or a logger got wrong: spikes, frozen readings and a dead link's repeats.

Each test is set by the record's own habits, so that coarse or slow columns pass.
"""

import enum
from typing import NamedTuple

import numpy as np
import scipy.ndimage
from jaxtyping import Float, Int

from rgpr.approx._data.rough_curve import Column, Deficit, Mask, below_rough_curve, shows_a_curve
from rgpr.approx._data.stops import is_an_amount

Rows = Float[np.ndarray, "rows columns"]  # the inputs, and then the output
Faults = Int[np.ndarray, "rows 2"]  # each row's `Fault`, and the column that has it

# The thresholds in this module, named or not, are round values chosen by judgement and not fitted.
_FEWEST_ROWS = 30
_FEWEST_VALUES = 8  # A column with fewer is a setting, which may jump or stay as it likes.
_CHANCE = 1e-7  # Whole rows that are less likely than this to repeat come from a dead link.
# A frozen run has this many rows, and is this many times as long as 99% of its column's runs.
_SHORTEST_FROZEN, _TIMES_USUAL = 12, 6
_LONGEST_SPIKE = 12  # rows
# As shares of a column's range: how near an end is at it, how little a steady output varies, the
# gap that parts a spike from the other values, and its jump from its neighbours in time.
_NEAR, _STEADY, _GAP, _JUMP = 0.02, 0.1, 0.25, 0.3


class Fault(enum.IntEnum):
    NONE = 0
    DEAD_LINK = 1
    FROZEN = 2
    SPIKE = 3


class _Habits(NamedTuple):
    """How a column behaves. A run of equal values counts once, so that a stuck one counts little.

    Attributes:
        low, high: The ends of its usual range.
        floor, ceiling: What lies beyond these stands apart from the other values.
        repeats: The chance that a value between the ends is repeated in the next row.
        frozen: The length from which a run is too long to be chance.
        rests: The values at which it often stays, as the wind does at zero.
    """

    low: float
    high: float
    floor: float
    ceiling: float
    repeats: float
    frozen: float
    rests: Float[np.ndarray, " rests"]

    @classmethod
    def of(cls, column: Column) -> "_Habits":
        starts, lengths = _runs(column)
        values = column[starts]
        if len(np.unique(values)) < _FEWEST_VALUES:
            return cls(column.min(), column.max(), -np.inf, np.inf, 1, np.inf, values[:0])
        # Many spikes of all sizes would leave no gap, so the largest jumps are set aside first.
        smooth = values[np.abs(_jumps(values, 3)) <= 6 * np.quantile(np.abs(np.diff(values)), 0.9)]
        floor, ceiling = _limits(smooth, _GAP + 20 / len(smooth))
        low, high = np.quantile(smooth[(floor <= smooth) & (smooth <= ceiling)], [0.005, 0.995])
        if 0 < low < high / 2:  # Below its threshold, such a sensor reads zero.
            floor = min(floor, -_NEAR * high)
        habits = cls(low, high, floor, ceiling, 1, np.inf, values[:0])
        at_end = habits.at_an_end(values)
        if not len(between := lengths[~at_end]):
            return habits
        frozen = max(_SHORTEST_FROZEN, _TIMES_USUAL * np.quantile(between, 0.99, method="lower"))
        stays, stay = np.unique(values[long := at_end | (lengths >= frozen)], return_inverse=True)
        share = np.bincount(stay, lengths[long]) / len(column) * (np.bincount(stay) >= 3)
        rests = stays[share > np.where(habits.at_an_end(stays), 0, 0.25)]
        if np.any(share > 0.75):  # Such a column, like rain, is seldom anything else.
            return habits
        repeats = 1 - len(between) / (between.sum() + 1)
        return habits._replace(repeats=repeats, frozen=frozen, rests=rests)

    @property
    def span(self) -> float:
        return self.high - self.low

    def at_an_end(self, values: Column) -> Mask:
        return np.minimum(values - self.low, self.high - values) <= _NEAR * self.span

    def apart(self, values: Column) -> Mask:
        return (values < self.floor) | (values > self.ceiling)


def find_faults(x: Float[np.ndarray, "rows dim"], y: Column, past: Rows | None = None) -> Faults:
    """Find the faults of a record in time order, by the habits of `past` rows or else by its own.

    After `past` rows, an output that stays far from the others is a change and no fault.
    """
    rows, faults = np.column_stack([x, y]), np.zeros((len(y), 2), int)
    usual = rows if past is None else past
    if len(usual) < _FEWEST_ROWS or not len(rows):
        return faults
    dead = _dead(rows, [_Habits.of(column) for column in usual.T])
    if past is None and dead.any():  # The dead rows made repeats look commoner than they are.
        dead |= _dead(rows, [_Habits.of(column) for column in rows[~dead].T])
    faults[dead, 0] = Fault.DEAD_LINK
    faults[~dead] = _in_columns(rows[~dead], past)
    return faults


def _dead(rows: Rows, habits: list[_Habits]) -> Mask:
    """Mark the rows that repeat the one before, more often than chance allows."""
    starts, lengths = _runs(rows)
    # Any column may stay at an end of its range, as in a calm or at full load.
    chances = [
        np.where(own.at_an_end(values), 1, own.repeats)
        for own, values in zip(habits, rows[starts].T, strict=True)
    ]
    dead = np.repeat((lengths - 1) * np.log(chances).sum(axis=0) < np.log(_CHANCE), lengths)
    dead[starts] = False
    return dead


def _in_columns(rows: Rows, past: Rows | None) -> Faults:
    """Find the frozen runs and the spikes."""
    usual, y = rows if past is None else past, rows[:, -1]
    habits = [_Habits.of(column) for column in usual.T]
    *_, output = habits
    curve = _against_curve(rows, past, habits)
    above = -curve.deficit > np.maximum(3 * curve.sd, _STEADY * output.span)
    active = above & (y + curve.deficit < output.low + 2 * _STEADY * output.span)
    frozen = [_frozen_input(rows[:, i], h, y, output, active) for i, h in enumerate(habits[:-1])]
    # An output that stays put but hardly exceeds the curve is held back, or at full load.
    most = np.where(output.at_an_end(y), 0.5, 0.1)
    frozen.append(_long_runs(y, output) & (_share_of_run(y, above) > most))

    spikes = [
        own.apart(column) & (np.abs(_jumps(column, _LONGEST_SPIKE)) > _JUMP * own.span)
        for own, column in zip(habits, rows.T, strict=True)
    ]
    # Within the range, only an excess is a spike. A shortfall may be a stop or a loss.
    excess = np.minimum(-curve.deficit, _jumps(-curve.deficit, 3))
    sds = np.where(y > output.high + _GAP * output.span, 4, 8)
    spikes[-1] |= excess > np.maximum(sds * curve.sd, _JUMP * output.span)
    if past is None and np.isfinite(output.ceiling):
        floor, ceiling = _limits(y[_runs(y)[0]], 2)
        spikes[-1] |= (y < floor) | (y > ceiling)
    if is_an_amount(usual[~output.apart(usual[:, -1]), -1]):
        spikes[-1] &= np.abs(y) > _STEADY * output.high  # A brief standstill is no spike.

    # A faulty input also sets the output off the curve, so the inputs are blamed first.
    found = np.column_stack([*frozen[:-1], *spikes[:-1], frozen[-1], spikes[-1]])
    causes = [(kind, i) for kind in (Fault.FROZEN, Fault.SPIKE) for i in range(len(habits) - 1)]
    causes += [(kind, len(habits) - 1) for kind in (Fault.FROZEN, Fault.SPIKE)]
    return np.array(causes)[found.argmax(axis=1)] * found.any(axis=1, keepdims=True)


def _against_curve(rows: Rows, past: Rows | None, habits: list[_Habits]) -> Deficit:
    """Set the rows against a curve through the `past` ones, or through their own sound ones."""
    if past is None:
        both, pairs = rows, list(zip(rows.T, habits, strict=True))
        doubts = [own.apart(column) for column, own in pairs]
        doubts += [long for pair in pairs[:-1] if (long := _long_runs(*pair)).mean() < 0.5]
        trusted = ~np.any(doubts, axis=0)
    else:
        both = np.vstack([past, rows])
        trusted = np.arange(len(both)) < len(past)
    if not shows_a_curve(both[trusted, :-1], both[trusted, -1]):
        return Deficit(np.zeros(len(rows)), np.full(len(rows), np.inf))
    deficit, sd = below_rough_curve(both[:, :-1], both[:, -1], trusted)
    return Deficit(deficit[-len(rows) :], sd[-len(rows) :])


def _frozen_input(column: Column, own: _Habits, y: Column, output: _Habits, active: Mask) -> Mask:
    """Mark an input's long runs, but not those at a natural rest, such as a calm.

    A rest is belied by an output that is `active` when the curve expects little.
    """
    starts, lengths = _runs(column)
    swing = np.repeat(np.maximum.reduceat(y, starts) - np.minimum.reduceat(y, starts), lengths)
    rests = (own.at_an_end(column) | (column == 0)) & (swing < _STEADY * output.span)
    for value in own.rests:  # A model's rows have been rounded.
        rests |= np.abs(column - value) <= 1e-8 * own.span
    believed = rests & ~own.apart(column) & (_share_of_run(column, active) < 0.2)
    return _long_runs(column, own) & ~believed


def _limits(values: Column, gap: float) -> tuple[float, float]:
    """How far values reach from their bulk, in steps of at most `gap` times the range so far."""

    def highest(ordered: Column) -> float:
        first = len(ordered) // 20
        tail = ordered[-first - 1 :]
        reach = tail + gap * (tail - ordered[first])
        return float(reach[np.argmax(np.append(tail[1:], np.inf) > reach)])

    return -highest(np.sort(-values)), highest(np.sort(values))


def _jumps(column: Column, rows: int) -> Column:
    """Each value less the median of those within `rows` of it."""
    return column - scipy.ndimage.median_filter(column, 2 * rows + 1, mode="mirror")


def _runs(values: Column | Rows) -> tuple[Int[np.ndarray, " runs"], Int[np.ndarray, " runs"]]:
    """The start and the length of each run of equal values or rows."""
    table = values.reshape(len(values), -1)
    starts = np.flatnonzero(np.append(True, (table[1:] != table[:-1]).any(axis=1)))
    return starts, np.diff(starts, append=len(values))


def _long_runs(column: Column, own: _Habits) -> Mask:
    lengths = _runs(column)[1]
    return np.repeat(lengths >= own.frozen, lengths)


def _share_of_run(column: Column, marked: Mask) -> Column:
    """For each row, the share of its run that is `marked`."""
    starts, lengths = _runs(column)
    return np.repeat(np.add.reduceat(marked.astype(float), starts) / lengths, lengths)
