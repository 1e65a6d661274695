"""What a run chose, as labelled lines of plain words."""

import itertools
import math

import numpy as np

from rgpr._choose import description
from rgpr._choose.methods.base import Lines
from rgpr._choose.screening import names_a_direction
from rgpr.tables._mapping.job import Job
from rgpr.tables._mapping.planning.targets import Grid, Points, Targets
from rgpr.tables._mapping.progress import Progress


def describe_choices(job: Job) -> Lines:
    plan, clock, targets = job.plan, job.plan.clock, job.layout.targets
    first, last = (clock.label(time) for time in job.layout.times[[0, -1]])
    when = "one for each time"
    if plan.period is not None:
        when = f"one every {clock.describe_duration(plan.period)}"
    scale = "UTC" if clock.dated else "plain numbers; --time-units makes them dates"
    method = description.describe_method(job.setup, plan.design)
    if plan.design.method == "window" and job.largest_map > plan.design.window:
        method += f"; a map has up to {job.largest_map:,} new readings, more than it holds"
    maps = f"{len(job.layout.times):,}, {when} (--every), from {first} to {last} ({scale})"
    lines = [
        ("Maps", "1, as the readings are a survey, with no times" if plan.columns.survey else maps),
        _describe_targets(targets),
        ("Method", method),
        *_doubtful_directions(job),
    ]
    if job.lag:
        later = f"up to {clock.describe_duration(job.lag)} later (--lag)"
        later = "that come later too (--smooth)" if math.isinf(job.lag) else later
        lines.append(("Smoothed", f"each map uses readings {later}; the forecasts below do not"))
    return lines + _describe_covariates(job) if plan.columns.covariates else lines


def _doubtful_directions(job: Job) -> Lines:
    """Warn of directions that are all so small that they may not be in degrees."""
    wanted = job.options.get("transform", "auto")
    return [
        (
            "Warning",
            f"{name} is never above {np.nanmax(values):.4g}: if it is a direction in tens of "
            "degrees, radians or points of the compass, convert it to degrees",
        )
        for name, values in zip(job.plan.columns.values, job.readings.values.T, strict=True)
        if wanted == "direction" or (wanted == "auto" and names_a_direction(name))
        if np.nanmax(values, initial=0) <= 36
    ]


def _describe_targets(targets: Targets) -> tuple[str, str]:
    if isinstance(targets, Grid):
        return "Grid", f"{targets} (--spacing, --bounds)"
    if isinstance(targets, Points):
        return "Points", f"{len(targets.points):,}, each at its own time (--points)"
    words = f"{len(targets.points):,} (--at)"
    if targets.unused_time:
        words += f", each at every time; --points would use their {targets.unused_time!r}"
    return "Sites", words


def _describe_covariates(job: Job) -> Lines:
    columns, covariates = job.plan.columns, job.covariates

    def described(name: str) -> str:
        if levels := columns.levels(name):
            return f"{name}, a class of {len(levels)} levels"
        changes = covariates.grid is not None and name in covariates.grid.changing
        return f"{name}, which changes with time" if changes else name

    names = list(map(described, columns.covariates))
    words = f"{(', ' if tuple(names) == columns.covariates else '; ').join(names)} (--covariate)"
    if not covariates.changes and (blank := int(np.isnan(covariates.given).any(axis=1).sum())):
        noun = "nodes" if isinstance(job.layout.targets, Grid) else "places"
        words += f"; {blank:,} {noun} lack a value and are left blank"
    lines = [("Covariates", words)]
    for stage, later in itertools.pairwise([] if job.goes_over_again else job.stages):
        terms = ", ".join(columns.terms[i] for i in later.terms if i not in stage.terms)
        when = job.plan.clock.label(job.layout.times[later.first])
        lines.append(
            (
                "Warning",
                f"the maps before {when} take no account of {terms}, whose effect the first "
                "readings cannot tell; the model is fitted again at that time",
            )
        )
    return lines


def describe_model(job: Job, progress: Progress) -> Lines:
    """The model as it stands at `job.start` or `job.end`."""
    model = description.describe_model(job.setup, job.plan.design, progress.tracker)
    if job.plan.columns.survey:
        return [line for line in model if line[0] not in ("Timescale", "Cycles")]
    return model + description.describe_restarts(job.setup, progress.tracker, job.plan.clock.label)
