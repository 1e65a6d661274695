"""Maps as an xarray Dataset: what the NetCDF file would hold."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import xarray as xr

from rgpr.tables._mapping.job import Job
from rgpr.tables._mapping.maps import Layout, Map
from rgpr.tables._reading.clock import Clock
from rgpr.tables._writing import summary
from rgpr.tables._writing.formats import cf
from rgpr.tables._writing.geography.crs import Crs, usual_crs
from rgpr.tables._writing.journal import Journal


def to_dataset(layout: Layout, maps: Sequence[Map]) -> xr.Dataset:
    """The maps as a Dataset whose times are still numbers, as they are stored in a file."""
    crs = usual_crs(layout.plan.columns.geographic)
    coords = cf.coordinates(layout, crs, maps)
    return xr.Dataset(cf.variables(layout, crs, maps), coords, cf.attributes(layout))


def points_dataset(layout: Layout, crs: Crs | None, values: Mapping[str, Any]) -> xr.Dataset:
    """The estimates at points, whose times are still numbers."""
    variables, coords = cf.at_points(layout, crs, values)
    return xr.Dataset(variables, coords, cf.attributes(layout) | {"featureType": "point"})


def with_dates(dataset: xr.Dataset, clock: Clock) -> xr.Dataset:
    """Turn the stored numbers into dates, as opening the file would."""
    if not clock.dated:
        return dataset
    attrs = dict(dataset["time"].attrs)
    encoding = {key: attrs.pop(key) for key in ("units", "calendar")} | {"dtype": "float64"}
    dates = clock.values(dataset["time"].to_numpy())
    return dataset.assign_coords(time=xr.Variable(dataset["time"].dims, dates, attrs, encoding))


def job_dataset(job: Job, show_progress: bool) -> xr.Dataset:
    """Make the job's maps, and return what opening its NetCDF file would."""
    maps, journal = list(job.maps(show_progress)), Journal(job.layout, job.table)
    for latest in maps:
        journal.add(latest)
    for words in summary.blank_maps(journal):
        warnings.warn(words, stacklevel=4)
    dataset = with_dates(to_dataset(job.layout, maps), job.plan.clock)
    return dataset.assign_attrs(summary.attributes(job, journal))
