"""A record's columns, and its rows as a model's inputs."""

import dataclasses
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from rgpr import approx
from rgpr._support.options import select
from rgpr.approx._fitted.fit import require_fitted
from rgpr.tables._options import ParseOptions
from rgpr.tables._reading.clock import Clock, clock_for
from rgpr.tables._reading.options import listed
from rgpr.tables._reading.record import Record, read_record

RESULTS = ("mean", "sd_reading", "lower", "upper")


@dataclasses.dataclass(frozen=True)
class Form:
    """What a model knows of the table that it was fitted to. `angles` are in degrees.

    `ranges` has the lowest and highest value of each of `inputs`.
    """

    time: tuple[str, ...]
    inputs: tuple[str, ...]
    angles: tuple[str, ...]
    value: str
    spelling: ParseOptions = dataclasses.field(default_factory=ParseOptions)
    dated: bool = False
    ranges: tuple[tuple[float, float], ...] = ()
    summary: str = ""
    keep_faults: bool = False

    @classmethod
    def named(cls, flags: Mapping[str, Any]) -> "Form":
        time, inputs, angles = (tuple(listed(flags.get(key))) for key in ("time", "input", "angle"))
        if not inputs + angles:
            raise ValueError("name what the value depends on, with --input or --angle")
        inputs = tuple(name for name in inputs if name not in angles)
        if flags["value"] in (*time, *inputs, *angles):
            raise ValueError(f"--value {flags['value']} cannot also be an input or the time")
        spelling, keep_faults = select(ParseOptions, flags), bool(flags.get("keep_faults"))
        return cls(time, inputs, angles, flags["value"], spelling, keep_faults=keep_faults)

    @classmethod
    def of(cls, fitted: approx.Fitted) -> "Form":
        require_fitted(fitted)
        if fitted._table is None:
            raise ValueError(
                "the model does not know its columns, as it came from approx.fit: "
                "make it with `rgpr fit` or tables.fit"
            )
        return cls(**fitted._table)

    @property
    def conditions(self) -> tuple[str, ...]:
        return self.inputs + self.angles

    @property
    def time_name(self) -> str:
        return self.time[0] if len(self.time) == 1 else "time"

    def read(self, source: Any, flags: Mapping[str, Any], for_predicting: bool = False) -> Record:
        """Read a table as a record, whose last column is the value.

        The parse options of the fit hold, unless `flags` override them.
        """
        parse_options: Any = self.spelling | select(ParseOptions, flags)
        names = (*self.conditions, self.value)
        return read_record(source, names, self.time, {**flags, **parse_options}, for_predicting)

    def encoded(self, values: Float[np.ndarray, "rows columns"]) -> Float[np.ndarray, "rows dim"]:
        """The inputs as the model takes them, with each angle as its sine and cosine."""
        plain = len(self.inputs)
        angles = np.radians(values[:, plain : len(self.conditions)] % 360)
        return np.hstack([values[:, :plain], np.sin(angles), np.cos(angles)])

    def outside(self, values: Float[np.ndarray, "rows columns"]) -> Bool[np.ndarray, " rows"]:
        low, high = np.reshape(self.ranges, (-1, 2)).T
        return np.any((values[:, : len(low)] < low) | (values[:, : len(low)] > high), axis=1)


def is_complete(values: Float[np.ndarray, "rows columns"]) -> Bool[np.ndarray, " rows"]:
    return np.all(np.isfinite(values), axis=1)


def times_of(record: Record) -> Float[np.ndarray, " rows"]:
    return np.arange(len(record.values), dtype=float) if record.time is None else record.time


def rows_of(record: Record, rows: np.ndarray) -> Record:
    return dataclasses.replace(record, time=times_of(record)[rows], values=record.values[rows])


def in_time_order(record: Record) -> tuple[Record, int]:
    """The distinct rows without gaps, sorted by time, and the number of repeats left out."""
    table = np.column_stack([times_of(record), record.values])
    rows = np.flatnonzero(is_complete(table))
    if not len(rows):
        raise ValueError("no row has a time, every input and a value: " + "; ".join(record.gaps))
    repeated = pd.DataFrame(table[rows]).duplicated().to_numpy()
    rows = rows[~repeated]
    rows = rows[np.argsort(table[rows, 0], kind="stable")]
    return rows_of(record, rows), int(repeated.sum())


def clock_of(record: Record) -> Clock:
    times = times_of(record)
    return clock_for(times[np.isfinite(times)], record.dated, None)


def estimates(fitted: approx.Fitted, mean: np.ndarray, sd: np.ndarray) -> dict[str, np.ndarray]:
    """The result columns: the mean, the sd and a 95% interval within the model's bounds."""
    ends = np.clip([mean - 1.96 * sd, mean + 1.96 * sd], *(fitted._bounds or (-np.inf, np.inf)))
    return dict(zip(RESULTS, (mean, sd, *ends), strict=True))


def result_table(form: Form, record: Record, results: Mapping[str, Any]) -> pd.DataFrame:
    """The columns that were read, and then the results. Dates are in UTC."""
    columns: dict[str, Any] = {}
    if record.time is not None:
        columns[form.time_name] = Clock(record.dated).values(record.time)
    for name, column in zip((*form.conditions, form.value), record.values.T, strict=True):
        if name != form.value or not np.isnan(column).all():
            columns[f"{name}_read" if name in results else name] = column
    return pd.DataFrame(columns | dict(results))


def notes_on(record: Record) -> list[tuple[str, str]]:
    return [*(("Warning", text) for text in record.warnings), *(("Gaps", g) for g in record.gaps)]
