"""How well each station can be estimated from the others."""

import dataclasses
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd

from rgpr._support.numerics import numerics
from rgpr.tables._keywords import flag, reject_unknown, select
from rgpr.tables._mapping.description import describe_scales
from rgpr.tables._mapping.leaving_out import NEIGHBOURS, left_out
from rgpr.tables._mapping.mappers.base import Brief, Lines
from rgpr.tables._mapping.mappers.stations.model import describe_model, fit_model
from rgpr.tables._mapping.maps import prefixes
from rgpr.tables._mapping.planning.method import is_network
from rgpr.tables._mapping.planning.options import describes_one_window
from rgpr.tables._mapping.planning.plan import MOST_FITTED, check_values, make_plan
from rgpr.tables._mapping.progress import compare, is_outdated, totals
from rgpr.tables._mapping.scaling.observed import choose_scaling
from rgpr.tables._mapping.scaling.scales import Values
from rgpr.tables._options import Options
from rgpr.tables._reading.cleaning import Table
from rgpr.tables._reading.clock import Clock
from rgpr.tables._reading.read import Source, input_paths, read_files, warn_of_doubts
from rgpr.tables._resuming.leaps import without_strays
from rgpr.tables._writing import summary
from rgpr.tables._writing.formats.frame import write_frame
from rgpr.tables._writing.paths import check_target

_MOST_STATIONS, _WORST = 20_000, 5
_OF_MAPS = ("every", "fill_gaps", "ahead", "batch", "window", "spacing", "bounds", "covariate_grid")


class _Checked(NamedTuple):
    rows: pd.DataFrame
    lines: Lines
    scores: dict[str, list[float]]


def check(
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
    progress: bool = False,
    **options: Unpack[Options],
) -> pd.DataFrame:
    """Leave each station out in turn, as `rgpr check` does. The arguments are those of `run`.

    Returns:
        A row for each reading: its time, place and value, and the `mean`, `sd` and `sd_reading`
        made without its station. `attrs` has the printed `summary`, and the `rmse`, `bias` and
        `coverage` of each value column.

    Raises:
        ValueError: The table is ambiguous, or its readings do not come from fixed places.
    """
    flags = {**locals(), **options}
    if not isinstance(readings, pd.DataFrame):
        raise TypeError(f"expected a pandas DataFrame, got {type(readings).__name__}")
    reject_unknown(Options, options)
    table = without_strays(read_files(flags))
    warn_of_doubts(table)
    rows, lines, scores = _check(table, select(Options, options), progress)
    rows.attrs.update(scores, summary=summary.text(lines))
    return rows


def check_files(flags: Mapping[str, Any], unused: Sequence[str]) -> None:
    """`flags` are those of `rgpr check`, and `unused` those of `rgpr run` that it only accepts."""
    out: Path | None = flags["out"]
    if out is not None:
        check_target("out", out, (".csv",), input_paths(flags))
    table = without_strays(read_files(flags))
    rows, lines, _ = _check(table, select(Options, flags), not flags["quiet"])
    if ignored := [flag(name) for name in (*_OF_MAPS, *unused) if flags[name] is not None]:
        lines.append(("Not used", f"{', '.join(ignored)}, as a check makes no maps"))
    if out is not None:
        write_frame(out, rows)
        lines.append(("Wrote", str(out)))
    if not flags["quiet"]:
        print(summary.text(lines))


def _check(table: Table, options: Options, show_progress: bool) -> _Checked:
    check_values(table, options)
    order = table.readings.order()
    readings, stations = table.readings[order], _count_stations(table)
    if describes_one_window(options) or options.get("method") == "window":
        plain: Options = {"kernel": "matern32", "stretch": "off", "station_habits": "off"}
        options = plain | ({"transform": "none"} if describes_one_window(options) else {}) | options  # pyright: ignore
    # A plan for `nearby` is that for stations, without the limit on their number.
    plan = make_plan(table, readings, options | {"method": "nearby"})  # pyright: ignore
    with numerics():
        scaling, opening = choose_scaling(plan, readings[: plan.opening], options)
        if is_outdated(
            options, scaling, totals(readings[: plan.opening]), totals(readings), readings
        ):
            plan = dataclasses.replace(plan, opening=min(len(readings), MOST_FITTED))
            scaling, opening = choose_scaling(plan, readings[: plan.opening], options)
        brief = Brief(plan, options, scaling)
        models = [fit_model(brief, opening, c)[0] for c in range(opening.y.shape[1])]
        found = left_out(brief, models, scaling.observe(plan, readings), show_progress)
        values = Values(*(part[np.argsort(order)] for part in scaling.back(*found)))
    error, covered = compare(scaling, values, table.readings.values)
    scores, verdict = _scores(table, -error, covered)
    others = "the others" if stations <= NEIGHBOURS + 1 else f"the nearest {NEIGHBOURS}"
    lines = [
        *table.notes,
        ("Readings", f"{len(readings):,}"),
        ("Left out", f"each of {stations:,} stations with all its past, for {others} to estimate"),
        describe_scales(plan, scaling),
        *describe_model(brief, models),
        ("Fitted on", f"the first {plan.opening:,} readings of all stations (--opening)"),
        *verdict,
        *(("Skipped", note) for note in table.skipped),
    ]
    return _Checked(_rows(table, values, scaling.transformed), lines, scores)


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


def _rows(table: Table, values: Values, has_interval: bool) -> pd.DataFrame:
    columns, readings = table.columns, table.readings
    times = Clock(table.dated).values(readings.time)
    rows = dict(zip(columns.names, [times, *readings.place.T, *readings.values.T], strict=True))
    for i, prefix in enumerate(prefixes(columns.values)):
        for name in Values._fields[: None if has_interval else 3]:
            if prefix + name in rows:
                raise ValueError(
                    f"the column {prefix + name!r} has the name of a result: rename it"
                )
            rows[prefix + name] = getattr(values, name)[:, i]
    if table.names is not None:
        rows["station_name" if "station" in rows else "station"] = table.names
    return pd.DataFrame(rows)


def _scores(
    table: Table, error: np.ndarray, covered: np.ndarray
) -> tuple[dict[str, list[float]], Lines]:
    """`error` is each estimate less its reading."""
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
