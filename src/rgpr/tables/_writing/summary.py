"""What a run chose and how it went, in words."""

import textwrap
from collections.abc import Sequence

import numpy as np

from rgpr.tables._mapping.job import Job
from rgpr.tables._mapping.targets import Grid

_LISTED_ALARMS = 20


def choices(job: Job) -> str:
    plan, clock, targets = job.plan, job.plan.clock, job.layout.targets
    first, last = (clock.label(time) for time in job.layout.times[[0, -1]])
    when = "one for each time"
    if plan.period is not None:
        when = f"one every {clock.describe_duration(plan.period)}"
    scale = "UTC" if clock.dated else "plain numbers; --time-units makes them dates"
    window = f"up to {plan.window:,} readings, {job.options.get('policy', 'adaptive')}"
    if job.largest_map > plan.window:
        window += f"; a map has up to {job.largest_map:,} new ones, so raise it to use them all"
    tally = [] if job.saved else [("Readings", f"{len(job.readings):,}")]
    return _table(
        *job.table.notes,
        *tally,
        ("Maps", f"{len(job.layout.times):,}, {when} (--every), from {first} to {last} ({scale})"),
        ("Batches", f"up to {plan.batch:,} readings (--batch)"),
        ("Window", f"{window} (--window, --policy)"),
        ("Grid", f"{targets} (--spacing, --bounds)")
        if isinstance(targets, Grid)
        else ("Sites", f"{len(targets.points):,} (--at)"),
    )


def model(job: Job) -> str:
    plan, parameters = job.plan, job.start.parameters
    field_sd, lengthscale, timescale, noise_sd = np.exp(parameters.logs)
    doubt = "" if parameters.converged else "; the fit did not converge"
    return _table(
        ("Model", f"{parameters.kernel} kernel (--kernel), trend {parameters.trend} (--trend)"),
        ("Fitted on", f"the first {plan.opening:,} readings (--opening){doubt}"),
        ("Lengthscale", f"{lengthscale:.4g}{' km' * plan.columns.geographic} (--lengthscale)"),
        ("Timescale", f"{plan.clock.describe_duration(timescale)} (--timescale)"),
        ("Field sd", f"{_numbers(field_sd * parameters.scale)} (--field-sd)"),
        ("Noise sd", f"{_numbers(noise_sd * parameters.scale)} (--noise-sd)"),
    )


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


def _numbers(values: Sequence[float] | np.ndarray) -> str:
    return ", ".join(f"{value:.4g}" for value in values)


def _table(*rows: tuple[str, str]) -> str:
    wrapper = textwrap.TextWrapper(100, subsequent_indent=" " * 16, break_on_hyphens=False)
    return "\n".join(wrapper.fill(f"{label:<16}{text}") for label, text in rows)
