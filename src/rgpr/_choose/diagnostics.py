"""What there is to look at before trusting a map: the variogram, and the intervals' calibration."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rgpr._choose.calibration import Calibration, Coverage
from rgpr._choose.design import Design, Setup
from rgpr._choose.methods.base import Lines, channels_of
from rgpr._choose.readings import Readings
from rgpr._choose.scaling import Standardised
from rgpr._choose.tracking import Tracker
from rgpr._choose.variogram import Variogram, variograms
from rgpr._model.field import Field
from rgpr._run.chunks import Snapshots
from rgpr._run.leaving_out import withheld
from rgpr._run.queries import leave_one_out, predict
from rgpr._states.base import AbstractState

_MOST_LEFT_OUT = 2000  # of a survey, for a standard error of 0.005 at a level of 95%
_SCALES = {"sqrt": "the square root of {}", "log": "the logarithm of {}"}
_SCALES["direction"] = "the unit vector of {}"


class Diagnosis(NamedTuple):
    """That of one value column. `source` says which estimates the calibration is of."""

    name: str
    modelled: str  # what the variogram is of
    variogram: Variogram
    calibration: Calibration
    source: str

    def verdict(self) -> str:
        """Both verdicts, as one sentence."""
        return (
            f"For {self.name}, {self.variogram.verdict()}; judged by {self.source}, "
            f"{self.calibration.verdict()}."
        )

    def lines(self) -> Lines:
        variogram, calibration = self.variogram, self.calibration
        fit = f"{self.modelled}: {variogram.verdict()}; {variogram.pairs.sum():,} pairs"
        if count := variogram.outliers:
            fit += f", without {count:,} gross outlier{'s' * (count > 1)}"
        intervals = calibration.verdict() + f"; {calibration.figures()}" * bool(calibration.count)
        return [("Variogram", fit), ("Calibration", f"{self.name}: {intervals}")]


def diagnose(
    setup: Setup,
    design: Design,
    tracker: Tracker,
    readings: Readings,
    coverage: Coverage,
    source: str,
) -> list[Diagnosis]:
    """One for each value column, from readings in order and the `coverage` of some estimates."""
    scales, found = tracker.scaling.scales, variograms(design, tracker, readings)
    return [
        Diagnosis(name, _SCALES.get(scale.name, "{}").format(name), variogram, calibration, source)
        for name, scale, variogram, calibration in zip(
            setup.names, scales, found, coverage.calibrations(), strict=True
        )
    ]


def leave_one_out_coverage(design: Design, tracker: Tracker, survey: Readings) -> Coverage:
    """That of a survey's readings or a sample of them, each estimated from all the others."""
    sample = survey[:: -(-len(survey) // _MOST_LEFT_OUT)]
    rows, coverage = tracker.scaling.apply(design, sample), Coverage(len(tracker.scaling.scales))
    found = []
    for state, own in zip(tracker.states, channels_of(tracker.states), strict=True):
        if design.method == "nearby":  # It may hold millions, so only the sample is estimated.
            where = rows.x, rows.time, np.array([0, len(rows)]), len(rows)
            mean, variance, noise = withheld(Snapshots(state.window, 1), *where)
            found.append((mean, variance + noise))
        else:
            found.append(_from_the_others(state.window, rows, own))
    coverage.add(tracker.scaling, sample.values, *map(np.column_stack, zip(*found, strict=True)))
    return coverage


def _from_the_others(
    window: AbstractState, rows: Standardised, channels: int | slice
) -> Float[np.ndarray, "2 rows channels"]:
    """Each row's mean and variance. Those that the state does not hold need no leaving out."""

    def moments(field: Field) -> np.ndarray:
        return np.reshape([field.mean, field.variance], (2, len(field.mean), -1))

    def keys(x: Any, y: np.ndarray) -> np.ndarray:
        return Readings(np.zeros(len(x)), np.asarray(x), y).fingerprints()

    held, left_out = window.readings, moments(leave_one_out(window))
    y, held_y = rows.y[:, channels].reshape(len(rows), -1), np.reshape(held.y, left_out[0].shape)
    found = np.full((2, *y.shape), np.nan)
    for i in range(y.shape[1]):
        live = np.flatnonzero(~np.isnan(left_out[0, :, i]))
        slots = dict(zip(keys(held.x, held_y[:, i])[live].tolist(), live, strict=True))
        for row, key in enumerate(keys(rows.x, y[:, i]).tolist()):
            if key in slots:
                found[:, row, i] = left_out[:, slots[key], i]
    if (unheld := np.isnan(found[0]) & ~np.isnan(y)).any():
        found = np.where(unheld, moments(predict(window, rows.x, noise=True)), found)
    return found
