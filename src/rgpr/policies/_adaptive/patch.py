"""The part of the field that a fade covers, in a plane of any dimension or on the sphere."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rgpr import kernels
from rgpr._model.model import Model, coordinates

# The kernel is probed along each axis at this many distances, each half the last.
_PROBES = 32


class Patch(eqx.Module):
    """A bell of height one. With infinite reach it is the whole field."""

    centre: Float[Array, " axes"]  # in the space of `embedded`
    stretch: Float[Array, " axes"]  # what a distance along each axis is multiplied by
    reach: Float[Array, ""]

    @property
    def is_local(self) -> Bool[Array, ""]:
        return jnp.isfinite(self.reach)

    def reaches(self, points: Float[Array, "n axes"]) -> Float[Array, " n"]:
        """The squared distance of each point from the centre, in reaches."""
        scaled = (points - self.centre[None]) * (self.stretch / self.reach)[None]
        return jnp.sum(scaled**2, axis=1)

    def place(self, model: Model, dim: int) -> Float[Array, " coordinates"]:
        """The centre in the model's coordinates, or NaN for the whole field."""
        place = self.centre
        if _is_spherical(model, dim):
            x, y, z = place
            place = jnp.degrees(jnp.stack([jnp.arctan2(y, x), jnp.arctan2(z, jnp.hypot(x, y))]))
        return jnp.where(self.is_local, place, jnp.nan)


def whole_field(points: Float[Array, "n axes"]) -> Patch:
    origin = jnp.zeros(points.shape[1], points.dtype)
    return Patch(origin, origin + 1, jnp.full((), jnp.inf, points.dtype))


def _is_spherical(model: Model, dim: int) -> bool:
    def is_lonlat(node: Any) -> bool:
        return isinstance(node, kernels.LonLat)

    found = any(map(is_lonlat, jax.tree.leaves(model.kernel, is_leaf=is_lonlat)))
    return found and dim - model.covariates == 2


def embedded(model: Model, x: Float[Array, "n dim"]) -> Float[Array, "n axes"]:
    """Points between which distance is straight: their coordinates, or km in space."""
    points = coordinates(model, x)
    return jax.vmap(kernels._cartesian_km)(points) if _is_spherical(model, x.shape[1]) else points


def stretch_at(model: Model, x: Float[Array, " dim"], extent: Float[Array, ""]) -> Array:
    """The kernel's shortest reach from `x` over its reach along each axis: any units will do."""
    here = coordinates(model, x)
    if _is_spherical(model, len(x)) or len(here) == 1:
        return jnp.ones_like(embedded(model, x[None])[0])
    distances = 8 * extent * 0.5 ** jnp.arange(_PROBES, dtype=x.dtype)
    probes = (
        here[None, None] + jnp.eye(len(here), dtype=x.dtype)[:, None] * distances[None, :, None]
    )
    covariance = jax.vmap(jax.vmap(lambda probe: model.kernel(here, probe)))(probes)
    lost = jnp.abs(model.kernel(here, here) - covariance).astype(x.dtype)
    # Each halving of an axis's reach puts one more probe out of it.
    halvings = jnp.sum(lost, axis=1) / jnp.max(lost)
    stretch = 2 ** (jnp.round(4 * (halvings - jnp.max(halvings))) / 4)
    return jnp.where(jnp.all(jnp.isfinite(stretch)), stretch, 1)
