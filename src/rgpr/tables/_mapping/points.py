"""A run that estimates each of some points at its own time, in place of making maps."""

import numpy as np
from jaxtyping import Float

from rgpr._choose.scales import Values
from rgpr._model.field import Estimate
from rgpr._run.threaded import map_at
from rgpr._states.base import AbstractState
from rgpr._support.threads import joined, on_all_cores, parts_of
from rgpr.tables._mapping.job import Job
from rgpr.tables._mapping.planning.targets import Points
from rgpr.tables._mapping.progress import extremes_of, values_of


def at_points(job: Job, show_progress: bool) -> dict[str, Float[np.ndarray, "... points outputs"]]:
    """Estimate each point from the last map at or before its time. Before the first it is blank."""
    targets, design = job.layout.targets, job.plan.design
    assert isinstance(targets, Points)
    order = np.argsort(targets.times, kind="stable")
    edges = np.append(np.searchsorted(targets.times[order], job.layout.times), len(order))
    counts = np.diff(edges)
    usual = int(np.ceil(counts.sum() / max(np.count_nonzero(counts), 1)))
    questions, shape = job.layout.questions, (len(order), len(job.plan.columns.values))
    shapes = dict.fromkeys((*Values._fields, *questions.meanings), shape)
    shapes = {**shapes, "draws": (questions.draws, *shape)}
    result = {name: np.full(own, np.nan) for name, own in shapes.items()}
    for advance, _ in job.advances(show_progress):
        scaling, terms = advance.tracker.scaling, job.terms_in(advance)
        for i in np.flatnonzero(counts[advance.maps]).tolist():
            rows = order[edges[advance.maps.start + i] : edges[advance.maps.start + i + 1]]
            points = design.points(targets.points[rows], job.covariates.given[rows][:, terms])
            given = np.nan_to_num(points), targets.times[rows] - scaling.origin
            windows = [each[i] for each in advance.snapshots]
            found = [_estimate(window, *given, usual) for window in windows]
            field = values_of(scaling, found, np.isnan(points.sum(axis=1)))
            extremes = extremes_of(job.layout, advance, i)
            field = extremes.admitted(field, targets.points[rows])
            own = field._asdict() | questions.answers(scaling.scales, field)
            if draw := job.drawer(advance):
                times = job.layout.times[advance.maps.start + i], targets.times[rows]
                own["draws"] = draw(windows, field, points, times)
            for name, values in own.items():
                result[name][..., rows, :] = values
    return result


def _estimate(
    window: AbstractState,
    points: Float[np.ndarray, "points dim"],
    time: Float[np.ndarray, " points"],
    usual: int,
) -> Estimate:
    """The parts have one size, which follows from the `usual` number, so that they compile once."""
    parts = parts_of((points, time), usual)
    return joined(on_all_cores(lambda own: map_at(window, *own), parts), len(points))
