"""The prior: a kernel, a mean and the noise."""

from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rgpr import kernels
from rgpr._model.functions import as_pytree
from rgpr._support.checks import as_float, is_traced, lenient, positive, whole_number
from rgpr._support.containers import plain


class Model(eqx.Module):
    """A Gaussian-process prior.

    Args:
        kernel: Any pytree that maps two points of shape `(D,)` to a scalar.
        noise_variance: That of every reading which does not bring its own.
        mean: A number, one number per output, or a function of one point.
        timescale: If given, covariance also decays as `exp(−|Δtime| / timescale)`.
        trend: An unknown `"constant"` or `"linear"` term on top of `mean`, estimated from the
            window: ordinary or universal kriging.
        covariates: How many of the last columns of every point are not coordinates, but known
            values such as altitude. The trend gains a term for each. The kernel does not see them.
    """

    kernel: Any
    noise_variance: Float[Array, ""]
    mean: Any
    timescale: Float[Array, ""] | None
    trend: Literal["constant", "linear"] | None = eqx.field(static=True)
    covariates: int = eqx.field(static=True, default=0)

    def __init__(
        self,
        kernel: kernels.KernelLike,
        noise_variance: Any,
        mean: Any = 0.0,
        timescale: Any = None,
        trend: Literal["constant", "linear"] | None = None,
        *,
        covariates: int = 0,
    ):
        if not callable(kernel) or isinstance(kernel, type):
            raise TypeError(f"kernel must be a function of two points, got {kernel!r}")
        if trend not in (None, "constant", "linear"):
            raise ValueError(f"trend must be None, 'constant' or 'linear', got {trend!r}")
        self.kernel = as_pytree(kernel)
        self.noise_variance = positive("noise_variance", noise_variance)
        self.mean = as_pytree(mean) if callable(mean) else as_float("mean", mean)
        self.timescale = None if timescale is None else positive("timescale", timescale)
        self.trend = trend
        self.covariates = whole_number("covariates", covariates, minimum=0)
        if self.covariates and trend is None:
            raise ValueError("covariates are terms of the trend: give trend='constant' too")
        if not (callable(mean) or is_traced(mean) or np.all(np.isfinite(plain("mean", mean)))):
            raise ValueError(f"mean must be finite, got {mean}")


def check_shapes(model: Model, dim: int, outputs: tuple[int, ...]) -> None:
    for name in ("noise_variance", "timescale"):
        if (shape := getattr(getattr(model, name), "shape", ())) != ():
            raise ValueError(
                f"{name} must be one number, got shape {shape}; a Batch can give each reading "
                "its own noise_variance, and vmap sweeps over models"
            )
    if dim <= model.covariates:
        raise ValueError(
            f"points need their coordinates and then {model.covariates} covariates, "
            f"but have only {dim} columns"
        )
    _check_functions(model, dim, outputs)


@lenient()
def _check_functions(model: Model, dim: int, outputs: tuple[int, ...]) -> None:
    point = jax.ShapeDtypeStruct((dim,), jnp.result_type(float))
    shape = jax.eval_shape(lambda x: jnp.asarray(_kernel_at(model, x, x)), point).shape
    if shape != ():
        raise ValueError(
            f"the kernel must map two points of shape ({dim},) to a scalar, but gave shape "
            f"{shape}; of a tinygp kernel, pass kernel.evaluate"
        )
    shape = jax.eval_shape(lambda x: _mean_at(model, x), point).shape
    if shape not in ((), outputs):
        raise ValueError(f"the mean at one point must be a scalar or one per output, got {shape}")


def coordinates(model: Model, x: Float[Array, "*points dim"]) -> Float[Array, "*points _"]:
    """Points without their covariates."""
    return x[..., : x.shape[-1] - model.covariates]


def _kernel_at(model: Model, a: Float[Array, " dim"], b: Float[Array, " dim"]) -> Array:
    return model.kernel(coordinates(model, a), coordinates(model, b))


def _mean_at(model: Model, point: Float[Array, " dim"]) -> Array:
    return jnp.asarray(model.mean(point) if callable(model.mean) else model.mean)


def prior_mean(model: Model, x: Float[Array, "n dim"], outputs: int) -> Float[Array, "n outputs"]:
    mean = jax.vmap(lambda point: jnp.broadcast_to(_mean_at(model, point), (outputs,)))(x)
    return mean.astype(x.dtype)


def prior_variance(model: Model, x: Float[Array, "n dim"]) -> Float[Array, " n"]:
    return jax.vmap(lambda point: _kernel_at(model, point, point))(x).astype(x.dtype)


def spatial_covariance(
    model: Model, a: Float[Array, "n dim"], b: Float[Array, "m dim"]
) -> Float[Array, "n m"]:
    return kernels.matrix(model.kernel, coordinates(model, a), coordinates(model, b)).astype(
        a.dtype
    )


def _positive_parameters(model: Model) -> Model:
    """A flag for each leaf: is it known that it has to be positive?"""

    def flag(node: Any) -> Any:
        if type(node).__module__ != kernels.__name__:
            return jax.tree.map(lambda _: False, node)
        parts, structure = eqx.tree_flatten_one_level(node)
        flags = jax.tree.unflatten(structure, [flag(p) if callable(p) else True for p in parts])
        signed = isinstance(node, kernels.Stretched)
        return eqx.tree_at(lambda kernel: kernel.angle, flags, False) if signed else flags

    flags = jax.tree.map(lambda _: True, model)
    return eqx.tree_at(lambda m: (m.kernel, m.mean), flags, (flag(model.kernel), flag(model.mean)))


def is_valid(model: Model) -> Bool[Array, ""]:
    """The constructors' checks, for traced parameters."""
    leaves = jax.tree.leaves(eqx.filter(model, _positive_parameters(model)))
    return jnp.all(jnp.stack([jnp.all((leaf > 0) & jnp.isfinite(leaf)) for leaf in leaves]))


def with_precision(model: Model, dtype: Any) -> Model:
    return jax.tree.map(lambda a: jnp.asarray(a, dtype) if eqx.is_inexact_array(a) else a, model)


def precision_of(*trees: Any) -> jnp.dtype:
    """The widest of their floating dtypes. Python numbers count only if there is nothing else."""
    with lenient():
        return jnp.result_type(float, *filter(eqx.is_inexact_array, jax.tree.leaves(trees)))


# What `archive` must be told of to save a model.
CLASSES = (Model, *(c for n in kernels.__all__ if isinstance(c := getattr(kernels, n), type)))
