"""Reading tables of readings, from files or DataFrames."""

import dataclasses
import os
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from rgpr._support.options import select, taking
from rgpr.tables._options import ParseOptions, ReadOptions
from rgpr.tables._reading.cells.column import naming
from rgpr.tables._reading.cleaning import Earlier, Table, clean
from rgpr.tables._reading.clock import Clock
from rgpr.tables._reading.covariates.cells import as_cells
from rgpr.tables._reading.layout import Layout, join, lay_out, wanted_for
from rgpr.tables._reading.options import Request, listed, make_request
from rgpr.tables._reading.sources import Source, only_sheet, sheets_of
from rgpr.tables._reading.stations import Stations
from rgpr.tables._reading.survey import check_places
from rgpr.tables._reading.wanted import Wanted


@taking(ReadOptions)
def read(
    path: str | os.PathLike[str] | Sequence[str | os.PathLike[str]], **options: Unpack[ReadOptions]
) -> pd.DataFrame:
    """Read a table of readings as `rgpr run` does, however it was saved.

    Args:
        path: The file, or several: text, Excel, Parquet or NetCDF, packed or not.
        time: The column of dates or numbers, or the columns that make a date. None to guess.
            A survey has none, or is given "none", and its rows get the time 0.
        value: The column of readings, or several. None to guess.
        lon, lat: The coordinate columns, in degrees. Obvious ones need not be named.
        x, y: The coordinate columns, if they are planar.
        station: The column of stations' names.
        stations: A file or DataFrame with each station's coordinates.
        covariate: Further columns of numbers or classes, from the readings or from `stations`.
        error: The column of each reading's standard deviation.
        where: Use only some rows, as in `{"parameter": "pm25"}`.
        sheet: The sheet of a workbook, if several have the columns.
        encoding: The text encoding, if it is not detected.
        **options: The flags of `rgpr run` that settle doubt, such as `date_order`, `timezone`,
            `time_units`, `decimal` and `missing`.

    Returns:
        The usable rows, indexed by line, with dates in UTC and longitudes from -180 to 180.
        `attrs["skipped"]` says which rows were left out, and why. `attrs["warnings"]` lists
        doubts about the others.

    Raises:
        ValueError: The file is unreadable or ambiguous. The message names the line and the cure.
    """
    table = read_files({**options, "readings": path})
    columns, readings = table.columns, table.readings
    times = pd.Index(Clock(table.dated).values(readings.time))
    if isinstance(times, pd.DatetimeIndex):
        times = times.tz_localize("UTC")
    data = dict(zip(columns.names, (times, *readings.place.T, *readings.values.T), strict=True))
    if readings.covariates is not None:
        data = data | as_cells(readings.covariates, columns) | data
    asked = {columns.error: readings.error, make_request(options).station: table.names}
    data |= {name: cells for name, cells in asked.items() if name}
    frame = pd.DataFrame(data, index=table.rows)
    frame.attrs |= {"skipped": list(table.skipped), "warnings": warn_of_doubts(table)}
    return frame


def warn_of_doubts(table: Table) -> list[str]:
    """Warn of the reader's doubts, as a caller in Python may never look at a summary."""
    doubts = [text for label, text in table.notes if label == "Warning"]
    for text in doubts:
        warnings.warn(text, stacklevel=4)
    return doubts


def input_paths(flags: Mapping[str, Any]) -> list[Path]:
    """Every file that is read as a table or a grid."""
    named = (flags.get(key) for key in ("readings", "stations", "covariate_grid", "at", "points"))
    return [Path(path) for paths in named for path in listed(paths)]


def read_files(flags: Mapping[str, Any], saved: Earlier | None = None) -> Table:
    """The readings that the command's flags describe. `saved` stands in for absent flags.

    The flags "readings" and "stations" may also hold a DataFrame.
    """
    request, parse_options = (
        make_request(flags, saved and saved.columns),
        select(ParseOptions, flags),
    )
    encoding, given = flags.get("encoding"), flags["readings"]
    stations = _stations(flags.get("stations"), request, encoding)
    wanted = wanted_for(request, stations is not None)
    layouts: dict[str, Layout] = {}
    empty = None
    for source in [given] if isinstance(given, pd.DataFrame) else listed(given):
        for name, sheet in sheets_of(source, wanted, encoding, flags.get("sheet")).items():
            is_whole = wanted.score(sheet.header) == wanted.full_score
            if len(sheet.cells) == 0 and (is_whole or (stations and wanted.has_time(sheet.header))):
                empty = name  # One of many files may well have no readings.
                continue
            with naming(name):
                layouts[name] = lay_out(sheet, request, stations, parse_options)
    if not layouts:
        with naming(empty):
            raise ValueError(
                "no file was given" if empty is None else "the table has a header but no rows"
            )
    layout = join(layouts, "decimal" in parse_options)
    with naming(next(iter(layouts)) if len(layouts) == 1 else None):
        named = bool(request.station or stations) or layout.unlisted is not None
        table = clean(layout, parse_options, named, request.covariate_grid, saved)
        if table.columns.survey and not request.survey:
            check_places(table.readings.sites())
    return dataclasses.replace(
        table, notes=(*_taken(request, layout, table, list(layouts)), *table.notes)
    )


def _taken(
    request: Request, layout: Layout, table: Table, files: list[str]
) -> list[tuple[str, str]]:
    """Notes on the files that were read, and on the guessed columns as flags that name them."""
    columns = table.columns
    axes = ("lon", "lat") if columns.geographic else ("x", "y")
    guessed = [
        *(("time", name) for name in columns.times if not (request.time or columns.survey)),
        *((axes[i], columns.place[i]) for i in (0, 1) if request.place[i] is None),
        *(("value", name) for name in columns.values if not request.values),
    ]
    if layout.station and table.names is not None and request.station is None and guessed:
        guessed.append(("station", layout.station))
    text = " ".join(f"--{flag} {n if n.isidentifier() else repr(n)}" for flag, n in guessed)
    several = f"{len(files):,}: {', '.join(files[:5])}{', ...' * (len(files) > 5)}"
    return [("Files", several)] * (len(files) > 1) + [("Columns", f"took {text}")] * bool(guessed)


def _stations(source: Source | None, request: Request, encoding: str | None) -> Stations | None:
    if source is None:
        return None
    names = (request.key or request.station, *request.place, *request.covariates)
    roles = (("station",), ("lon", "x"), ("lat", "y"))
    name, sheet = only_sheet(
        source, Wanted(tuple(filter(None, names)), roles, everything=True), encoding
    )
    return Stations(name or "stations", sheet, request.key)
