"""Choosing among the explanations of a network's batch.

A reading may be sound, an outlier, or from a sensor that is stuck or keeps being wrong. The batch
may be usual, rough, shifted at some or all of the stations, or of a wholly new field.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import erfinv
from jaxtyping import Array, Bool, Float

from rgpr._model.field import Field
from rgpr._model.geometry import geometry_of
from rgpr._model.model import output_of
from rgpr._states.network.filter import Prediction
from rgpr._states.network.update import Workspace
from rgpr._support.linalg import (
    cholesky,
    diagonal,
    half_log_determinant,
    identity_outside,
    solve_lower,
)
from rgpr._support.tracing import select, when
from rgpr.policies._stations import shifts
from rgpr.policies._stations.shifts import LEAST_SHARE, Errors, ShiftHistory, median
from rgpr.policies._stations.statistics import PRIOR_ROUNDS, WARNING, StationStatistics
from rgpr.policies._stations.sweep_operator import Tableau, settled, tableau_of

_LEAST_CROWD = 3  # So many outliers at once raise an alarm, if they are as many as a shift needs.
_MEDIAN_DEVIATION = 0.6745  # of a standard normal variable
# Every station has many runs of repeats, so naming one takes this many times an alarm's evidence.
_STUCK = 1.5
# The limit for outliers grows with few stations as Student's quantile does beside this normal one.
_QUANTILE, _FEWEST_FREEDOM = 3.7, 5
# At a shift, a station is excused this many times its error, of which it keeps this share a round.
_EXCUSED, _STILL_EXCUSED = 1.5, 0.95
_FIRST_CAUTION = 1.5


class Detection(NamedTuple):
    alarm: Bool[Array, ""]
    forget: Bool[Array, ""]  # the field has changed, and the past is to be dropped
    statistic: Float[Array, ""]
    threshold: Float[Array, ""]
    set_aside: Bool[Array, " k"]
    suspect: Bool[Array, " capacity"]
    place: Float[Array, " coordinates"]
    reach: Float[Array, ""]
    statistics: StationStatistics


class Verdict(NamedTuple):
    """What is to be done about an alarm, or about the shift of the round before."""

    forget: Bool[Array, ""]
    step: Float[Array, " k"]  # at the rows that have shifted, unless they all have
    is_scattered: Bool[Array, ""]
    is_broken: Bool[Array, ""]  # those rows' instruments are at fault
    is_old: Bool[Array, ""]  # the round before has raised the alarm


def detect(
    workspace: Workspace, forecast: Field, rate: Float[Array, ""], outlier: Float[Array, ""]
) -> Detection:
    """Find the batch's outliers and broken sensors, and whether the field has changed."""
    (network, _, slot), prediction, solution, _ = workspace
    history, rows, dtype = network._monitoring, prediction.joint.rows, rate.dtype
    live, y, determined = rows.live, rows.y[:, 0], prediction.trend.determined
    own_slot, odds = jnp.where(live, slot, network.capacity), -jnp.log(rate)
    judged, typical = solution.left_out(prediction)[2], jnp.exp(history.level)

    cusum, last = history.cusum[slot], history.repeats.last[slot]
    stuck = (y == last) & (history.repeats.evidence[slot] > _STUCK * odds)
    movable, flagged = judged & ~stuck, judged & (stuck | (cusum > WARNING))
    tableau = settled(tableau_of(solution), jnp.full(len(live), -1, dtype), flagged)
    trusted, (error, sd) = judged & tableau.used, tableau.left_out
    excused, offset = history.excused[slot] / sd, history.offset[slot] / sd
    distance = (jnp.abs(last - y + error) / sd - excused) / jnp.sqrt(typical)
    repeats = history.repeats.after(own_slot, y, distance, judged, _STUCK * odds)

    factor = _limit(history, network.stations, outlier)
    limit = factor * jnp.sqrt(_roughness(tableau.deviations, trusted, typical))
    limit = jnp.where(offset > 0, jnp.minimum(limit, offset), limit)
    rough = settled(tableau, limit * (1 - cusum) + excused, movable)
    count = jnp.sum(rough.used, dtype=dtype)
    level = jnp.log(jnp.maximum(rough.squares, 1e-6) / jnp.maximum(count, 1))
    sampling_variance = 2 / jnp.maximum(count, 1)
    # While the edge of a shift is being learnt, every round is rough.
    told = determined & (count > 0) & ~jnp.any(live & (excused > limit / 2))
    statistic = (level - history.level) / jnp.sqrt(history.level_variance + sampling_variance)
    statistic = jnp.where(told, statistic, 0)
    normal = 2**0.5 * erfinv(1 - 2 * jnp.maximum(rate, jnp.finfo(dtype).eps))
    # Student's quantile, to first order in one over its degrees of freedom.
    threshold = normal + (normal**3 + normal) / (4 * (history.rounds + PRIOR_ROUNDS))

    errors = _errors(prediction, forecast, trusted & determined)
    # The usual error is itself uncertain at first.
    caution = 1 + _FIRST_CAUTION * (PRIOR_ROUNDS / (history.rounds + PRIOR_ROUNDS)) ** 2
    shift = shifts.find(errors, tableau, history.shifts, typical, caution, (odds, normal))
    crowd = jnp.maximum(LEAST_SHARE * network.stations.astype(dtype), _LEAST_CROWD)
    alarm = (statistic > threshold) | (jnp.sum(trusted & ~rough.used, dtype=dtype) >= crowd)
    earlier = jnp.where(live, history.shifts.step[slot], 0)
    alarm = (alarm & determined) | shift.found

    geometry = geometry_of(network.model, rows.x.shape[1])
    points, no = geometry.embed(rows.x), jnp.asarray(False)

    def explanation() -> Verdict:
        costs = (
            _cost(rough, trusted, typical),
            _cost(tableau, trusted, typical) - 2 * shift.log_ratio,
            _cost_afresh(prediction, live & ~flagged, typical),
        )
        is_new = alarm & (jnp.argmin(jnp.stack(costs)) == 2)
        # A storm is gone by the next round, and most weather has been absorbed.
        lasting = shifts.lasts(errors, tableau, earlier, typical) > odds
        step = jnp.where(lasting, earlier, jnp.where(is_new, 0, shift.step))
        output = output_of(rows.x) if network.model._outputs else jnp.zeros(len(live))
        scattered = shifts.is_scattered(points, output, step != 0, trusted)
        # Nor need it wait for that if each of the stations would be an outlier by itself.
        gross = median(jnp.abs(step) / sd, step != 0) > factor * jnp.sqrt(typical)
        forget = jnp.where(lasting, ~scattered, is_new)
        return Verdict(forget, step, scattered, scattered & (lasting | gross), lasting)

    quiet = Verdict(no, jnp.zeros_like(y), no, no, no)
    verdict = when(alarm | jnp.any(earlier != 0), explanation, quiet)
    members = verdict.step != 0
    region, broken = members & ~verdict.is_scattered, members & verdict.is_broken
    is_regional, is_explained = jnp.any(region), jnp.any(members)
    used = jnp.where(is_explained, tableau.used & ~broken, rough.used)
    share = jnp.where(is_explained, broken, (rough.deviations - excused) / limit)
    after = history.with_cusums(slot, share, movable & (trusted | ~is_explained), used)
    # When most stations disagree with the past, it is the past that is wrong.
    outvoted = 2 * jnp.sum(after.cusum > WARNING, dtype=jnp.int32) > jnp.maximum(
        network.stations, 2
    )
    forget = verdict.forget | outvoted

    squares = jnp.where(movable & used, rough.deviations**2, 0)
    is_usual = told & ~alarm & ~forget & ~is_explained
    after = select(is_usual, after.with_round(level, sampling_variance, squares, count), after)
    after = select(forget, after.cleared(), after)
    allowed = jnp.where(is_regional & trusted, _EXCUSED * jnp.abs(error), 0)
    allowed = jnp.maximum(allowed, _STILL_EXCUSED * history.excused[slot])
    step = jnp.where(verdict.is_old | verdict.is_broken, 0, verdict.step)
    held = jnp.where(broken, jnp.abs(verdict.step), history.offset[slot])
    held = history.offset.at[own_slot].set(held, mode="drop")
    pace = jnp.where(is_usual, 1 / (after.rounds + PRIOR_ROUNDS), 0)
    after = dataclasses.replace(
        after,
        excused=history.excused.at[own_slot].set(allowed, mode="drop"),
        offset=jnp.where(after.cusum > 0, held, 0),
        repeats=repeats,
        shifts=ShiftHistory(
            shifts.learnt(history.shifts, errors._replace(among=errors.among & used), pace),
            history.shifts.step.at[own_slot].set(step, mode="drop"),
        ),
    )
    set_aside = live & jnp.where(forget, flagged & (stuck | ~outvoted), ~used)
    alarm = (alarm & ~verdict.is_old) | outvoted
    centre, reach = shifts.disc(points, region)
    place = jnp.where(is_regional, geometry.unembed(centre), jnp.where(alarm, jnp.nan, 0))
    where = place, jnp.where(is_regional, reach, jnp.where(alarm, jnp.inf, 0))
    suspect = after.suspect | (repeats.evidence > _STUCK * odds)
    return Detection(alarm, forget, statistic, threshold, set_aside, suspect, *where, after)


