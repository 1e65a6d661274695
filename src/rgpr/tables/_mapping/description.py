"""What a run chose, as labelled lines of plain words."""

import numpy as np

from rgpr.tables._mapping.job import Job
from rgpr.tables._mapping.mappers.base import Brief, Lines
from rgpr.tables._mapping.planning.plan import Plan
from rgpr.tables._mapping.planning.targets import Grid
from rgpr.tables._mapping.progress import Progress
from rgpr.tables._mapping.scaling.observed import Scaling

_METHODS = {
    "window": "one window of the latest readings",
    "stations": "stations, each remembered with its whole past",
    "nearby": "each place from the readings near it",
}
_SCALES = {
    "none": "as it is",
    "sqrt": "by its square root, so that no estimate is negative",
    "log": "by its logarithm, as its scatter grows with its size",
    "direction": "as a direction, which wraps at 360",
}


def describe_choices(job: Job) -> Lines:
    plan, clock, targets = job.plan, job.plan.clock, job.layout.targets
    first, last = (clock.label(time) for time in job.layout.times[[0, -1]])
    when = "one for each time"
    if plan.period is not None:
        when = f"one every {clock.describe_duration(plan.period)}"
    scale = "UTC" if clock.dated else "plain numbers; --time-units makes them dates"
    method = f"{_METHODS[plan.method]}, {plan.reason} (--method)"
    if plan.method == "window" and job.largest_map > plan.window:
        method += f"; a map has up to {job.largest_map:,} new readings, more than it holds"
    lines = [
        ("Maps", f"{len(job.layout.times):,}, {when} (--every), from {first} to {last} ({scale})"),
        ("Grid", f"{targets} (--spacing, --bounds)")
        if isinstance(targets, Grid)
        else ("Sites", f"{len(targets.points):,} (--at)"),
        ("Method", method),
    ]
    if job.layout.covariates is not None:
        blank = int(np.isnan(job.layout.covariates).any(axis=1).sum())
        where = f"; {blank:,} nodes lack a value and are left blank" * (blank > 0)
        lines.append(("Covariates", f"{', '.join(plan.columns.covariates)} (--covariate){where}"))
    return lines


def describe_model(job: Job, progress: Progress) -> Lines:
    """The model as it stands at `job.start` or `job.end`."""
    watch = "alarms are raised, and wrong readings set aside"
    if job.options.get("policy") == "fixed":
        watch = "none; every reading is believed"
    return [
        describe_scales(job.plan, progress.scaling),
        *progress.mapper.describe(Brief(job.plan, job.options, progress.scaling)),
        ("Monitor", f"{watch} (--policy)"),
    ]


def describe_scales(plan: Plan, scaling: Scaling) -> tuple[str, str]:
    pairs = zip(plan.columns.values, scaling.scales, strict=True)
    modelled = "; ".join(f"{name} {_SCALES[scale.name]}" for name, scale in pairs)
    return "Modelled", f"{modelled} (--transform)"
