"""Watching a record for a change of output, in one run or as its file grows.

A log keeps every row with its results. So a corrected or late row just has the watch run again from
the start, and a result file can always be written afresh.
"""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from rgpr import approx, online
from rgpr._support import archive
from rgpr._support.numerics import numerics
from rgpr.approx._fitted.residuals import fingerprint, shared_term
from rgpr.online import _storage
from rgpr.tables._reading.clock import Clock
from rgpr.tables._reading.record import Record
from rgpr.tables._records.predicting import errors
from rgpr.tables._records.rows import Form, clock_of, estimates, is_complete, notes_on, result_table
from rgpr.tables._resuming.leaps import first_stray
from rgpr.tables._writing import summary

_KIND = "state of rgpr watch"
_FOUND = ("mean", "sd", "stopped", "since", "change_percent", "change_lower", "change_upper")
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


def save(path: Path, log: Log) -> None:
    packed = dataclasses.replace(log, state=_storage.pack(log.state))
    archive.write(path, _KIND, packed, (Log, *_storage.CLASSES))


def load(path: Path) -> Log:
    with numerics(), archive.reading(path, _KIND, (Log, *_storage.CLASSES)) as packed:
        return dataclasses.replace(packed, state=_storage.unpack(packed.state))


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
    before, after = (rows[:0],) * 2 if saved is None else _earlier(saved.rows, rows, form.dated)
    own = np.repeat([False, True, False], [len(before), len(rows), len(after)])
    rows = np.vstack([before, rows, after])

    order, state, done = _followed(rows), None, 0
    found = np.full((len(rows), len(_FOUND)), np.nan)
    if saved is not None:
        old = _followed(saved.rows)[: saved.settled]
        if np.array_equal(saved.rows[old], rows[order[: len(old)]], equal_nan=True):
            state, done = saved.state, len(old)
            found[order[:done]] = saved.found[old]
    # The last row may be half written, and a stray time may yet be corrected.
    time = rows[order, 0]
    settled = max(int(np.sum(time < first_stray(time, form.dated, time[:0]))) - 1, done)
    state, found[order[done:settled]] = _forecast(fitted, rows[order[done:settled]], state, rate)
    _, found[order[settled:]] = _forecast(fitted, rows[order[settled:]], state, rate)
    return Log(rows, found, state, settled, rate), own


def _times(fitted: approx.Fitted, record: Record, saved: Log | None) -> np.ndarray:
    """Rows without times are numbered on from the fitted ones, or from where the log has them."""
    if record.time is not None:
        return record.time
    start = np.ceil(shared_term(fitted).times[-1]) + 1
    if saved is not None:
        first = np.nan_to_num(record.values[0], nan=np.inf)
        same = np.all(np.nan_to_num(saved.rows[:, 1:], nan=np.inf) == first, axis=1)
        start = saved.rows[same, 0][0] if same.any() else saved.rows[:, 0].max() + 1
    return start + np.arange(len(record.values))


def _earlier(saved: np.ndarray, rows: np.ndarray, dated: bool) -> tuple[np.ndarray, np.ndarray]:
    """The logged rows that the table does not replace: those before its end, and those after."""
    time, old = rows[np.isfinite(rows[:, 0]), 0], saved[:, 0]
    stray = first_stray(old[np.isfinite(old)], dated, time[:0])
    end = time[time < first_stray(time, dated, old[old < stray])].max(initial=-np.inf)
    kept = (old < stray) & ~np.isin(old, time)
    # A table that starts where the log does is the whole record, so what it lacks was withdrawn.
    is_whole = np.isin(old[np.isfinite(old)][:1], time).any()
    return saved[kept & (old < end) & ~is_whole], saved[kept & (old > end)]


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
    columns |= {"stopped": stopped, "outside": form.outside(rows[:, 1:])}
    whole = Record(rows[:, 1:], rows[:, 0], form.dated)
    table, label = result_table(form, whole, columns), clock_of(whole).label
    alarms = [
        f"at {label(rows[i, 0])}: since {label(since[i])}, {form.value} has changed by "
        f"{approx.Change(*(part[i] for part in change), rows=0)}"
        for i in np.flatnonzero(alarm)
    ]
    lines = [
        ("Rows", f"{np.isfinite(mean).sum():,} watched, {stopped.sum():,} of them stopped"),
        *notes_on(record),
        *errors("One step ahead", np.where(stopped, np.nan, rows[:, -1]), mean, sd),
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
    lost = written[
        ~np.isin(written, known) & (written < first_stray(written, form.dated, time[:0]))
    ]
    if len(lost):
        raise ValueError(
            f"{out} has {len(lost):,} rows, from {Clock(form.dated).label(lost[0])} on, that are "
            "in neither the table nor the state, and would be lost: give the state that it was "
            "written with, or the whole table, or name a new --out"
        )
    return own | np.isin(time, written)
