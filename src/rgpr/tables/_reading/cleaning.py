"""From cells to readings: skip and report what is unusable, refuse what is ambiguous."""

import contextlib
import dataclasses
import os
import re
from typing import NamedTuple

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped

from rgpr._choose.readings import Readings
from rgpr._support.sphere import wrap_longitudes
from rgpr.tables._options import ParseOptions
from rgpr.tables._reading.anchors import Anchors
from rgpr.tables._reading.cells.column import describe_rows, labels
from rgpr.tables._reading.cells.conversion import Converter, Mask
from rgpr.tables._reading.covariates.cells import classes_of, terms_of
from rgpr.tables._reading.covariates.grid import CovariateGrid
from rgpr.tables._reading.headings import letters, listing
from rgpr.tables._reading.layout import Layout
from rgpr.tables._reading.options import Columns
from rgpr.tables._reading.strays import describe_strays
from rgpr.tables._reading.times.moments import read_times

__all__ = ["Earlier", "Table", "clean", "describe_rows"]

_TENS = re.compile(
    r"(?:(?<![a-z\d])(?:10'?s|tens)|dizaines|decenas|dezenas|zehner|de[ck]a)[-_ ]*(?:of|de)?[-_ ]*"
    r"(?:deg|gra|°)",
    re.IGNORECASE,
)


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
    name_column: str | None = None  # that has the `names`
    blank_names: Shaped[np.ndarray, " blanks"] | None = None
    anchors: Anchors | None = None


class Earlier(NamedTuple):
    """What a saved state knows of the earlier tables. `place` is that of its latest readings."""

    columns: Columns
    anchors: Anchors
    place: Float[np.ndarray, "rows 2"]


