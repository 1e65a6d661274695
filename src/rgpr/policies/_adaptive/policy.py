"""A policy that tests each batch before trusting it, and fades what a regime shift outdates."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from rgpr._model.model import Model
from rgpr._model.report import Report
from rgpr._model.rows import Rows
from rgpr._support.checks import is_traced, positive
from rgpr._support.tracing import select, take, when
from rgpr._window import access
from rgpr._window.state import Window
from rgpr.policies._adaptive import alarm
from rgpr.policies._adaptive.hypotheses import fades_to_try, forecasts
from rgpr.policies._adaptive.memory import CLASSES, AdaptiveMemory, Monitor, blank_memory, nowhere
from rgpr.policies._adaptive.outliers import judge, most_outliers, precision_among
from rgpr.policies._adaptive.patch import embedded
from rgpr.policies._adaptive.quiet import skim
from rgpr.policies._adaptive.response import Response, no_response, respond
from rgpr.policies._adaptive.search import locate
from rgpr.policies._adaptive.trail import trail_of
from rgpr.policies._evidence import Decision, Evidence
from rgpr.policies._monitored import Monitored, Outlook, Skim
from rgpr.policies._sized import Count


class Adaptive(Monitored):
    """Keep the last `max_size` readings, fade them where the field shifts, and set outliers aside.

    Each step's report has a `monitor`, which gives the `place` and `reach` of a change, the rows
    that were `set_aside`, and the evidence so far.

    Args:
        max_size: The most readings to hold.
        false_alarm_rate: With no shift and the right model, a step raises an alarm with at most
            this probability, on average.
        local: Fade only the readings near a change. If false, every alarm fades the whole window,
            which spares a fresh factorisation; the place is still reported.
    """

    _max_size: Count
    false_alarm_rate: Float[Array, ""]
    # The default here is for files of the first release, which go on as they began.
    local: bool = eqx.field(static=True, default=False)
    _saved: ClassVar[tuple[type, ...]] = (Count, *CLASSES)

    def __init__(self, max_size: Any, false_alarm_rate: Any = 1e-4, *, local: bool = True):
        self._max_size = Count("max_size", max_size)
        self.false_alarm_rate = positive("false_alarm_rate", false_alarm_rate)
        if not is_traced(false_alarm_rate) and np.any(np.asarray(false_alarm_rate) >= 1):
            raise ValueError(f"false_alarm_rate must be below 1, got {false_alarm_rate}")
        if not isinstance(local, bool | np.bool_):
            raise TypeError(f"local must be True or False, got {local!r}")
        self.local = bool(local)

    def _is_valid(self, capacity: int) -> Bool[ArrayLike, ""]:
        size, rate = self._max_size.value, self.false_alarm_rate
        return (size >= 1) & (size <= capacity) & (rate > 0) & (rate < 1)

    def first_memory(self, window: Window) -> AdaptiveMemory:
        return blank_memory(window.model, access.contents(window)[0])

    def _restored(self, saved: AdaptiveMemory, first: AdaptiveMemory) -> AdaptiveMemory:
        trail, pardon = saved.trail or first.trail, saved.pardon or first.pardon
        return dataclasses.replace(saved, trail=trail, pardon=pardon)

    def _advice(self, memory: AdaptiveMemory) -> str | None:
        if not memory.noise.is_far_from_one():
            return None
        return (
            f"the readings show {memory.noise.estimate:.2g} times the stated noise variance; the "
            "alarms allow for that, but the map does not: change noise_variance, or use rgpr.fit"
        )

    def _threshold(self, memory: AdaptiveMemory) -> Float[Array, ""]:
        return -jnp.log(self.false_alarm_rate).astype(memory.log_evidence.dtype)

    def _was_quiet(self, report: Report) -> Bool[Array, ""]:
        return (report.monitor.reach == 0) & ~jnp.any(report.monitor.set_aside)

    def _blank_monitor(self, model: Model, batch: Rows) -> Monitor:
        zero = jnp.zeros((), batch.x.dtype)
        return Monitor(zero, zero, zero, batch.live, zero, nowhere(model, batch), zero)

    def _skim(self, memory: AdaptiveMemory, outlook: Outlook) -> Skim:
        return skim(memory, outlook, self._threshold(memory))

    def decide(self, memory: AdaptiveMemory, evidence: Evidence) -> Decision:
        # What is found is a discrete choice, which has no derivative. The fades on offer have one.
        fades = fades_to_try(evidence.model, evidence._innovation)
        seen, tried = jax.lax.stop_gradient((evidence, fades))
        model, innovation, new = seen.model, seen._innovation, seen._innovation.rows
        batch = forecasts(model, innovation, seen._inherited, tried, memory.noise.cautious)
        judgement = judge(batch)
        ratio = judgement.robust[1:] - judgement.robust[0]

        # Without old readings all fades are alike, and the step is no test.
        tested = jnp.any(innovation.judged) & (seen.size > 0) & jnp.all(jnp.isfinite(ratio))
        odds = alarm.accumulated(memory.log_evidence, ratio, tested)
        statistic, threshold = alarm.statistic_of(odds), self._threshold(memory)
        shifted = tested & (statistic > threshold)
        follow_up = tested & alarm.earns_follow_up(ratio, memory.watchful)
        choice = jnp.where(follow_up, 1 + jnp.argmax(ratio), 0)
        choice = jnp.where(shifted, 1 + alarm.largest_plausible(odds), choice)

        # Seeming outliers are a change after all if they agree, or are most of a large batch.
        points, error, blank = embedded(model, new.x), batch.error[0], blank_memory(model, new)
        pardon = select(memory.watchful > 0, memory.pardon, blank.pardon)
        pardoned = pardon.covers(points, error)
        outlying, wild = judgement.outlying[choice] & ~pardoned, batch.wild & ~pardoned
        suspects, supported = memory.suspects.after(model, new, outlying, batch.error[choice])
        count = jnp.sum(wild, axis=1)
        mostly_wild = 2 * count > jnp.sum(innovation.judged, axis=1)
        overruled = supported | jnp.any(mostly_wild & (count > most_outliers(len(points))))
        raised = shifted | overruled
        acting = raised | follow_up

        trail, response = memory.trail.after(trail_of(new, batch)), no_response(seen, pardon)

        def act() -> Response:
            beyond_prior = overruled & jnp.any(mostly_wild)
            depths, last = tried[2::2], pardon.patch
            change = locate(model, trail, seen._held, depths, last, ~raised, beyond_prior)
            amount = fades[jnp.where(overruled, jnp.nanargmax(judgement.plain), choice)]
            doubted = jnp.where(overruled, _typical(error, outlying | wild), 0)
            found = respond(seen, change, amount, beyond_prior, doubted, batch.spread, self.local)
            return select(acting, found, response)

        response = when(acting, act, response) if len(points) else response
        set_aside = jnp.any(outlying & ~response.pardon.covers(points, error), axis=0)

        chosen = take((batch.error, batch.covariance, batch.from_noise), choice)
        precision = precision_among(chosen[1], ~judgement.outlying[choice])
        scale = memory.noise.after(chosen[0], precision, chosen[2])
        size, arriving = jnp.asarray(self._max_size.value, jnp.int32), jnp.sum(new.live)
        watchful = jnp.where(acting, size, jnp.maximum(memory.watchful - arriving, 0))
        memory = AdaptiveMemory(
            log_evidence=jnp.where(acting, -jnp.inf, odds),
            watchful=watchful.astype(jnp.int32),
            noise=select(tested & ~raised, scale, memory.noise),
            suspects=select(raised, blank.suspects, suspects),
            trail=select(acting, blank.trail, trail.latest()),
            pardon=select(response.lasts, response.pardon, blank.pardon),
        )
        found = response.weight_kept, set_aside, memory.noise.estimate
        monitor = Monitor(statistic, threshold, *found, response.place, response.reach)
        return Decision(
            size,
            admitted=~set_aside,
            fade=response.fade,
            memory=memory,
            alarm=raised,
            monitor=monitor,
        )


def _typical(error: Float[Array, "outputs k"], among: Bool[Array, "outputs k"]) -> Float[Array, ""]:
    """The geometric mean size, which one absurd reading hardly moves."""
    logs = jnp.log(jnp.where(among & (error != 0), jnp.abs(error), 1))
    return jnp.exp(jnp.sum(logs) / jnp.maximum(jnp.sum(among, dtype=error.dtype), 1))
