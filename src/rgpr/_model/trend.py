"""The unknown part of the mean, by generalised least squares.

The window smooths several "columns" at once: each output's residual, then each basis function of
the trend. Everything here is for one output, whose own column comes first.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rgpr._model.model import Model
from rgpr._model.rows import Rows
from rgpr._support.linalg import cholesky, invert_lower


def basis(model: Model, x: Float[Array, "n dim"], origin: Array) -> Float[Array, "terms n"]:
    terms = jnp.concatenate([jnp.ones_like(x.T[:1]), (x - origin).T])
    return terms[: {None: 0, "constant": 1, "linear": None}[model.trend]]


def centre(*groups: Rows) -> Float[Array, " dim"]:
    """An origin among the rows, so that large coordinates do not swamp a linear trend."""
    total = sum(jnp.sum(jnp.where(rows.live[:, None], rows.x, 0), axis=0) for rows in groups)
    count = sum(jnp.sum(rows.live, dtype=rows.x.dtype) for rows in groups)
    return total / jnp.maximum(count, 1)


def columns(model: Model, rows: Rows, origin: Array) -> Float[Array, "columns rows"]:
    stacked = jnp.concatenate([rows.residual(model).T, basis(model, rows.x, origin)])
    return jnp.where(rows.live, stacked, 0)


def per_output(stacked: Float[Array, "columns n"], outputs: int) -> Float[Array, "outputs _ n"]:
    """Each output's column, followed by the basis columns that they share."""
    shared = jnp.broadcast_to(stacked[outputs:], (outputs, *stacked[outputs:].shape))
    return jnp.concatenate([stacked[:outputs, None], shared], axis=1)


class Trend(eqx.Module):
    coefficients: Float[Array, "*outputs terms"]
    root: Float[Array, "*outputs terms terms"]  # rootᵀ root is their covariance
    determined: Bool[Array, "*outputs"]

    def combine(
        self, smoothed: Float[Array, "*outputs _ n"], basis: Float[Array, "terms n"]
    ) -> tuple[Float[Array, "*outputs n"], Float[Array, "*outputs terms n"]]:
        """The posterior mean, and a root of the covariance that the trend adds."""
        unexplained = basis - smoothed[..., 1:, :]
        trend = jnp.sum(self.coefficients[..., None] * unexplained, axis=-2)
        return smoothed[..., 0, :] + trend, self.root @ unexplained

    def detrend(self, stacked: Float[Array, "*outputs _ n"]) -> Float[Array, "*outputs n"]:
        return self.combine(stacked, jnp.zeros(stacked.shape[-1], stacked.dtype))[0]


def estimate(moments: Float[Array, "*outputs columns columns"]) -> Trend:
    """From `columns A⁻¹ columnsᵀ`."""
    information, projection = moments[..., 1:, 1:], moments[..., 1:, 0]
    terms = information.shape[-1]
    if terms == 0:
        return Trend(projection, information, jnp.ones(moments.shape[:-2], bool))
    diagonal = jnp.diagonal(information, axis1=-2, axis2=-1)
    scale = jnp.asarray(jnp.where(diagonal > 0, diagonal, 1)) ** -0.5
    correlation = information * scale[..., :, None] * scale[..., None, :]
    floor = jnp.finfo(moments.dtype).eps ** 0.5
    ridge = floor * jnp.eye(terms, dtype=moments.dtype)
    # Too few readings, or collinear ones, leave an eigenvalue at zero.
    determined = jnp.all(jnp.isfinite(cholesky(correlation - ridge)), axis=(-2, -1))
    correlation = jnp.where(determined[..., None, None], correlation, correlation + 8 * ridge)
    root = invert_lower(cholesky(correlation)) * scale[..., None, :]
    return Trend((root.mT @ (root @ projection[..., None]))[..., 0], root, determined)