def clean(
    layout: Layout,
    parse_options: ParseOptions,
    station_given: bool,
    covariate_grid: str | os.PathLike[str] | None = None,
    saved: Earlier | None = None,
) -> Table:
    """Convert the cells to readings, skipping and reporting the rows that cannot be used.

    Covariates that the cells lack come from `covariate_grid`. Classes keep any `saved` levels.
    """
    cells, columns = layout.cells, layout.columns
    convert = Converter(
        cells.drop(columns=[*layout.quantities, *filter(None, [layout.station])]), parse_options
    )
    time, dated, time_name = np.zeros(len(cells)), False, columns.time
    if not columns.survey:
        time, dated, time_name = read_times(convert, columns.times, columns.place)
    if np.isnan(time).all():
        raise ValueError(f"the column {columns.time!r} has no times")
    # Rows without a time, such as totals, are skipped whatever else they hold.
    convert.ignored = np.isnan(time)
    place = convert.places(columns.place, columns.geographic, layout.units.get(columns.place[0]))
    values = np.column_stack([convert.values(name) for name in columns.values])
    stated = dict(layout.units)
    for i, name in enumerate(columns.values):
        if _TENS.search(f"{name} {stated.get(name)}"):
            values[:, i], stated[name] = _from_tens(convert, name, values[:, i]), "degrees"
    readings = Readings(time, wrap_longitudes(place) if columns.geographic else place, values)

    keep = np.ones(len(cells), bool)
    skipped = []

    def skip(rows: Mask, reason: str, whole: bool = True) -> None:
        if (rows & keep).any():
            skipped.append(describe_rows(cells.index[rows & keep], reason))
        keep[rows] &= not whole

    def skip_gaps(name: str, numbers: Float[np.ndarray, " rows"], whole: bool = True) -> None:
        left, suffix = np.isnan(numbers), "" if whole else ", so only that value is left out"
        for reason, rows in [*convert.gaps[name].items(), ("is unreadable", left)]:
            skip(rows & left, f"{name} {reason}{suffix}", whole)
            left = left & ~rows

    skip_gaps(time_name, time)
    if layout.unlisted is not None and layout.station and (layout.unlisted & keep).any():
        unknown = pd.unique(labels(cells.loc[layout.unlisted & keep, layout.station]))
        skip(layout.unlisted, f"--stations does not list {listing(list(unknown[:5]))}")
    for name, numbers in zip(columns.place, place.T, strict=True):
        skip_gaps(name, numbers)
    skip(_unlocated(convert, readings.place, columns), "the position is 0, 0, far from the rest")
    anchors, notes = saved and saved.anchors, []
    if keep.any() and (names := _names(layout, keep, readings[keep], station_given)) is not None:
        anchors = anchors or Anchors.suiting(names, readings[keep], columns.geographic)
        anchors, held = anchors.hold(names, readings[keep], columns.geographic)
        notes = _wandering(names, readings.place[keep], held)
        readings.place[keep] = held
    blank = keep & np.isnan(values).all(axis=1)
    for name, numbers in zip(columns.values, values.T, strict=True):
        # A gap in one of several values leaves the row's others in use.
        skip_gaps(name, numbers, whole=len(columns.values) == 1)
    keep &= ~np.isnan(values).all(axis=1)
    skip(
        pd.Index(readings.fingerprints()).duplicated(),
        "same time, place and value as an earlier row",
    )
    if not keep.any():
        raise ValueError("no row has a time, a place and a value: " + "; ".join(skipped))

    convert.ignored = ~keep
    if columns.covariates:
        present = [name for name in columns.covariates if name in convert.columns]
        classes = classes_of(convert, present, time) if saved is None else saved.columns.classes
        columns = dataclasses.replace(columns, classes=classes)
        terms = terms_of(convert, columns)
        terms[blank] = _terms_if_readable(cells.loc[blank, present], columns, parse_options)
        if covariate_grid and (absent := [n for n in columns.covariates if n not in present]):
            grid, rows = CovariateGrid(covariate_grid, columns, dated, parse_options), keep | blank
            terms[rows] = grid.sampled(terms[rows], absent, readings.place[rows], time[rows])
            lack = f"{grid.path} has no {' or '.join(absent)} at"
            skip(np.isnan(terms.sum(axis=1)), f"{lack} that time and place")
            if not keep.any():
                raise ValueError(f"{lack} the time and place of any reading")
        readings = dataclasses.replace(readings, covariates=terms)
    blanks, errors = readings[blank], _errors(convert, columns.error) if columns.error else None
    readings = dataclasses.replace(readings, error=errors)[keep]
    names = _names(layout, keep, readings, station_given)
    warnings = [*convert.warnings, *_mixtures(layout, keep, readings)]
    earlier = place[:0] if saved is None else np.vstack([saved.place, saved.anchors.places])
    warnings += describe_strays(readings.place, names, cells.index[keep], columns, earlier)
    if not dated and " since " in (count := stated.get(columns.time) or "").lower():
        warnings.append(f"the times are read as numbers; --time-units {count!r} makes them dates")
    units = {stated.get(name) or None for name in columns.values}
    return Table(
        columns,
        readings,
        cells.index[keep],
        dated,
        tuple(skipped),
        names,
        blanks,
        (*layout.notes, *notes, *(("Warning", text) for text in warnings)),
        units.pop() if len(units) == 1 else None,
        layout.station,
        None if names is None else _names(layout, blank, blanks, given=True),
        anchors,
    )


def _from_tens(convert: Converter, name: str, tens: np.ndarray) -> Float[np.ndarray, " rows"]:
    """Directions in degrees, from those in tens of degrees."""
    if (beyond := tens > 36).any():
        raise ValueError(
            f"{convert.columns[name].first(beyond)}, but directions in tens of degrees end at 36: "
            f"if it stands for none, give --missing {tens[beyond][0]:.15g}"
        )
    convert.warnings.append(f"{name} is in tens of degrees, and is converted to degrees")
    if (tens == 0).any() and (tens == 36).any():
        convert.warn(name, tens == 0, "is 0, which may mean calm; --missing 0 would skip it")
    return 10 * tens


