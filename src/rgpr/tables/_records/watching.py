"""Watching a record for a change of output, in one run or as its file grows.

A log keeps every row with its results. So a corrected or late row, or a fault that shows only in
hindsight, just has the watch run again from the start, and a result file can be written afresh.
"""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from rgpr import approx, online
from rgpr._support import archive
from rgpr._support.numerics import numerics
from rgpr.approx._fitted.residuals import faults_after, fingerprint, shared_term
from rgpr.online import _storage
from rgpr.tables._reading.clock import Clock
from rgpr.tables._reading.record import Record
from rgpr.tables._records.faults import describe_faults, name_faults
from rgpr.tables._records.merging import first_copy, merged, overlap_start
from rgpr.tables._records.predicting import errors
from rgpr.tables._records.rows import (
    Form,
    clock_of,
    estimates,
    is_complete,
    notes_on,
    result_table,
    rows_of,
)
from rgpr.tables._resuming.outlying_times import first_outlying
from rgpr.tables._writing import summary

_FOUND = ("mean", "sd", "stopped", "since", "change_percent", "change_lower", "change_upper")
_OF_EVERY_COPY = _FOUND.index("since")  # An alarm is given at the first copy of a row alone.
_OPEN = 32  # Rows left out of the state. A fault that is found to begin earlier costs a fresh run.
_AFRESH = "or start afresh with another --state"


@dataclasses.dataclass(frozen=True)
class Log:
    """`rows` has each row's time, conditions and value, and `found` its results.

    `state` is that of the forecast after the first `settled` of the rows that it follows.
    """

    rows: Float[np.ndarray, "rows columns"]
    found: Float[np.ndarray, "rows results"]
    state: Any
    settled: int
    rate: float | None
    faults: Int[np.ndarray, "rows 2"] | None = None  # format 2 has none


_SCHEMA = _storage.SCHEMA.within("state of rgpr watch", Log)


def save(path: Path, log: Log) -> None:
    with numerics():
        archive.write(path, _SCHEMA, log)


def load(path: Path) -> Log:
    with numerics(), archive.reading(path, _SCHEMA) as log:
        return log


def watch_record(
    fitted: approx.Fitted, record: Record, rate: float | None, saved: Log | None
) -> tuple[Log, Bool[np.ndarray, " rows"]]:
    """The new log, and which of its rows are the table's."""
    form = Form.of(fitted)
    if record.dated != form.dated:
        kinds = "plain numbers", "dates"
        raise ValueError(
            f"{form.time_name} holds {kinds[record.dated]}, but the model was fitted with "
            f"{kinds[form.dated]}: see --date-format and --time-units"
        )
    if saved is not None:
        if saved.state.model != fingerprint(fitted):
            raise ValueError(f"the state was saved with another model: use that one, {_AFRESH}")
        if rate not in (None, saved.rate):
            was = saved.rate or "unset"
            raise ValueError(f"--false-alarm-rate was {was} for this state: keep it so, {_AFRESH}")
        rate = saved.rate
    rows = np.column_stack([_times(fitted, record, saved), record.values])
    own = np.ones(len(rows), bool)
    if saved is not None:
        rows, own = merged(saved.rows, rows, form.dated)

    order, copy, state, done = _followed(rows), first_copy(rows), None, 0
    found = np.full((len(rows), len(_FOUND)), np.nan)
    faults = _faults(fitted, rows, order[copy[order] == order])[copy]
    sound = _blanked(rows, faults)
    if saved is not None and _counts_once(saved):
        old = _followed(saved.rows)[: saved.settled]
        learnt = _blanked(saved.rows, saved.faults)[old]
        if np.array_equal(learnt, sound[order[: len(old)]], equal_nan=True):
            state, done = saved.state, len(old)
            found[order[:done]] = saved.found[old]
    # The last rows may be half written or prove faulty, and an outlying time may yet be corrected.
    time = rows[order, 0]
    settled = max(int(np.sum(time < first_outlying(time, form.dated, time[:0]))) - _OPEN, done)
    final, open_ = (part[copy[part] == part] for part in (order[done:settled], order[settled:]))
    state, found[final] = _forecast(fitted, sound[final], state, rate)
    _, found[open_] = _forecast(fitted, sound[open_], state, rate)
    found[:, :_OF_EVERY_COPY] = found[copy, :_OF_EVERY_COPY]
    return Log(rows, found, state, settled, rate, faults), own


def _faults(
    fitted: approx.Fitted, rows: np.ndarray, order: np.ndarray
) -> Int[np.ndarray, "rows 2"]:
    """Each row's fault. Those in `order` are screened, if they have a reading."""
    form, faults = Form.of(fitted), np.zeros((len(rows), 2), int)
    order = order[np.isfinite(rows[order, -1])]
    if not form.keep_faults:
        faults[order] = faults_after(fitted, form.encoded(rows[order, 1:]), rows[order, -1])
    return faults


