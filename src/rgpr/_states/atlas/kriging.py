"""The estimate at one point from its neighbours, and the variance and noise of their region."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rgpr._model import trend
from rgpr._model.covariance import covariance
from rgpr._model.model import Model, noise_at, output_of, prior_mean
from rgpr._model.rows import Rows
from rgpr._support.linalg import cholesky, identity, identity_outside, solve_lower

# A region's variances are the model's times a common scale. That has a scaled inverse χ² prior with
# these degrees of freedom, so that a few neighbours outweigh it. The noise is further multiplied
# by one of these ratios, about a decade either way, which have these log priors.
# All were chosen by judgement, not fitted.
SCALE_PRIOR = 4.0
_NOISE_RATIOS, _NOISE_PRIOR = np.array([1, 1 / 12, 8]), np.array([0.0, -2.0, -2.0])


class Neighbourhood(eqx.Module):
    """`weight` falls to zero as a reading is about to be displaced, so that maps have no steps."""

    rows: Rows
    weight: Float[Array, " rows"]
    slots: Int[Array, " rows"] | None = None  # where the atlas holds them, if it holds them all


class LocalEstimate(NamedTuple):
    mean: Float[Array, "*points"]
    variance: Float[Array, "*points"]  # of the field; infinite if the trend is unknown
    noise: Float[Array, "*points"]  # the region's, for a reading that does not bring its own
    stated: Float[Array, "*points"]  # what `variance` would be if the model held everywhere

    def of_reading(self, rows: Rows) -> Float[Array, " rows"]:
        """The variance of a reading at each point."""
        return self.variance + jnp.where(rows.own_noise > 0, rows.own_noise, self.noise)


class KrigingSystem(NamedTuple):
    """The neighbours' covariance is `signal`, with `noise` and `taper` added to its diagonal."""

    signal: Float[Array, "rows rows"]
    noise: Float[Array, " rows"]
    taper: Float[Array, " rows"]
    columns: Float[Array, "rows columns"]  # covariance with the point, residual, trend's terms
    prior: Float[Array, ""]  # the variance at the point


