"""The flags that say how to read a table."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from rgpr._cli.flags import panel

_column, _spelling = panel("Columns"), panel("Reading the file")


def columns(
    readings: Annotated[Path, typer.Argument(help="A delimited text file, compressed or not.")],
    time: Annotated[str, _column("Dates, or numbers.", "COLUMN")],
    value: Annotated[list[str], _column("What to map. Repeat it for several.", "COLUMN")],
    lon: Annotated[str | None, _column("Longitude in degrees.", "COLUMN")] = None,
    lat: Annotated[str | None, _column("Latitude in degrees.", "COLUMN")] = None,
    x: Annotated[str | None, _column("A planar coordinate, in place of --lon.", "COLUMN")] = None,
    y: Annotated[str | None, _column("A planar coordinate, in place of --lat.", "COLUMN")] = None,
    station: Annotated[str | None, _column("Each reading's station.", "COLUMN")] = None,
    covariate: Annotated[
        list[str] | None, _column("What the mean depends on; repeatable.", "COLUMN")
    ] = None,
    covariate_grid: Annotated[
        Path | None, _column("The covariates on a grid: NetCDF, GeoTIFF or a table.", "FILE")
    ] = None,
    error: Annotated[str | None, _column("Each reading's standard deviation.", "COLUMN")] = None,
) -> None:
    """The table of readings, and which column holds what."""


def spelling(
    encoding: Annotated[str | None, _spelling("Such as cp1251.")] = None,
    decimal: Annotated[Literal["point", "comma"] | None, _spelling("The decimal mark.")] = None,
    date_order: Annotated[
        Literal["dmy", "mdy", "ymd"] | None, _spelling("How to read 01/02/2024.")
    ] = None,
    timezone: Annotated[str | None, _spelling("Of times that name none. UTC if unset.")] = None,
    time_units: Annotated[str | None, _spelling("Such as 'days since 1899-12-30'.")] = None,
    missing: Annotated[
        list[str] | None,
        _spelling("A code for no value; repeatable. 'none': all are real.", "CODE"),
    ] = None,
) -> None:
    """What the cells leave ambiguous."""
