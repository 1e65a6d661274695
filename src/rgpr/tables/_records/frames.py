"""The commands for records, from DataFrames."""

from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from rgpr import approx
from rgpr._support.options import taking
from rgpr.tables._options import CompareOptions, FitOptions, ParseOptions, WatchOptions
from rgpr.tables._records import watching
from rgpr.tables._records.comparing import compare_records
from rgpr.tables._records.fitting import fit_record
from rgpr.tables._records.predicting import predict_record
from rgpr.tables._records.rows import Form
from rgpr.tables._resuming.lock import locked


@taking(FitOptions)
def fit(
    record: pd.DataFrame, *, progress: bool = False, **options: Unpack[FitOptions]
) -> approx.Fitted:
    """Fit a curve to a record, as `rgpr fit` does. `approx.save` writes the command's model file.

    Args:
        record: A row for each time, in any order.
        value: The column to explain, such as power.
        time: The column of dates or numbers, or the columns that make a date. By default the
            rows are taken to be in time order.
        input: The columns that the value depends on.
        angle: Further inputs, which are directions in degrees.
        where: Use only some rows, as in `{"turbine": "WT1"}`.
        lowest, highest: Bounds on the value, within which means and intervals are kept.
        keep_stops: Fit the rows that look stopped or curtailed too.
        keep_faults: Fit and watch spikes, frozen readings and a dead link's rows too.
        progress: Show progress bars.
        **options: The rest are as for `read`.

    Returns:
        The model. Its `summary` is what the command prints.
    """
    record, form = _checked(record), Form.named(options)
    return fit_record(form.read(record, options), form, options, progress)


@taking(ParseOptions)
def predict(
    fitted: approx.Fitted,
    record: pd.DataFrame,
    *,
    progress: bool = False,
    **options: Unpack[ParseOptions],
) -> pd.DataFrame:
    """Predict the curve at each row, as `rgpr predict` does. The value's column may be absent.

    Returns:
        A row for each of `record`'s, with `mean`, `sd_reading`, the 95% interval `lower` to
        `upper`, and whether it lies `outside` the fitted range. `attrs` has the `summary`.
    """
    rows = Form.of(fitted).read(_checked(record), options, for_predicting=True)
    return predict_record(fitted, rows, progress).set_axis(record.index)


@taking(WatchOptions)
def watch(
    fitted: approx.Fitted, record: pd.DataFrame, **options: Unpack[WatchOptions]
) -> pd.DataFrame:
    """Forecast each row from those before it and look for a change, as `rgpr watch` does.

    Args:
        fitted: From `fit`.
        record: The new rows, or all the rows so far.
        state: A file to resume from if it exists, and to save to.
        false_alarm_rate: For each row; by default 0.00002.
        **options: The rest are as for `read`.

    Returns:
        The columns of `predict`, and `alarm`, `stopped` and `fault`. A row with an alarm says
        `since` when, and gives `change_percent` with its 95% interval, `change_lower` to
        `change_upper`.
    """
    rows = Form.of(fitted).read(_checked(record), options)
    state, false_alarm_rate = options.get("state"), options.get("false_alarm_rate")
    with locked(path := None if state is None else Path(state)):
        saved = watching.load(path) if path and path.exists() else None
        log, own = watching.watch_record(fitted, rows, false_alarm_rate, saved)
        if path:
            watching.save(path, log)
    return watching.results(fitted, log, own, rows).set_axis(record.index)


@taking(CompareOptions)
def compare(
    before: pd.DataFrame,
    after: pd.DataFrame | None = None,
    *,
    progress: bool = False,
    **options: Unpack[CompareOptions],
) -> approx.Change:
    """The change in output between two periods under the same conditions, as by `rgpr compare`.

    Give two tables, or one and the time at which to `split` it. The rest is as for `fit`.
    """
    return compare_records(_checked(before), after, options, progress)[0]


def _checked(table: Any) -> pd.DataFrame:
    if not isinstance(table, pd.DataFrame):
        raise TypeError(f"expected a pandas DataFrame, got {type(table).__name__}")
    return table
