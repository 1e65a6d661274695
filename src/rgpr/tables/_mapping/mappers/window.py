"""Maps from one dense window of the latest readings."""

import dataclasses
import functools
import math
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

import rgpr
from rgpr import kernels, policies
from rgpr._support.driving import brisk
from rgpr.tables._mapping.mappers import base
from rgpr.tables._mapping.mappers.base import Brief, Estimate, Findings, Lines, Mapper
from rgpr.tables._mapping.planning.plan import Plan
from rgpr.tables._mapping.scaling.observed import Observed
from rgpr.tables._reading.readings import Readings, wrap_longitudes

_MOST_FITTED = 3000
# The factor and the work arrays of one update or prediction, as multiples of window².
_COPIES = 8


@dataclasses.dataclass(frozen=True)
class WindowMapper(Mapper):
    state: rgpr.State
    converged: bool = True

    @classmethod
    def begin(cls, brief: Brief, opening: Observed) -> Self:
        plan, settings, given = brief.plan, brief.settings, brief.given()
        guess = {
            "variance": 1.0,
            "lengthscale": brief.extent(opening) / 2,
            "timescale": float(np.ptp(opening.time)) or plan.clock.unit,
            "noise_variance": 0.3**2,
        } | given
        shape = base.KERNELS[settings.get("kernel", "matern32")]
        kernel = shape(guess["variance"], guess["lengthscale"])
        kernel = kernels.LonLat(kernel) if plan.columns.geographic else kernel
        model = brief.model(kernel, guess["noise_variance"], guess["timescale"])

        # Given parameters pin the whole model, in which a change fades all readings alike.
        rate = settings.get("false_alarm_rate", 1e-4)
        policy = policies.Adaptive(plan.window, rate, local=not given)
        if settings.get("policy") == "fixed":
            policy = policies.Fixed(plan.window)
        converged = True
        if np.sum(~np.isnan(opening.y)) > 1:
            rows = _thinned(plan, opening)
            stream = rgpr.Batch(rows.x[None], rows.y[None], time=rows.time[None])
            fixed = ["mean", *(name for name, value in given.items() if math.isfinite(value))]
            model, converged = base.fitted(
                model, stream, policy=policy, fixed=fixed, max_steps=100, method="likelihood"
            )
        window = rgpr.init(model, plan.window, dim=opening.x.shape[1], outputs=opening.y.shape[1])
        return cls(rgpr.start(window, policy), converged)

    def take(self, brief: Brief, rows: Observed) -> tuple[Self, Findings]:
        size, noise = brief.plan.batch, float(self.state.window.model.noise_variance)
        # The steps overwrite their state, and a checkpoint may still need the one from before.
        state, scored, alarms, outliers = _copy(self.state), [], [], 0
        for first in range(0, len(rows), size):
            part = rows[first : first + size]
            state, *findings = _step(state, part.batch(size, noise))
            report, ahead, held_mean = jax.device_get(findings)
            base.check_status(brief, report.status, part.time[-1])
            variance = np.where(ahead[:, None], report.forecast.variance, np.nan)
            each = np.broadcast_arrays(report.forecast.mean, variance, held_mean)
            scored.append(np.stack(each)[:, : len(part)])
            if report.monitor is not None:
                alarms += [base.alarm_place(brief, report.monitor)] * bool(report.alarm)
                outliers += int(report.monitor.set_aside.sum())
        mean, variance, baseline = np.concatenate(scored, axis=1)
        found = Findings(mean, variance, baseline, int(state.window.size), outliers, tuple(alarms))
        return dataclasses.replace(self, state=state), found

    def estimate(self, points: Float[np.ndarray, "points dim"], time: float) -> Estimate:
        field = jax.device_get(rgpr.predict(self.state.window, points, time=time))
        noise = np.asarray(self.state.window.model.noise_variance)
        return Estimate(field.mean, field.variance, noise.reshape(1, 1))

    def covariance(self, points: np.ndarray, time: float) -> Float[np.ndarray, "n n channels"]:
        return np.asarray(rgpr.covariance(self.state.window, points, time=time))

    def describe(self, brief: Brief) -> Lines:
        plan, settings, model = brief.plan, brief.settings, self.state.window.model
        kernel = model.kernel.kernel if plan.columns.geographic else model.kernel
        name, trend = settings.get("kernel", "matern32"), settings.get("trend", "constant")
        timescale = math.inf if model.timescale is None else float(model.timescale)
        doubt = "" if self.converged else "; the fit did not converge"
        return [
            ("Batches", f"up to {plan.batch:,} readings (--batch)"),
            ("Window", f"up to {plan.window:,} readings (--window)"),
            ("Model", f"{name} kernel (--kernel), trend {trend} (--trend)"),
            ("Fitted on", f"the first {plan.opening:,} readings (--opening){doubt}"),
            ("Lengthscale", f"{brief.length(kernel.lengthscale)} (--lengthscale)"),
            ("Timescale", f"{plan.clock.describe_duration(timescale)} (--timescale)"),
            ("Field sd", f"{brief.sd(kernel.variance)} (--field-sd)"),
            ("Noise sd", f"{brief.sd(model.noise_variance)} (--noise-sd)"),
        ]

    @classmethod
    def memory(cls, plan: Plan, readings: int) -> int:
        return 8 * _COPIES * plan.window**2


def _thinned(plan: Plan, opening: Observed) -> Observed:
    """Whole sites are dropped, so that those which remain still show change over time."""
    place = wrap_longitudes(opening.x[:, :2]) if plan.columns.geographic else opening.x[:, :2]
    sites = Readings(opening.time, place, opening.y).sites()
    return opening[np.sort(np.argsort(sites, kind="stable")[:_MOST_FITTED])]


@brisk
def _copy(state: rgpr.State) -> rgpr.State:
    return jax.tree.map(jnp.copy, state)


@functools.partial(brisk, donated="state")
def _step(
    state: rgpr.State, batch: rgpr.Batch
) -> tuple[rgpr.State, rgpr.Report, Bool[Array, " k"], Float[Array, " outputs"]]:
    """Also which rows are later than all the window has seen, and the mean of its readings."""
    window = state.window
    assert batch.time is not None
    return *rgpr.step(state, batch), window.time < batch.time, jnp.nanmean(window.readings.y, 0)
