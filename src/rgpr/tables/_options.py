"""Every option of the commands and of their Python functions. `--help` reads them from here."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Required, TypedDict

from rgpr._choose.settings import Settings
from rgpr._support.options import Option

Names = str | Sequence[str] | None
DateOrder = Literal["dmy", "mdy", "ymd"]
DecimalMark = Literal["point", "comma"]
Censored = Literal["zero", "half", "limit", "skip"]


def _column(help: str) -> Option:
    return Option(help, "COLUMN", str)


def _columns(help: str, default: Any = None) -> Option:
    return Option(help, "COLUMN", list[str], default)


class RowFilter(TypedDict, total=False):
    where: Annotated[
        Mapping[str, object] | None,
        Option("Use only such rows; repeatable.", "COLUMN=TEXT", list[str]),
    ]


class FieldColumns(TypedDict, total=False):
    """Which column of a table of readings holds what."""

    time: Annotated[Names, _columns("Dates or numbers; repeat it to join columns. Or 'none'.")]
    value: Required[Annotated[Names, _columns("What to map. Repeat it for several.")]]
    lon: Annotated[str | None, _column("Longitude in degrees.")]
    lat: Annotated[str | None, _column("Latitude in degrees.")]
    x: Annotated[str | None, _column("A planar coordinate, in place of --lon.")]
    y: Annotated[str | None, _column("A planar coordinate, in place of --lat.")]
    station: Annotated[str | None, _column("Each reading's station.")]
    stations: Annotated[Any, Option("A table of where each station is.", "FILE", Path)]
    covariate: Annotated[
        Names, _columns("What the mean depends on; text is a class. Repeatable.", default=())
    ]
    error: Annotated[str | None, _column("Each reading's standard deviation.")]


class FileFormat(TypedDict, total=False):
    encoding: Annotated[str | None, Option("Such as cp1251.", None, str)]
    sheet: Annotated[str | None, Option("Of a workbook, if several fit.", "NAME", str)]


class ParseOptions(TypedDict, total=False):
    """Settles what the cells leave ambiguous."""

    decimal: Annotated[DecimalMark, Option("The decimal mark.")]
    date_order: Annotated[DateOrder, Option("How to read 01/02/2024.")]
    date_format: Annotated[str, Option("Such as %Y%m, or 'none' for plain numbers.")]
    timezone: Annotated[str, Option("Of times that name none. UTC if unset.")]
    time_units: Annotated[str, Option("Such as 'days since 1899-12-30'.")]
    calendar: Annotated[str, Option("Of --time-units, such as noleap.")]
    missing: Annotated[
        Sequence[str | float] | str | float,
        Option("A code for no value; repeatable. 'none': all are real.", "CODE", list[str]),
    ]
    flagged: Annotated[Literal["keep", "skip"], Option("For values such as 12.8E.")]
    censored: Annotated[Censored, Option("What <0.5 counts as.")]


class MapOptions(TypedDict, total=False):
    """When and where to map."""

    every: Annotated[str | float, Option("Time between maps, such as 6h.", "DURATION", str)]
    fill_gaps: Annotated[bool, Option("Also map the periods that have no readings.")]
    ahead: Annotated[str | float, Option("Also forecast this far ahead.", "DURATION", str)]
    smooth: Annotated[bool, Option("Let each map use later readings too.")]
    lag: Annotated[
        str | float, Option("Smooth with readings up to this much later.", "DURATION", str)
    ]
    spacing: Annotated[float, Option("Distance between grid nodes.")]
    bounds: Annotated[tuple[float, float, float, float], Option("The grid's edges.", "W S E N")]
    covariate_grid: Annotated[
        str | os.PathLike[str],
        Option("The covariates on a grid: NetCDF, GeoTIFF or a table.", "FILE", Path),
    ]


def _numbers(help: str, metavar: str) -> Option:
    return Option(help, metavar, list[float])


class Answers(TypedDict, total=False):
    """What to say of each estimate."""

    exceed: Annotated[
        Sequence[float] | float, _numbers("The chance of a reading above it; repeatable.", "LEVEL")
    ]
    quantile: Annotated[
        Sequence[float] | float, _numbers("Of a reading, such as 0.1; repeatable.", "SHARE")
    ]
    min: Annotated[float, Option("The least that the value can be.")]
    max: Annotated[float, Option("The most that it can be.")]
    draws: Annotated[int, Option("So many joint draws of the field.")]
    seed: Annotated[int, Option("Of those draws; 0 if unset.")]


class Options(ParseOptions, MapOptions, Answers, Settings, total=False):
    """Those that a run hands on to the next."""


class TargetOptions(TypedDict, total=False):
    at: Annotated[Any, Option("A table of sites to estimate at, not a grid.", None, Path)]
    points: Annotated[Any, Option("A table of times and places: estimate each row.", "FILE", Path)]
    units: Annotated[str | None, Option("The values' units, such as degC.", None, str)]


class ResultFiles(TypedDict, total=False):
    report: Annotated[Path, Option("A page to explore the run in, offline: .html.")]
    figure: Annotated[Path, Option("A picture of the last map: .png, .pdf, .svg.")]
    animation: Annotated[Path, Option("The maps over time: .gif.")]
    alarms: Annotated[Path, Option("Each alarm's time, place and reach: .csv.")]
    suspects: Annotated[Path, Option("The stations that each map kept out: .csv.")]


class Resuming(TypedDict, total=False):
    state: Annotated[
        str | os.PathLike[str] | None,
        Option("Resume from this file if it exists; save to it.", None, Path),
    ]


class Quiet(TypedDict, total=False):
    quiet: Annotated[bool, Option("Print only errors.")]


class GeographyOptions(TypedDict, total=False):
    crs: Annotated[str, Option("The system of --x and --y: EPSG:32632, or 'EPSG:32632 km'.")]
    mask: Annotated[Path, Option("Blank what is outside these polygons: .geojson, .gpkg, .shp.")]
    mask_distance: Annotated[
        float, Option("Blank what is farther from every reading, in km or planar units.")
    ]
    regions: Annotated[Path, Option("Polygons to give the field's mean over.")]
    region_name: Annotated[str, Option("The polygons' field that names them.")]
    layer: Annotated[str, Option("The layer to use, of a polygon file with several.")]
    region_means: Annotated[Path, Option("A table of the regions' means: .csv.")]


class RecordColumns(TypedDict, total=False):
    """Which column of a machine's record holds what."""

    value: Required[Annotated[str, _column("What to explain, such as power.")]]
    input: Annotated[Names, _columns("What it depends on; repeatable.")]
    angle: Annotated[Names, _columns("An input in degrees; repeatable.")]
    time: Annotated[Names, _columns("Dates or numbers. By default, the rows' order.")]
    keep_stops: Annotated[
        bool, Option("Use the rows that look stopped or curtailed too.", default=False)
    ]
    keep_faults: Annotated[
        bool, Option("Use spikes, frozen readings and a dead link's rows too.", default=False)
    ]


class Bounds(TypedDict, total=False):
    lowest: Annotated[float | None, Option("The least that the value can be.", None, float)]
    highest: Annotated[float | None, Option("The most, such as rated power.", None, float)]


class AlarmRate(TypedDict, total=False):
    false_alarm_rate: Annotated[float | None, Option("For each row; 2e-5 if unset.", None, float)]


class Split(TypedDict, total=False):
    split: Annotated[Any, Option("When the later period begins.", "TIME", str)]


# What each Python function takes.
class ReadOptions(FieldColumns, RowFilter, FileFormat, ParseOptions, total=False): ...


class CheckOptions(FieldColumns, RowFilter, Options, total=False): ...


class RunOptions(CheckOptions, TargetOptions, total=False): ...


class FillOptions(CheckOptions, total=False): ...


class FitOptions(RecordColumns, RowFilter, Bounds, ParseOptions, total=False): ...


class WatchOptions(Resuming, AlarmRate, ParseOptions, total=False): ...


class CompareOptions(RecordColumns, RowFilter, Split, ParseOptions, total=False): ...
