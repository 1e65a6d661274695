"""Telling isolated outliers from the rest of a batch, and from a change in one small region."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rgpr._model.model import Model, prior_variance, spatial_covariance
from rgpr._model.rows import Rows
from rgpr._support.linalg import cholesky, half_log_determinant, invert_lower

# A reading is taken to be an outlier with this prior probability, and then to have a Cauchy error
# as wide as the field. Nothing within three deviations of its forecast is one.
_OUTLIER_ODDS = 0.003
_LEAST_DEVIATIONS = 3.0

_REMEMBERED = 16
_SUPPORT_NEEDED = 2
_LEAST_CORRELATION = 0.5
_LIKE_SIZE = 4.0


class Judgement(eqx.Module):
    """Of a batch under each hypothesis. Log-likelihoods leave out a constant."""

    plain: Float[Array, " hypotheses"]
    robust: Float[Array, " hypotheses"]  # with the outliers explained as such
    outlying: Bool[Array, "hypotheses outputs k"]
    precision: Float[Array, "hypotheses outputs k k"]  # of the other readings


def judge(
    error: Float[Array, "hypotheses outputs k"],
    covariance: Float[Array, "hypotheses outputs k k"],
    spread: Float[Array, " k"],
) -> Judgement:
    """Set aside, worst first, the few readings that are likelier as outliers."""
    count = error.shape[-1]
    # Far beyond any doubt, and small enough that setting it aside leaves the others their digits.
    reach = jnp.finfo(error.dtype).eps ** -0.25 * spread
    error = jnp.clip(error, -reach, reach)
    lower = cholesky(covariance)
    root = invert_lower(lower)
    precision = root.mT @ root

    def times(matrix: Array, vector: Array) -> Array:
        return jnp.sum(matrix * vector[..., None, :], axis=-1)

    plain = -jnp.sum(times(root, error) ** 2, axis=-1) / 2 - half_log_determinant(lower)

    def set_one_aside(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        precision, outlying, log_odds = carry
        diagonal = jnp.diagonal(precision, axis1=-2, axis2=-1)
        sharpness = jnp.asarray(jnp.where(outlying, 1, diagonal))
        residual = times(precision, jnp.where(outlying, 0, error)) / sharpness
        squared = residual**2 * sharpness
        cauchy = -jnp.log(jnp.pi * spread * (1 + (residual / spread) ** 2))
        odds = math.log(_OUTLIER_ODDS) + cauchy - jnp.log(sharpness / (2 * jnp.pi)) / 2
        gain = jnp.where(squared > _LEAST_DEVIATIONS**2, odds + squared / 2, 0)
        worst = (jnp.argmax(gain, axis=-1)[..., None] == jnp.arange(count)) & (gain > 0)
        column = times(precision, jnp.where(worst, sharpness**-0.5, 0))
        precision = precision - column[..., :, None] * column[..., None, :]
        outlying = outlying | worst
        precision = jnp.where(outlying[..., :, None] | outlying[..., None, :], 0, precision)
        return precision, outlying, log_odds + jnp.sum(jnp.where(worst, odds, 0), axis=-1)

    most = min(count, 2 + math.ceil(count / 20))
    start = precision, jnp.zeros(error.shape, bool), -half_log_determinant(lower)
    precision, outlying, rest = jax.lax.fori_loop(0, most, set_one_aside, start) if most else start
    kept = jnp.where(outlying, 0, error)
    robust = rest - jnp.sum(kept * times(precision, kept), axis=-1) / 2
    return Judgement(jnp.sum(plain, axis=-1), jnp.sum(robust, axis=-1), outlying, precision)


class Suspects(eqx.Module):
    """The latest readings that were set aside, newest first.

    A later outlier supports one if it errs alike and lies nearer than any reading accepted since.
    Isolated outliers almost never do, and readings from a region that has changed soon will.
    """

    x: Float[Array, "remembered dim"]
    error: Float[Array, "remembered outputs"]  # zero for an output that was not outlying
    nearest_accepted: Float[Array, " remembered"]  # as a correlation
    support: Int[Array, " remembered"]

    def after(
        self,
        model: Model,
        new: Rows,
        outlying: Bool[Array, "outputs k"],
        error: Float[Array, "outputs k"],
    ) -> tuple["Suspects", Bool[Array, ""]]:
        """Take in a batch. Also, has it just shown that a suspect was right?"""
        set_aside, error = jnp.any(outlying, axis=0), jnp.where(outlying, error, 0).T
        latest = jnp.argsort(~jnp.concatenate([set_aside, jnp.ones(_REMEMBERED, bool)]))

        def joined(arriving: Array, held: Array) -> Array:
            return jnp.concatenate([arriving, held])[latest[:_REMEMBERED]]

        x, errors = joined(new.x, self.x), joined(error, self.error)
        nearest = joined(jnp.full_like(new.time, _LEAST_CORRELATION), self.nearest_accepted)
        support = joined(jnp.zeros_like(new.batch), self.support)

        scale = jnp.sqrt(prior_variance(model, x)[:, None] * prior_variance(model, new.x))
        correlation = spatial_covariance(model, x, new.x) / scale
        accepted = new.live & ~set_aside
        nearest = jnp.maximum(nearest, jnp.max(correlation, axis=1, where=accepted, initial=0))
        ratio = error / jnp.where(errors == 0, jnp.inf, errors)[:, None]
        alike = jnp.any((ratio > 1 / _LIKE_SIZE) & (ratio < _LIKE_SIZE), axis=-1)
        itself = latest[:_REMEMBERED, None] == jnp.arange(len(new.x))
        supporting = alike & (correlation > nearest[:, None]) & ~itself
        support = support + jnp.sum(supporting, axis=1, dtype=jnp.int32)
        return Suspects(x, errors, nearest, support), jnp.any(support >= _SUPPORT_NEEDED)


def no_suspects(like: Rows) -> Suspects:
    def zeros(column: Array) -> Array:
        return jnp.zeros((_REMEMBERED, *column.shape[1:]), column.dtype)

    return Suspects(zeros(like.x), zeros(like.y), zeros(like.time), zeros(like.batch))
