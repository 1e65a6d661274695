"""A run that estimates each reading without its station, in place of making maps."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from rgpr._choose.calibration import Coverage
from rgpr._choose.scales import Values
from rgpr._choose.scaling import Scaling
from rgpr._model.field import Estimate
from rgpr._model.model import Model
from rgpr._run.leaving_out import Stage, by_subnetworks, withheld
from rgpr._support.tracing import take
from rgpr.tables._mapping.job import Job, progress_bar
from rgpr.tables._mapping.opening import with_terms

# Some consecutive rows' scaling, and each state's estimate of them.
_Part = tuple[Scaling, list[Estimate]]


def left_out(job: Job, show_progress: bool) -> tuple[Values, np.ndarray, np.ndarray, Coverage]:
    """Each reading's estimate, error and whether its interval covers it, and their `Coverage`."""
    is_network = job.plan.design.method == "stations"
    results, done, coverage = [], 0, Coverage(len(job.setup.names))
    for scaling, each in (_by_subnetworks if is_network else _by_withholding)(job, show_progress):
        mean, variance, noise = map(np.column_stack, zip(*each, strict=True))
        found = scaling.back(mean, variance, noise)
        own = job.readings.values[done : done + len(found.mean)]
        results.append((*found, *scaling.compare(found, own)))
        coverage.add(scaling, own, mean, variance + noise)
        done += len(own)
    *values, error, covered = map(np.concatenate, zip(*results, strict=True))
    return Values(*values), error, covered, coverage


def _by_withholding(job: Job, show_progress: bool) -> Iterator[_Part]:
    for advance, _ in job.advances(show_progress):
        scaling = advance.tracker.scaling
        rows = scaling.apply(job.plan.design, advance.readings)
        where = rows.x, rows.time, advance.edges, job.largest_map
        yield scaling, [withheld(snapshots, *where) for snapshots in advance.snapshots]


class _Fitted(NamedTuple):
    """The models that a run used from one row on."""

    first: int
    scaling: Scaling
    models: list[Model]
    policies: list[Any]
    terms: list[int]
    since: float

    def form(self) -> tuple[int, Any]:
        """Under another scaling, or with another cycle, a run takes in its past again."""
        return id(self.scaling), jax.tree.structure(self.models)


def _by_subnetworks(job: Job, show_progress: bool) -> Iterator[_Part]:
    """Follow the whole network for its models, and then a small one for each station."""
    starts = [list(own) for _, own in itertools.groupby(_fits(job, show_progress), _Fitted.form)]
    ends = [*(fits[0].first for fits in starts[1:]), len(job.readings)]
    for fits, end in zip(starts, ends, strict=True):
        begun, scaling, _, policies, terms, since = fits[0]
        start = min(int(np.searchsorted(job.readings.time, since)), begun)
        rows, each = scaling.apply(job.plan.design, with_terms(job.readings[start:end], terms)), []
        firsts = [0, *(fit.first - start for fit in fits[1:])]
        with progress_bar(
            len(policies) * job.plan.design.stations, "stations", show_progress
        ) as bar:
            for channel, policy in enumerate(policies):
                own = slice(None) if job.plan.design.linked else channel
                stages = [
                    Stage(first, model, rows.for_model(own, model.noise_variance))
                    for first, model in zip(firsts, (f.models[channel] for f in fits), strict=True)
                ]
                found = by_subnetworks(policy, stages, on_station=bar.update)
                each.append(take(found, slice(begun - start, None)))
        yield scaling, each


def _fits(job: Job, show_progress: bool) -> list[_Fitted]:
    fits, done, last = [], 0, None
    for advance, _ in job.advances(show_progress):
        scaling, states, refit = (
            advance.tracker.scaling,
            advance.tracker.states,
            advance.tracker.refit,
        )
        assert refit is not None
        if not fits or scaling is not fits[-1].scaling or refit.fitted_on != last:
            models = [state.window.model for state in states]
            policies = [state.policy for state in states]
            terms, since = job.terms_in(advance), advance.tracker.since
            fits.append(_Fitted(done, scaling, models, policies, terms, since))
        done, last = done + len(advance.readings), refit.fitted_on
    return fits
