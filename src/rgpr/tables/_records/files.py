"""The commands for records, from files to files. `flags` has None for one that was not given."""

import contextlib
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rgpr import approx
from rgpr._support.files import replacing
from rgpr.tables._reading.clock import Clock
from rgpr.tables._records import watching
from rgpr.tables._records.comparing import compare_records
from rgpr.tables._records.faults import without_faults
from rgpr.tables._records.fitting import fit_record
from rgpr.tables._records.predicting import predict_record
from rgpr.tables._records.rows import Form, in_time_order
from rgpr.tables._resuming.lock import locked
from rgpr.tables._writing import summary
from rgpr.tables._writing.formats.frame import write_frame
from rgpr.tables._writing.paths import PICTURES, check_target
from rgpr.tables._writing.text import inert


def fit_files(flags: Mapping[str, Any]) -> None:
    form, written = Form.named(flags), _targets(flags, out=(".npz",), figure=PICTURES)
    with locked(*written):
        record = form.read(flags["record"], flags)
        fitted = fit_record(record, form, flags, not flags["quiet"])
        approx.save(flags["out"], fitted)
        if flags["figure"]:
            from rgpr.tables._records.figure import save_curve

            rows, _ = without_faults(in_time_order(record)[0], form)
            save_curve(flags["figure"], fitted, rows.values)
    _say(flags, fitted.summary, written)


def predict_files(flags: Mapping[str, Any]) -> None:
    written, fitted = _targets(flags, out=(".csv",)), approx.load(flags["model"])
    with locked(*written):
        record = Form.of(fitted).read(flags["record"], flags, for_predicting=True)
        table = predict_record(fitted, record, not flags["quiet"])
        write_frame(flags["out"], table)
    _say(flags, table.attrs["summary"], written)


def watch_files(flags: Mapping[str, Any]) -> None:
    written, fitted = _targets(flags, out=(".csv",), state=None), approx.load(flags["model"])
    form, state, out = Form.of(fitted), flags["state"], flags["out"]
    with locked(*written), contextlib.ExitStack() as stack:
        saved = watching.load(state) if state and state.exists() else None
        record = form.read(flags["record"], flags)
        log, shown = watching.watch_record(fitted, record, flags["false_alarm_rate"], saved)
        if state:
            shown = watching.to_keep(log, shown, saved, _times_in(out, form), form, out)
            # The state takes its place after the results, which can be made again from it.
            watching.save(stack.enter_context(replacing(state)), log)
        table = watching.results(fitted, log, shown, record)
        write_frame(out, table)
    _say(flags, table.attrs["summary"], written)


def compare_files(flags: Mapping[str, Any]) -> None:
    _, lines = compare_records(flags["before"], flags["after"], flags, progress=True)
    print(summary.text(lines))


def _targets(flags: Mapping[str, Any], **suffixes: tuple[str, ...] | None) -> list[Path]:
    inputs, written = [*flags["record"], *filter(None, [flags.get("model")])], []
    for name in filter(flags.get, suffixes):
        check_target(name, flags[name], suffixes[name], [*inputs, *written])
        written.append(flags[name])
    return written


def _times_in(out: Path, form: Form) -> np.ndarray:
    if not out.exists() or not out.stat().st_size:
        return np.empty(0)
    try:
        old = pd.read_csv(out, usecols=[inert(form.time_name), "alarm"], dtype=str)  # pyright: ignore
        return np.array([Clock(form.dated).parse(label) for label in old.iloc[:, 0].dropna()])
    except ValueError:
        raise ValueError(
            f"{out} is damaged, or is not a result of this watch: restore it, or name a new --out"
        ) from None


def _say(flags: Mapping[str, Any], text: str, written: list[Path]) -> None:
    if not flags["quiet"]:
        print(text, summary.text([("Wrote", ", ".join(map(str, written)))]), sep="\n")
