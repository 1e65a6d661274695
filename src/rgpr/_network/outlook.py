"""What the record teaches about forecasts: how long an anomaly lasts, and how large errors are.

A likelihood weighs every pattern alike, so a fitted timescale is that of the many small patterns,
and that serves the maps. A forecast's error lies in the few broad ones, such as a cold wave or the
season, which last longer.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from rgpr._network.layers import Layers

Rows = Float[Array, " k"]

# A round counts in full if it has many readings, and the field has had time to change.
_ROWS_FOR_HALF_A_ROUND, _TRUST_IN_MODEL = 10.0, 3.0
_ROUNDS_FOR_PERSISTENCE, _ROUNDS_FOR_SCALE = 200.0, 30.0
_LEAST_SHARE_OF_RATE, _LARGEST_SQUARE, _LEAST_SCALE = 0.02, 16.0, 0.05


class Outlook(eqx.Module):
    """A regression of each reading's anomaly on the one that was mapped there before it."""

    rounds: Float[Array, ""]
    squares: Float[Array, ""]
    products: Float[Array, ""]
    log_lags: Float[Array, ""]  # summed with the weights of `squares`
    scale: Float[Array, ""]  # on the variance of what has changed since the latest batch
    scale_rounds: Float[Array, ""]

    def slowed(self, layers: Layers) -> Layers:
        """The quickest layer forgets at the rate that forecasts have shown, if that is slower."""
        if not layers.changing:
            return layers
        rate, taught = jnp.max(layers.rates), self.squares > 0
        squares = jnp.where(taught, self.squares, 1)
        lag, trust = jnp.exp(self.log_lags / squares), self.rounds / (self.rounds + _TRUST_IN_MODEL)
        stated = jnp.exp(-rate * lag)
        kept = stated + trust * (self.products / squares - stated)
        longer = taught & (kept > jnp.maximum(stated, 1e-3))
        shown = jnp.maximum(-jnp.log(jnp.where(longer, kept, 1)) / lag, _LEAST_SHARE_OF_RATE * rate)
        quickest = jnp.arange(layers.changing) == jnp.argmax(layers.rates)
        return layers._replace(rates=jnp.where(quickest & longer, shown, layers.rates))

    def factor(self, new: Array, usual: Array) -> Array:
        """On a variance, of which the share `new` has come with time."""
        return (1 - new) * usual + new * self.scale

    def with_anomalies(self, before: Rows, after: Rows, lag: Rows, weight: Rows) -> "Outlook":
        share = jnp.sum(weight) / _rows(weight)
        kept, weighted = 1 - share / _ROUNDS_FOR_PERSISTENCE, weight * before
        return dataclasses.replace(
            self,
            rounds=kept * self.rounds + share,
            squares=kept * self.squares + weighted @ before,
            products=kept * self.products + weighted @ after,
            log_lags=kept * self.log_lags + weighted @ (before * jnp.log(lag)),
        )

    def with_errors(self, squares: Rows, new: Rows, usual: Array, weight: Rows) -> "Outlook":
        """`squares` are standardised by the variance without `factor`."""
        expected, weight = self.factor(new, usual), weight * new
        surplus = jnp.minimum(squares, _LARGEST_SQUARE * expected) - expected
        rounds = jnp.minimum(self.scale_rounds + weight @ new / _rows(weight), _ROUNDS_FOR_SCALE)
        scale = self.scale + weight @ surplus / _rows(weight) / (rounds + _TRUST_IN_MODEL)
        return dataclasses.replace(
            self, scale=jnp.maximum(scale, _LEAST_SCALE), scale_rounds=rounds
        )


def _rows(weight: Rows) -> Float[Array, ""]:
    return jnp.sum(weight > 0, dtype=weight.dtype) + _ROWS_FOR_HALF_A_ROUND


def new_share(
    by_layer: Float[Array, "layers k"], decay: Float[Array, "layers ..."], variance: Rows
) -> Rows:
    """How much of a forecast's `variance` has come with time, given each layer's in the prior."""
    new = jnp.sum(by_layer * (1 - decay.reshape(len(decay), -1) ** 2), axis=0)
    return jnp.minimum(new / jnp.where(variance > 0, variance, 1), 1)


def no_outlook(dtype: Any) -> Outlook:
    zero = jnp.zeros((), dtype)
    return Outlook(zero, zero, zero, zero, zero + 1, zero)
