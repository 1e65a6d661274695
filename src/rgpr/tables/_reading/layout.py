"""From sheets as they were found to one frame with a column for each thing that a run needs."""

import dataclasses
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from rgpr.tables._options import ParseOptions
from rgpr.tables._reading import guessing
from rgpr.tables._reading.cells.column import Column, labels, naming
from rgpr.tables._reading.cells.numbers import evident_mark, parse_numbers
from rgpr.tables._reading.files.sheet import Sheet
from rgpr.tables._reading.headings import (
    TIME_ROLES,
    ZONE,
    ZONE_ROLES,
    letters,
    listing,
    obvious,
)
from rgpr.tables._reading.options import Columns, Request, listed
from rgpr.tables._reading.reshaping import melt_stations, melt_times
from rgpr.tables._reading.stations import Stations
from rgpr.tables._reading.times.stated import with_zone
from rgpr.tables._reading.wanted import Wanted


@dataclasses.dataclass(frozen=True)
class Layout:
    """The cells that a run needs, not yet converted, and what each column is for.

    `cells` has the `columns`, the `station`, and the `quantities` that say what a row measures. It
    lacks any covariate that is to come from a grid.
    """

    cells: pd.DataFrame
    columns: Columns
    station: str | None = None
    quantities: tuple[str, ...] = ()
    units: Mapping[str, str | None] = dataclasses.field(default_factory=dict)
    unlisted: np.ndarray | None = None  # the rows whose station is not in the table of stations
    notes: tuple[tuple[str, str], ...] = ()


def wanted_for(request: Request, with_stations: bool) -> Wanted:
    names = [*request.time, *listed(request.error), *(name for name, _ in request.where)]
    guessed: list[tuple[str, ...]] = [] if request.time or request.survey else [TIME_ROLES]
    time = None if request.survey else request.time
    optional = request.covariates if request.covariate_grid else ()
    rest = [*request.values, *(() if optional else request.covariates), *listed(request.station)]
    if with_stations:
        # The stations may have the rest, or be the columns themselves.
        return Wanted((*names, *filter(None, rest)), tuple(guessed), everything=True, time=time)
    names += [*rest, *filter(None, request.place)]
    roles = (("lon", "x"), ("lat", "y"))
    guessed += [pair for pair, name in zip(roles, request.place, strict=True) if name is None]
    extras = ("station", "quantity", *ZONE_ROLES)
    return Wanted(
        tuple(dict.fromkeys(names)), tuple(guessed), optional, extras, not request.values, time
    )


def lay_out(
    sheet: Sheet, request: Request, stations: Stations | None, parse_options: ParseOptions
) -> Layout:
    """Choose a sheet's columns, and add those that come from the table of stations."""
    sheet = selected(sheet, request.where)
    named = [*request.values, *request.covariates]
    named += filter(None, (*request.place, request.error, request.station))
    is_listed = stations is None
    if is_listed and sheet.listed:
        stations = Stations("the list above the header", sheet.listed)
    station = guessing.choose_station(
        sheet, request.station, [n for n in named if n != request.station]
    )
    if stations and not station:
        station = next(filter(sheet.has, stations.sheet.header[:1]), None)
        station = None if obvious(listed(station), "lon", "lat", "x", "y", "aside") else station
    sheet, time, station, values = _long(sheet, request, stations, station, named)
    own_place = stations is None or guessing.has_place(sheet, request)
    rows = None
    absent = [name for name in request.covariates if not sheet.has(name)]
    sampled = [
        c for c in absent if request.covariate_grid and not (stations and stations.sheet.has(c))
    ]
    borrowed = tuple(name for name in absent if stations and name not in sampled)
    if stations and station and (borrowed or not own_place):
        stations = stations.keyed(sheet.column(station))
        rows = stations.find(labels(sheet.column(station)))
        # A file's own list speaks of its times, where a table of stations only says where they are.
        for name in obvious(stations.sheet.held, "zone")[:1] if is_listed else ():
            sheet = sheet.assign({name: np.append(labels(stations.sheet.column(name)), "")[rows]})
    sheet, time = with_zone(sheet, time, parse_options)
    named += time

    if stations and not own_place:
        with naming(stations.name):
            place, geographic = guessing.choose_place(stations.sheet, request)
    else:
        place, geographic = guessing.choose_place(sheet, request)
    site = list(place) if own_place else listed(station)
    values = values or (guessing.choose_value(sheet, [*named, *site], site),)
    names = [*time, *(place if own_place else ()), *values, *listed(request.error)]
    names += [name for name in request.covariates if name not in (*borrowed, *sampled, *place)]
    names += listed(station)
    used = {sheet.heading(name) for name in names}
    quantities = [
        name
        for name in obvious(sheet.header, "quantity")
        if name not in used and sheet.header.count(name) == 1
    ]
    cells, unlisted = sheet.select([*names, *quantities]), None
    if stations and rows is not None:
        unlisted = rows < 0
        with naming(stations.name):
            found = stations.describe(rows, request, not own_place, borrowed, parse_options)
        cells = cells.assign(**found)

    parts = [name for name in time if name != ZONE]
    columns = Columns(
        parts[0] if len(parts) == 1 else "survey" if not parts and "time" in names else "time",
        place,
        tuple(values),
        geographic,
        request.covariates,
        request.error,
        tuple(parts) if len(parts) > 1 else (),
        survey=not parts,
        crs=None if geographic else request.crs,
    )
    units = {name: sheet.units_of(name) for name in names}
    return Layout(cells, columns, station, tuple(quantities), units, unlisted, sheet.notes)


