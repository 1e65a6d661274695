"""Covariance functions.

A kernel is any pytree that maps two points of shape `(D,)` to a scalar. Those here also combine
with `+` and `*`, with each other and with kernels from other libraries.
"""

import abc
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from rgpr._checks import positive

__all__ = [
    "Kernel",
    "LonLat",
    "Matern12",
    "Matern32",
    "Matern52",
    "Periodic",
    "Product",
    "RationalQuadratic",
    "SquaredExponential",
    "Sum",
    "matrix",
]

KernelLike = Callable[[Any, Any], Any]

_EARTH_RADIUS_KM = 6371.0


def matrix(
    kernel: KernelLike, a: Float[ArrayLike, "rows dim"], b: Float[ArrayLike, "columns dim"]
) -> Float[Array, "rows columns"]:
    """The covariance of every point of `a` with every point of `b`."""
    return jax.vmap(lambda x: jax.vmap(lambda y: kernel(x, y))(b))(a)


class Kernel(eqx.Module):
    """Base class: define `__call__` to get `+` and `*`."""

    @abc.abstractmethod
    def __call__(self, x: Float[Array, " dim"], y: Float[Array, " dim"]) -> Float[Array, ""]: ...

    def __add__(self, other: KernelLike) -> "Sum":
        return Sum(self, other)

    def __radd__(self, other: KernelLike) -> "Sum":
        return Sum(other, self)

    def __mul__(self, other: KernelLike) -> "Product":
        return Product(self, other)

    def __rmul__(self, other: KernelLike) -> "Product":
        return Product(other, self)


def _per_dimension(name: str, value: Array, point: Array) -> Float[Array, " dim"]:
    if jnp.ndim(point) != 1:
        raise ValueError(
            f"a kernel takes two points of shape (D,), got {jnp.shape(point)}; "
            "use kernels.matrix for sets of points"
        )
    if value.shape not in ((), (1,), point.shape):
        raise ValueError(
            f"{name} has shape {value.shape}, but the points have {len(point)} dimensions: "
            "give one value, or one per dimension"
        )
    return jnp.broadcast_to(value, point.shape)


class _Radial(Kernel):
    """A function of the Euclidean distance in units of the lengthscale."""

    # Type checkers take a subclass's arguments from these, and any number or array will do.
    variance: Any = 1.0
    lengthscale: Any = 1.0

    def __init__(self, variance: Any = 1.0, lengthscale: Any = 1.0):
        self.variance = positive("variance", variance)
        self.lengthscale = positive("lengthscale", lengthscale)

    @abc.abstractmethod
    def correlation(self, squared_distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]: ...

    def __call__(self, x: Float[Array, " dim"], y: Float[Array, " dim"]) -> Float[Array, ""]:
        x, y = jnp.asarray(x), jnp.asarray(y)
        rate = 1 / _per_dimension("lengthscale", self.lengthscale, x)
        # Subtracting before scaling keeps the digits of large coordinates. The sum is unrolled
        # because XLA then vectorises over pairs of points, not over a few dimensions.
        squared = sum(((x[i] - y[i]) * rate[i]) ** 2 for i in range(len(x)))
        return self.variance * self.correlation(jnp.asarray(squared))


def _of_distance(squared: Array, function: Callable[[Array], Array], series: ArrayLike) -> Array:
    """`function(√squared)`, with the derivatives of `series` at zero, where the root has none."""
    coincident = squared == 0
    return jnp.where(coincident, series, function(jnp.sqrt(jnp.where(coincident, 1, squared))))


