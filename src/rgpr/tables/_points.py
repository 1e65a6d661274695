"""A run with `--points`, which gives a row of estimates for each row of a table."""

import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from rgpr._support.files import replacing
from rgpr._support.numerics import numerics
from rgpr._support.options import declared, flag, select
from rgpr.tables._mapping.job import Job
from rgpr.tables._mapping.maps import Layout
from rgpr.tables._mapping.planning.targets import Points
from rgpr.tables._mapping.points import at_points
from rgpr.tables._options import GeographyOptions, Options, ResultFiles, Resuming
from rgpr.tables._reading.cleaning import Table
from rgpr.tables._reading.read import input_paths, read_files
from rgpr.tables._reading.sites import read_points
from rgpr.tables._resuming.outlying_times import without_outlying_times
from rgpr.tables._writing import summary
from rgpr.tables._writing.fields import answers, draw_names, estimates, with_results
from rgpr.tables._writing.formats.frame import write_frame
from rgpr.tables._writing.geography.crs import parse_crs, usual_crs
from rgpr.tables._writing.paths import check_target

if TYPE_CHECKING:
    import xarray as xr

_OF_MAPS = [key for kind in (ResultFiles, Resuming, GeographyOptions) for key in declared(kind)]


def dataset_at_points(table: Table, given: Mapping[str, Any], show_progress: bool) -> "xr.Dataset":
    """Carry out `tables.run` with `points`."""
    from rgpr.tables._writing.dataset import points_dataset, with_dates

    job, values, notes = _estimate(table, given, show_progress)
    for _, words in notes:
        warnings.warn(words, stacklevel=4)
    dataset = points_dataset(job.layout, usual_crs(table.columns.geographic), values)
    return with_dates(dataset, job.plan.clock).assign_attrs(summary.attributes(job, more=notes))


def run_points_files(flags: Mapping[str, Any]) -> None:
    """Carry out `rgpr run --points`. `flags` has None for one that was not given."""
    out: Path = flags["out"]
    if stray := [key for key in _OF_MAPS if key != "crs" and flags[key] is not None]:
        raise ValueError(f"{flag(stray[0])} is for maps, and --points makes none: leave one out")
    check_target("out", out, (".csv", ".nc"), input_paths(flags))
    table = without_outlying_times(read_files(flags))
    crs = parse_crs(flags["crs"], table.columns.geographic)
    job, values, notes = _estimate(table, flags, not flags["quiet"])
    attributes = summary.attributes(job, more=notes)
    if out.suffix.lower() == ".csv":
        write_frame(out, _rows(job.layout, values))
    else:
        from rgpr.tables._writing.dataset import points_dataset

        with replacing(out) as scratch:
            points_dataset(job.layout, crs, values).assign_attrs(attributes).to_netcdf(scratch)
    if not flags["quiet"]:
        print(attributes["summary"], summary.text([("Wrote", str(out))]), sep="\n")


def _estimate(
    table: Table, given: Mapping[str, Any], show_progress: bool
) -> tuple[Job, dict[str, np.ndarray], summary.Rows]:
    """The finished job, its estimates, and warnings of any rows that are blank."""
    if given.get("at") is not None:
        raise ValueError("give either --at, for sites at every time, or --points, but not both")
    options = select(Options, given)
    points = read_points(given["points"], table, options, given.get("encoding"))
    with numerics():
        job = Job(table, options, points, given.get("units") or table.units, maps_kept=1)
        first = job.plan.clock.label(job.layout.times[0])
        if (early := np.asarray(points.time) < job.layout.times[0]).all():
            raise ValueError(f"every row of --points is earlier than the first map, of {first}")
        values = at_points(job, show_progress)
    unknown = np.isnan(values["mean"]).any(axis=1) & ~early
    reasons = {
        f"they are earlier than the first map, of {first}": early,
        "they lack a covariate, or the readings in use cannot fix the trend": unknown,
    }
    notes = [
        f"{rows.sum():,} of the points are blank, as {why}"
        for why, rows in reasons.items()
        if rows.any()
    ]
    return job, values, [("Warning", words) for words in notes]


def _rows(layout: Layout, values: dict[str, np.ndarray]) -> pd.DataFrame:
    columns, points = layout.plan.columns, layout.targets
    assert isinstance(points, Points)
    given = {columns.time: layout.plan.clock.values(points.times)}
    given |= dict(zip(columns.place, points.points.T, strict=True))
    results = {name: values[name] for name in estimates(layout) | answers(layout)}
    results |= dict(zip(draw_names(layout), values["draws"], strict=True))
    rows = with_results(given, columns.values, results)
    if points.names is not None:
        rows["site_name" if points.name_column in rows else points.name_column] = points.names
    return rows
