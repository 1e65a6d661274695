"""How well the model fits the readings that a window holds."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rgpr._model import trend
from rgpr._model.field import Field
from rgpr._model.trend import Trend
from rgpr._support.linalg import (
    cholesky,
    column_squares,
    half_log_determinant,
    identity_outside,
    invert_lower,
    solve_lower,
)
from rgpr._support.tracing import compiled
from rgpr._window.state import Window, has_failed


class InSample(eqx.Module):
    """The mean squared in-sample residual, and what to judge it by."""

    misfit: Float[Array, "*steps"]
    mean_noise: Float[Array, "*steps"]
    count: Float[Array, "*steps"]

    def exceeds(self, deviations: Array | float) -> Bool[Array, "*steps"]:
        """Menke's test, which takes `count · misfit / noise` to be χ² with `count` degrees."""
        return self.misfit > self.mean_noise * (1 + deviations * jnp.sqrt(2 / self.count))


def in_sample(
    weights: Float[Array, "*steps outputs rows"],
    noise: Float[Array, " rows"],
    present: Bool[Array, "*steps outputs rows"],
) -> InSample:
    """A reading's residual is its noise variance times its weight in `A⁻¹ (y − mean)`."""
    count = jnp.maximum(jnp.sum(present, axis=(-2, -1), dtype=noise.dtype), 1)

    def mean(values: Array) -> Array:
        return jnp.sum(jnp.where(present, values, 0), axis=(-2, -1)) / count

    return InSample(mean((noise * weights) ** 2), mean(noise), count)


def _per_output(window: Window) -> tuple[Array, Array, Trend]:
    """Each output's Cholesky factor, its columns whitened by it, and its trend."""
    present = window._rows.present.T
    lower = cholesky(identity_outside(window._covariance, present))
    columns = trend.columns(window.model, window._rows, window._origin)
    columns = jnp.where(present[:, None], trend.per_output(columns, len(present)), 0)
    whitened = solve_lower(lower, columns.mT).mT
    return lower, whitened, trend.estimate(whitened @ whitened.mT)


def _is_sound(window: Window, lower: Array) -> Bool[Array, ""]:
    return ~has_failed(window) & jnp.all(jnp.isfinite(half_log_determinant(lower)))


@compiled()
def log_marginal_likelihood(window: Window) -> Float[Array, ""]:
    lower, whitened, fitted = _per_output(window)
    freedom = jnp.sum(window._rows.present, axis=0, dtype=lower.dtype) - fitted.root.shape[-1]
    squares = jnp.sum(fitted.detrend(whitened) ** 2, axis=-1)
    volume = half_log_determinant(lower) - half_log_determinant(fitted.root)
    density = -(squares + freedom * math.log(2 * math.pi)) / 2 - volume
    return jnp.where(
        _is_sound(window, lower), jnp.sum(jnp.where(fitted.determined, density, 0)), -jnp.inf
    )


@compiled()
def leave_one_out(window: Window) -> Field:
    rows = window._rows
    lower, whitened, fitted = _per_output(window)
    root = invert_lower(lower)
    weights = whitened @ root
    precision = column_squares(root) - column_squares(fitted.root @ weights[:, 1:])
    informed = fitted.determined[:, None] & (precision > 0)
    variance = 1 / jnp.where(informed, precision, 1)
    mean = rows.y - (fitted.detrend(weights) * variance).T
    parts = (mean, jnp.where(informed, variance, jnp.inf).T)
    shape = (window.capacity, *window._outputs)
    known = rows.present & _is_sound(window, lower)
    return Field(*(jnp.where(known, p, jnp.nan)[window._order].reshape(shape) for p in parts))
