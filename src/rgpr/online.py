"""Forecasting an autocorrelated record as it arrives: rolling windows on the residuals of f."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

import rgpr
from rgpr import approx
from rgpr._model.field import Field
from rgpr._support.checks import positive, whole_number
from rgpr._support.tracing import compiled
from rgpr.approx._fitted.residuals import latest_residuals, new_residuals, shared_term

__all__ = ["Forecast", "forecast"]

_READINGS_HELD = 32
_PERIODS_HELD = 30
_THINNINGS_PER_PERIOD = 20


class _State(eqx.Module):
    recent: rgpr.Window  # the last residuals, for g
    level: rgpr.State  # their mean over each period, for the monitor
    period: Int[Array, ""]
    count: Int[Array, ""]  # of the readings so far in this period
    total: Float[Array, ""]


class Forecast(Field):
    """Each reading as predicted from those before it, noise included.

    Attributes:
        alarm: Whether the reading ended a period that showed a shift in the residuals' level.
        state: Give it to `forecast` to go on.
    """

    alarm: Bool[np.ndarray, " rows"]
    state: Any


def forecast(
    fitted: approx.Fitted,
    x: Any,
    y: Any,
    *,
    time: Any,
    period: int | None = None,
    false_alarm_rate: float | None = None,
    state: Any = None,
) -> Forecast:
    """Go through new readings in one scan, forecasting each and then learning from it.

    Args:
        fitted: From `approx.fit`, given `time`.
        x, y, time: The new rows, in time order. A row whose `y` is NaN is only forecast.
        period: The readings that the monitor averages; by default 20 times the thinning number.
        false_alarm_rate: For each reading; by default 0.0001.
        state: That of an earlier forecast, which brings its own period and rate.
    """
    if state is not None and not isinstance(state, _State):
        raise TypeError(f"state must come from an earlier forecast, got {type(state).__name__}")
    if state is not None and (period, false_alarm_rate) != (None, None):
        raise ValueError("a state brings its own period and false_alarm_rate")
    f, coordinates, z = new_residuals(fitted, x, y, time)
    with jax.enable_x64(True):
        if state is None:
            state = _start(fitted, period, 1e-4 if false_alarm_rate is None else false_alarm_rate)
        state, results = _scan(state, coordinates, z)
    g, alarm, status = jax.device_get(results)
    if status.any():
        row = np.flatnonzero(status)[0]
        raise ValueError(f"row {row}: {rgpr.Status(status[row]).message}")
    return Forecast(f.mean + np.sqrt(f.variance) * g.mean, f.variance * g.variance, alarm, state)


def _start(fitted: approx.Fitted, period: int | None, rate: float) -> _State:
    """Both windows, filled from the end of the fitted record."""
    period = _THINNINGS_PER_PERIOD * fitted.thinning if period is None else period
    period = whole_number("period", period)
    if not positive("false_alarm_rate", rate) * period < 1:
        raise ValueError(f"false_alarm_rate must be below 1 / period, which is {1 / period:.2g}")
    coordinates, z = latest_residuals(fitted, _PERIODS_HELD * period)
    means = z[len(z) % period :].reshape(-1, period).mean(axis=1)
    # A short record is steadied by the variance that independent thinned rows would give.
    spread = (np.sum(means**2) + min(fitted.thinning / period, 1)) / (len(means) + 1)

    term = shared_term(fitted).parameters
    model = rgpr.Model(term.kernel, term.noise_variance)
    recent = rgpr.init(model, _READINGS_HELD, dim=coordinates.shape[1])
    recent = rgpr.append(recent, rgpr.Batch(coordinates[-_READINGS_HELD:], z[-_READINGS_HELD:]))
    # Every period's mean is a reading of one site.
    level = rgpr.init(rgpr.Model(rgpr.kernels.SquaredExponential(), spread), _PERIODS_HELD, dim=1)
    level = rgpr.append(level, rgpr.Batch(np.zeros((len(means), 1)), means))
    level = rgpr.start(level, rgpr.policies.Adaptive(_PERIODS_HELD, rate * period))
    # The monitor need not doubt the spread as much as it would a guess.
    known = jnp.asarray(1 + len(means) / 2, float)
    level = eqx.tree_at(lambda state: state._memory.noise.information, level, known)
    return _State(recent, level, jnp.asarray(period), jnp.asarray(0), jnp.zeros(()))


@compiled()
def _scan(
    state: _State, coordinates: Float[Array, "rows dim"], z: Float[Array, " rows"]
) -> tuple[_State, tuple[Field, Bool[Array, " rows"], Int[Array, " rows"]]]:
    def monitor(level: rgpr.State, mean: Array) -> tuple[rgpr.State, Array]:
        level, report = rgpr.step(level, rgpr.Batch(jnp.zeros((1, 1)), mean[None]))
        # A whole period that stands out is no isolated outlier.
        return level, report.alarm | report.monitor.set_aside[0]

    def one(state: _State, row: tuple[Array, Array]) -> tuple[_State, tuple[Field, Array, Array]]:
        point, residual = row
        g = rgpr.predict(state.recent, point[None], noise=True)
        recent = rgpr.append(state.recent, rgpr.Batch(point[None], residual[None]))
        count, total = state.count + ~jnp.isnan(residual), state.total + jnp.nan_to_num(residual)
        ended = count == state.period
        level, alarm = jax.lax.cond(
            ended, monitor, lambda level, _: (level, False), state.level, total / state.period
        )
        state = _State(recent, level, state.period, count * ~ended, total * ~ended)
        return state, (Field(g.mean[0], g.variance[0]), alarm, recent.status)

    return jax.lax.scan(one, state, (coordinates, z))