def _long(
    sheet: Sheet, request: Request, stations: Stations | None, station: str | None, named: list[str]
) -> tuple[Sheet, list[str], str | None, tuple[str, ...]]:
    """The sheet with a row for each reading, and its columns of time, station and values."""
    values, part = request.values, []
    is_wide = stations is not None and not (station and sheet.has(station))
    if not (is_wide or request.survey):
        sheet, values, part = melt_times(sheet, values)
    time = []
    if not request.survey:
        time = guessing.choose_time(sheet, request.time, [*named, *values, *part])
        time += [name for name in part if name not in time]
    if stations and is_wide:
        station = station or "station"
        sheet, values = melt_stations(sheet, stations, time, station, values)
    return sheet, time, station, values


def selected(sheet: Sheet, conditions: Sequence[tuple[str, str]]) -> Sheet:
    """The rows that meet a condition on each of the columns named."""
    for name in dict(conditions):
        cells = pd.Series(labels(sheet.column(name)))
        chosen = [cell for column, cell in conditions if column == name]
        keep = cells.isin([c for c in cells.unique() if c.casefold() in map(str.casefold, chosen)])
        if len(cells) and not keep.any():
            raise ValueError(
                f"no row has {name}={chosen[0]}; the column holds {listing(list(cells.unique()))}"
            )
        sheet = dataclasses.replace(sheet, cells=sheet.cells.loc[keep.to_numpy()])
    return sheet


def join(layouts: Mapping[str, Layout], decimal_given: bool) -> Layout:
    """Join several files under the first one's column names, so that one date order serves all."""
    (name, first), *others = layouts.items()
    if not others:
        return first
    frames = {}
    for file, layout in layouts.items():
        a, b = first.columns, layout.columns
        if (len(a.times), a.survey, a.geographic) != (len(b.times), b.survey, b.geographic):
            raise ValueError(f"{name} and {file} give times or places in different ways")
        old, new = ((*c.times, *c.place, *c.values) for c in (b, a))
        renamed = dict(zip(old, new, strict=True))
        if layout.station and first.station:
            renamed[layout.station] = first.station
        cells = layout.cells.rename(columns=renamed)
        numeric = [*a.place, *a.values, *a.covariates, *listed(a.error)]
        frames[file] = cells if decimal_given else _with_points(cells, numeric)
    by_line = all(frame.index.name == "line" for frame in frames.values())
    cells = pd.concat(frames, names=["file", "line" if by_line else "row"])
    unlisted = [
        np.zeros(len(layout.cells), bool) if layout.unlisted is None else layout.unlisted
        for layout in layouts.values()
    ]
    # What is true of every file is said once.
    shared = [note for note in first.notes if all(note in each.notes for each in layouts.values())]
    notes = shared + [
        (label, f"{file}: {text}")
        for file, layout in layouts.items()
        for label, text in layout.notes
        if (label, text) not in shared
    ]
    for value, *same in zip(*(layout.columns.values for layout in layouts.values()), strict=True):
        if (other := next((n for n in same if letters(n) != letters(value)), None)) is not None:
            raise ValueError(f"the files hold {value!r} and {other!r}: choose one with --value")
        stated = {
            layout.units.get(n) for layout, n in zip(layouts.values(), (value, *same), strict=True)
        }
        if len(stated := sorted(filter(None, stated))) > 1:
            text = f"the files state different units for {value}: {listing(stated)}"
            notes.append(("Warning", text))
    return dataclasses.replace(
        first,
        cells=cells,
        station=first.station if all(layout.station for layout in layouts.values()) else None,
        unlisted=np.concatenate(unlisted)
        if any(e.unlisted is not None for e in layouts.values())
        else None,
        notes=tuple(notes),
    )


def _with_points(cells: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Convert a file's numbers if they have decimal commas, since other files may have points."""
    columns = [Column(column) for name, column in cells.items() if name in names]
    columns = [column for column in columns if not (column.is_numeric or column.is_dated)]
    if evident_mark(cell for column in columns for cell in column.text[:1000]) != "comma":
        return cells
    for column in columns:
        if evident_mark(column.text) != "point":
            numbers = column.rows(parse_numbers(column.text, "comma"))
            cells = cells.assign(
                **{column.name: column.cells.astype(object).where(np.isnan(numbers), numbers)}
            )
    return cells
