"""Keeping the models right as the record grows: fitting them again, or starting afresh."""

import dataclasses
import math
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Bool

from rgpr._choose.cycles import find_cycles
from rgpr._choose.design import MOST_FITTED, Design, Setup
from rgpr._choose.methods import METHODS
from rgpr._choose.methods.base import Context
from rgpr._choose.readings import Readings
from rgpr._choose.restarting import Restart, RestartHistory, afresh, history_from, live_from
from rgpr._choose.scaling import Scaling, Standardised
from rgpr._choose.settings import Settings, gives_a_size
from rgpr._run.step import State
from rgpr._support.threads import workers

# A model is fitted again each time the record has grown by this factor, so that all the fits
# together cost three times the last.
_GROWTH = 1.5
_OVERVIEW = 20_000


@dataclasses.dataclass(frozen=True)
class RefitHistory:
    """The latest readings that were kept, and how many had come by the last fit and by now.

    `overview` is an even sample of all the readings, which can show a cycle longer than `rows`.
    """

    rows: Standardised
    fitted_on: int
    seen: int = 0
    overview: Standardised | None = None

    def after(self, kept: Standardised) -> "RefitHistory":
        seen = self.seen + len(kept)
        # Strides are powers of two, so the sample does not depend on how the readings were split.
        old, new = (1 << (count // _OVERVIEW).bit_length() for count in (self.seen, seen))
        earlier = kept[:0] if self.overview is None else self.overview
        overview = earlier[:: new // old] + kept[-self.seen % new :: new]
        return RefitHistory((self.rows + kept)[-MOST_FITTED:], self.fitted_on, seen, overview)

    @property
    def rows_until_due(self) -> float:
        return min(_GROWTH * self.fitted_on, self.fitted_on + MOST_FITTED) - self.seen


@dataclasses.dataclass(frozen=True)
class Tracker:
    """The states that follow a record, and what is needed to keep their models right.

    `clamped` counts each column's readings that lay outside the range of its transform.
    """

    scaling: Scaling
    states: tuple[State, ...]
    converged: bool = True
    refit: RefitHistory | None = None
    restart: RestartHistory | None = None
    restarts: tuple[Restart, ...] = ()
    clamped: tuple[int, ...] = ()

    @property
    def since(self) -> float:
        """The time from which the models are right for the readings."""
        return max((own.since for own in self.restarts), default=-math.inf)

    def counting(self, clamped: Bool[np.ndarray, "rows outputs"]) -> "Tracker":
        counts = clamped.sum(axis=0) + (self.clamped or 0)
        return dataclasses.replace(self, clamped=tuple(counts.tolist()))

    def after(
        self,
        settings: Settings,
        states: tuple[State, ...],
        readings: Readings,
        rows: Standardised,
        set_aside: Bool[np.ndarray, "rows channels"],
    ) -> "Tracker":
        """The tracker once its states have taken in more readings, which `rows` standardise."""
        refit, restart = self.refit, self.restart
        if refit is not None:
            refit = refit.after(dataclasses.replace(rows, y=np.where(set_aside, np.nan, rows.y)))
        if restart is not None:
            restart = restart.after(settings, self.scaling, readings)
        after = dataclasses.replace(self, states=states, refit=refit, restart=restart)
        return after.counting(self.scaling.clamped(readings.values))


def begin(
    context: Context,
    opening: Readings,
    screened: Standardised,
    meanwhile: Sequence[Callable[[tuple[State, ...]], object]] = (),
) -> Tracker:
    """Fit to the opening stretch, given what `choose_scaling` made of it.

    If the states' form is known before the fit, each of `meanwhile` is called with a guess of them
    on a thread of its own. That lets a caller compile its programs.
    """
    method, scaling = METHODS[context.design.method], context.scaling
    if len(live := screened[screened.time >= live_from(opening) - scaling.origin]):
        screened = live
    with workers(len(meanwhile) or 1) as start:
        if meanwhile and (guess := method.guess(context, screened)) is not None:
            for job in meanwhile:
                start(job, guess)
        states, converged = method.fit(context, screened)
    refit = RefitHistory(screened[:0], context.design.opening) if method.refits else None
    restart = (
        None if gives_a_size(context.settings) else history_from(context.design, scaling, opening)
    )
    return Tracker(scaling, states, converged, refit, restart)


def restarted(
    setup: Setup,
    design: Design,
    tracker: Tracker,
    new: Readings,
    catch_up: Callable[[Tracker, Readings], Tracker],
) -> Tracker:
    """Start afresh, with models fitted to the latest readings and the `new` ones.

    `catch_up` takes a tracker through the readings that come before the new ones.
    """
    assert tracker.restart is not None
    fresh = afresh(setup, design, tracker.scaling, tracker.restart, new)
    begun = begin(Context(setup, design, fresh.scaling), fresh.readings, fresh.screened)
    earlier = fresh.readings[: max(len(fresh.readings) - len(new), 0)]
    after = dataclasses.replace(
        catch_up(dataclasses.replace(begun, restart=None), earlier),
        restart=fresh.history,
        restarts=(*tracker.restarts, fresh.restart),
        clamped=tracker.clamped,
    )
    was, now = (own.clamped(earlier.values) for own in (tracker.scaling, fresh.scaling))
    return after.counting(now & ~was)


def _cycles_shown(context: Context, history: RefitHistory) -> list[set[float]]:
    """For each channel, the periods that the latest readings or the whole record show."""

    def shown(rows: Standardised) -> tuple[tuple[float, ...], ...]:
        readings = Readings(rows.time, context.places(rows), rows.y)
        return find_cycles(readings, context.setup.tested_cycles)

    found = [shown(history.rows)]
    if history.overview is not None and history.seen > len(history.rows):
        found.append(shown(history.overview))
    return [set().union(*own) for own in zip(*found, strict=True)]


def refitted_if_due(context: Context, tracker: Tracker) -> Tracker:
    """The tracker, under models fitted to its history if that has grown enough."""
    if (history := tracker.refit) is None or history.rows_until_due > 0:
        return tracker
    # With no monitor, nothing has screened the history yet.
    believed = context.false_alarm_rate is None
    rows = history.rows.screened(context.design.axes) if believed else history.rows
    cycles = _cycles_shown(context, history)
    states, converged = METHODS[context.design.method].refit(context, tracker.states, rows, cycles)
    history = dataclasses.replace(history, fitted_on=history.seen)
    return dataclasses.replace(tracker, states=states, converged=converged, refit=history)
