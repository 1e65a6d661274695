"""Fitting a curve to a record, and saying how good it is."""

import dataclasses
import math
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np

from rgpr import approx
from rgpr.approx._data.stops import find_stops
from rgpr.tables._reading.record import Record
from rgpr.tables._records.faults import without_faults
from rgpr.tables._records.rows import Form, clock_of, in_time_order, notes_on, times_of
from rgpr.tables._writing import summary

_HELD_OUT_SHARE, _FEWEST_ROWS = 0.2, 30
_ROWS_SHUFFLED = 1000


def fit_record(
    record: Record, form: Form, flags: Mapping[str, Any], progress: bool
) -> approx.Fitted:
    """Fit a record, and attach its columns and a summary to the model.

    The summary's scores come from a trial fit that holds out the last fifth of the rows.
    """
    complete, repeats = in_time_order(record)
    rows, faults = without_faults(complete, form)
    x, y, time = form.encoded(rows.values), rows.values[:, -1], times_of(rows)
    if len(y) < _FEWEST_ROWS:
        raise ValueError(
            f"a fit needs {_FEWEST_ROWS} rows without gaps or faults, but the table has {len(y)}"
        )
    options = {"stops": not flags.get("keep_stops"), "bounds": _bounds(flags)}
    stopped = find_stops(x, y)[0] if options["stops"] else np.zeros(len(y), bool)

    def fitted_to(count: int) -> approx.Fitted:
        own = slice(count)
        return approx.fit(
            approx.Vecchia(), x[own], y[own], time=time[own], progress=progress, **options
        )

    first = round((1 - _HELD_OUT_SHARE) * len(y))
    tested = (np.arange(len(y)) >= first) & (~stopped | stopped[first:].all())
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        trial = approx.predict(fitted_to(first), x[tested], noise=True, progress=progress)
        caught.clear()
        fitted = fitted_to(len(y))

    label, used = clock_of(rows).label, rows.values[~stopped]
    span = (
        f", from {label(time[0])} to {label(time[-1])}" if form.time else ", in the table's order"
    )
    lacking = len(record.values) - len(complete.values) - repeats
    faulty = f"{len(complete.values) - len(y):,} faulty (--keep-faults)"
    lines = [
        ("Rows", f"{len(used):,} fitted{span}"),
        ("Left out", f"{lacking:,} with gaps, {repeats:,} repeated, {faulty}, {_stops(fitted)}"),
        *faults,
        *notes_on(record),
        *(("Warning", str(each.message)) for each in caught if each.category is UserWarning),
        ("Thinning number", f"{fitted.thinning}: rows this far apart are nearly independent"),
        ("Inputs", _importance(fitted, form, used)),
        (
            "Held out",
            f"RMSE {approx.rmse(trial, y[tested]):.4g}, 95% coverage "
            f"{approx.coverage(trial, y[tested]):.3f} on the last {tested.sum():,} rows, by a fit "
            "to those before them",
        ),
    ]
    ranges = tuple((float(c.min()), float(c.max())) for c in used.T[: len(form.inputs)])
    form = dataclasses.replace(form, dated=record.dated, ranges=ranges, summary=summary.text(lines))
    return dataclasses.replace(fitted, _table=vars(form))


def _bounds(flags: Mapping[str, Any]) -> tuple[float, float] | None:
    low, high = flags.get("lowest"), flags.get("highest")
    if (low, high) == (None, None):
        return None
    low, high = -math.inf if low is None else low, math.inf if high is None else high
    if not low < high:
        raise ValueError(f"--lowest must be below --highest, got {low} and {high}")
    return low, high


def _stops(fitted: approx.Fitted) -> str:
    if fitted._stops is None:
        return "and no stops (--keep-stops)"
    return f"{fitted.stopped:,} stopped or curtailed (--keep-stops)"


def _importance(fitted: approx.Fitted, form: Form, values: np.ndarray) -> str:
    """Describe how far the curve moves when each input is swapped for another row's."""
    random = np.random.default_rng(0)
    sample = values[random.permutation(len(values))[:_ROWS_SHUFFLED]]
    base, effects = approx.predict(fitted, form.encoded(sample)).mean, {}
    for i, name in enumerate(form.conditions):
        swapped = np.where(np.arange(sample.shape[1]) == i, np.roll(sample, 1, axis=0), sample)
        moved = approx.predict(fitted, form.encoded(swapped)).mean - base
        # The difference of two independent draws has twice the variance of one.
        effects[name] = float(np.sqrt(np.mean(moved**2) / 2))
    ranked = sorted(effects.items(), key=lambda item: -item[1])
    listing = ", ".join(f"{name} ±{effect:.2g}" for name, effect in ranked)
    return f"how much each matters, in the units of {form.value}: {listing}"
