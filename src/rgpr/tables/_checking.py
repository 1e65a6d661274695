"""How well each station can be estimated from the others."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from rgpr._choose.calibration import LEVELS
from rgpr._choose.description import describe_method
from rgpr._choose.diagnostics import Diagnosis, diagnose
from rgpr._choose.method import is_network
from rgpr._choose.methods.base import Lines
from rgpr._choose.scales import Values
from rgpr._run.leaving_out import NEIGHBOURS
from rgpr._support.numerics import numerics
from rgpr._support.options import flag, select, taking
from rgpr.tables._frames import table_of
from rgpr.tables._mapping.description import describe_model
from rgpr.tables._mapping.job import Job
from rgpr.tables._mapping.leaving_out import left_out
from rgpr.tables._options import CheckOptions, Options
from rgpr.tables._reading.cleaning import Table
from rgpr.tables._reading.clock import Clock
from rgpr.tables._reading.places import Places
from rgpr.tables._reading.read import input_paths, read_files, warn_of_doubts
from rgpr.tables._resuming.outlying_times import without_outlying_times
from rgpr.tables._writing import summary
from rgpr.tables._writing.fields import estimates, with_results
from rgpr.tables._writing.formats.frame import write_frame
from rgpr.tables._writing.paths import PICTURES, check_target

_MOST_STATIONS, _WORST = 20_000, 5
_SUFFIXES = {"out": (".csv",), "figure": PICTURES}
_OF_MAPS = ("fill_gaps", "ahead", "smooth", "lag", "spacing", "bounds", "covariate_grid")
_OF_MAPS += ("draws", "seed")


class _Checked(NamedTuple):
    rows: pd.DataFrame
    lines: Lines
    scores: dict[str, list[float]]
    diagnoses: list[Diagnosis]


@taking(CheckOptions)
def check(
    readings: pd.DataFrame, *, progress: bool = False, **options: Unpack[CheckOptions]
) -> pd.DataFrame:
    """Leave each station out in turn, as `rgpr check` does. The arguments are those of `run`.

    Returns:
        A row for each reading: its time, place and value, and the `mean`, `sd` and `sd_reading`
        made without its station. `attrs` has the printed `summary`, and the `rmse`, `bias` and
        `coverage` of each value column. Its `variogram` and `calibration` are lists of records, one
        for each value and bin of distance or level, which `pd.DataFrame` takes.

    Raises:
        ValueError: The table is ambiguous, or its readings do not come from fixed places.
    """
    warn_of_doubts(table := table_of(readings, options))
    rows, lines, scores, diagnoses = _check(table, select(Options, options), progress)
    rows.attrs.update(scores, **_records(diagnoses), summary=summary.text(lines))
    return rows


def check_files(flags: Mapping[str, Any], unused: Sequence[str]) -> None:
    """Run `rgpr check`. `unused` names the flags of `rgpr run` that it only accepts."""
    files: dict[str, Path] = {name: flags[name] for name in _SUFFIXES if flags[name] is not None}
    for name, path in files.items():
        check_target(name, path, _SUFFIXES[name], input_paths(flags))
    table = without_outlying_times(read_files(flags))
    rows, lines, _, diagnoses = _check(table, select(Options, flags), not flags["quiet"])
    # The grid may have been sampled at the stations.
    given = [name for name in (*_OF_MAPS, *unused) if name not in ("covariate_grid", *files)]
    if ignored := [flag(name) for name in given if flags[name] is not None]:
        lines.append(("Not used", f"{', '.join(ignored)}, as a check makes no maps"))
    if "out" in files:
        write_frame(files["out"], rows)
    if "figure" in files:
        from rgpr.tables._writing.pictures.diagnostics import save_diagnoses

        save_diagnoses(files["figure"], diagnoses)
    if files:
        lines.append(("Wrote", ", ".join(map(str, files.values()))))
    if not flags["quiet"]:
        print(summary.text(lines))


def _check(table: Table, options: Options, show_progress: bool) -> _Checked:
    stations, readings = _count_stations(table), table.readings
    options = select(Options, {key: value for key, value in options.items() if key not in _OF_MAPS})
    with numerics():
        # The very job of a run, with one site in place of its maps.
        site = Places(
            readings.place[:1], None if readings.covariates is None else readings.covariates[:1]
        )
        job = Job(table, options, site, None, maps_kept=1)
        found, error, covered, coverage = left_out(job, show_progress)
        fitted = job.setup, job.plan.design, job.end.tracker
        diagnoses = diagnose(*fitted, job.readings, coverage, "leaving out each station")
        model = describe_model(job, job.end)
    in_table = np.argsort(readings.order())
    scores, verdict = _scores(table, -error[in_table], covered[in_table])
    is_limited = job.plan.design.method == "stations" and stations > NEIGHBOURS + 1
    others = f"the nearest {NEIGHBOURS}" if is_limited else "the others"
    lines = [
        *table.notes,
        ("Readings", f"{len(readings):,}"),
        ("Left out", f"each of {stations:,} stations with all its past, for {others} to estimate"),
        ("Method", describe_method(job.setup, job.plan.design)),
        *model,
        *verdict,
        *(line for each in diagnoses for line in each.lines()),
        *(("Skipped", note) for note in table.skipped),
    ]
    values = Values(*(part[in_table] for part in found))
    results = {name: getattr(values, name) for name in estimates(job.layout)}
    results |= job.layout.questions.answers(job.end.tracker.scaling.scales, values)
    return _Checked(_rows(table, results), lines, scores, diagnoses)


def _records(diagnoses: Iterable[Diagnosis]) -> dict[str, list[dict[str, Any]]]:
    """As plain Python, since pandas compares and saves `attrs`."""
    found: dict[str, list[Any]] = {"variogram": [], "calibration": []}
    for name, _, variogram, calibration, _ in diagnoses:
        bins = {key: getattr(variogram, key) for key in ("distance", "pairs", "empirical", "model")}
        levels = {"level": LEVELS, "stated": calibration.stated, "observed": calibration.observed}
        for key, columns in zip(found, (bins, levels), strict=True):
            found[key] += pd.DataFrame({"value": name} | columns).to_dict("records")
    return found


def _count_stations(table: Table) -> int:
    readings = table.readings
    stations, times = len(np.unique(readings.sites())), len(np.unique(readings.time))
    if not 2 <= stations <= _MOST_STATIONS:
        raise ValueError(
            f"a check leaves out each of 2 to {_MOST_STATIONS:,} stations, but the table has "
            f"readings from {stations:,} place{'s' * (stations != 1)}"
        )
    if times > 2 and not is_network(readings):
        raise ValueError(
            "a check leaves out stations, but these readings do not come again and again from the "
            "same places: see the errors one step ahead that `rgpr run` prints"
        )
    return stations


def _rows(table: Table, results: Mapping[str, np.ndarray]) -> pd.DataFrame:
    columns, readings = table.columns, table.readings
    times = Clock(table.dated).values(readings.time)
    given = dict(zip(columns.names, [times, *readings.place.T, *readings.values.T], strict=True))
    rows = with_results(given, columns.values, results)
    if table.names is not None:
        rows["station_name" if "station" in rows else "station"] = table.names
    return rows


def _scores(
    table: Table, error: np.ndarray, covered: np.ndarray
) -> tuple[dict[str, list[float]], Lines]:
    """The scores of each value column, and lines on them. `error` is estimate less reading."""
    scores: dict[str, list[float]] = {"rmse": [], "bias": [], "coverage": []}
    lines, sites = [], table.readings.sites()
    for i, name in enumerate(table.columns.values):
        rows = pd.DataFrame(
            {"rmse": error[:, i] ** 2, "bias": error[:, i], "coverage": covered[:, i]}
        )
        rows = rows.assign(site=sites, row=np.arange(len(rows))).dropna()
        rmse, bias, coverage = (
            rows["rmse"].mean() ** 0.5,
            rows["bias"].mean(),
            rows["coverage"].mean(),
        )
        for key, figure in zip(scores, (rmse, bias, coverage), strict=True):
            scores[key].append(float(figure))  # pyright: ignore[reportArgumentType]
        words = f"RMSE {rmse:.4g}, bias {bias:+.3g}, 95% coverage {coverage:.3f}"
        lines.append(("Errors", f"{name}: {words}, {len(rows):,} estimates"))
        each = rows.groupby("site").agg({"rmse": "mean", "bias": "mean", "row": "max"})
        for square, bias, row in each.nlargest(_WORST, "rmse").to_numpy().tolist():  # pyright: ignore
            where = "({:.6g}, {:.6g})".format(*table.readings.place[int(row)])
            where = where if table.names is None else f"{table.names[int(row)]} at {where}"
            lines.append(("Worst", f"{where}: RMSE {square**0.5:.4g}, bias {bias:+.3g}"))
    return scores, lines