class SquaredExponential(_Radial):
    """`variance · exp(−r²/2)`, with `r` the distance in lengthscales."""

    def correlation(self, squared_distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.exp(-0.5 * squared_distance)


class Matern12(_Radial):
    """`variance · exp(−r)`, with `r` the distance in lengthscales."""

    def correlation(self, squared_distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return _of_distance(squared_distance, lambda r: jnp.exp(-r), 1.0)


class Matern32(_Radial):
    """`variance · (1 + √3 r) exp(−√3 r)`, with `r` the distance in lengthscales."""

    def correlation(self, squared_distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        squared = 3 * squared_distance
        return _of_distance(squared, lambda r: (1 + r) * jnp.exp(-r), 1 - squared / 2)


class Matern52(_Radial):
    """`variance · (1 + √5 r + 5r²/3) exp(−√5 r)`, with `r` the distance in lengthscales."""

    def correlation(self, squared_distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        squared = 5 * squared_distance
        series = 1 - squared / 6 + squared**2 / 24
        return _of_distance(squared, lambda r: (1 + r + squared / 3) * jnp.exp(-r), series)


class RationalQuadratic(_Radial):
    """`variance · (1 + r²/2α)^(−α)`, with `r` the distance in lengthscales."""

    alpha: Any = 1.0

    def __init__(self, variance: Any = 1.0, lengthscale: Any = 1.0, alpha: Any = 1.0):
        super().__init__(variance, lengthscale)
        self.alpha = positive("alpha", alpha)

    def correlation(self, squared_distance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
        return jnp.exp(-self.alpha * jnp.log1p(squared_distance / (2 * self.alpha)))


class Periodic(Kernel):
    """`variance · exp(−2 Σ sin²(π Δ/period) / lengthscale²)`, summed over dimensions."""

    variance: Float[Array, ""]
    lengthscale: Float[Array, "*dim"]
    period: Float[Array, "*dim"]

    def __init__(self, variance: Any = 1.0, lengthscale: Any = 1.0, period: Any = 1.0):
        self.variance = positive("variance", variance)
        self.lengthscale = positive("lengthscale", lengthscale)
        self.period = positive("period", period)

    def __call__(self, x: Float[Array, " dim"], y: Float[Array, " dim"]) -> Float[Array, ""]:
        x, y = jnp.asarray(x), jnp.asarray(y)
        phase = jnp.pi * (x - y) / _per_dimension("period", self.period, x)
        scaled = jnp.sin(phase) / _per_dimension("lengthscale", self.lengthscale, x)
        return self.variance * jnp.exp(-2 * jnp.sum(scaled**2))


class _Pair(Kernel):
    left: KernelLike
    right: KernelLike

    def __check_init__(self):
        for part in (self.left, self.right):
            if not callable(part):
                raise TypeError(
                    f"kernels combine only with kernels, got {part!r}; "
                    "to scale one, set its variance"
                )


class Sum(_Pair):
    """What `left + right` makes."""

    def __call__(self, x: Float[Array, " dim"], y: Float[Array, " dim"]) -> Float[Array, ""]:
        return self.left(x, y) + self.right(x, y)


class Product(_Pair):
    """What `left * right` makes."""

    def __call__(self, x: Float[Array, " dim"], y: Float[Array, " dim"]) -> Float[Array, ""]:
        return self.left(x, y) * self.right(x, y)


class LonLat(Kernel):
    """`kernel` on the chord between two (longitude, latitude) points given in degrees.

    Its lengthscale is in km. Unlike great-circle distance, the chord keeps every kernel valid.
    """

    kernel: KernelLike

    def __call__(self, x: Float[Array, " 2"], y: Float[Array, " 2"]) -> Float[Array, ""]:
        return self.kernel(_cartesian_km(x), _cartesian_km(y))


def _cartesian_km(point: Float[Array, " 2"]) -> Float[Array, " 3"]:
    if jnp.shape(point) != (2,):
        raise ValueError(f"LonLat takes (longitude, latitude) points, got shape {jnp.shape(point)}")
    lon, lat = jnp.radians(jnp.asarray(point))
    unit = jnp.stack([jnp.cos(lat) * jnp.cos(lon), jnp.cos(lat) * jnp.sin(lon), jnp.sin(lat)])
    return _EARTH_RADIUS_KM * unit
