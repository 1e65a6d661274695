"""Maps from a network of fixed stations, whose model is fitted again as the record grows."""

import dataclasses
import math
from typing import Self

import numpy as np
from jaxtyping import Float

import rgpr
from rgpr import policies
from rgpr._network.state import overlaid
from rgpr._support.driving import workers
from rgpr.tables._mapping.mappers import base
from rgpr.tables._mapping.mappers.base import Brief, Estimate, Findings, Lines, Mapper
from rgpr.tables._mapping.mappers.stations.model import describe_model, fit_model, guess_model
from rgpr.tables._mapping.mappers.stations.sights import estimated
from rgpr.tables._mapping.planning.plan import MOST_FITTED, Plan
from rgpr.tables._mapping.planning.rounds import round_starts
from rgpr.tables._mapping.scaling.history import History
from rgpr.tables._mapping.scaling.observed import Observed

# Shapes are rounded up to a multiple of this, so that a few more stations need no compilation.
_ROOM = 16
_GROWTH = 1.5  # The model is fitted again each time the record has grown by this factor.
# One gauge in a storm stands far further from its neighbours than any thermometer does.
_OUTLIER, _OUTLIER_IF_INTERMITTENT = 8.0, 16.0
_MOST_REHEARSED = 512  # A step for more stations costs more than its compiling.
_COPIES = 36  # of a matrix of stations², in the state and the work of one step


@dataclasses.dataclass(frozen=True)
class StationsMapper(Mapper):
    """One network for each channel. `totals` count and sum the readings that each has taken."""

    states: tuple[rgpr.State, ...]
    history: History[Observed]
    totals: Float[np.ndarray, "2 channels"]
    fitted_on: int
    seen: int = 0
    converged: bool = True

    @classmethod
    def begin(cls, brief: Brief, opening: Observed) -> Self:
        channels = range(opening.y.shape[1])
        room = room_for(brief.plan.stations)
        with workers(1) as start:
            if room <= _MOST_REHEARSED:
                start(_rehearse, brief, opening, room)
            models, converged = zip(*(fit_model(brief, opening, c) for c in channels), strict=True)
        states = [first_state(brief, model, c, room) for c, model in enumerate(models)]
        totals, history = np.zeros((2, len(channels))), History(MOST_FITTED)
        return cls(tuple(states), history, totals, brief.plan.opening, converged=all(converged))

    def take(self, brief: Brief, rows: Observed) -> tuple[Self, Findings]:
        channels = [
            _follow(brief, state, dataclasses.replace(rows, y=y))
            for state, y in zip(self.states, rows.y.T, strict=True)
        ]
        states, scored, alarms, suspects = zip(*channels, strict=True)
        mean, variance, set_aside = np.stack(scored, axis=-1)
        kept = dataclasses.replace(rows, y=np.where(set_aside, np.nan, rows.y))
        after = dataclasses.replace(
            self,
            states=states,
            history=self.history + kept,
            totals=self.totals + [np.sum(~np.isnan(kept.y), axis=0), np.nansum(kept.y, axis=0)],
            seen=self.seen + len(rows),
        )
        if after.seen >= min(_GROWTH * self.fitted_on, self.fitted_on + MOST_FITTED):
            after = after._refitted(brief)
        baseline = np.broadcast_to(self.totals[1] / np.maximum(self.totals[0], 1), mean.shape)
        return after, Findings(
            *(mean, variance, baseline),
            size=int(after.totals[0].max()),
            outliers=int(set_aside.any(axis=1).sum()),
            alarms=(base.WHOLE_FIELD,) * any(alarms),
            suspects=tuple(sorted({place for own in suspects for place in own})),
        )

    def _refitted(self, brief: Brief) -> Self:
        rows, states, converged = self.history.rows(), [], True
        if brief.settings.get("policy") == "fixed":
            rows = rows.for_fitting()
        for channel, state in enumerate(self.states):
            model, done = fit_model(brief, rows, channel, like=state.window.model)
            states.append(dataclasses.replace(state, window=rgpr.refit(state.window, model)))
            converged &= done
        return dataclasses.replace(
            self, states=tuple(states), fitted_on=self.seen, converged=converged
        )

    def estimate(self, points: Float[np.ndarray, "points dim"], time: float) -> Estimate:
        found = [estimated(state.window, points, time) for state in self.states]
        return Estimate(*(np.stack(part, axis=1) for part in zip(*found, strict=True)))

    def covariance(self, points: np.ndarray, time: float) -> Float[np.ndarray, "n n channels"]:
        return np.stack([rgpr.covariance(s.window, points, time=time) for s in self.states], -1)

    def describe(self, brief: Brief) -> Lines:
        doubt = "" if self.converged else "; the fit did not converge"
        fitted = (
            f"the first {brief.plan.opening:,} readings (--opening), and again each time the "
            f"record grows by half{doubt}"
        )
        lines = describe_model(brief, [state.window.model for state in self.states])
        return [*lines[:1], ("Fitted on", fitted), *lines[1:]]

    @classmethod
    def memory(cls, plan: Plan, readings: int) -> int:
        return 8 * (_COPIES + 10 * len(plan.columns.values)) * room_for(plan.stations) ** 2