def _blanked(rows: np.ndarray, faults: Int[np.ndarray, "rows 2"] | None) -> np.ndarray:
    """The rows, with no reading in those that have a fault."""
    if faults is None:
        return rows
    return np.column_stack([rows[:, :-1], np.where(faults[:, 0], np.nan, rows[:, -1])])


def _counts_once(log: Log) -> bool:
    """Was each repeated row forecast once? A log of format 2 may have learnt from every copy."""
    forecasts = log.found[:, :_OF_EVERY_COPY]
    return np.array_equal(forecasts, forecasts[first_copy(log.rows)], equal_nan=True)


def _times(fitted: approx.Fitted, record: Record, saved: Log | None) -> np.ndarray:
    """Rows without times are numbered on from the fitted ones, or from where the log has them."""
    if record.time is not None:
        return record.time
    start = np.ceil(shared_term(fitted).times[-1]) + 1
    if saved is not None:
        numbers = np.append(saved.rows[:, 0], saved.rows[:, 0].max() + 1)
        start = numbers[overlap_start(saved.rows[:, 1:], record.values)]
    return start + np.arange(len(record.values))


def _followed(rows: np.ndarray) -> np.ndarray:
    """Those with a time and all their conditions, in time order."""
    usable = np.flatnonzero(is_complete(rows[:, :-1]))
    return usable[np.argsort(rows[usable, 0], kind="stable")]


def _forecast(
    fitted: approx.Fitted, rows: np.ndarray, state: Any, rate: float | None
) -> tuple[Any, Float[np.ndarray, "rows results"]]:
    x, rate = Form.of(fitted).encoded(rows[:, 1:]), rate if state is None else None
    ahead = online.forecast(
        fitted, x, rows[:, -1], time=rows[:, 0], false_alarm_rate=rate, state=state
    )
    changes = np.full((len(rows), 4), np.nan)
    for row, change in zip(np.flatnonzero(ahead.alarm), ahead.changes, strict=True):
        changes[row] = np.round(change.since, 6), change.percent, change.lower, change.upper
    stopped = np.asarray(ahead.stopped)
    return ahead.state, np.column_stack([ahead.mean, np.sqrt(ahead.variance), stopped, changes])


def results(fitted: approx.Fitted, log: Log, shown: np.ndarray, record: Record) -> pd.DataFrame:
    """For the rows of the log that are `shown`, with a summary of them in `attrs`."""
    form, rows = Form.of(fitted), log.rows[shown]
    mean, sd, stopped, since, *change = log.found[shown].T
    alarm, stopped = ~np.isnan(since), stopped == 1
    columns = estimates(fitted, mean, sd) | {"alarm": alarm}
    columns |= dict(zip(_FOUND[3:], [Clock(form.dated).values(since), *change], strict=True))
    assert log.faults is not None
    fault = name_faults(log.faults[shown], form)
    columns |= {"stopped": stopped, "outside": form.outside(rows[:, 1:]), "fault": fault}
    whole = Record(rows[:, 1:], rows[:, 0], form.dated)
    table, label = result_table(form, whole, columns), clock_of(whole).label
    alarms = [
        f"at {label(rows[i, 0])}: since {label(since[i])}, {form.value} has changed by "
        f"{approx.Change(*(part[i] for part in change), rows=0)}"
        for i in np.flatnonzero(alarm)
    ]
    repeated = first_copy(rows) != np.arange(len(rows))
    mean, stopped = np.where(repeated, np.nan, mean), stopped & ~repeated
    scored = np.where(stopped | repeated | (fault != ""), np.nan, rows[:, -1])
    lines = [
        ("Rows", f"{np.isfinite(mean).sum():,} watched, {stopped.sum():,} of them stopped"),
        *([("Repeated", f"{repeated.sum():,} rows, which count once")] if repeated.any() else []),
        *describe_faults(fault[~repeated], rows_of(whole, ~repeated)),
        *notes_on(record),
        *errors("One step ahead", scored, mean, sd),
        *([("Alarm", text) for text in alarms] or [("Alarms", "none")]),
    ]
    table.attrs["summary"] = summary.text(lines)
    return table


def to_keep(
    log: Log, own: np.ndarray, saved: Log | None, written: np.ndarray, form: Form, out: Path
) -> Bool[np.ndarray, " rows"]:
    """The rows for a result file that now has rows at the times `written`. None may be lost."""
    time, written = log.rows[:, 0].round(6), written[np.isfinite(written)].round(6)
    known = time if saved is None else np.r_[time, saved.rows[:, 0].round(6)]
    if len(lost := written[~np.isin(written, known)]):
        raise ValueError(
            f"{out} has {len(lost):,} rows, from {Clock(form.dated).label(lost[0])} on, that are "
            "in neither the table nor the state, and would be lost: give the state that it was "
            "written with, or the whole table, or name a new --out"
        )
    return own | np.isin(time, written) | (np.isnan(time) & bool(len(written)))
