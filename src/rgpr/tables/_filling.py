"""A table of stations with its gaps filled and marked."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd

from rgpr._support.numerics import numerics
from rgpr._support.options import flag, select, taking
from rgpr.tables._frames import table_of
from rgpr.tables._mapping.description import describe_model
from rgpr.tables._mapping.job import Job
from rgpr.tables._mapping.planning.stations import StationTable
from rgpr.tables._options import FillOptions, Options
from rgpr.tables._reading.cleaning import Table
from rgpr.tables._reading.read import input_paths, read_files, warn_of_doubts
from rgpr.tables._resuming.outlying_times import without_outlying_times
from rgpr.tables._writing import summary
from rgpr.tables._writing.fields import answers, draw_names, estimates, with_results
from rgpr.tables._writing.formats.frame import write_frame
from rgpr.tables._writing.journal import Journal
from rgpr.tables._writing.paths import check_target

_OF_GRIDS = ("spacing", "bounds")


@taking(FillOptions)
def fill(
    readings: pd.DataFrame, *, progress: bool = False, **options: Unpack[FillOptions]
) -> pd.DataFrame:
    """Fill the gaps in a table of stations, as `rgpr fill` does. The arguments are those of `run`.

    Returns:
        A row for each time and station. The value column has the reading or, where `filled` is
        true, the estimate. `mean` and `sd_reading` are the model's in every row, and a transform
        adds `lower`, `upper` and `median`. `attrs["summary"]` is what the command prints.

    Raises:
        ValueError: The table is ambiguous, or its readings do not come from fixed places.
    """
    warn_of_doubts(table := table_of(readings, options))
    rows, lines, doubts = _fill(table, select(Options, options), progress)
    for words in doubts:
        warnings.warn(words, stacklevel=3)
    rows.attrs["summary"] = summary.text(lines)
    return rows


def fill_files(flags: Mapping[str, Any], unused: Sequence[str]) -> None:
    """Run `rgpr fill`. `unused` names the flags of `rgpr run` that it only accepts."""
    check_target("out", out := flags["out"], (".csv",), input_paths(flags))
    table = without_outlying_times(read_files(flags))
    rows, lines, _ = _fill(table, select(Options, flags), not flags["quiet"])
    if ignored := [flag(name) for name in (*_OF_GRIDS, *unused) if flags[name] is not None]:
        lines.append(("Not used", f"{', '.join(ignored)}, as filling makes no maps"))
    write_frame(out, rows)
    if not flags["quiet"]:
        print(summary.text([*lines, ("Wrote", str(out))]))


def _options_for_filling(given: Options, stations: StationTable) -> Options:
    """The options of the run that fills a table."""
    options = {key: value for key, value in given.items() if key not in _OF_GRIDS}
    return select(
        Options, {"every": stations.period(), **options, "fill_gaps": True, "smooth": True}
    )


def _fill(
    table: Table, given: Options, show_progress: bool
) -> tuple[pd.DataFrame, summary.Rows, list[str]]:
    """The filled table, the summary, and those of its lines that warn of gaps that remain."""
    stations, columns = StationTable(table), table.columns
    with numerics():
        options, series = _options_for_filling(given, stations), stations.covariate_series()
        job = Job(
            table, options, stations.places, table.units, series=series, listed=stations.blanks
        )
        maps, model = list(job.maps(show_progress)), describe_model(job, job.end)
    journal = Journal(job.layout, table)
    for latest in maps:
        journal.add(latest)
    fields = [name for name in estimates(job.layout) if name != "sd"]
    fields += [*answers(job.layout), *draw_names(job.layout)]
    results = {name: np.vstack([each.result(name) for each in maps]) for name in fields}
    times, count = job.layout.times, len(stations.places.points)
    read, displaced = stations.readings_by_map(job.plan, times)
    filled = np.isnan(read) & ~np.isnan(results["mean"])
    values = np.where(filled, results["mean"], read)

    own = {columns.time: np.repeat(job.plan.clock.values(times), count)}
    if stations.places.names is not None and table.name_column:
        own[table.name_column] = np.tile(stations.places.names, len(times))
    own |= dict(zip(columns.place, np.tile(stations.places.points.T, len(times)), strict=True))
    own |= dict(zip(columns.values, values.T, strict=True))
    doubts = []
    if left := int(np.isnan(values).sum()):
        doubts.append(
            f"{left:,} gaps are left, as they come before enough readings or lack a covariate"
        )
    if displaced:
        doubts.append(f"{displaced:,} readings share a row with a later one, which the table shows")
    lines = [
        *(line for line in summary.choices(job) if line[0] != "Sites"),
        *model,
        *summary.outcome(job, journal),
        *(
            ("Filled", f"{name}: {gaps:,} of {len(values):,} rows, for {count:,} stations")
            for name, gaps in zip(columns.values, filled.sum(axis=0), strict=True)
        ),
        *(("Warning", words) for words in doubts),
    ]
    return with_results(own, columns.values, {"filled": filled, **results}), lines, doubts
