"""Finding a step in level that some or all of the stations share.

Inside a region such a step looks like weather, and only along its edge like error. So the stations
are taken together: for a set s, the step is estimated by generalised least squares, as
sᵀPe / sᵀPs with P the precision of the forecast errors e. The sets that are tried are those of the
largest errors (Neill, 2012), and the best is improved a station at a time.
"""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rgpr._support.linalg import diagonal, pairs
from rgpr._support.tracing import varying, when
from rgpr.policies._stations.round import Round
from rgpr.policies._stations.sweep_operator import Tableau

# A shift moves at least this share of the stations, and at least two.
LEAST_SHARE = 0.15
# In usual forecast errors: the least step, and the least median error of the stations with it.
_LEAST_STEP, _LEAST_ERROR = 2.6, 2.35
# Heavy tails make the usual error larger: in full up to this share of the field's deviation, as
# with hourly readings, and beyond that by this power of the full factor.
_MOST_USUAL, _TAIL_POWER = 0.55, 1 / 3
_FREEDOM = 10.0  # what the usual roughness is worth beside a batch's own, in readings
_LARGEST_ERROR = 8.0  # Errors are clipped at so many usual ones, before they are learnt from.
# In a region, this share more of a member's nearest neighbours are members than chance would have.
_NEIGHBOURS, _TOGETHER = 3, 0.4
_LEAST_LEFT = 0.4  # the share of a step that the next round must still show, for it to be lasting


class ShiftHistory(eqx.Module):
    """What forecast errors are usual, and the step that the last round showed at each station."""

    # Over the model's deviations: the mean square, the mean fourth power and the squared median.
    moments: Float[Array, " 3"]
    step: Float[Array, " capacity"]
    edge: Float[Array, ""]  # the height of the latest region's step, which dwindles with time


def no_shifts(capacity: int, dtype: Any) -> ShiftHistory:
    return ShiftHistory(
        jnp.array([1, 3, 0.5], dtype), jnp.zeros(capacity, dtype), jnp.zeros((), dtype)
    )


class Errors(NamedTuple):
    """A batch's forecast errors in the model's standard deviations, and the sizes of those."""

    standardised: Float[Array, " k"]
    forecast_sd: Float[Array, " k"]
    field_sd: Float[Array, " k"]  # The step is in proportion to this, as outputs may differ.
    among: Bool[Array, " k"]

    def mean(self, values: Array, where: Array | bool = True) -> Float[Array, ""]:
        count = jnp.sum(self.among & where, dtype=self.field_sd.dtype)
        return jnp.sum(values, where=self.among & where) / jnp.maximum(count, 1)


def errors_of(batch: Round, among: Bool[Array, " k"]) -> Errors:
    """The errors of the state's best forecasts."""
    joint = batch.joint
    variance = joint.forecast(batch.model, ()).variance
    field = diagonal(joint.prior) - batch.noise
    among &= (field > 0) & jnp.isfinite(batch.mean)
    sd, field_sd = (jnp.sqrt(jnp.where(among, each, 1)) for each in (variance, field))
    error = jnp.asarray(jnp.where(among, joint.rows.y[:, 0] - batch.mean, 0))
    return Errors(error / sd, sd, field_sd, among)


class Shift(NamedTuple):
    found: Bool[Array, ""]
    step: Float[Array, " k"]  # at each row, and zero throughout if the whole field has moved
    log_ratio: Float[Array, ""]  # of the likelihoods with that step and without


