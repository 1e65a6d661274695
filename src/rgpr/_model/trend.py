"""The unknown part of the mean, by generalised least squares.

The window smooths several "columns" at once: each output's residual, then each basis function of
the trend. Everything here is for one output, whose own column comes first.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rgpr import kernels
from rgpr._model.model import Model
from rgpr._model.rows import Rows
from rgpr._support.linalg import cholesky, invert_lower

# Readings whose directions from the Earth's axis average to less than this circle the globe.
_CIRCLING = 0.2


def basis(model: Model, x: Float[Array, "n dim"], origin: Array) -> Float[Array, "terms n"]:
    """A constant, then the coordinates if the trend is linear, then the covariates.

    `origin` is any point near the readings, such as `origin_of` them.
    """
    if model.trend is None:
        return x.T[:0]
    offset = x - origin[None]
    if (globe := _globe(model)) is not None:
        west = origin[0] - 180 if globe.seam is None else globe.seam
        offset = offset.at[:, 0].set(_east_of(west, x[:, 0]) - _east_of(west, origin[0]))
    first = 0 if model.trend == "linear" else x.shape[1] - model.covariates
    return jnp.concatenate([jnp.ones_like(x.T[:1]), offset.T[first:]])


def _globe(model: Model) -> kernels.LonLat | None:
    """The kernel that makes the first coordinate a longitude, if the trend depends on that."""

    def is_globe(node: Any) -> bool:
        return isinstance(node, kernels.LonLat)

    nodes = jax.tree.leaves(model.kernel, is_leaf=is_globe) if model.trend == "linear" else []
    return next(filter(is_globe, nodes), None)


def _east_of(west: Array | float, longitude: Array) -> Array:
    return longitude - 360 * jnp.floor((longitude - west) / 360)


def depends_on_origin(model: Model) -> bool:
    """Does the origin set the seam? Otherwise it changes nothing but the rounding."""
    return (globe := _globe(model)) is not None and globe.seam is None


def origin_of(model: Model, x: Float[Array, "n dim"], live: Bool[Array, " n"]) -> Array:
    """A point among those that count, so that large coordinates do not swamp a linear trend."""

    def mean(values: Array) -> Array:
        total = jnp.sum(jnp.where(live[:, None], values, 0), axis=0)
        return total / jnp.maximum(jnp.sum(live, dtype=x.dtype), 1)

    x = jax.lax.stop_gradient(x)
    if (globe := _globe(model)) is None:
        return mean(x)
    if globe.seam is not None:
        return mean(x.at[:, 0].set(_east_of(globe.seam, x[:, 0])))
    angle = jnp.radians(x[:, :1])
    cos, sin = mean(jnp.concatenate([jnp.cos(angle), jnp.sin(angle)], axis=1))
    middle = jnp.where(jnp.hypot(cos, sin) < _CIRCLING, 0, jnp.degrees(jnp.arctan2(sin, cos)))
    return mean(x).at[0].set(middle)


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
