"""Feeding readings through the window, and reading off a map."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

import rgpr
from rgpr import policies
from rgpr.tables._mapping.maps import Layout, Map
from rgpr.tables._mapping.options import Settings
from rgpr.tables._mapping.parameters import Parameters
from rgpr.tables._mapping.plan import Plan
from rgpr.tables._mapping.score import Score
from rgpr.tables._reading.readings import Readings


@dataclasses.dataclass(frozen=True)
class Progress:
    """A run so far. `alarms` are the times of the maps that had one."""

    parameters: Parameters
    state: rgpr.State
    score: Score
    alarms: tuple[float, ...] = ()
    outliers: int = 0


def begin(plan: Plan, parameters: Parameters, settings: Settings) -> Progress:
    outputs = len(plan.columns.values)
    if settings.get("policy") == "fixed":
        policy = policies.Fixed(plan.window)
    else:
        policy = policies.Adaptive(plan.window, settings.get("false_alarm_rate", 1e-4))
    window = rgpr.init(parameters.model(), plan.window, dim=2, outputs=outputs)
    return Progress(parameters, rgpr.start(window, policy), Score.zero(outputs))


def next_map(
    layout: Layout, before: Progress, time: float, readings: Readings
) -> tuple[Progress, Map]:
    """Take in the readings of one map's period, batch by batch, and estimate the field."""
    plan, parameters = layout.plan, before.parameters
    centre, scale = parameters.centre, parameters.scale
    # The steps overwrite their state, and a checkpoint may still need the one from before.
    state = _copy(before.state)
    score, alarm, outliers = Score.zero(len(scale)), False, 0
    for first in range(0, len(readings), plan.batch):
        part = readings[first : first + plan.batch]
        state, *findings = _step(state, parameters.batch(plan, part, plan.batch))
        report, ahead, window_mean = jax.device_get(findings)
        if report.status:
            raise ValueError(
                f"the readings at {plan.clock.label(time)} cannot be used, and a larger "
                f"--noise-sd may help: {rgpr.Status(int(report.status)).message}"
            )
        variance = np.where(ahead[:, None], report.forecast.variance, np.nan)
        score += Score.of(
            error=part.values - centre - scale * report.forecast.mean[: len(part)],
            sd=scale * np.sqrt(variance[: len(part)]),
            baseline_error=part.values - centre - scale * window_mean,
        )
        if report.monitor is not None:
            alarm |= bool(report.alarm)
            outliers += int(report.monitor.set_aside.sum())

    window, points = state.window, plan.unwrap(layout.targets.points)
    field = jax.device_get(rgpr.predict(window, points, time=time - parameters.origin))
    variance = np.where(np.isfinite(field.variance), field.variance, np.nan)
    latest = Map(
        time=time,
        mean=np.where(np.isnan(variance), np.nan, centre + scale * field.mean),
        sd=scale * np.sqrt(variance),
        sd_reading=scale * np.sqrt(variance + float(window.model.noise_variance)),
        readings=readings,
        forecast_rmse=score.rmse,
        alarm=alarm,
        window_size=int(window.size),
    )
    alarms = before.alarms + (time,) * alarm
    after = Progress(parameters, state, before.score + score, alarms, before.outliers + outliers)
    return after, latest


@jax.jit
def _copy(state: rgpr.State) -> rgpr.State:
    return jax.tree.map(jnp.copy, state)


@functools.partial(jax.jit, donate_argnames="state")
def _step(
    state: rgpr.State, batch: rgpr.Batch
) -> tuple[rgpr.State, rgpr.Report, Bool[Array, " k"], Float[Array, " outputs"]]:
    """Also which rows are later than all the window has seen, and the mean of its readings."""
    window = state.window
    assert batch.time is not None
    return *rgpr.step(state, batch), window.time < batch.time, jnp.nanmean(window.readings.y, 0)
