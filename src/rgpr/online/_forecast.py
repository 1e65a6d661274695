"""Forecasting each reading from those before it, by a rolling window on the residuals of f."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Float

import rgpr
from rgpr._model.field import Field
from rgpr._support.checks import positive, whole_number
from rgpr._support.numerics import numerics
from rgpr._support.tracing import jitted
from rgpr.approx import Change, Fitted, predict
from rgpr.approx._data import inputs
from rgpr.approx._fitted.fit import known_inputs, times_to_predict, within_bounds
from rgpr.approx._fitted.residuals import Residuals, fingerprint, held_out, shared_term
from rgpr.online._detector import ChangeDetector
from rgpr.online._lag import LagCorrection

# The statistical constants here are round values, chosen by judgement and not fitted.
# g is forecast from this many residuals: more reach further back, and cost more time.
_READINGS_HELD = 32
# The default period, in thinning numbers, and its least number of rows. Longer periods are closer
# to independent, but delay an alarm.
_THINNINGS_PER_PERIOD, _SHORTEST_PERIOD = 4, 16
_FALSE_ALARM_RATE = 2e-5  # About once in a year of ten-minute records, which has 52,560.
_ROWS_AT_ONCE = 512  # One compilation serves a record of any length.
# z-scores are clipped to this, so that an outlier where the scatter is small cannot wreck forecasts
# where it is large. A lower value would clip real swings too.
_LARGEST_Z = 5.0
_ROWS_FOR_LAG = 2048  # The fitted rows that start the lag correction: about four times its memory.


@dataclasses.dataclass(frozen=True)
class ForecastState:
    """All that a forecast needs to go on. `model` is the fingerprint of the fitted model."""

    recent: Any  # a window on the last residuals, for g
    lag: LagCorrection
    detector: ChangeDetector
    model: str
    begun: bool = False  # has it had any rows since the fitted ones?


class Forecast(Field):
    """Each reading as predicted from those before it, noise included.

    Attributes:
        alarm: Whether the reading completed the evidence for a lasting change of output.
        state: Give it to `forecast` to go on, or to `save`.
        changes: An `approx.Change` for each alarm, which says since when and how much.
        stopped: The readings set aside as stops, if the model was fitted with `stops=True`.
    """

    alarm: Bool[np.ndarray, " rows"]
    state: Any
    changes: tuple[Change, ...] = ()
    stopped: Bool[np.ndarray, " rows"] | None = None


def forecast(
    fitted: Fitted,
    x: Any,
    y: Any,
    *,
    time: Any,
    period: int | None = None,
    false_alarm_rate: float | None = None,
    state: Any = None,
) -> Forecast:
    """Go through new readings, forecasting each and then learning from it, and watch for a change.

    Args:
        fitted: From `approx.fit`, given `time`.
        x, y, time: The new rows, in time order. A row whose `y` is NaN is only forecast.
        period: The readings between two tests for a change; by default 4 times the thinning number.
        false_alarm_rate: For each reading; by default 0.00002.
        state: That of an earlier forecast, which brings its own period and rate.
    """
    shared_term(fitted)
    if state is not None:
        require_state(state)
        if (period, false_alarm_rate) != (None, None):
            raise ValueError("a state brings its own period and false_alarm_rate")
    x = known_inputs(fitted, x)
    y, times = inputs.as_readings(y, len(x)), times_to_predict(fitted, time, len(x))
    if times is None or fitted._clock is None:
        raise ValueError("time is needed, one for each row")
    if len(early := np.flatnonzero(np.diff(times) < 0)):
        raise ValueError(f"rows must be in time order, but row {early[0] + 1} goes back")
    if state is not None and state.begun and np.any(times < state.lag.time):
        latest = fitted._clock.stamp(state.lag.time)
        raise ValueError(f"rows must be in time order, but the state has seen one at {latest}")
    rows, stopped = Residuals.of(y, predict(fitted, x, noise=True)), np.zeros(len(y), bool)
    judged = rows
    if fitted._stops is not None:
        stopped = fitted._stops.marks(*rows)
        rows = rows._replace(y=np.where(stopped, np.nan, y))
        judged = rows._replace(y=np.where(fitted._stops.in_doubt(y, rows.mean), np.nan, rows.y))
    with numerics():
        state = _start(fitted, period, false_alarm_rate) if state is None else state
        recent = state.recent
        if not state.begun and np.any(times <= state.lag.time):
            # The fitted record's last readings must not forecast themselves.
            recent = rgpr.discard(recent, _READINGS_HELD)
        recent, g = _follow(recent, np.column_stack([times, fitted._inputs(x)]), rows.z)
    detector, found = state.detector.after(judged, times)
    lag, shortfall = state.lag.after(rows, times, _overshoot(g, rows))
    return Forecast(
        mean=within_bounds(fitted, rows.mean + rows.sd * g.mean - shortfall),
        variance=rows.sd**2 * g.variance,
        alarm=np.isin(np.arange(len(y)), list(found)),
        state=dataclasses.replace(
            state, recent=recent, lag=lag, detector=detector, begun=state.begun or len(y) > 0
        ),
        changes=tuple(
            dataclasses.replace(each, since=fitted._clock.stamp(each.since))
            for each in found.values()
        ),
        stopped=stopped,
    )


def require_state(state: Any) -> None:
    if not isinstance(state, ForecastState):
        raise TypeError(f"state must come from an earlier forecast, got {type(state).__name__}")


def _start(fitted: Fitted, period: int | None, rate: float | None) -> ForecastState:
    """The state at the end of the fitted record."""
    usual = max(_THINNINGS_PER_PERIOD * fitted.thinning, _SHORTEST_PERIOD)
    period = whole_number("period", usual if period is None else period)
    rate = _FALSE_ALARM_RATE if rate is None else rate
    if not positive("false_alarm_rate", rate) * period < 1:
        raise ValueError(f"false_alarm_rate must be below 1 / period, which is {1 / period:.2g}")
    term, x = shared_term(fitted), fitted._estimate.posterior.x
    rows = np.arange(len(x))[-_ROWS_FOR_LAG:]
    model = rgpr.Model(term.parameters.kernel, term.parameters.noise_variance)
    recent = rgpr.init(model, _READINGS_HELD, dim=1 + x.shape[1])
    past, times = held_out(fitted, rows), term.times[rows]
    recent, g = _follow(recent, np.column_stack([times, x[rows]]), past.z)
    lag, _ = LagCorrection().after(past, times, _overshoot(g, past))
    return ForecastState(recent, lag, ChangeDetector.of(fitted, period, rate), fingerprint(fitted))


def _overshoot(g: Field, rows: Residuals) -> Float[np.ndarray, " rows"]:
    """The forecast of each z-score less the z-score itself, before the lag correction."""
    return np.asarray(g.mean) - rows.z.clip(-_LARGEST_Z, _LARGEST_Z)


def _follow(
    recent: rgpr.Window, points: Float[np.ndarray, "rows dim"], z: Float[np.ndarray, " rows"]
) -> tuple[rgpr.Window, Field]:
    """Forecast each z-score and then append it. Returns the new window, and the forecasts."""
    count, extra = len(z), -len(z) % _ROWS_AT_ONCE
    points = np.pad(points, ((0, extra), (0, 0)))
    z = np.pad(z.clip(-_LARGEST_Z, _LARGEST_Z), (0, extra), constant_values=np.nan)
    found = np.empty((3, len(z)))
    for start in range(0, len(z), _ROWS_AT_ONCE):
        rows = slice(start, start + _ROWS_AT_ONCE)
        recent, found[:, rows] = _scan(recent, points[rows], z[rows])
    mean, variance, status = found[:, :count]
    if status.any():
        row = np.flatnonzero(status)[0]
        raise ValueError(f"row {row}: {rgpr.Status(int(status[row])).message}")
    return recent, Field(mean, variance)


@jitted()
def _scan(
    recent: rgpr.Window, points: Float[Array, "rows dim"], z: Float[Array, " rows"]
) -> tuple[rgpr.Window, tuple[Array, ...]]:
    def one(recent: rgpr.Window, row: tuple[Array, Array]) -> tuple[rgpr.Window, tuple[Array, ...]]:
        point, residual = row
        g = rgpr.predict(recent, point[None], noise=True)
        recent = rgpr.append(recent, rgpr.Batch(point[None], residual[None]))
        return recent, (g.mean[0], g.variance[0], recent.status)

    return jax.lax.scan(one, recent, (points, z))
