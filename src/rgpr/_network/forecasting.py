"""A network's forecast of a batch, and what its errors teach."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from rgpr._model.field import Field
from rgpr._network.filtering import Innovation
from rgpr._network.habits import Habits
from rgpr._network.layers import layers_of
from rgpr._network.outlook import Outlook, new_share
from rgpr._network.state import Seated


class _Errors(NamedTuple):
    error: Float[Array, " k"]
    variance: Float[Array, " k"]  # before any learnt factor
    new: Float[Array, " k"]


def forecast(seated: Seated, innovation: Innovation) -> Field:
    """Of each reading, noise included; NaN for rows that do not count."""
    error, variance, new = _errors(seated, innovation)
    if (habits := seated.network._habits) is not None:
        variance *= habits.outlook.factor(new, habits.usual_scale)
    variance = jnp.where(innovation.past.trend.determined, variance, jnp.inf)
    moments = seated.arrival.rows.y[:, 0] - error, variance
    return Field(*(jnp.where(innovation.live, moment, jnp.nan) for moment in moments))


def taught(
    habits: Habits, seated: Seated, innovation: Innovation, weight: Float[Array, " k"]
) -> Outlook:
    network, fitted, time = seated.network, innovation.past.trend, seated.arrival.rows.time
    layers = layers_of(network.model, weight.dtype)
    if not layers.changing:
        return habits.outlook
    quickest, lag = jnp.argmax(layers.rates), time - network.time
    fresh = layers.decay(network.time, time)[quickest]
    mapped = network._posterior.weights[:, quickest] @ innovation.spatial[quickest]
    before = fitted.detrend(mapped)[seated.slot]
    after = fitted.detrend(innovation.errors) + fresh * before
    error, variance, new = _errors(seated, innovation)
    telling = (weight > 0) & fitted.determined & (lag > 0) & jnp.isfinite(lag) & (variance > 0)
    lag, variance = (jnp.where(telling, each, 1) for each in (lag, variance))
    weight = jnp.where(telling, weight, 0)
    outlook = habits.outlook.with_anomalies(before, after, lag, weight * (1 - fresh))
    return outlook.with_errors(error**2 / variance, new, habits.usual_scale, weight)


def _errors(seated: Seated, innovation: Innovation) -> _Errors:
    network, fitted, slot = seated.network, innovation.past.trend, seated.slot
    columns, variance = innovation.errors, jnp.diagonal(innovation.covariance)
    layers = layers_of(network.model, variance.dtype)
    if network._habits is not None:
        layers = network._habits.outlook.slowed(layers)
    decay = layers.decay(network.time, seated.arrival.rows.time)
    if network._habits is not None:
        cross, posterior = innovation.spatial[:, :, slot] * decay[:, None], network._posterior
        columns = innovation.columns - jnp.tensordot(posterior.weights, cross, 2)
        explained = jnp.sum(cross * jnp.tensordot(posterior.explained, cross, 2), axis=(0, 1))
        variance = jnp.diagonal(innovation.prior) - explained
    variance = jnp.maximum(variance + jnp.sum((fitted.root @ columns[1:]) ** 2, axis=0), 0)
    new = new_share(innovation.spatial[:, slot, slot], decay, variance)
    return _Errors(fitted.detrend(columns), variance, new)
