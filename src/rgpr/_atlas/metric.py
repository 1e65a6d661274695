"""A cheap stand-in for a model's covariance, by which readings are ranked as neighbours.

It is measured by probing the kernel, so any kernel will do. It only chooses the neighbours: the
estimates use the kernel itself.
"""

import itertools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rgpr import kernels
from rgpr._model.components import parts
from rgpr._model.model import Model, coordinates

# Reaches are sought between e^-25 and e^25 units, to five digits.
_LOG_RANGE, _HALVINGS = 25.0, 24
_NEAR, _FAR = 0.05, 0.5  # the drops in correlation at which a kernel is probed
_LEAST_REACH = 1e-4  # a nugget's, as a share of the others'


class Metric(eqx.Module):
    """Each term of the kernel is summed up by its variance, reach, smoothness and memory."""

    shape: Float[Array, "axes axes"]  # makes the field isotropic
    share: Float[Array, " terms"]
    slope: Float[Array, " terms"]  # of a term's decay with distance
    curvature: Float[Array, " terms"]  # and with squared distance
    rate: Float[Array, " terms"]

    def keys(self, place: Float[Array, "n axes"], time: Array, origin: Array) -> Array:
        """Isotropic coordinates and then time. A near origin lets float32 hold them."""
        offset = place - origin[:-1]
        turned = sum(offset[:, i, None] * self.shape[i] for i in range(len(self.shape)))
        return jnp.column_stack([turned, time - origin[-1]]).astype(jnp.float32)

    def unlikeness(self, gaps: Any, shrink: Any = 1.0, fade: Any = 0.0) -> Array:
        """Like a variogram, it rises from 0 to 1 with the `gaps` between keys along each axis.

        Its tails are rational, so that it can rank readings whose covariance underflows.
        """
        *across, lag = gaps
        squared = sum(gap**2 for gap in across) * shrink**2
        distance, lag = jnp.sqrt(squared), jnp.abs(lag) * shrink
        total = jnp.zeros_like(distance)
        for term in range(len(self.share)):
            space = self.slope[term] * distance + self.curvature[term] * squared
            time = self.rate[term] * lag + fade
            decay = jnp.minimum(space + time + space * time, 1e30)
            total += self.share[term] * decay / (1 + decay)
        return total


def is_spherical(kernel: Any) -> bool:
    def is_lonlat(node: Any) -> bool:
        return isinstance(node, kernels.LonLat)

    return any(map(is_lonlat, jax.tree.leaves(kernel, is_leaf=is_lonlat)))


def places(model: Model, x: Float[Array, "n dim"]) -> Float[Array, "n axes"]:
    """Points between which distances are Euclidean: in km, if the model is on the sphere."""
    x = jax.lax.stop_gradient(coordinates(model, x))
    return jax.vmap(kernels._cartesian_km)(x) if is_spherical(model.kernel) else x


def metric_of(model: Model, dim: int, dtype: Any) -> Metric:
    model = jax.lax.stop_gradient(model)
    axes = places(model, jnp.zeros((1, dim), dtype)).shape[1]
    terms = [
        (term, 0.0 if part.rate is None else part.rate)
        for part in parts(model)
        for term in _terms(part.kernel, is_spherical(model.kernel))
    ]
    variance, forms, spread = map(
        jnp.stack, zip(*(_probe(term, axes, dtype) for term, _ in terms), strict=True)
    )
    share = variance / jnp.sum(variance)
    # All terms get one shape, in which the steepest count for most. A nugget has none.
    steepness = jnp.sqrt(jnp.trace(forms, axis1=1, axis2=2))
    is_nugget = steepness > np.exp(_LOG_RANGE - 1)
    weight = jnp.where(is_nugget & ~jnp.all(is_nugget), 0, share)
    form = jnp.einsum("t,tij->ij", weight / steepness, forms) * jnp.sum(weight * steepness)
    shape = jnp.linalg.cholesky(form + 1e-6 * jnp.diag(jnp.diagonal(form)))
    shape = jnp.where(jnp.all(jnp.isfinite(shape)), shape, jnp.diag(jnp.diagonal(form) ** 0.5))
    closeness = jnp.minimum(steepness / jnp.sqrt(jnp.trace(form)), 1 / _LEAST_REACH)
    # The decay is 1 at the far probe, and as much of it is linear as the near probe shows.
    linear = jnp.clip((_NEAR / (1 - _NEAR) - spread**2) / (spread - spread**2 + 1e-6), 0, 1)
    rate = jnp.stack([jnp.asarray(rate, dtype) for _, rate in terms]) / np.log(2)
    summary = share, linear * closeness, (1 - linear) * closeness**2, rate
    return Metric(shape.astype(dtype), *(values.astype(jnp.float32) for values in summary))  # pyright: ignore[reportAttributeAccessIssue]


def _terms(kernel: Any, wrapped: bool) -> list[Any]:
    """The terms of a sum, as functions of `places`. Any that ignore the sphere are left out."""
    if isinstance(kernel, kernels.Sum):
        return _terms(kernel.left, wrapped) + _terms(kernel.right, wrapped)
    if not wrapped:
        return [kernel]
    nodes = jax.tree.leaves(kernel, is_leaf=lambda node: isinstance(node, kernels.LonLat))
    inner = [node.kernel for node in nodes if isinstance(node, kernels.LonLat)]
    return _terms(inner[0], False) if inner else []


def _probe(kernel: Any, axes: int, dtype: Any) -> tuple[Array, Array, Array]:
    """Its variance; the quadratic form that is 1 at its reach; and the near reach over the far."""
    centre, identity = jnp.zeros(axes, dtype), np.eye(axes)
    variance = jnp.asarray(kernel(centre, centre), dtype)

    def reach(direction: Array, drop: Array) -> Array:
        def halve(step: Array, log: Array) -> Array:
            within = kernel(centre, jnp.exp(log) * direction) > (1 - drop) * variance
            return log + jnp.where(within, _LOG_RANGE, -_LOG_RANGE).astype(dtype) / (2 << step)

        return jnp.exp(jax.lax.fori_loop(0, _HALVINGS, halve, jnp.zeros((), dtype)))

    drops = jnp.repeat(jnp.array([_NEAR, _FAR], dtype), axes)
    directions = jnp.asarray(np.tile(identity, (2, 1)), dtype)
    near, far = jax.vmap(reach)(directions, drops).reshape(2, axes)
    correlation = jnp.asarray(identity, dtype)
    if pairs := list(itertools.combinations(range(axes), 2)):
        first, second = np.array(pairs).T
        diagonals = jnp.asarray(identity[first] + identity[second], dtype) * far[None]
        tilt = jax.vmap(reach, (0, None))(diagonals, drops[-1]) ** -2 / 2 - 1
        tilt = jnp.where(jnp.abs(tilt) < 1, tilt, 0)
        correlation = correlation.at[first, second].set(tilt).at[second, first].set(tilt)
    spread = (near / far)[jnp.argmin(far)]
    return jnp.maximum(variance, 1e-30), correlation / jnp.outer(far, far), spread
