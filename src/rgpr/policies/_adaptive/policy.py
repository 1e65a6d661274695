"""A policy that tests each batch before trusting it, and fades what a regime shift outdates."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from rgpr._support.checks import is_traced, positive
from rgpr._support.tracing import select
from rgpr._window import access
from rgpr._window.fade import Fade
from rgpr._window.state import Window
from rgpr.policies._adaptive.noise_scale import NoiseScale, no_noise_evidence, noise_covariance
from rgpr.policies._adaptive.outliers import Suspects, judge, no_suspects
from rgpr.policies._evidence import Decision, Evidence
from rgpr.policies._sized import Count, Sized

# The fades (−log weight) that are tried run geometrically up to one that leaves next to nothing.
_FADES = 16
_LARGEST_FADE = 6.0
# For a window's length after a fade, this much log-likelihood earns another without an alarm.
_FOLLOW_UP_EVIDENCE = 5.0
# Fading too little costs more than too much, as a second fade also weakens the readings since the
# first. So an alarm takes the largest fade within this log-likelihood of the best.
_PLAUSIBLE = 1.0


class Monitor(eqx.Module):
    """What `Adaptive` made of a batch.

    Attributes:
        statistic: The log of the evidence for a shift since the last alarm.
        threshold: The statistic above which the alarm is raised.
        weight_kept: What the old readings' covariance with the present was multiplied by.
        set_aside: The rows left out as outliers.
        noise_scale: The noise variance that the readings show, over the one that was stated.
    """

    statistic: Float[Array, ""]
    threshold: Float[Array, ""]
    weight_kept: Float[Array, ""]
    set_aside: Bool[Array, " k"]
    noise_scale: Float[Array, ""]


class AdaptiveMemory(eqx.Module):
    log_evidence: Float[Array, " fades"]  # a Shiryaev–Roberts statistic for each fade
    watchful: Int[Array, ""]  # readings left in which to follow up the last fade
    noise: NoiseScale
    suspects: Suspects


class Adaptive(Sized):
    """Keep the last `max_size` readings, fade them after a shift, and set outliers aside.

    With no shift and the right model, a step raises an alarm with a probability of at most
    `false_alarm_rate`, on average. Each step reports a `monitor`.
    """

    _max_size: Count
    false_alarm_rate: Float[Array, ""]
    _saved: ClassVar[tuple[type, ...]] = (AdaptiveMemory, Count, NoiseScale, Suspects)

    def __init__(self, max_size: Any, false_alarm_rate: Any = 1e-4):
        self._max_size = Count("max_size", max_size)
        self.false_alarm_rate = positive("false_alarm_rate", false_alarm_rate)
        if not is_traced(false_alarm_rate) and np.any(np.asarray(false_alarm_rate) >= 1):
            raise ValueError(f"false_alarm_rate must be below 1, got {false_alarm_rate}")

    def capacity(self, batch_size: int) -> int | None:
        return self._max_size.most

    def _is_valid(self, capacity: int) -> Bool[ArrayLike, ""]:
        size, rate = self._max_size.value, self.false_alarm_rate
        return (size >= 1) & (size <= capacity) & (rate > 0) & (rate < 1)

    def _limit(self, window: Window) -> Int[ArrayLike, ""]:
        return self._max_size.value

    def first_memory(self, window: Window) -> AdaptiveMemory:
        dtype = window.time.dtype
        nothing, calm = jnp.full(_FADES, -jnp.inf, dtype), jnp.zeros_like(window.size)
        suspects = no_suspects(access.contents(window)[0])
        return AdaptiveMemory(nothing, calm, no_noise_evidence(dtype), suspects)

    def _advice(self, memory: AdaptiveMemory) -> str | None:
        if not memory.noise.is_far_from_one():
            return None
        return (
            f"the readings show {memory.noise.estimate:.2g} times the stated noise variance; the "
            "alarms allow for that, but the map does not: change noise_variance, or use rgpr.fit"
        )

    def decide(self, memory: AdaptiveMemory, evidence: Evidence) -> Decision:
        # The outcome is a discrete choice, which has no derivative.
        seen = jax.lax.stop_gradient(evidence)
        model, old, kriging, innovation = seen.model, seen._held, seen._kriging, seen._innovation
        new, dtype = innovation.rows, kriging.dtype
        arriving = jnp.sum(new.live, dtype=jnp.int32)
        noise = jnp.where(new.live, new.noise(model), 0)
        signal = new.live * (jnp.diagonal(innovation.prior) - noise)
        fades = _fades(jnp.sum(noise), jnp.sum(signal))

        def hypothesis(fade: Array) -> tuple[Array, Array, Array]:
            error, covariance = seen.error(Fade(fade))
            from_noise = noise_covariance(noise, jnp.exp(-fade) * kriging, old.noise(model))
            from_noise = jnp.where(judged[:, :, None] & judged[:, None, :], from_noise, 0)
            covariance = covariance + (memory.noise.cautious - 1) * from_noise
            return error, covariance, from_noise

        judged = innovation.judged
        errors, covariances, from_noise = jax.vmap(hypothesis)(fades)
        spread = jnp.sqrt(jnp.diagonal(innovation.prior))
        judgement = judge(errors, covariances, spread)
        ratio = judgement.robust[1:] - judgement.robust[0]

        # Without old readings all fades are alike, and the step is no test.
        tested = jnp.any(judged) & (seen.size > 0) & jnp.all(jnp.isfinite(ratio))
        odds = jnp.logaddexp(memory.log_evidence, 0) + ratio
        odds = jnp.where(tested, odds, memory.log_evidence)
        statistic = jnp.maximum(jax.nn.logsumexp(odds) - math.log(_FADES), -50)
        threshold = -jnp.log(self.false_alarm_rate).astype(dtype)
        shifted = tested & (statistic > threshold)
        follow_up = tested & (memory.watchful > 0) & (jnp.max(ratio) > _FOLLOW_UP_EVIDENCE)
        choice = jnp.where(follow_up, 1 + jnp.argmax(ratio), 0)
        choice = jnp.where(shifted, 1 + _largest_plausible(odds), choice)

        outlying = judgement.outlying[choice]
        suspects, local = memory.suspects.after(model, new, outlying, errors[choice])
        choice = jnp.where(local, jnp.nanargmax(judgement.plain), choice)
        set_aside = jnp.any(outlying, axis=0) & ~local
        alarm, fade = shifted | local, fades[choice]

        scale = memory.noise.after(errors[choice], judgement.precision[choice], from_noise[choice])
        watchful = jnp.where(choice > 0, self._max_size.value, memory.watchful - arriving)
        memory = AdaptiveMemory(
            log_evidence=jnp.where(alarm | follow_up, -jnp.inf, odds),
            watchful=jnp.maximum(jnp.asarray(watchful), 0).astype(jnp.int32),
            noise=select(tested & ~alarm, scale, memory.noise),
            suspects=select(alarm, no_suspects(old), suspects),
        )
        monitor = Monitor(statistic, threshold, jnp.exp(-fade), set_aside, memory.noise.estimate)
        return Decision(
            self._max_size.value,
            admitted=~set_aside,
            fade=Fade(fade),
            memory=memory,
            alarm=alarm,
            monitor=monitor,
        )


def _fades(noise: Float[Array, ""], signal: Float[Array, ""]) -> Float[Array, " fades+1"]:
    """None, then from a fade that adds half the noise to the field's variance, up to the most."""
    least = jnp.clip(noise / jnp.where(signal > 0, 4 * signal, 1), 1e-12, 0.05)
    steps = jnp.linspace(0, 1, _FADES, dtype=least.dtype)
    return jnp.pad(least * (_LARGEST_FADE / least) ** steps, (1, 0))


def _largest_plausible(evidence: Float[Array, " fades"]) -> Int[Array, ""]:
    return jnp.max(jnp.where(evidence >= jnp.max(evidence) - _PLAUSIBLE, jnp.arange(_FADES), 0))
