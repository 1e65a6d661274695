"""A run from a DataFrame to a Dataset."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Unpack

import pandas as pd

from rgpr._support.numerics import numerics
from rgpr._support.options import select, taking
from rgpr.tables._mapping.job import Job
from rgpr.tables._options import Options, RunOptions
from rgpr.tables._points import dataset_at_points
from rgpr.tables._reading.cleaning import Table
from rgpr.tables._reading.read import read_files, warn_of_doubts
from rgpr.tables._reading.sites import read_sites
from rgpr.tables._resuming.outlying_times import without_outlying_times

if TYPE_CHECKING:
    import xarray as xr


@taking(RunOptions)
def run(
    readings: pd.DataFrame, *, progress: bool = False, **options: Unpack[RunOptions]
) -> "xr.Dataset":
    """Map a table of readings through time, as `rgpr run` does. It always works in float64.

    Args:
        readings: A row for each reading, in any order. A named index counts as a column.
        time: The column of dates or numbers, or the columns that make a date. None to guess.
            A survey needs none.
        value: The column to map, or several. None to guess.
        lon, lat: The coordinate columns, in degrees. Obvious ones need not be named.
        x, y: The coordinate columns, if they are planar.
        station: The column of stations' names.
        stations: A DataFrame or file with each station's coordinates.
        covariate: Columns that the mean depends on, from `readings`, `stations` or the file
            `covariate_grid`. One of text is a class.
        error: The column of each reading's standard deviation.
        where: Use only some rows, as in `{"parameter": "pm25"}`.
        at: Sites to estimate at in place of a grid, with the same coordinate columns.
        points: Rows of time, place and covariates, to estimate each at its own time.
        units: The values' units, for the result's attributes.
        progress: Show a progress bar.
        **options: The flags of `rgpr run` that read cells or override a choice, such as
            `date_order="dmy"`, `every="6h"` or `window=1000`, and those that ask for more results,
            such as `exceed=70`, `quantile=[0.1, 0.9]`, `min=0` or `draws=200`.

    Returns:
        `mean`, `sd` and `sd_reading` at each time and place, and `alarm`, `forecast_rmse`,
        `readings` and `window_size` at each time. `attrs["summary"]` is what the command prints.
        A transform or a bound adds `lower`, `upper` and `median`, and the results asked for have
        names like `exceed_70`, `q0.1` and `draws`. With `points` there are only the estimates,
        along a dimension `point`, in the order of the rows.

    Raises:
        ValueError: The table is ambiguous, or the run would not fit in memory.
    """
    # xarray is slow to import, and the command often does without it.
    from rgpr.tables._writing.dataset import job_dataset

    warn_of_doubts(table := table_of(readings, options))
    chosen, at = select(Options, options), options.get("at")
    if options.get("points") is not None:
        return dataset_at_points(table, options, progress)
    sites = None if at is None else read_sites(at, table, chosen)
    with numerics():
        return job_dataset(Job(table, chosen, sites, options.get("units") or table.units), progress)


def table_of(readings: pd.DataFrame, options: Mapping[str, Any]) -> Table:
    """The usable readings of a DataFrame."""
    if not isinstance(readings, pd.DataFrame):
        raise TypeError(f"expected a pandas DataFrame, got {type(readings).__name__}")
    return without_outlying_times(read_files({**options, "readings": readings}))