def _wandering(names: np.ndarray, place: np.ndarray, held: np.ndarray) -> list[tuple[str, str]]:
    moved = pd.unique(names[(place != held).any(axis=1)])
    text = f"the coordinates of {len(moved):,} wander a little, as for {listing(list(moved[:3]))}"
    return [("Stations", f"{text}; each is held where it first stood")] * bool(len(moved))


def _terms_if_readable(
    cells: pd.DataFrame, columns: Columns, parse_options: ParseOptions
) -> np.ndarray:
    """The covariates of rows that have no value, whose faults are no reason to stop a run."""
    if len(cells):
        with contextlib.suppress(ValueError):
            return terms_of(Converter(cells, parse_options), columns, gaps_allowed=True)
    return np.full((len(cells), len(columns.terms)), np.nan)


def _errors(convert: Converter, name: str) -> Float[np.ndarray, " rows"]:
    errors = convert.values(name, measured=False, optional=True)
    if (errors < 0).any():
        raise ValueError(
            f"{convert.columns[name].first(errors < 0)}, but a standard deviation cannot be "
            f"negative: if it stands for no value, give --missing {errors[errors < 0][0]:.15g}"
        )
    return errors


def _unlocated(convert: Converter, place: Float[np.ndarray, "rows 2"], columns: Columns) -> Mask:
    """The rows at 0, 0, if that is what a receiver writes when it has no position."""
    origin = (place == 0).all(axis=1)
    if not origin.any() or convert.trusting:
        return origin & False
    others = pd.DataFrame(place[~origin]).dropna().drop_duplicates().to_numpy()
    if len(others) == 0 or ((others.min(axis=0) <= 0) & (others.max(axis=0) >= 0)).all():
        return origin & False
    gap = np.hypot(*others.T).min()
    radius = np.median(np.hypot(*(others - np.median(others, axis=0)).T))
    remote = gap > 10 if columns.geographic else gap > 20 * radius > 0
    if remote and (0 in convert.codes or (len(others) >= 5 and gap > 3 * radius)):
        return origin
    if remote:
        convert.warn(columns.place[0], origin, f"and {columns.place[1]} are 0, far from the rest")
    return origin & False


def _names(layout: Layout, keep: Mask, readings: Readings, given: bool) -> np.ndarray | None:
    """The name of each reading's station, or None if no column reliably gives it."""
    if layout.station is None:
        return None
    names = labels(layout.cells.loc[keep, layout.station])
    if (unnamed := names == "").any():
        names[unnamed] = [f"{x:.10g} {y:.10g}" for x, y in readings.place[unnamed]]
    if given:
        return names
    # A guessed column may be a row number, or a site number that restarts in each county.
    visits = pd.DataFrame({"name": pd.factorize(names)[0], "time": readings.time})
    visits = visits.assign(site=readings.sites()).drop_duplicates()
    numbers_rows = letters(layout.station) == "id" and visits["name"].is_unique
    shared = visits.duplicated(["name", "time"]).mean() > 0.05
    return None if numbers_rows or shared or unnamed.all() else names


def _mixtures(layout: Layout, keep: Mask, readings: Readings) -> list[str]:
    """Warn of signs that the rows are not all readings of one quantity."""
    warnings = []
    for name in layout.quantities:
        kinds = [kind for kind in pd.unique(labels(layout.cells.loc[keep, name])) if kind]
        if len(kinds) > 1:
            warnings.append(
                f"several quantities are mapped as one, since {name} is {listing(kinds[:5])}: "
                f"choose one with --where {f'{name}={kinds[0]}'!r}"
            )
            break
    if (repeated := pd.Index(readings.visits()).duplicated()).any():
        reason = "same time and place as an earlier row, with another value"
        cure = "If the hour has its own column, repeat --time; --where picks one quantity or depth"
        rows = describe_rows(layout.cells.index[keep][repeated], reason)
        warnings.append(f"{rows}. All are used. {cure}")
    return warnings
