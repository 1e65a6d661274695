"""Judging each reading of a batch: is it sound, an outlier, or from a sensor that is stuck?"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rgpr._support.linalg import diagonal
from rgpr.policies._stations.repeats import Repeats
from rgpr.policies._stations.round import Round
from rgpr.policies._stations.shifts import median
from rgpr.policies._stations.statistics import WARNING, StationStatistics
from rgpr.policies._stations.sweep_operator import Tableau, settled

_MEDIAN_DEVIATION = 0.6745  # of a standard normal variable
# Every station has many runs of repeats, so naming one takes this many times an alarm's evidence.
_STUCK = 1.5
# The limit for outliers grows with few stations as Student's quantile does beside this normal one.
_QUANTILE, _FEWEST_FREEDOM = 3.7, 5
# A front may reach one of a few stations alone. So the limit is also at least this many deviations
# of the whole field, times the square of that growth: 7 with four stations, and 1 with eight.
_FRONT = 4.0


class Screening(NamedTuple):
    """A batch's rows, each set against the others.

    Attributes:
        slot: Each row's station, and out of range for a row that does not count.
        trusted: The batch without the stations that were already in doubt.
        kept: The batch without its outliers, and with any of those stations that are right again.
        movable: The rows that the others can judge, unless they are stuck.
        share: How far each deviates, as a share of its limit.
        usual_limit: That limit on a usual day, in the model's standard deviations.
        is_settling: Whether the edge of a shift is still being learnt, which makes a batch rough.
        stuck: Which stations are, after this batch.
    """

    slot: Int[Array, " k"]
    trusted: Tableau
    kept: Tableau
    movable: Bool[Array, " k"]
    share: Float[Array, " k"]
    usual_limit: Float[Array, ""]
    is_settling: Bool[Array, ""]
    repeats: Repeats
    stuck: Bool[Array, " capacity"]

    @property
    def witnesses(self) -> Bool[Array, " k"]:
        return self.movable & self.trusted.used


def screen(
    batch: Round, history: StationStatistics, odds: Float[Array, ""], outlier: Float[Array, ""]
) -> Screening:
    """`odds` is the log likelihood ratio that an alarm needs."""
    live, y = batch.joint.rows.live, batch.joint.rows.y[:, 0]
    slot, judged, typical = batch.slot, batch.judged, history.typical
    cusum, last = history.cusum[slot], history.repeats.last[slot]
    to_be_stuck = _STUCK * odds
    stuck = (y == last) & (history.repeats.evidence[slot] > to_be_stuck)
    doubted = judged & (stuck | (cusum > WARNING))
    trusted = settled(batch.tableau, jnp.full_like(y, -1), doubted)

    error, sd = trusted.left_out
    excused, offset = history.excused[slot] / sd, history.offset[slot] / sd
    distance = (jnp.abs(last - y + error) / sd - excused) / jnp.sqrt(typical)
    slot = jnp.where(live, slot, len(history.cusum))
    repeats = history.repeats.after(slot, y, distance, judged, to_be_stuck)

    freedom = jnp.maximum(batch.stations + 1, _FEWEST_FREEDOM).astype(y.dtype)
    student = jnp.sqrt(freedom * jnp.expm1(_QUANTILE**2 / freedom)) / _QUANTILE
    # Heavy tails raise the limit, so that real weather is not set aside.
    factor = outlier * student * (jnp.maximum(history.kurtosis, 3) / 3) ** 0.25
    limit = factor * jnp.sqrt(_roughness(trusted, judged & ~doubted, typical))
    field_sd = jnp.sqrt(diagonal(batch.joint.prior))
    limit = jnp.maximum(limit, _FRONT * (student - 1) ** 2 * field_sd / sd)
    limit = jnp.where(offset > 0, jnp.minimum(limit, offset), limit)
    movable = judged & ~stuck
    kept = settled(trusted, limit * (1 - cusum) + excused, movable)
    return Screening(
        *(slot, trusted, kept, movable),
        share=(kept.deviations - excused) / limit,
        usual_limit=factor * jnp.sqrt(typical),
        is_settling=jnp.any(live & (excused > limit / 2)),
        repeats=repeats,
        stuck=repeats.evidence > to_be_stuck,
    )


def _roughness(tableau: Tableau, among: Bool[Array, " k"], typical: Array) -> Float[Array, ""]:
    """The batch's variance over the model's, which a few outliers hardly move."""
    # Among few stations, the worst makes most of the others look wrong too.
    others = tableau.toggled(jnp.argmax(jnp.where(among, tableau.deviations, -1)))
    own = (median(others.deviations, among & others.used) / _MEDIAN_DEVIATION) ** 2
    return jnp.where(jnp.sum(among) > 4, jnp.fmax(own, typical), typical)
