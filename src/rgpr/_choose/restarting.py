"""Noticing that the readings have stopped being like those that the models were fitted on."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from rgpr._choose.design import Design, Setup
from rgpr._choose.readings import Readings
from rgpr._choose.scales import Scale
from rgpr._choose.scaling import Scaling, Standardised, choose_scaling
from rgpr._choose.screening import gross_outliers, is_intermittent, neighbours_of, well_below_zero
from rgpr._choose.settings import Settings
from rgpr._choose.variability import LOOKBACK, Variability, flat_start, within_lookback

_BLOCK = 2**17  # rows that are tested at once
_QUANTUM = 2.0**-30
# These were chosen by judgement, not fitted.
# Rain outdates a model if its total is three times what that was fitted on, at twice the rate.
_WETTER_TOTAL, _WETTER_RATE = 3.0, 2.0
# A transform is outdated by this many more readings out of its range than strays would explain.
# Those are one in twenty, or more among zeros, where a trace may have a negative code.
_LEAST_OUTSIDE, _STRAY_SHARE, _STRAY_SHARE_OF_ZEROS = 4.0, 0.05, 0.2
# A fit on under half an opening is made again whenever its readings have grown by this factor.
_GROWTH = 3.0
_LEAST_FLAT = 0.2  # of a fit's readings, for a flat start to be left out of it

# Why a column may need a restart. The first four are found by CUSUMs.
REASONS = ("rougher", "rougher", "calmer", "outside", "wetter", "grown")
_OUTSIDE, _CUSUMS = 3, 4


@dataclasses.dataclass(frozen=True)
class Restart:
    """A fresh start at some `time`, for one of the `REASONS` that a `column` gave.

    The new models were fitted on so many `readings`, and are right for those from `since` on.
    """

    time: float
    reason: str
    column: int
    readings: int
    since: float


@dataclasses.dataclass(frozen=True)
class RestartHistory:
    """What it takes to start again, should the opening prove unlike the rest.

    Attributes:
        readings: The latest.
        fitted, seen: The `Readings.totals` at the last fit, and by now.
        variability: Each column's at that fit. Earlier releases did not keep it.
        sums, runs: Each CUSUM, and how many rows ago it was last zero.
    """

    readings: Readings
    fitted: Float[np.ndarray, " 1+outputs"]
    seen: Float[np.ndarray, " 1+outputs"]
    variability: tuple[Variability, ...] = ()
    sums: Float[np.ndarray, "outputs cusums"] | None = None
    runs: Int[np.ndarray, "outputs cusums"] | None = None

    def after(self, settings: Settings, scaling: Scaling, new: Readings) -> "RestartHistory":
        history = self
        for first in range(0, len(new), _BLOCK):
            history, _ = history._through(settings, scaling, new[first : first + _BLOCK])
        return history

    def _through(
        self, settings: Settings, scaling: Scaling, new: Readings
    ) -> tuple["RestartHistory", Float[np.ndarray, "1+rows outputs cusums"]]:
        """The history with some more readings, and the CUSUMs before and after each of them."""
        readings, outputs = self.readings + new, len(scaling.scales)
        scores = np.zeros((1 + len(new), outputs, _CUSUMS))
        scores[0] = 0 if self.sums is None else self.sums
        for i, scale in enumerate(scaling.scales):
            rows, column = _column(readings, i)
            own = np.zeros((len(rows), _CUSUMS))
            if self.variability:
                own[:, :_OUTSIDE] = self.variability[i].evidence(
                    column, scale, scaling.intermittent[i], rows
                )
            is_auto, level = settings.get("transform", "auto") == "auto", self.fitted[1 + i]
            own[:, _OUTSIDE] = _outside(column, scale, is_auto, level / self.fitted[0], rows)
            is_new = rows >= len(self.readings)
            scores[1 + rows[is_new] - len(self.readings), i] = own[is_new]
        # Sums of these multiples are exact, and so the same wherever a run is resumed.
        totals = np.cumsum(np.round(scores / _QUANTUM) * _QUANTUM, axis=0)
        sums = totals - np.minimum(np.minimum.accumulate(totals, axis=0), 0)
        is_zero, earlier = sums[::-1] <= 0, 0 if self.runs is None else self.runs
        runs = np.where(is_zero.any(axis=0), np.argmax(is_zero, axis=0), earlier + len(new))
        latest, seen = readings[-LOOKBACK:], self.seen + new.totals()
        return RestartHistory(latest, self.fitted, seen, self.variability, sums[-1], runs), sums


def history_from(design: Design, scaling: Scaling, fitted: Readings) -> RestartHistory:
    """An empty history, for models that were fitted on these readings."""
    live = fitted[fitted.time >= live_from(fitted)]
    openings = design.opening / len(live)
    columns = (_column(live, i)[1] for i in range(len(scaling.scales)))
    variability = tuple(
        Variability.of(_screened(design, column, scale), scale, len(column) * openings)
        for column, scale in zip(columns, scaling.scales, strict=True)
    )
    totals = fitted.totals()
    return RestartHistory(fitted[:0], totals, np.zeros_like(totals), variability)


def live_from(readings: Readings) -> float:
    """The time from which readings are worth fitting on: after any long stretch without change."""
    rest = readings[flat_start(readings) :]
    is_long = len(rest) <= (1 - _LEAST_FLAT) * len(readings)
    is_enough = rest.time[0] < rest.time[-1] and not np.isnan(rest.values).all(axis=0).any()
    # A dry spell is true of rain, and a fit should know of it.
    is_rain = any(is_intermittent(column) for column in rest.values.T)
    return float(rest.time[0]) if is_long and is_enough and not is_rain else -math.inf


def outdated(
    settings: Settings,
    design: Design,
    scaling: Scaling,
    history: RestartHistory,
    readings: Readings,
    ends: Int[np.ndarray, " maps"],
) -> Bool[np.ndarray, "maps outputs reasons"]:
    """At each of the coming maps, which of the `REASONS` will each column give for a restart?"""
    outputs, fitted = len(scaling.scales), history.fitted
    found = np.zeros((len(ends), outputs, len(REASONS)), bool)
    for first in range(0, ends.max(initial=0), _BLOCK):
        block, before = readings[first : min(first + _BLOCK, ends[-1])], history
        history, sums = before._through(settings, scaling, block)
        maps = np.flatnonzero((ends > first) & (ends <= first + _BLOCK))
        own = ends[maps] - first
        count = before.seen[0] + own[:, None]
        total = before.seen[1:] + np.nancumsum(block.values, axis=0)[own - 1]
        wetter = (total > _WETTER_TOTAL * fitted[1:]) & scaling.intermittent
        wetter &= total / count > _WETTER_RATE * fitted[1:] / fitted[0]
        grown = (count >= _GROWTH * fitted[0]) & (2 * fitted[0] < min(design.opening, LOOKBACK))
        found[maps] = np.dstack([sums[own] >= 1, wetter, np.broadcast_to(grown, wetter.shape)])
        # A fit needs some reading of every column.
        known = np.cumsum(~np.isnan((before.readings + block).values), axis=0)
        known, last = np.pad(known, ((1, 0), (0, 0))), len(before.readings) + own
        found[maps[(known[last] == known[np.maximum(last - LOOKBACK, 0)]).any(axis=1)]] = False
    found[np.diff(ends, prepend=0) == 0] = False
    return found


class Fresh(NamedTuple):
    """What to start again from.

    Attributes:
        readings: Those to take in, which end with the new ones.
        screened: Those to fit on.
        history: To go on with, from just before the new readings.
    """

    restart: Restart
    readings: Readings
    scaling: Scaling
    screened: Standardised
    history: RestartHistory


def afresh(
    setup: Setup, design: Design, scaling: Scaling, old: RestartHistory, new: Readings
) -> Fresh:
    """Choose what to fit on and how to scale it, once a map's `new` readings prove outdating."""
    (found,) = outdated(setup.settings, design, scaling, old, new, np.array([len(new)]))
    reason, column = np.argwhere(found.T)[0].tolist()
    now = old.after(setup.settings, scaling, new)
    assert now.runs is not None
    readings, fitted, since = now.readings, now.seen, -math.inf
    if (changed := found[:, :_OUTSIDE]).any():
        # What came before a change of variability would mislead a fit. Other columns keep theirs.
        runs = np.max(now.runs[:, :_OUTSIDE] * changed, axis=1)
        onsets = [_onset(readings, i, run) if run else -math.inf for i, run in enumerate(runs)]
        values = np.where(readings.time[:, None] < onsets, np.nan, readings.values)
        readings = dataclasses.replace(readings, values=values)
        readings, since = readings[int(np.isnan(values).all(axis=1).argmin()) :], max(onsets)
        fitted = readings[readings.time >= since].totals()
    in_run = np.arange(len(readings), 0, -1)[:, None] <= now.runs[:, _OUTSIDE]
    signed = found[:, _OUTSIDE] & (np.sum(in_run & (readings.values < 0), axis=0) > 1)
    chosen, screened = choose_scaling(setup, design, readings, signed)
    if [own.name for own in chosen.scales] != [own.name for own in scaling.scales]:
        since = max(since, float(readings.time[0]))
    earlier = readings[: max(len(readings) - len(new), 0)]
    fitted_on = readings
    has_past = len(earlier) > len(new) and not np.isnan(earlier.values).all(axis=0).any()
    if REASONS[reason] == "outside" and has_past:
        # The new readings may have shifted. A model that was fitted on them could miss that.
        fitted_on, screened = earlier, screened[screened.time < new.time[0] - chosen.origin]
    variability = history_from(design, chosen, fitted_on).variability
    seen = earlier[earlier.time >= since].totals() if changed.any() else old.seen
    restart = Restart(float(new.time[-1]), REASONS[reason], column, len(fitted_on), since)
    chosen = dataclasses.replace(chosen, transformed=scaling.transformed)
    history = RestartHistory(earlier if changed.any() else old.readings, fitted, seen, variability)
    return Fresh(restart, readings, chosen, screened, history)


