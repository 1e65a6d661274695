"""A model's covariance in space and time, as a sum of parts that each forget at one rate."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rgpr import kernels
from rgpr._model.model import Model, coordinates


class Part(NamedTuple):
    kernel: Any
    rate: Float[Array, ""] | None  # one over its timescale; None if it never forgets
    share: Float[Array, ""] | None = None  # if given, it is this multiple of the part before

    def spatial(self, model: Model, a: Float[Array, "n dim"], b: Float[Array, "m dim"]) -> Array:
        a, b = coordinates(model, a), coordinates(model, b)
        return kernels.matrix(self.kernel, a, b).astype(a.dtype)

    def decay(self, elapsed: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        if self.rate is None:
            return jnp.ones_like(elapsed)
        return decay(elapsed, self.rate.astype(elapsed.dtype))


def decay(elapsed: Float[Array, "*shape"], rate: Float[Array, ""]) -> Float[Array, "*shape"]:
    """`exp(−|elapsed| · rate)`, whose derivatives stay finite after an infinite time."""
    endless = jnp.isinf(elapsed)
    return jnp.where(endless, 0, jnp.exp(-jnp.abs(jnp.where(endless, 0, elapsed)) * rate))


def has_components(kernel: Any) -> bool:
    def is_component(node: Any) -> bool:
        return isinstance(node, kernels.Component)

    return any(map(is_component, jax.tree.leaves(kernel, is_leaf=is_component)))


def is_timed(model: Model) -> bool:
    """Does its covariance depend on time?"""
    return model.timescale is not None or has_components(model.kernel)


def parts(model: Model) -> list[Part]:
    return _split(model.kernel, None if model.timescale is None else 1 / model.timescale)


def _split(kernel: Any, rate: Array | None) -> list[Part]:
    if not has_components(kernel):
        return [Part(kernel, rate)]
    if isinstance(kernel, kernels.Component):
        own = _split(kernel.kernel, 1 / kernel.timescale + (0 if rate is None else rate))
        if (share := kernel.lasting) is None:
            return own
        if rate is not None or len(own) > 1 or has_components(kernel.kernel):
            raise ValueError(
                "a Component with a lasting share cannot be nested with another, nor be in a "
                "model that has a timescale"
            )
        return [*own, Part(kernels.Product(kernel.kernel, lambda x, y: share), None, share)]
    if isinstance(kernel, kernels.Sum):
        return _split(kernel.left, rate) + _split(kernel.right, rate)
    if isinstance(kernel, kernels.LonLat):
        return [p._replace(kernel=kernels.LonLat(p.kernel)) for p in _split(kernel.kernel, rate)]
    if isinstance(kernel, kernels.Stretched):
        inner = _split(kernel.kernel, rate)
        return [p._replace(kernel=dataclasses.replace(kernel, kernel=p.kernel)) for p in inner]
    raise ValueError(
        f"a Component is inside a {type(kernel).__name__}, but can only be added to others: "
        "make it the outer one, as in Component(a * b, timescale)"
    )


def covariance(
    model: Model,
    a: Float[Array, "n dim"],
    a_time: Float[Array, " n"],
    b: Float[Array, "m dim"],
    b_time: Float[Array, " m"],
) -> Float[Array, "n m"]:
    """Of the field at two sets of places and times, without the trend."""
    a_time, b_time = a_time[:, None], b_time[None, :]
    elapsed = jnp.where(a_time == b_time, 0, a_time - b_time)  # even if both are infinite
    return jnp.asarray(sum(p.spatial(model, a, b) * p.decay(elapsed) for p in parts(model)))
