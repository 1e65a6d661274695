"""What a run chose and how it went, in words."""

import itertools
from collections.abc import Iterable, Sequence

import numpy as np

from rgpr._choose.description import as_text
from rgpr.tables._mapping.description import describe_choices, describe_model
from rgpr.tables._mapping.job import Job
from rgpr.tables._writing.formats.csv import findings
from rgpr.tables._writing.journal import Journal
from rgpr.tables._writing.text import printable

Rows = list[tuple[str, str]]
_LISTED, _LISTED_EXTREMES = 20, 5


def choices(job: Job, more: Sequence[tuple[str, str]] = ()) -> Rows:
    tally = [] if job.saved else [("Readings", f"{len(job.readings):,}")]
    return [*job.table.notes, *tally, *describe_choices(job), *more]


def outcome(job: Job, journal: Journal | None) -> Rows:
    score, rows = job.end.score, []
    survey = job.plan.columns.survey
    for i, name in enumerate(() if survey else job.plan.columns.values):
        words = (
            f"RMSE {score.rmse[i]:.4g} (the mean of earlier readings: "
            f"{score.baseline_rmse[i]:.4g}), 95% coverage {score.coverage[i]:.3f}, "
            f"{score.count[i]:,.0f} forecasts"
        )
        rows.append(("One step ahead", f"{name}: {words if score.count[i] else 'no forecasts'}"))
        rows += _baselines(job, i)
    if job.options.get("policy") != "fixed":
        rows += [] if survey else [("Alarms", _alarms(job, journal))]
        rows.append(("Outliers", f"{job.end.outliers:,} set aside"))
    if journal is not None:
        rows += _extremes(journal) + _suspects(journal)
        rows += [("Warning", words) for words in blank_maps(journal)]
    return rows + [("Skipped", note) for note in job.table.skipped or ["no rows"]]


def _baselines(job: Job, output: int) -> Rows:
    season = job.end.baselines and job.end.baselines.season
    meanings = {
        "persistence": ("Persistence", "each place's previous reading"),
        "usual": ("Usual value", f"each place's mean for the {season}"),
    }
    return [
        (
            meanings[key][0],
            f"{job.plan.columns.values[output]}: RMSE {each.rmse:.4g} by {meanings[key][1]}, "
            f"against the model's {each.model_rmse:.4g} on the same {each.readings:,} readings",
        )
        for key, each in job.end.comparisons(output).items()
    ]


def blank_maps(journal: Journal) -> list[str]:
    """A warning, if covariates have left any maps blank."""
    plan, times = journal.layout.plan, journal.blank
    if not (times and plan.columns.covariates):
        return []
    when = " to ".join(dict.fromkeys(map(plan.clock.label, (times[0], times[-1]))))
    return [
        f"{len(times):,} of the maps are blank ({when}): either the readings in use cannot tell "
        f"the effect of {', '.join(plan.columns.covariates)}, or --covariate-grid has no value"
    ]


def _alarms(job: Job, journal: Journal | None) -> str:
    """List the alarms. A state of format 1 remembers them without their places."""
    times, entries = job.end.alarms[-_LISTED:], []

    def where(time: float) -> str:
        if journal is None or not (own := [each for each in journal.alarms if each.time == time]):
            return ""
        widest = journal.describe_alarm(max(own, key=lambda alarm: alarm.reach))
        return f" ({widest}{f', and {len(own) - 1} more' * (len(own) > 1)})"

    for place, alike in itertools.groupby(times, where):
        entries.append(", ".join(map(job.plan.clock.label, alike)) + place)
    which = f", the last {len(times)}" * (len(times) < len(job.end.alarms))
    return f"{len(job.end.alarms):,}{which}: {'; '.join(entries)}" if times else "none"


def _extremes(journal: Journal) -> Rows:
    if not (count := len(journal.extremes)):
        return []
    plan, latest = journal.layout.plan, journal.extremes[-_LISTED_EXTREMES:]
    entries = (
        f"{plan.columns.values[int(column)]} {value:.6g}, "
        + ("" if plan.columns.survey else f"{plan.clock.label(time)}, ")
        + journal.describe_place((x, y))
        for time, x, y, column, value in latest
    )
    which = f". The last {len(latest)}" * (len(latest) < count)
    words = f"{count:,} of those may be real, so the intervals there admit them{which}"
    return [("Extremes", f"{words}: {'; '.join(entries)}")]


def _suspects(journal: Journal) -> Rows:
    label, rows = journal.layout.plan.clock.label, []
    for place, times in sorted(journal.suspects.items(), key=lambda item: -len(item[1])):
        when = f"the map of {label(times[0])}"
        if len(times) > 1:
            when = f"{len(times):,} maps, from {label(times[0])} to {label(times[-1])}"
        rows.append(("Suspect", f"{journal.describe_station(place)}: kept out of {when}"))
    more = [("Suspect", f"{len(rows) - _LISTED:,} more stations")] * (len(rows) > _LISTED)
    return rows[:_LISTED] + more


def attributes(
    job: Job, journal: Journal | None = None, more: Sequence[tuple[str, str]] = ()
) -> dict[str, str | np.ndarray]:
    """The summary, its scores with a number for each value column, and its findings in full."""
    score, baselines = job.end.score, {}
    each = [job.end.comparisons(i) for i in range(len(score.count))]
    for key in dict.fromkeys(key for own in each for key in own):
        figures = np.array([own.get(key, (np.nan,) * 3) for own in each])
        baselines |= {f"{key}_rmse": figures[:, 0], f"forecast_rmse_against_{key}": figures[:, 1]}
    return {
        "summary": text(
            [*choices(job, more), *describe_model(job, job.end), *outcome(job, journal)]
        ),
        "forecast_rmse": score.rmse,
        "forecast_coverage": score.coverage,
        "window_mean_rmse": score.baseline_rmse,
        **baselines,
        **(findings(journal) if journal else {}),
    }


def text(rows: Iterable[tuple[str, str]]) -> str:
    return as_text((label, printable(words)) for label, words in rows)