def _onset(readings: Readings, column: int, run: int) -> float:
    """The time whose first row is nearest to where a column's CUSUM left zero, `run` rows ago."""
    rows = _column(readings, column)[0]
    times, starts = np.unique(readings.time[rows], return_index=True)
    return float(times[np.argmin(np.abs(rows[starts] - (len(readings) - run)))])


def _column(readings: Readings, i: int) -> tuple[Int[np.ndarray, " known"], Readings]:
    """The rows that have a reading in one column, and those readings."""
    rows = np.flatnonzero(~np.isnan(readings.values[:, i]))
    return rows, Readings(readings.time[rows], readings.place[rows], readings.values[rows, i, None])


def _screened(design: Design, column: Readings, scale: Scale) -> Readings:
    if not len(column):
        return column
    neighbours = neighbours_of(column.time, design.unwrap(column.place))
    unfit = gross_outliers(scale.forward(column.values[:, 0])[:, 0], neighbours)
    return dataclasses.replace(column, values=np.where(unfit[:, None], np.nan, column.values))


def _outside(
    column: Readings, scale: Scale, is_auto: bool, level: float, rows: Int[np.ndarray, " rows"]
) -> Float[np.ndarray, " rows"]:
    """What each reading adds to a CUSUM, with a limit of 1, of those that a transform clamps."""
    values = column.values[:, 0]
    outside = scale.clamps(values) & is_auto
    if scale.name == "sqrt":
        outside &= well_below_zero(values, np.array(level))
    elif scale.name == "log" and not is_auto:
        # The logarithm stays, but its floor has to stay below the positive readings.
        lags = within_lookback(_lags_to_last(values > 0), rows)
        outside = (values <= 0) & (lags > 0) & (values[np.arange(len(rows)) - lags] < scale.floor)
    allowance = np.where(values == 0, _STRAY_SHARE_OF_ZEROS, _STRAY_SHARE)
    # One broken sensor counts once, as it is for the monitor to set aside.
    sites, lags = column.sites(), within_lookback(_lags_to_last(outside), rows)
    is_repeat = (lags > 0) & (sites == sites[np.arange(len(rows)) - lags])
    return np.where(outside & ~is_repeat, 1, -allowance) / _LEAST_OUTSIDE


def _lags_to_last(marked: Bool[np.ndarray, " rows"]) -> Int[np.ndarray, " rows"]:
    """How many rows back the last earlier one that is marked lies, or 0."""
    index = np.arange(len(marked))
    last = np.append(-1, np.maximum.accumulate(np.where(marked, index, -1)))[:-1]
    return np.where(last < 0, 0, index - last)