def room_for(count: int) -> int:
    return _ROOM * math.ceil(count / _ROOM)


def first_state(brief: Brief, model: rgpr.Model, channel: int, capacity: int) -> rgpr.State:
    settings, scaling = brief.settings, brief.scaling
    column = next(i for i, own in enumerate(scaling.channels) if channel < own.stop)
    rate = None if settings.get("policy") == "fixed" else settings.get("false_alarm_rate", 1e-4)
    policy = policies.Stations(
        capacity,
        learn=settings.get("station_habits") != "off",
        false_alarm_rate=rate,
        outlier=_OUTLIER_IF_INTERMITTENT if scaling.intermittent[column] else _OUTLIER,
    )
    return rgpr.start(rgpr.init(model, None, dim=2 + model.covariates, policy=policy), policy)


def _rehearse(brief: Brief, opening: Observed, room: int) -> None:
    """Compile a step and a refit while the model is being fitted. Any error will come again."""
    model = guess_model(brief, opening, opening.y[:, 0])
    first = dataclasses.replace(opening[:1], y=opening.y[:1, 0])
    state, _ = _step(first_state(brief, model, 0, room), first)
    rgpr.refit(state.window, state.window.model)


def _follow(
    brief: Brief, state: rgpr.State, rows: Observed
) -> tuple[rgpr.State, Float[np.ndarray, "3 rows"], bool, list[tuple[float, float]]]:
    """Also each row's forecast mean and variance and whether it was set aside, whether there was
    an alarm, and where the suspects stand."""
    scored, alarm, monitor = np.zeros((3, len(rows))), False, None
    starts = round_starts(rows.time, rows.x[:, :2])
    for own in map(slice, starts, [*starts[1:], len(rows)]):
        part, before = rows[own], np.asarray(state.window.time)
        state, report = _step(state, part)
        base.check_status(brief, report.status, part.time[-1])
        forecast, count, monitor = report.forecast, len(part), report.monitor
        scored[0, own] = np.asarray(forecast.mean)[:count]
        scored[1, own] = np.where(part.time > before, np.asarray(forecast.variance)[:count], np.nan)
        if monitor is not None:
            scored[2, own] = np.asarray(monitor.set_aside)[:count]
            alarm |= bool(report.alarm)
    if monitor is None or not (suspect := np.asarray(monitor.suspect)).any():
        return state, scored, alarm, []
    return (
        state,
        scored,
        alarm,
        [(x, y) for x, y, *_ in np.asarray(state.window.places)[suspect].tolist()],
    )


def _step(state: rgpr.State, rows: Observed) -> tuple[rgpr.State, rgpr.Report]:
    """A resumed run may bring more stations than there is room for."""
    network, policy = state.window, state.policy
    noise = float(network.model.noise_variance)
    after, report = rgpr.step(state, rows.batch(max(network.capacity, room_for(len(rows))), noise))
    if int(report.status) != rgpr.Status.TOO_MANY_STATIONS:
        return after, report
    places = np.vstack([np.asarray(network.places)[: int(network.stations), :2], rows.x[:, :2]])
    capacity = room_for(max(len(np.unique(places, axis=0)), network.capacity + 1))
    wider = rgpr.start(network, dataclasses.replace(policy, capacity=capacity))
    return _step(dataclasses.replace(wider, _memory=overlaid(wider._memory, state._memory)), rows)
