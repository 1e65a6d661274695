"""A policy that tests each batch before trusting it, and fades what a regime shift outdates."""

import dataclasses
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from rgpr._model.model import Model, coordinates
from rgpr._model.report import Report
from rgpr._model.rows import Rows
from rgpr._states.rolling import RollingState
from rgpr._support.checks import probability
from rgpr._support.tracing import select, take, when
from rgpr.policies._abstract import is_probability
from rgpr.policies._adaptive import alarm
from rgpr.policies._adaptive.history import history_of
from rgpr.policies._adaptive.hypotheses import fades_to_try, forecasts
from rgpr.policies._adaptive.memory import CLASSES, AdaptiveMemory, blank_memory
from rgpr.policies._adaptive.outliers import judge, most_outliers, precision_among
from rgpr.policies._adaptive.patch import embedded
from rgpr.policies._adaptive.quiet import quiet_prefix
from rgpr.policies._adaptive.response import Response, forgetting, no_response, respond
from rgpr.policies._adaptive.search import locate
from rgpr.policies._evidence import Decision, Evidence
from rgpr.policies._lookahead import LookAhead, Monitored, QuietPrefix
from rgpr.policies._monitor import FALSE_ALARM_RATE, Monitor, quiet_monitor
from rgpr.policies._sized import Count
from rgpr.policies._stations import register


