"""Simulated streams over the unit square, each with its model and the true field."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, PRNGKeyArray

from rgpr._model.batch import Batch
from rgpr._model.model import Model
from rgpr.kernels import SquaredExponential

__all__ = ["Scenario", "regime_shift", "steady_field"]

_GRID_SIDE = 30
_LENGTHSCALE = 0.22
_FEATURES = 256

_Pattern = Callable[[Float[Array, "*points 2"]], Float[Array, "*points"]]


class Scenario(eqx.Module):
    """`targets` is a 30 × 30 grid, and `truth[t]` the field there when batch `t` was read."""

    model: Model
    stream: Batch
    targets: Float[Array, "targets 2"]
    truth: Float[Array, "steps targets"]


def steady_field(key: PRNGKeyArray, steps: int = 15, batch_size: int = 5) -> Scenario:
    """The example of Menke's note: noisy readings of a four-lobed field that never changes."""
    model = Model(SquaredExponential(1.0, _LENGTHSCALE), noise_variance=1e-2)
    return _observe(key, model, steps, batch_size, lambda x, step: _lobes(2, 2)(x))


def regime_shift(
    key: PRNGKeyArray,
    steps: int = 50,
    batch_size: int = 10,
    *,
    shift_step: Any = 25,
    fraction: Any = 1.0,
    ramp_steps: Any = 1,
    radius: Any = None,
    random_fields: bool = False,
) -> Scenario:
    """Figure 1 of Menke (2022), where four lobes give way to three, and variations on it.

    Args:
        key: Sets the sites, the noise and any random fields.
        steps: How many batches.
        batch_size: The readings in each.
        shift_step: The index of the first batch to see the change.
        fraction: How far the field moves towards the second pattern.
        ramp_steps: The steps it takes to get there.
        radius: If given, the change is instead a bump of this width and of height `fraction`,
            at the centre of the square.
        random_fields: Draw both patterns from the model's prior.
    """
    model = Model(SquaredExponential(1 / 3, _LENGTHSCALE), noise_variance=1e-4)
    key, *pattern_keys = jax.random.split(key, 3)
    before, after = _lobes(2, 2), _lobes(1, 3)
    if random_fields:
        before, after = (_random_pattern(k, model.kernel.variance) for k in pattern_keys)

    def field(x: Array, step: Array) -> Array:
        progress = fraction * jnp.clip((step - shift_step + 1) / ramp_steps, 0, 1)
        if radius is None:
            return before(x) + progress * (after(x) - before(x))
        return before(x) + progress * jnp.exp(-jnp.sum((x - 0.5) ** 2, axis=-1) / (2 * radius**2))

    return _observe(key, model, steps, batch_size, field)


def _lobes(across: int, up: int) -> _Pattern:
    return lambda x: jnp.sin(across * jnp.pi * x[..., 0]) * jnp.sin(up * jnp.pi * x[..., 1])


def _random_pattern(key: PRNGKeyArray, variance: Array) -> _Pattern:
    """A draw with the squared-exponential kernel's covariance, as a sum of random waves."""
    wave_key, phase_key = jax.random.split(key)
    waves = jax.random.normal(wave_key, (2, _FEATURES)) / _LENGTHSCALE
    phases = 2 * jnp.pi * jax.random.uniform(phase_key, (_FEATURES,))
    amplitude = jnp.sqrt(2 * variance / _FEATURES)
    return lambda x: amplitude * jnp.cos(jnp.dot(x, waves, precision="highest") + phases).sum(-1)


def _observe(
    key: PRNGKeyArray, model: Model, steps: int, batch_size: int, field: Callable[..., Array]
) -> Scenario:
    site_key, noise_key = jax.random.split(key)
    x, step = jax.random.uniform(site_key, (steps, batch_size, 2)), jnp.arange(steps)[:, None]
    noise = jnp.sqrt(model.noise_variance) * jax.random.normal(noise_key, (steps, batch_size))
    side = jnp.linspace(0, 1, _GRID_SIDE)
    targets = jnp.stack(jnp.meshgrid(side, side), axis=-1).reshape(-1, 2)
    truth = jnp.broadcast_to(field(targets, step), (steps, len(targets)))
    return Scenario(model, Batch(x, field(x, step) + noise), targets, truth)