def system_of(model: Model, near: Neighbourhood, point: Rows) -> KrigingSystem:
    """The kriging equations at `point`, a single row of which the place and time are read."""
    live = near.rows.live
    # A kernel or a mean may be singular where the padding lies, but not at the point.
    x = jnp.where(live[:, None], near.rows.x, jax.lax.stop_gradient(point.x))
    rows = dataclasses.replace(near.rows, x=x)

    def between(a: Rows, b: Rows) -> Float[Array, "a b"]:
        lag, fade = a.time[:, None] - b.time, jnp.abs(a.fade[:, None] - b.fade)
        return covariance(model, a.x, b.x, lag, fade)

    prior, cross = between(point, point)[0, 0], between(point, rows)[0]
    signal, noise = between(rows, rows), rows.noise(model)
    # Noise as large as its difference from the point makes a reading count for about half.
    difference = jnp.maximum(prior + jnp.diagonal(signal) - 2 * cross, 0) + noise
    taper = difference * (1 / jnp.maximum(near.weight, 1e-6) - 1) ** 2 / 4
    terms, own = (trend.basis(model, r.x, r.time, point.x[0], local=True) for r in (rows, point))
    # Centred on the point, every term but the constant is zero there.
    if model._outputs and len(terms):
        # Its own output's terms come first. The others are zero there already.
        first = output_of(point.x)[0] * (len(terms) // model._outputs)
        terms, own = (jnp.roll(each, -first, axis=0) for each in (terms, own))
        terms -= own.at[:1].set(0) * terms[:1]
    else:
        terms -= own.at[:1].set(0)
    columns = jnp.column_stack([cross, rows.residual(model), terms.T])
    return KrigingSystem(
        identity_outside(signal, live),
        jnp.where(live, noise, 0),
        jnp.where(live, taper, 0),
        jnp.where(live[:, None], columns, 0),
        prior,
    )


class Conditional(NamedTuple):
    shift: Float[Array, ""]  # of the mean, from the prior's
    variance: Float[Array, ""]
    chi_squared: Float[Array, ""]  # of the neighbours
    log_determinant: Float[Array, ""]  # what the trend adds to the covariance's


def conditional(moments: Float[Array, "columns columns"], prior: Array) -> Conditional:
    """Universal kriging from `columnsᵀ covariance⁻¹ columns`, one term of the trend at a time."""
    terms, log_determinant = len(moments) - 2, jnp.zeros_like(prior)
    if terms:
        moments = moments.at[0, 2].add(-1).at[2, 0].add(-1)
    # A term that the neighbours cannot tell from the others adds variance, unless the point
    # shares their value of it.
    ridge = jnp.finfo(prior.dtype).eps ** 0.75 * jnp.diagonal(moments)
    for term in range(2, 2 + terms):
        pivot = jnp.maximum(moments[term, term], ridge[term])
        pivot = jnp.where(ridge[term] > 0, pivot, 1)
        moments -= jnp.outer(moments[term], moments[term]) / pivot
        log_determinant += jnp.log(pivot)
    variance, chi_squared = jnp.maximum(prior - moments[0, 0], 0), jnp.maximum(moments[1, 1], 0)
    return Conditional(moments[0, 1], variance, chi_squared, log_determinant)


def krige(
    model: Model,
    near: Neighbourhood,
    point: Rows,
    stages: Bool[Array, "stages rows"],
    regional: Bool[Array, ""] | None,
) -> LocalEstimate:
    """An estimate for each stage, which is a leading run of the neighbours.

    If `regional`, it is averaged over the region's possible scales and noises, by their evidence.
    """
    system = system_of(model, near, point)
    dtype, own = system.prior.dtype, near.rows.own_noise > 0
    ratios = jnp.asarray(_NOISE_RATIOS[: 1 if regional is None else None], dtype)

    def given(ratio: Array) -> tuple[Conditional, Array]:
        noise = system.noise * jnp.where(own, 1, ratio) + system.taper
        lower = cholesky(system.signal + noise * identity(len(own), dtype))
        white = solve_lower(lower, system.columns).T
        products = jnp.where(stages[:, None, None], (white[:, None] * white[None])[None], 0)
        found = jax.vmap(conditional, (0, None))(jnp.sum(products, axis=-1), system.prior)
        logs = jnp.where(stages, 2 * jnp.log(jnp.diagonal(lower))[None], 0)
        return found, found.log_determinant + jnp.sum(logs, axis=1)

    found, log_determinant = jax.lax.map(given, ratios)
    count = jnp.sum(jnp.where(stages & near.rows.live[None], near.weight[None], 0), axis=1)
    terms = system.columns.shape[1] - 2
    shift, variance = found.shift[0], found.variance[0]
    noise = jnp.broadcast_to(noise_at(model, point.x), shift.shape)
    if regional is not None:
        freedom = SCALE_PRIOR + jnp.maximum(count - terms, 0)[None]
        scale = (SCALE_PRIOR + found.chi_squared) / freedom
        evidence = jnp.asarray(_NOISE_PRIOR, dtype)[:, None]
        evidence -= (log_determinant + freedom * jnp.log(scale)) / 2
        sound = jnp.isfinite(evidence)
        belief = jax.nn.softmax(jnp.asarray(jnp.where(sound, evidence, -jnp.inf)), axis=0)

        def average(values: Array, otherwise: Array) -> Array:
            mixed = jnp.sum(belief * jnp.where(sound, values, 0), axis=0)
            return jnp.where(regional, mixed, otherwise)

        shift = average(found.shift, shift)
        scale *= freedom / (freedom - 2)
        variance = average(scale * found.variance + (found.shift - shift[None]) ** 2, variance)
        noise = average(scale * ratios[:, None] * noise[None], noise)
    if model._outputs:  # Only an output's own readings determine its trend.
        alike = near.rows.live & (output_of(near.rows.x) == output_of(point.x))
        count = jnp.sum(jnp.where(stages & alike[None], near.weight[None], 0), axis=1)
        terms //= model._outputs
    unknown = jnp.where(count < terms, jnp.inf, 0).astype(dtype)
    mean = prior_mean(model, point.x, 1)[0, 0] + shift
    return LocalEstimate(mean, variance + unknown, noise, found.variance[0] + unknown)
