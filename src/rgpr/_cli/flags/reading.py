"""The flags that say how to read a table."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from rgpr._cli.flags import panel

_column, _spelling = panel("Columns"), panel("Reading the file")


def columns(
    readings: Annotated[
        list[Path], typer.Argument(help="Text, Excel, Parquet or NetCDF files, packed or not.")
    ],
    time: Annotated[
        list[str] | None, _column("Dates or numbers. Repeat it to join columns.", "COLUMN")
    ] = None,
    value: Annotated[
        list[str] | None, _column("What to map. Repeat it for several.", "COLUMN")
    ] = None,
    lon: Annotated[str | None, _column("Longitude in degrees.", "COLUMN")] = None,
    lat: Annotated[str | None, _column("Latitude in degrees.", "COLUMN")] = None,
    x: Annotated[str | None, _column("A planar coordinate, in place of --lon.", "COLUMN")] = None,
    y: Annotated[str | None, _column("A planar coordinate, in place of --lat.", "COLUMN")] = None,
    station: Annotated[str | None, _column("Each reading's station.", "COLUMN")] = None,
    stations: Annotated[Path | None, _column("A table of where each station is.", "FILE")] = None,
    covariate: Annotated[
        list[str] | None, _column("What the mean depends on; repeatable.", "COLUMN")
    ] = None,
    covariate_grid: Annotated[
        Path | None, _column("The covariates on a grid: NetCDF, GeoTIFF or a table.", "FILE")
    ] = None,
    error: Annotated[str | None, _column("Each reading's standard deviation.", "COLUMN")] = None,
    where: Annotated[
        list[str] | None, _column("Use only such rows; repeatable.", "COLUMN=TEXT")
    ] = None,
) -> None:
    """The tables of readings, and which column holds what. Obvious ones need no flag."""


def spelling(
    encoding: Annotated[str | None, _spelling("Such as cp1251.")] = None,
    sheet: Annotated[str | None, _spelling("Of a workbook, if several fit.", "NAME")] = None,
    decimal: Annotated[Literal["point", "comma"] | None, _spelling("The decimal mark.")] = None,
    date_order: Annotated[
        Literal["dmy", "mdy", "ymd"] | None, _spelling("How to read 01/02/2024.")
    ] = None,
    date_format: Annotated[
        str | None, _spelling("Such as %Y%m, or 'none' for plain numbers.")
    ] = None,
    timezone: Annotated[str | None, _spelling("Of times that name none. UTC if unset.")] = None,
    time_units: Annotated[str | None, _spelling("Such as 'days since 1899-12-30'.")] = None,
    calendar: Annotated[str | None, _spelling("Of --time-units, such as noleap.")] = None,
    missing: Annotated[
        list[str] | None,
        _spelling("A code for no value; repeatable. 'none': all are real.", "CODE"),
    ] = None,
    flagged: Annotated[
        Literal["keep", "skip"] | None, _spelling("For values such as 12.8E.")
    ] = None,
    censored: Annotated[
        Literal["zero", "half", "limit", "skip"] | None, _spelling("What <0.5 counts as.")
    ] = None,
) -> None:
    """What the cells leave ambiguous."""