def _errors(prediction: Prediction, forecast: Field, among: Bool[Array, " k"]) -> Errors:
    """The errors of the forecasts that the network has learnt to make."""
    joint = prediction.joint
    spread = prediction.trend.combine(joint.smoothed[0], joint.basis)[1]
    variance = diagonal(prediction.covariance) + jnp.sum(spread**2, axis=0)
    field = diagonal(joint.prior) - prediction.noise
    among &= (field > 0) & jnp.isfinite(forecast.mean)
    sd, field_sd = (jnp.sqrt(jnp.where(among, each, 1)) for each in (variance, field))
    return Errors(jnp.where(among, joint.rows.y[:, 0] - forecast.mean, 0) / sd, sd, field_sd, among)


def _limit(history: StationStatistics, stations: Array, outlier: Array) -> Float[Array, ""]:
    """The limit for outliers. Real weather has heavy tails, and few stations are weak witnesses."""
    freedom = jnp.maximum(stations + 1, _FEWEST_FREEDOM).astype(outlier.dtype)
    student = jnp.sqrt(freedom * jnp.expm1(_QUANTILE**2 / freedom)) / _QUANTILE
    return outlier * student * (jnp.maximum(history.kurtosis, 3) / 3) ** 0.25


def _roughness(deviations: Array, among: Bool[Array, " k"], typical: Array) -> Float[Array, ""]:
    """The batch's variance over the model's, which a few outliers hardly move."""
    own = jnp.maximum((median(deviations, among) / _MEDIAN_DEVIATION) ** 2, typical)
    return jnp.where(jnp.sum(among) > 4, own, typical)


