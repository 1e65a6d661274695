"""From cells to readings: skip and report what is unusable, refuse what is ambiguous."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Bool, Shaped

from rgpr.tables._reading.cells import first, row_word
from rgpr.tables._reading.conversion import Converter
from rgpr.tables._reading.options import Columns, Spelling
from rgpr.tables._reading.readings import Places, Readings, wrap_longitudes


@dataclasses.dataclass(frozen=True)
class Table:
    """Readings in the table's order, the row that each came from, and notes on the other rows."""

    columns: Columns
    readings: Readings
    rows: pd.Index
    dated: bool
    skipped: tuple[str, ...]
    names: Shaped[np.ndarray, " rows"] | None = None  # of each reading's station
    # Times and places whose value was missing, which withdraw an earlier version of that reading.
    blanks: Readings | None = None
    notes: tuple[tuple[str, str], ...] = ()  # a label and a text, for the summary
    units: str | None = None  # of the values, if the table states them


def describe_rows(rows: pd.Index, reason: str) -> str:
    plural = "s" * (len(rows) > 1)
    listed = ", ".join(map(str, rows[:5])) + ", ..." * (len(rows) > 5)
    return f"{len(rows):,} row{plural}: {reason} ({row_word(rows)}{plural} {listed})"


def clean(
    frame: pd.DataFrame, columns: Columns, spelling: Spelling, station: str | None = None
) -> Table:
    errors = [columns.error] if columns.error else []
    convert = Converter(frame, (*columns.names, *columns.covariates, *errors), spelling)
    time, dated = convert.times(columns.time)
    if np.isnan(time).all():
        raise ValueError(f"the column {columns.time!r} has no times")
    # Rows without a time, such as totals, are skipped whatever else they hold.
    convert.ignored = np.isnan(time)
    place = convert.places(columns)
    values = np.column_stack([convert.values(name) for name in columns.values])
    readings = Readings(time, wrap_longitudes(place) if columns.geographic else place, values)

    keep = np.ones(len(frame), bool)
    notes = []

    def note(rows: Bool[np.ndarray, " rows"], reason: str) -> None:
        if (rows & keep).any():
            notes.append(describe_rows(frame.index[rows & keep], reason))

    for name, numbers in zip(columns.names, (time, *place.T, *values.T), strict=True):
        # A gap in one of several values leaves the row's others in use.
        spared = name in columns.values and len(columns.values) > 1
        suffix = ", so only that value is left out" * spared
        note(convert.blank(name), f"{name} is missing{suffix}")
        note(np.isnan(numbers) & ~convert.blank(name), f"{name} is unreadable{suffix}")
        keep &= spared | ~np.isnan(numbers)
    keep &= ~np.isnan(values).all(axis=1)
    repeated = pd.Index(readings.fingerprints()).duplicated()
    note(repeated, "same time, place and value as an earlier row")
    keep &= ~repeated
    if not keep.any():
        raise ValueError("no row has a time, a place and a value: " + "; ".join(notes))
    blanks = readings[np.isnan(values).all(axis=1) & ~np.isnan(time + place.sum(axis=1))]
    convert.ignored = ~keep
    readings = dataclasses.replace(
        readings,
        covariates=_covariates(convert, columns),
        error=convert.values(columns.error) if columns.error else None,
    )
    names = None if station is None else frame[station].astype(str).to_numpy(object)[keep]
    return Table(columns, readings[keep], frame.index[keep], dated, tuple(notes), names, blanks)


def _covariates(convert: Converter, columns: Columns) -> np.ndarray | None:
    if not columns.covariates:
        return None
    numbers = np.column_stack([convert.values(name) for name in columns.covariates])
    for name, gaps in zip(columns.covariates, np.isnan(numbers).T & ~convert.ignored, strict=True):
        if gaps.any():
            raise ValueError(f"{first(convert.cells[name], gaps)}, but a covariate is needed")
    return numbers


def clean_sites(frame: pd.DataFrame, columns: Columns, spelling: Spelling) -> Places:
    """The distinct sites, in the order and with the longitudes given."""
    convert = Converter(frame, (*columns.place, *columns.covariates), spelling)
    place = convert.places(columns)
    for name, numbers in zip(columns.place, place.T, strict=True):
        if np.isnan(numbers).any():
            raise ValueError(f"{first(convert.cells[name], np.isnan(numbers))}, not a coordinate")
    label = next((c for c in frame if str(c).lower() in ("name", "station", "site", "id")), None)
    names = None if label is None else frame[label].astype(str).to_numpy(object)
    keep = ~pd.DataFrame(place).assign(name=names).duplicated().to_numpy()
    covariates = _covariates(convert, columns)
    return Places(
        place[keep],
        None if covariates is None else covariates[keep],
        None if names is None else names[keep],
        None if label is None else str(label),
    )
