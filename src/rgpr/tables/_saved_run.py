"""The state of `rgpr run`, opened to be asked about the field."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rgpr._choose.questions import Questions
from rgpr._choose.scales import Values
from rgpr._choose.tracking import Tracker
from rgpr._model.model import Model
from rgpr._run.threaded import map_at
from rgpr._support.numerics import numerics
from rgpr._support.threads import joined, on_all_cores, parts_of
from rgpr.tables._mapping.driver import Advance
from rgpr.tables._mapping.ensemble import Ensemble
from rgpr.tables._mapping.job import Job
from rgpr.tables._mapping.maps import ESTIMATES, QUANTILES
from rgpr.tables._mapping.planning.covariates import covariates_at
from rgpr.tables._mapping.planning.targets import Points
from rgpr.tables._mapping.progress import extremes_of, values_of
from rgpr.tables._reading.cleaning import Table
from rgpr.tables._reading.places import Places
from rgpr.tables._reading.sites import read_points
from rgpr.tables._resuming import checkpoint
from rgpr.tables._writing.fields import with_results

_OF_THE_MAPS = ("ahead", "smooth", "lag", "draws", "covariate_grid")


def load(path: str | os.PathLike[str]) -> "SavedRun":
    """Open the file that `rgpr run --state` saved, to predict and draw from its fitted model."""
    with numerics():
        return SavedRun(checkpoint.load(Path(path)))


class SavedRun:
    """A run as it stood after its last reading. It answers in the readings' own units.

    Attributes:
        time: That of its last map.
    """

    def __init__(self, saved: checkpoint.Checkpoint):
        plan, pending = saved.plan, saved.pending
        self._options, self._start = saved.options, saved.progress.tracker
        self._table = Table(
            plan.columns, pending, pd.RangeIndex(len(pending)), plan.clock.dated, ()
        )
        # The state was saved from before the readings of its last maps.
        options: Any = {key: v for key, v in saved.options.items() if key not in _OF_THE_MAPS}
        terms = None if pending.covariates is None else np.zeros_like(pending.covariates[:1])
        anywhere = Places(pending.place[:1], terms)
        self._job = Job(self._table, options, anywhere, saved.units, (plan, saved.progress), 1)
        self._last: Advance = [advance for advance, _ in self._job.advances(False)][-1]
        self._time = float(self._job.layout.times[-1])
        self.time = plan.clock.values(np.array([self._time]))[0]

    @property
    def _tracker(self) -> Tracker:
        return self._last.tracker

    @property
    def models(self) -> tuple[Model, ...]:
        """The fitted `Model`s, of readings that are transformed and standardised.

        There is one, or one for each value. Dates are counted in seconds.
        """
        return tuple(state.window.model for state in self._tracker.states)

    def predict(
        self,
        places: pd.DataFrame,
        *,
        time: Any = None,
        exceed: Sequence[float] | float = (),
        quantile: Sequence[float] | float = (),
    ) -> pd.DataFrame:
        """Estimate the field, with the columns of `rgpr run` and a row for each place.

        Args:
            places: A DataFrame with the readings' coordinate columns, and any covariates.
            time: When, for them all. By default each row's own, if it has one, or else `self.time`.
                A network cannot look back.
            exceed, quantile: As the flags of those names.
        """
        questions = Questions.of({"exceed": exceed, "quantile": quantile})
        with numerics():
            field = self._estimate(places, time)[0]
        results = {name: getattr(field, name) for name in ESTIMATES | QUANTILES}
        results |= questions.answers(self._tracker.scaling.scales, field)
        return with_results({}, self._table.columns.values, results).set_axis(places.index)

    def sample(
        self, places: pd.DataFrame, count: int = 1, *, time: Any = None, seed: int = 0
    ) -> np.ndarray:
        """Joint draws of the field, `(count, places)`, with a last axis for several values.

        The other arguments are those of `predict`.
        """
        questions, job = Questions.of({"draws": count, "seed": seed}), self._job
        windows = [state.window for state in self._tracker.states]
        with numerics():
            field, x, times = self._estimate(places, time)
            ensemble = Ensemble(questions, job.plan.design, self._start, job.readings, 0.0)
            given = self._last, job.terms_in(self._last), windows, field, x
            draws = ensemble.draws(*given, (self._time, times))
        return draws if draws.shape[-1] > 1 else draws[..., 0]

    def _estimate(self, places: pd.DataFrame, time: Any) -> tuple[Values, np.ndarray, np.ndarray]:
        """The field at the places, and those and their times as the models take them."""
        if not isinstance(places, pd.DataFrame):
            raise TypeError(f"places must be a pandas DataFrame, got {type(places).__name__}")
        job, scaling, last = self._job, self._tracker.scaling, self._last
        name, table = self._table.columns.time, self._table
        if time is not None or name not in places:
            when = self.time if time is None else time
            # As `self.time` is, a time that names no zone is in UTC.
            places = places.assign(
                **{name: pd.to_datetime(when, utc=True) if table.dated else when}
            )
        targets = Points(**vars(read_points(places, table, self._options)))
        if job.plan.design.method == "stations" and targets.times.min() < job.readings.time[-1]:
            raise ValueError(
                f"a network cannot look back from {job.plan.clock.label(job.readings.time[-1])}: "
                "for earlier times, run the readings again with --points"
            )
        terms = covariates_at(targets, job.plan, job.readings, self._options, None).given
        x = job.plan.design.points(targets.points, terms)
        parts = parts_of((np.nan_to_num(x), targets.times - scaling.origin))
        found = (
            joined(on_all_cores(lambda own, s=state: map_at(s.window, *own), parts), len(x))
            for state in self._tracker.states
        )
        field = values_of(scaling, found, np.isnan(x.sum(axis=1)))
        extremes = extremes_of(job.layout, last, len(last.alarms) - 1)
        return extremes.admitted(field, targets.points), x, targets.times
