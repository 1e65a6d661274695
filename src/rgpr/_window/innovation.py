"""How a new batch compares with what the window expects of it."""

import math

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rgpr._model.field import Field
from rgpr._model.model import Model
from rgpr._model.rows import Rows
from rgpr._model.trend import Trend
from rgpr._support.linalg import cholesky, half_log_determinant, identity_outside, solve_lower


class Innovation(eqx.Module):
    rows: Rows
    prior: Float[Array, "k k"]  # the batch's covariance, noise included
    explained: Float[Array, "#outputs k k"]  # the part of it that the window accounts for
    smoothed: Float[Array, "outputs columns k"]
    basis: Float[Array, "terms k"]
    trend: Trend

    @property
    def judged(self) -> Bool[Array, "*steps outputs k"]:
        """The readings that have a forecast: with an undetermined trend, none does."""
        return self.rows.present.mT & self.trend.determined[..., None]

    def error(
        self, model: Model, weight: Array | float = 1.0
    ) -> tuple[Float[Array, "outputs k"], Float[Array, "outputs k k"]]:
        """The forecast's error and its covariance, if old readings keep this `weight`."""
        mean, spread = self.trend.combine(weight * self.smoothed, self.basis)
        covariance = self.prior - weight**2 * self.explained + spread.mT @ spread
        error = jnp.where(self.rows.present.T, self.rows.residual(model).T - mean, 0)
        return error, identity_outside(covariance, self.judged)

    def log_score(self, model: Model) -> Float[Array, ""]:
        error, covariance = self.error(model)
        lower = cholesky(covariance)
        whitened = solve_lower(lower, jnp.where(self.judged, error, 0)[..., None])
        constant = math.log(2 * math.pi) * jnp.sum(self.judged, dtype=error.dtype)
        return -(jnp.sum(whitened**2) + constant) / 2 - jnp.sum(half_log_determinant(lower))

    def forecast(self, model: Model, outputs: tuple[int, ...]) -> Field:
        """Of each reading, noise included; NaN for rows that do not count."""
        error, covariance = self.error(model)
        variance = jnp.maximum(jnp.diagonal(covariance, axis1=1, axis2=2), 0)
        parts = (self.rows.y - error.T, jnp.where(self.judged, variance, jnp.inf).T)
        shape = (len(self.prior), *outputs)
        return Field(*(jnp.where(self.rows.present, p, jnp.nan).reshape(shape) for p in parts))
