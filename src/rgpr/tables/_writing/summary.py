"""What a run chose and how it went, in words."""

import textwrap

import numpy as np

from rgpr.tables._mapping.description import describe_choices, describe_model
from rgpr.tables._mapping.job import Job

_LISTED_ALARMS = 20


def choices(job: Job) -> str:
    tally = [] if job.saved else [("Readings", f"{len(job.readings):,}")]
    return _table(*job.table.notes, *tally, *describe_choices(job))


def model(job: Job) -> str:
    return _table(*describe_model(job, job.start))


def outcome(job: Job) -> str:
    progress, rows = job.end, []
    score = progress.score
    for i, name in enumerate(job.plan.columns.values):
        text = (
            f"RMSE {score.rmse[i]:.4g} (the window's mean: {score.baseline_rmse[i]:.4g}), "
            f"95% coverage {score.coverage[i]:.3f}, {score.count[i]:,.0f} forecasts"
        )
        rows.append(("One step ahead", f"{name}: {text if score.count[i] else 'no forecasts'}"))
    if job.options.get("policy") != "fixed":
        labels = [job.plan.clock.label(time) for time in progress.alarms[-_LISTED_ALARMS:]]
        which = f", the last {len(labels)}" * (len(labels) < len(progress.alarms))
        alarms = f"{len(progress.alarms):,}{which}: {', '.join(labels)}" if labels else "none"
        rows += [("Alarms", alarms), ("Outliers", f"{progress.outliers:,} set aside")]
    rows += [("Skipped", note) for note in job.table.skipped or ["no rows"]]
    return _table(*rows)


def attributes(job: Job) -> dict[str, str | np.ndarray]:
    """The summary, and its scores as numbers with one for each value column."""
    score = job.end.score
    return {
        "summary": "\n".join(part(job) for part in (choices, model, outcome)),
        "forecast_rmse": score.rmse,
        "forecast_coverage": score.coverage,
        "window_mean_rmse": score.baseline_rmse,
    }


def _table(*rows: tuple[str, str]) -> str:
    wrapper = textwrap.TextWrapper(100, subsequent_indent=" " * 16, break_on_hyphens=False)
    return "\n".join(wrapper.fill(f"{label:<16}{text}") for label, text in rows)
