"""A run from a DataFrame to a Dataset."""

import dataclasses
from collections.abc import Sequence
from typing import Unpack

import pandas as pd
import xarray as xr

from rgpr._support.numerics import numerics
from rgpr.tables._keywords import reject_unknown, select
from rgpr.tables._mapping.job import Job
from rgpr.tables._options import Options
from rgpr.tables._reading.cleaning import clean, clean_sites
from rgpr.tables._reading.options import name_columns
from rgpr.tables._writing import summary
from rgpr.tables._writing.dataset import to_dataset, with_dates


def run(
    readings: pd.DataFrame,
    *,
    time: str,
    value: str | Sequence[str],
    lon: str | None = None,
    lat: str | None = None,
    x: str | None = None,
    y: str | None = None,
    station: str | None = None,
    covariate: str | Sequence[str] = (),
    error: str | None = None,
    at: pd.DataFrame | None = None,
    units: str | None = None,
    progress: bool = False,
    **options: Unpack[Options],
) -> xr.Dataset:
    """Map a table of readings through time, as `rgpr run` does. It always works in float64.

    Args:
        readings: A row for each reading, in any order.
        time: The column of dates or numbers.
        value: The column to map, or several.
        lon, lat: The coordinate columns, in degrees.
        x, y: The coordinate columns, if they are planar.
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
    reject_unknown(Options, options)
    options = select(Options, options)
    columns = name_columns(time, value, lon, lat, x, y)
    covariates = (covariate,) if isinstance(covariate, str) else tuple(covariate)
    columns = dataclasses.replace(columns, covariates=covariates, error=error)
    sites = None if at is None else clean_sites(at, columns, options)
    with numerics():
        job = Job(clean(readings, columns, options, station), options, sites, units)
        dataset = to_dataset(job.layout, list(job.maps(progress)))
    return with_dates(dataset, job.plan.clock).assign_attrs(summary.attributes(job))