class Adaptive(Monitored):
    """Keep the last `max_size` readings, fade them where the field shifts, and set outliers aside.

    Each step's report has a `monitor`, which gives the `place` and `reach` of a change, the rows
    that were `set_aside`, and the evidence so far.

    Args:
        max_size: The most readings to hold.
        false_alarm_rate: With no shift and the right model, a step raises an alarm with at most
            this probability, on average.
        local: Fade only the readings near a change. If false, every alarm fades the whole window,
            which spares a fresh factorisation; the place is still reported. It is always so under
            `solvers.LowRank`.
        stations: If the readings come from fixed places, the most that there are, up to 20,000.
            They are then watched as under `Stations` instead, which allows for real weather and
            names broken sensors. A change then drops all the old readings.
    """

    _max_size: Count
    false_alarm_rate: Float[Array, ""]
    # The default here is for files of format 1, which go on as they began.
    local: bool = eqx.field(static=True, default=False)
    stations: int | None = eqx.field(static=True, default=None)
    _saved: ClassVar[tuple[type, ...]] = (Count, *CLASSES, *register.SAVED)
    _sizes: ClassVar = ("_max_size", "stations")

    def __init__(
        self,
        max_size: Any,
        false_alarm_rate: Any = FALSE_ALARM_RATE,
        *,
        local: bool = True,
        stations: int | None = None,
    ):
        self.stations = register.room_for_stations(stations)
        self._max_size = Count("max_size", max_size)
        self.false_alarm_rate = probability("false_alarm_rate", false_alarm_rate)
        if not isinstance(local, bool | np.bool_):
            raise TypeError(f"local must be True or False, got {local!r}")
        self.local = bool(local)

    def _is_valid(self, capacity: int) -> Bool[ArrayLike, ""]:
        size, rate = self._max_size.value, self.false_alarm_rate
        return (size >= 1) & (size <= capacity) & is_probability(rate)

    @property
    def _may_fade(self) -> bool:
        return True

    @property
    def _registered(self) -> int | None:
        return self.stations

    def _places(self, state: Any, memory: Any) -> Float[Any, "stations dim"]:
        return memory.places

    def first_memory(self, window: RollingState) -> Any:
        if self.stations is not None:
            return register.empty_register(self.stations, window._layout.dim, window.time.dtype)
        return blank_memory(window.model, window._held.rows)

    def _restored(
        self, state: RollingState, saved: AdaptiveMemory, first: AdaptiveMemory
    ) -> tuple[RollingState, AdaptiveMemory]:
        if self.stations is not None:
            return state, saved
        history, exemption = saved.history or first.history, saved.exemption or first.exemption
        return state, dataclasses.replace(saved, history=history, exemption=exemption)

    def _advice(self, memory: AdaptiveMemory) -> str | None:
        if self.stations is not None or not jax.device_get(memory.noise).is_far_from_one():
            return None
        return (
            f"the readings show {memory.noise.estimate:.2g} times the stated noise variance; the "
            "alarms allow for that, but the map does not: change noise_variance, or use rgpr.fit"
        )

    def _threshold(self, memory: AdaptiveMemory) -> Float[Array, ""]:
        return -jnp.log(self.false_alarm_rate).astype(memory.log_evidence.dtype)

    def _plain_size(self) -> int | None:
        return super()._plain_size() if self.stations is None else None

    def _was_quiet(self, report: Report) -> Bool[Array, ""]:
        return (report.monitor.reach == 0) & ~jnp.any(report.monitor.set_aside)

    def _blank_monitor(self, model: Model, batch: Rows) -> Monitor:
        return quiet_monitor(coordinates(model, batch.x))

    def _quiet_prefix(self, memory: AdaptiveMemory, ahead: LookAhead) -> QuietPrefix:
        return quiet_prefix(memory, ahead, self._threshold(memory))

    def decide(self, memory: Any, evidence: Evidence) -> Decision:
        if self.stations is None:
            return self._decide_anywhere(memory, evidence)
        seen = jax.lax.stop_gradient((evidence.model, evidence._joint, self.false_alarm_rate))
        memory, found = memory.after(*seen)
        return Decision(
            jnp.asarray(self._max_size.value, jnp.int32),
            admitted=~found.set_aside,
            fade=forgetting(evidence, found.forget),
            memory=memory,
            alarm=found.alarm,
            monitor=found.monitor(noise_scale=jnp.ones_like(found.reach)),
        )

    def _decide_anywhere(self, memory: AdaptiveMemory, evidence: Evidence) -> Decision:
        # What is found is a discrete choice, which has no derivative. The fades on offer have one.
        fades = fades_to_try(evidence.model, evidence._joint)
        seen, tried = jax.lax.stop_gradient((evidence, fades))
        model, joint, new = seen.model, seen._joint, seen._joint.rows
        batch = forecasts(model, joint, seen._inherited, tried, memory.noise.cautious)
        judgement = judge(batch)
        ratio = judgement.robust[1:] - judgement.robust[0]

        # Without old readings all fades are alike, and the step is no test.
        tested = jnp.any(joint.judged) & (seen.size > 0) & jnp.all(jnp.isfinite(ratio))
        odds = alarm.accumulated(memory.log_evidence, ratio, tested)
        statistic, threshold = alarm.statistic_of(odds), self._threshold(memory)
        shifted = tested & (statistic > threshold)
        follow_up = tested & alarm.earns_follow_up(ratio, memory.follow_up_left)
        choice = jnp.where(follow_up, 1 + jnp.argmax(ratio), 0)
        choice = jnp.where(shifted, 1 + alarm.largest_plausible(odds), choice)

        # Seeming outliers are a change after all if they agree, or are most of a large batch.
        points, error, blank = embedded(model, new.x), batch.error[0], blank_memory(model, new)
        exemption = select(memory.follow_up_left > 0, memory.exemption, blank.exemption)
        exempt = exemption.covers(points, error)
        outlying, unexplained = judgement.outlying[choice] & ~exempt, batch.unexplained & ~exempt
        outliers, supported = memory.outliers.after(model, new, outlying, batch.error[choice])
        count = jnp.sum(unexplained, axis=1)
        mostly_unexplained = 2 * count > jnp.sum(joint.judged, axis=1)
        overruled = supported | jnp.any(mostly_unexplained & (count > most_outliers(len(points))))
        raised = shifted | overruled
        acting = raised | follow_up

        local = self.local and seen._held.can_fade_unevenly
        history, response = (
            memory.history.after(history_of(new, batch)),
            no_response(seen, exemption, local),
        )

        def act() -> Response:
            beyond_prior = overruled & jnp.any(mostly_unexplained)
            depths, last = tried[2::2], exemption.patch
            change = locate(model, history, seen._held.rows, depths, last, ~raised, beyond_prior)
            amount = fades[jnp.where(overruled, jnp.nanargmax(judgement.plain), choice)]
            misjudged = jnp.where(overruled, _typical(error, outlying | unexplained), 0)
            found = respond(seen, change, amount, beyond_prior, misjudged, batch.sd, local)
            return select(acting, found, response)

        response = when(acting, act, response) if len(points) else response
        set_aside = jnp.any(outlying & ~response.exemption.covers(points, error), axis=0)

        chosen = take((batch.error, batch.covariance, batch.from_noise), choice)
        precision = precision_among(chosen[1], ~judgement.outlying[choice])
        scale = memory.noise.after(chosen[0], precision, chosen[2])
        size, arriving = jnp.asarray(self._max_size.value, jnp.int32), jnp.sum(new.live)
        follow_up_left = jnp.where(acting, size, jnp.maximum(memory.follow_up_left - arriving, 0))
        memory = AdaptiveMemory(
            log_evidence=jnp.where(acting, -jnp.inf, odds),
            follow_up_left=follow_up_left.astype(jnp.int32),
            noise=select(tested & ~raised, scale, memory.noise),
            outliers=select(raised, blank.outliers, outliers),
            history=select(acting, blank.history, history.latest()),
            exemption=select(response.lasts, response.exemption, blank.exemption),
        )
        found = response.weight_kept, set_aside, memory.noise.estimate
        where = response.place, response.reach
        monitor = Monitor(statistic, threshold, *found, *where, suspect=jnp.zeros(0, bool))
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