def _deviance(
    squares: Array, log_determinant: Array, count: Array, typical: Array
) -> Float[Array, ""]:
    scale = jnp.maximum(squares / jnp.maximum(count, 1), typical)
    return log_determinant + count * jnp.log(scale) + squares / scale


def _cost(tableau: Tableau, trusted: Bool[Array, " k"], typical: Array) -> Float[Array, ""]:
    """The deviance of the used rows, and of the rest as noise that had to be picked out."""
    out, dtype = trusted & ~tableau.used, typical.dtype
    used, lost = jnp.sum(tableau.used, dtype=dtype), jnp.sum(out, dtype=dtype)
    variance = jnp.sum(tableau.errors**2, where=out) / jnp.maximum(lost, 1)
    share = lost / jnp.maximum(lost + used, 1)
    picking = -2 * (lost * jnp.log(share) + used * jnp.log1p(-share))
    cost = jnp.where(lost > 0, lost * (jnp.log(variance) + 1) + picking, 0)
    cost += _deviance(tableau.squares, tableau.log_determinant, used, typical)
    return jnp.where((lost < used) & jnp.isfinite(cost), cost, jnp.inf)


def _cost_afresh(
    prediction: Prediction, used: Bool[Array, " k"], typical: Array
) -> Float[Array, ""]:
    """The deviance of a new field, about a new level."""
    residual = jnp.where(used, prediction.trend.detrend(prediction.columns), 0)
    count = jnp.sum(used, dtype=typical.dtype)
    level = jnp.sum(residual) / jnp.maximum(count, 1)
    lower = cholesky(identity_outside(prediction.joint.prior, used))
    centred = jnp.where(used[:, None], jnp.stack([residual - level, jnp.ones_like(residual)], 1), 0)
    squares, precision = jnp.sum(solve_lower(lower, centred) ** 2, axis=0)
    log_determinant = 2 * half_log_determinant(lower) + jnp.log1p(level**2 * precision)
    return _deviance(squares + 1, log_determinant, count, typical)
