"""Testing a batch from stations: its readings one by one, its roughness, and for a shared shift."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax.scipy.special import erfinv
from jaxtyping import Array, Bool, Float

from rgpr._model.geometry import geometry_of
from rgpr._support.tracing import select, when
from rgpr.policies._monitor import Monitor
from rgpr.policies._stations import shifts
from rgpr.policies._stations.explanations import Verdict, verdict
from rgpr.policies._stations.round import Round
from rgpr.policies._stations.screening import Screening, screen
from rgpr.policies._stations.statistics import NEWCOMER, PRIOR_ROUNDS, StationStatistics

OUTLIER = 8.0  # the usual limit, in standard deviations
_LEAST_CROWD = 3  # So many outliers at once raise an alarm, if they are as many as a shift needs.
# At a shift, a station is excused this many times its error, of which it keeps this share a round.
_EXCUSED, _STILL_EXCUSED = 1.5, 0.95
_STILL_AN_EDGE = 0.98  # the share of a step's height that may still be misfitted a round later
_FIRST_CAUTION = 1.5  # At first the usual error is unknown, and is taken to be so much larger.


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

    def monitor(self, noise_scale: Float[Array, ""]) -> Monitor:
        kept = 1 - self.forget.astype(self.reach.dtype)
        found = self.statistic, self.threshold, kept, self.set_aside, noise_scale
        return Monitor(*found, self.place, self.reach, self.suspect)


def detect(
    batch: Round, history: StationStatistics, rate: Float[Array, ""], outlier: Float[Array, ""]
) -> Detection:
    """Find the batch's outliers and broken sensors, and whether the field has changed."""
    slot, rows, dtype = batch.slot, batch.joint.rows, rate.dtype
    odds, normal = -jnp.log(rate), 2**0.5 * erfinv(1 - 2 * jnp.maximum(rate, jnp.finfo(dtype).eps))
    screening, determined = screen(batch, history, odds, outlier), batch.determined
    trusted, kept, typical = screening.trusted, screening.kept, history.typical

    count = jnp.sum(kept.used, dtype=dtype)
    level = jnp.log(jnp.maximum(kept.squares, 1e-6) / jnp.maximum(count, 1))
    sampling_variance = 2 / jnp.maximum(count, 1)
    told = determined & (count > 0) & ~screening.is_settling
    statistic = (level - history.level) / jnp.sqrt(history.level_variance + sampling_variance)
    statistic = jnp.asarray(jnp.where(told, statistic, 0))
    # Student's quantile, to first order in one over its degrees of freedom.
    threshold = normal + (normal**3 + normal) / (4 * (history.rounds + PRIOR_ROUNDS))
    crowd = jnp.maximum(shifts.LEAST_SHARE * batch.stations.astype(dtype), _LEAST_CROWD)
    is_crowd = determined & (jnp.sum(screening.witnesses & ~kept.used, dtype=dtype) >= crowd)

    is_known = determined & (history.visits[slot] >= NEWCOMER)
    errors = shifts.errors_of(batch, screening.witnesses & is_known)
    caution = 1 + _FIRST_CAUTION * (PRIOR_ROUNDS / (history.rounds + PRIOR_ROUNDS)) ** 2
    earlier = jnp.asarray(jnp.where(rows.live, history.shifts.step[slot], 0))
    # The round after a step has forecasts that the step has spoilt, and would show its echo.
    tested = errors._replace(among=errors.among & jnp.all(earlier == 0))
    shift = shifts.find(tested, trusted, history.shifts, typical, caution, (odds, normal))
    alarm = (statistic > threshold) | is_crowd | shift.found

    geometry = geometry_of(batch.model, rows.x.shape[1])
    points, no = geometry.embed(rows.x), jnp.asarray(False)

    def explained() -> Verdict:
        lasting = jnp.where(shifts.lasts(errors, trusted, earlier, typical) > odds, earlier, 0)
        return verdict(batch, points, screening, history, alarm, shift, lasting)

    quiet = Verdict(jnp.zeros_like(earlier), no, no, no, no)
    found = when(alarm | jnp.any(earlier != 0), explained, quiet)
    members = found.step != 0
    region, broken = members & ~found.is_scattered, members & found.is_broken
    # What looked like outliers may be the edge of a shift, or the neighbours of its stations.
    is_explained, is_regional = jnp.any(members), jnp.any(region)
    used = select(is_explained, trusted.used & ~broken, kept.used)
    judged = screening.movable & ~(is_explained & trusted.used)
    after = history.with_cusums(slot, screening.share, judged, used)
    after = after.with_offsets(screening.slot, jnp.where(broken, jnp.abs(found.step), 0))
    outvoted = after.is_outvoted(batch.stations)
    forget = found.forget | outvoted

    is_usual = told & ~(alarm | forget | is_explained)
    squares = jnp.where(screening.movable & used, kept.deviations**2, 0)
    after = select(is_usual, after.with_round(level, sampling_variance, squares, count), after)
    pace = (is_usual & jnp.any(errors.among)).astype(dtype) / (after.rounds + PRIOR_ROUNDS)
    moments = shifts.learnt(history.shifts, errors._replace(among=errors.among & used), pace)
    pending = jnp.where(forget | found.is_old | found.is_broken, 0, found.step)
    pending = history.shifts.step.at[screening.slot].set(pending, mode="drop")
    edge = jnp.maximum(jnp.max(jnp.abs(found.step) * region), _STILL_AN_EDGE * history.shifts.edge)
    # A station that reads as it was forecast to is not at fault for disagreeing with the others.
    own_error = errors.standardised * errors.forecast_sd
    is_steady = errors.among & (2 * jnp.abs(own_error) < jnp.abs(trusted.left_out[0]))
    is_excused = is_regional | forget | (alarm & is_steady & ~found.is_broken)
    after = dataclasses.replace(
        select(forget, after.cleared(), after),
        excused=_excused(history, screening, is_excused),
        repeats=screening.repeats,
        shifts=shifts.ShiftHistory(moments, pending, edge),
    )

    alarm = (alarm & ~found.is_old) | outvoted
    used = select(forget, trusted.used | (outvoted & screening.movable), used)
    (centre, reach), nowhere = shifts.disc(points, region), jnp.zeros(geometry.axes, dtype)
    return Detection(
        *(alarm, forget, statistic, threshold),
        set_aside=rows.live & ~used,
        suspect=after.suspect | screening.stuck,
        place=select(is_regional, geometry.unembed(centre), jnp.where(alarm, jnp.nan, nowhere)),
        reach=jnp.where(is_regional, reach, jnp.where(alarm, jnp.inf, 0)),
        statistics=after,
    )


def _excused(
    history: StationStatistics, screening: Screening, is_excused: Bool[Array, " k"]
) -> Float[Array, " capacity"]:
    """A smooth model cannot hold a step until it has learnt the offsets of the stations by it."""
    error = jnp.where(is_excused & screening.witnesses, screening.trusted.left_out[0], 0)
    own = jnp.maximum(_EXCUSED * jnp.abs(error), _STILL_EXCUSED * history.excused[screening.slot])
    return history.excused.at[screening.slot].set(own, mode="drop")
