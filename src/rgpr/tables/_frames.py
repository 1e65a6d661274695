"""A run from a DataFrame to a Dataset."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Unpack

import pandas as pd

from rgpr._support.numerics import numerics
from rgpr.tables._keywords import reject_unknown, select
from rgpr.tables._mapping.job import Job
from rgpr.tables._options import Options
from rgpr.tables._reading.read import Source, read_files, read_sites, warn_of_doubts
from rgpr.tables._resuming.leaps import without_strays

if TYPE_CHECKING:
    import xarray as xr


def run(
    readings: pd.DataFrame,
    *,
    time: str | Sequence[str] | None,
    value: str | Sequence[str] | None,
    lon: str | None = None,
    lat: str | None = None,
    x: str | None = None,
    y: str | None = None,
    station: str | None = None,
    stations: Source | None = None,
    covariate: str | Sequence[str] = (),
    error: str | None = None,
    where: Mapping[str, object] | None = None,
    at: pd.DataFrame | None = None,
    units: str | None = None,
    progress: bool = False,
    **options: Unpack[Options],
) -> "xr.Dataset":
    """Map a table of readings through time, as `rgpr run` does. It always works in float64.

    Args:
        readings: A row for each reading, in any order. A named index counts as a column.
        time: The column of dates or numbers, or the columns that make a date. None to guess.
        value: The column to map, or several. None to guess.
        lon, lat: The coordinate columns, in degrees. Obvious ones need not be named.
        x, y: The coordinate columns, if they are planar.
        station: The column of stations' names.
        stations: A DataFrame or file with each station's coordinates.
        covariate: Columns that the mean depends on, from `readings` or `stations`.
        error: The column of each reading's standard deviation.
        where: Use only some rows, as in `{"parameter": "pm25"}`.
        at: Sites to estimate at in place of a grid, with the same coordinate columns.
        units: The values' units, for the result's attributes.
        progress: Show a progress bar.
        **options: The flags of `rgpr run` that read cells or override a choice, such as
            `date_order="dmy"`, `every="6h"` or `window=1000`.

    Returns:
        `mean`, `sd` and `sd_reading` at each time and place, and `alarm`, `forecast_rmse`,
        `readings` and `window_size` at each time. `attrs["summary"]` is what the command prints.

    Raises:
        ValueError: The table is ambiguous, or the run would not fit in memory.
    """
    flags = {**locals(), **options}
    # xarray is slow to import, and the command often does without it.
    from rgpr.tables._writing.dataset import job_dataset

    if not isinstance(readings, pd.DataFrame):
        raise TypeError(f"expected a pandas DataFrame, got {type(readings).__name__}")
    reject_unknown(Options, options)
    options = select(Options, options)
    table = without_strays(read_files(flags))
    warn_of_doubts(table)
    sites = None if at is None else read_sites(at, table.columns, options)
    with numerics():
        return job_dataset(Job(table, options, sites, units or table.units), progress)
