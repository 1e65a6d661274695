"""Choosing why a batch raised an alarm: a rough day, a shift of some stations, or a new field."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rgpr._model.model import output_of
from rgpr._support.linalg import cholesky, half_log_determinant, identity_outside, solve_lower
from rgpr.policies._stations import shifts
from rgpr.policies._stations.round import Round
from rgpr.policies._stations.screening import Screening
from rgpr.policies._stations.statistics import StationStatistics
from rgpr.policies._stations.sweep_operator import Tableau


class Verdict(NamedTuple):
    """What is to be done about an alarm, or about the shift of the round before."""

    step: Float[Array, " k"]  # at the rows that have shifted, unless they all have
    forget: Bool[Array, ""]
    is_scattered: Bool[Array, ""]
    is_broken: Bool[Array, ""]  # the instruments of those rows are at fault
    is_old: Bool[Array, ""]  # the round before has raised the alarm


def verdict(
    batch: Round,
    points: Float[Array, "k axes"],
    screening: Screening,
    history: StationStatistics,
    alarm: Bool[Array, ""],
    shift: shifts.Shift,
    lasting: Float[Array, " k"],
) -> Verdict:
    """`lasting` is the step of the round before if this one still shows it, and otherwise zero.

    A shift is believed until then, as a storm is gone by the next round and most weather absorbed.
    """
    trusted, witnesses, typical = screening.trusted, screening.witnesses, history.typical
    costs = (
        _cost(screening.kept, witnesses, typical),
        _cost(trusted, witnesses, typical) - 2 * shift.log_ratio,
        _cost_afresh(batch, trusted.used, typical),
    )
    is_new, is_old = alarm & (jnp.argmin(jnp.stack(costs)) == 2), jnp.any(lasting != 0)
    step = jnp.where(is_old, lasting, shift.step)
    output = output_of(batch.joint.rows.x) if batch.model._outputs else jnp.zeros(len(step))
    scattered = shifts.is_scattered(points, output, step != 0, witnesses)
    # The model misfits a region's edge for long, and those around the region then look scattered.
    scattered &= jnp.max(jnp.abs(step)) > history.shifts.edge
    # There is no need to wait if each of the stations would be an outlier by itself.
    gross = shifts.median(jnp.abs(step) / trusted.left_out[1], step != 0) > screening.usual_limit
    forget = (is_old & ~scattered) | (~is_old & is_new)
    return Verdict(step, forget, scattered, scattered & ~forget & (is_old | gross), is_old)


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


def _cost_afresh(batch: Round, used: Bool[Array, " k"], typical: Array) -> Float[Array, ""]:
    """The deviance of a new field, about a new level."""
    residual = jnp.where(used, batch.detrended, 0)
    count = jnp.sum(used, dtype=typical.dtype)
    level = jnp.sum(residual) / jnp.maximum(count, 1)
    lower = cholesky(identity_outside(batch.joint.prior, used))
    centred = jnp.where(used[:, None], jnp.stack([residual - level, jnp.ones_like(residual)], 1), 0)
    squares, precision = jnp.sum(solve_lower(lower, centred) ** 2, axis=0)
    log_determinant = 2 * half_log_determinant(lower) + jnp.log1p(level**2 * precision)
    return _deviance(squares + 1, log_determinant, count, typical)
