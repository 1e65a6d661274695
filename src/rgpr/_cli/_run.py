"""The flags of `rgpr run`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from rgpr._cli._errors import plain_errors
from rgpr.tables._dates import DateOrder
from rgpr.tables._files import Files, run_files
from rgpr.tables._numbers import DecimalMark
from rgpr.tables._options import KernelName, Options, PolicyName, TrendName, name_columns, select


def _panel(title: str) -> Any:
    def option(text: str, metavar: str | None = None, *names: str) -> Any:
        return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=title)

    return option


_column, _file = _panel("Columns"), _panel("Results")
_spelling, _choice = _panel("Reading the file"), _panel("Overriding what is chosen")


def run(
    context: typer.Context,
    readings: Annotated[Path, typer.Argument(help="A delimited text file, compressed or not.")],
    time: Annotated[str, _column("Dates, or numbers.", "COLUMN")],
    value: Annotated[list[str], _column("What to map. Repeat it for several.", "COLUMN")],
    out: Annotated[Path, _file("The maps: .nc or .csv.")],
    lon: Annotated[str | None, _column("Longitude in degrees.", "COLUMN")] = None,
    lat: Annotated[str | None, _column("Latitude in degrees.", "COLUMN")] = None,
    x: Annotated[str | None, _column("A planar coordinate, in place of --lon.", "COLUMN")] = None,
    y: Annotated[str | None, _column("A planar coordinate, in place of --lat.", "COLUMN")] = None,
    at: Annotated[Path | None, _file("A table of sites to estimate at, not a grid.")] = None,
    figure: Annotated[Path | None, _file("A picture of the last map: .png, .pdf, .svg.")] = None,
    animation: Annotated[Path | None, _file("The maps over time: .gif.")] = None,
    state: Annotated[Path | None, _file("Resume from this file if it exists; save to it.")] = None,
    units: Annotated[str | None, _file("The values' units, such as degC.")] = None,
    quiet: Annotated[bool, _file("Print only errors.", None, "--quiet")] = False,
    encoding: Annotated[str | None, _spelling("Such as cp1251.")] = None,
    decimal: Annotated[DecimalMark | None, _spelling("The decimal mark.")] = None,
    date_order: Annotated[DateOrder | None, _spelling("How to read 01/02/2024.")] = None,
    timezone: Annotated[str | None, _spelling("Of times that name none. UTC if unset.")] = None,
    time_units: Annotated[str | None, _spelling("Such as 'days since 1899-12-30'.")] = None,
    missing: Annotated[
        list[str] | None,
        _spelling("A code for no value; repeatable. 'none': all are real.", "CODE"),
    ] = None,
    every: Annotated[str | None, _choice("Time between maps, such as 6h.", "DURATION")] = None,
    batch: Annotated[int | None, _choice("The most readings in one update.")] = None,
    window: Annotated[int | None, _choice("The most readings behind one map.")] = None,
    spacing: Annotated[float | None, _choice("Distance between grid nodes.")] = None,
    bounds: Annotated[
        tuple[float, float, float, float] | None, _choice("The grid's edges.", "W S E N")
    ] = None,
    opening: Annotated[int | None, _choice("How many first readings to fit on.")] = None,
    kernel: Annotated[
        KernelName | None, _choice("matern12, matern32, matern52 or squared-exponential.", "NAME")
    ] = None,
    trend: Annotated[TrendName | None, _choice("The unknown mean.")] = None,
    lengthscale: Annotated[float | None, _choice("In km, or in the units of --x.")] = None,
    timescale: Annotated[str | None, _choice("inf for a steady field.", "DURATION")] = None,
    field_sd: Annotated[float | None, _choice("Standard deviation of the field.")] = None,
    noise_sd: Annotated[float | None, _choice("Standard deviation of the noise.")] = None,
    policy: Annotated[PolicyName | None, _choice("fixed: no alarms or outlier test.")] = None,
    false_alarm_rate: Annotated[float | None, _choice("Per update, if the model holds.")] = None,
) -> None:
    """Map a table of readings through time. Only the column names and --out are needed."""
    given = context.params | {"missing": missing or None, "bounds": bounds or None}
    with plain_errors():
        run_files(
            Files(readings, out, at, figure, animation, state),
            name_columns(time, value, lon, lat, x, y),
            select(Options, given),
            encoding=encoding,
            units=units,
            verbose=not quiet,
        )