def median(values: Float[Array, " k"], among: Bool[Array, " k"]) -> Float[Array, ""]:
    """The lower median, or zero of nothing."""
    count = jnp.sum(among, dtype=jnp.int32)
    middle = jnp.sort(jnp.where(among, values, jnp.inf))[jnp.maximum(count - 1, 0) // 2]
    return jnp.where(count > 0, middle, 0)


def find(
    errors: Errors,
    tableau: Tableau,
    history: ShiftHistory,
    typical: Float[Array, ""],
    caution: Float[Array, ""],
    thresholds: tuple[Array, Array],
) -> Shift:
    """Look for a shift. The thresholds are for a log likelihood ratio and for a normal variable."""
    square, fourth, level = history.moments
    in_field = errors.mean(errors.forecast_sd / errors.field_sd)
    rms, tails = jnp.sqrt(square), jnp.maximum(jnp.sqrt(fourth / 3) / square, 1)
    most = jnp.maximum(_MOST_USUAL / jnp.where(in_field > 0, in_field, 1), rms * tails**_TAIL_POWER)
    usual = caution * jnp.minimum(rms * tails, most)
    size, among = errors.standardised / usual, errors.among
    count = jnp.sum(among, dtype=size.dtype)
    fewest = jnp.maximum(LEAST_SHARE * count, 2)
    beyond = [jnp.sum(among & (own > _LEAST_ERROR), dtype=size.dtype) for own in (size, -size)]
    nothing = Shift(jnp.asarray(False), jnp.zeros_like(size), jnp.zeros_like(usual))

    def search() -> Shift:
        sign = jnp.where(beyond[0] >= beyond[1], 1, -1).astype(size.dtype)
        shape = jnp.where(among, sign * errors.field_sd, 0)
        precision, weights = _contrasts(tableau, shape)
        least = _LEAST_STEP * usual * in_field
        members, step, gain = _best_set(precision, weights, sign * size, among, fewest, least)
        log_ratio = _log_ratio(tableau, gain, typical)
        inside = median(sign * size, members)
        is_part = (inside > _LEAST_ERROR) & (log_ratio > thresholds[0])
        is_part &= 2 * errors.mean(sign * size, ~members) < inside
        overall = median(sign * size, among)
        by_chance = thresholds[1] * caution * jnp.sqrt(level) / usual
        is_whole = overall > jnp.maximum(_LEAST_ERROR, by_chance)
        step = jnp.where(is_part & members, step * shape, 0)
        return Shift(is_part | is_whole, step, jnp.where(is_part, log_ratio, 0))

    return when(jnp.maximum(*beyond) >= jnp.maximum(fewest / 2, 2), search, nothing)


def _contrasts(tableau: Tableau, shape: Float[Array, " k"]) -> tuple[Array, Array]:
    """The precision, and the errors times it, in units of `shape` and with any overall level."""
    precision = -jnp.where(pairs(shape != 0), tableau.matrix, 0) * jnp.outer(shape, shape)
    weights, overall = tableau.errors * shape, jnp.sum(precision, axis=1)
    share = overall / jnp.maximum(jnp.sum(overall), jnp.finfo(shape.dtype).tiny)
    return precision - jnp.outer(share, overall), weights - share * jnp.sum(weights)


def _log_ratio(tableau: Tableau, gain: Array, typical: Array) -> Float[Array, ""]:
    """What taking `gain` off the sum of squares is worth, if the batch's roughness is unknown."""
    count = jnp.sum(tableau.used, dtype=gain.dtype) + _FREEDOM
    before = tableau.squares + _FREEDOM * typical
    return count / 2 * jnp.log(before / jnp.maximum(before - gain, _FREEDOM * typical))


def _best_set(
    precision: Float[Array, "k k"],
    weights: Float[Array, " k"],
    size: Float[Array, " k"],
    among: Bool[Array, " k"],
    fewest: Float[Array, ""],
    least: Float[Array, ""],
) -> tuple[Bool[Array, " k"], Float[Array, ""], Float[Array, ""]]:
    """The rows whose step, of `least` or more, takes most off the squares; the step; the gain."""
    dtype, own, rows = size.dtype, diagonal(precision), jnp.arange(len(size), dtype=jnp.int32)
    total, size = jnp.sum(among, dtype=dtype), jnp.where(among, size, -jnp.inf)

    def fitted(score: Array, information: Array, count: Array) -> tuple[Array, Array]:
        allowed = (count >= fewest) & (count < total) & (information > 0)
        step = jnp.maximum(score / jnp.where(allowed, information, 1), least)
        return step, jnp.where(allowed, step * (2 * score - step * information), -jnp.inf)

    # Each row stands for the set of those whose errors are at least its own.
    ahead = (size[None] > size[:, None]) | ((size[None] == size[:, None]) & (rows <= rows[:, None]))
    sets = (ahead & pairs(among)).astype(dtype)
    added = 2 * jnp.sum(sets * precision, axis=1) - own
    gains = fitted(sets @ weights, sets @ added, jnp.sum(sets, axis=1))[1]

    def improved(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        members, _, _, moves, _ = carry
        links, flip = precision @ members, jnp.where(among, 1 - 2 * members, 0)
        now = weights @ members, links @ members, jnp.sum(members)
        step, gain = fitted(*now)
        flipped = now[0] + flip * weights, now[1] + flip * (2 * links + flip * own), now[2] + flip
        others = fitted(*flipped)[1]
        better = (jnp.max(others) > gain) & (moves < len(size))
        members += jnp.where(better & (rows == jnp.argmax(others)), flip, 0)
        return members, step, gain, moves + 1, better

    first = sets[jnp.argmax(gains)], least, least, jnp.int32(0), jnp.asarray(True)
    members, step, gain, _, _ = jax.lax.while_loop(lambda c: c[-1], improved, varying(first))
    return members > 0, step, jnp.maximum(gain, 0)


def lasts(errors: Errors, tableau: Tableau, step: Float[Array, " k"], typical: Array) -> Array:
    """The log likelihood ratio that the last round's `step` is still to be seen."""
    shape = jnp.where(errors.among, errors.field_sd, 0)
    precision, weights = _contrasts(tableau, shape)
    step = jnp.where(errors.among, step / errors.field_sd, 0)
    score, information = weights @ step, step @ precision @ step
    is_left = (score > _LEAST_LEFT * information) & (information > 0)
    gain = jnp.where(is_left, score**2 / jnp.where(is_left, information, 1), 0)
    return _log_ratio(tableau, gain, typical)


def is_scattered(
    points: Float[Array, "k axes"], output: Array, members: Bool[Array, " k"], among: Array
) -> Bool[Array, ""]:
    """Do the members mingle with the others? Then it is their instruments that have changed."""
    rivals = among[None] & (output[:, None] == output[None]) & ~jnp.eye(len(among), dtype=bool)
    away = jnp.where(rivals, jnp.sum((points[:, None] - points[None]) ** 2, axis=2), jnp.inf)
    nearest = jax.lax.top_k(-away, min(_NEIGHBOURS, len(among)))[1]
    count, dtype = jnp.sum(members, dtype=points.dtype), points.dtype
    together = jnp.sum(jnp.mean(members[nearest].astype(dtype), axis=1), where=members)
    alike, all_rivals = (jnp.sum(own, 1, dtype) for own in (rivals & members[None], rivals))
    by_chance = jnp.sum(alike / jnp.maximum(all_rivals, 1), where=members)
    mingle = together < by_chance + _TOGETHER * (count - by_chance)
    # Among few stations even a region has most of its neighbours outside, but it encloses none.
    outward = points - disc(points, members)[0][None]
    along = outward @ outward.T
    beyond = along > jnp.max(along, axis=0, where=members[:, None], initial=-jnp.inf)[None]
    return mingle & jnp.any(among & ~members & ~jnp.any(beyond & among[None], axis=1))


def disc(points: Float[Array, "k axes"], members: Bool[Array, " k"]) -> tuple[Array, Array]:
    """The centre and radius of the disc that has the members' mean and spread."""
    share = members.astype(points.dtype) / jnp.maximum(jnp.sum(members, dtype=points.dtype), 1)
    centre = jnp.where(jnp.any(members), share @ points, points[0])
    return centre, jnp.sqrt(2 * share @ jnp.sum((points - centre[None]) ** 2, axis=1))


def learnt(history: ShiftHistory, errors: Errors, rate: Float[Array, ""]) -> Float[Array, " 3"]:
    """The moments, moved at this rate towards those of a batch."""
    most = _LARGEST_ERROR * jnp.sqrt(history.moments[0])
    clipped = jnp.clip(errors.standardised, -most, most)
    level = median(clipped, errors.among)
    own = jnp.stack([errors.mean(clipped**2), errors.mean(clipped**4), level**2])
    return history.moments + rate * (jnp.maximum(own, 1e-6) - history.moments)
