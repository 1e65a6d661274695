"""Taking a network to its next state."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from rgpr._model import trend
from rgpr._model.batch import Batch
from rgpr._model.model import Model, is_valid
from rgpr._network import filtering, forecasting, likeness
from rgpr._network.filtering import Innovation, Solution
from rgpr._network.habits import Habits
from rgpr._network.layers import layers_of
from rgpr._network.state import Network, Posterior, Seated, changed, seat
from rgpr._support.status import Status, first_fault
from rgpr._support.tracing import compiled, select

# A reading whose own error leaves it less weight than this teaches nothing about likeness.
_LEAST_WEIGHT = 0.25


@compiled()
def append(network: Network, batch: Batch) -> Network:
    if not len(batch.x):
        batch = with_a_row(batch)
    seated = seat(network, batch)
    innovation = filtering.compare(seated)
    return taken_in(network, seated, innovation, filtering.solve(innovation, innovation.live))


def with_a_row(batch: Batch) -> Batch:
    """An empty batch, with one row that does not count."""
    time = batch.time if batch.time is None or batch.time.ndim == 0 else jnp.zeros(1)
    return Batch(jnp.zeros((1, batch.x.shape[1])), jnp.full(1, jnp.nan), time=time)


def taken_in(before: Network, seated: Seated, innovation: Innovation, used: Solution) -> Network:
    """The network with the used rows, or as it was `before` with a status."""
    network, posterior = seated.network, filtering.absorbed(innovation, used)
    habits = network._habits and _taught(network._habits, seated, innovation, used, posterior)
    after = changed(
        network,
        size=network.size + jnp.sum(used.used, dtype=jnp.int32),
        time=seated.arrival.time,
        _posterior=posterior,
        _habits=habits,
    )
    status = seated.arrival.status
    return _unless_faulty(before, after, (status != Status.OK, status))


def _unless_faulty(before: Network, after: Network, fault: tuple[Bool[Array, ""], Any]) -> Network:
    posterior = after._posterior
    finite = jnp.isfinite(jnp.sum(posterior.weights) + jnp.sum(posterior.moments))
    status = first_fault(fault, (~finite, Status.FACTORISATION_FAILED))
    return changed(select(status == Status.OK, after, before), status=status)


def _taught(
    habits: Habits, seated: Seated, innovation: Innovation, used: Solution, posterior: Posterior
) -> Habits:
    network, slot, model = seated.network, seated.slot, seated.network.model
    error, variance, judged = used.left_out(jnp.diagonal(innovation.covariance))
    stated = seated.arrival.rows.noise(model)
    vagueness = jnp.maximum(stated - model.noise_variance, 0)
    weight = jnp.where(judged, (1 - vagueness / variance) ** 2, 0)
    outlook = forecasting.taught(habits, seated, innovation, weight)
    habits = habits.taught(slot, error, variance, innovation.noise - stated, weight)

    changing, spatial = layers_of(model, error.dtype).changing, innovation.spatial
    lasting = jnp.tensordot(posterior.weights[:, changing:], spatial[changing:], 2)
    anomaly = used.trend.detrend(innovation.columns - lasting[:, slot])
    telling = (weight > _LEAST_WEIGHT).astype(error.dtype)
    zeros = jnp.zeros(network.capacity, error.dtype)
    count = zeros.at[slot].add(telling)
    anomaly = zeros.at[slot].add(telling * anomaly) / jnp.maximum(count, 1)
    noise = habits.noise(zeros + model.noise_variance, ...)
    explained = jnp.sum(spatial * jnp.tensordot(posterior.explained, spatial, 2), axis=(0, 1))
    doubt = jnp.diagonal(jnp.sum(spatial, axis=0)) - explained + noise
    modelled = jnp.sum(spatial[:changing], axis=0) + jnp.diag(noise)
    alike = likeness.taught(
        habits.likeness, modelled, network._known, count > 0, anomaly, doubt, habits.scale
    )
    return dataclasses.replace(habits, likeness=alike, outlook=outlook)


def refit(network: Network, model: Model) -> Network:
    if _form(model, network) != _form(network.model, network):
        raise ValueError(
            "a network keeps no readings, so its new model needs the same components and trend "
            "as the old one: only their parameters may differ"
        )
    return _refit(network, model)


def _form(model: Model, network: Network) -> Any:
    def form(model: Model) -> Any:
        layers = layers_of(model, network.time.dtype)
        return layers.weights[:, 0], layers.rates, trend.basis(model, network._x, network._origin)

    return jax.eval_shape(form, model), model.trend


@compiled()
def _refit(network: Network, model: Model) -> Network:
    after = changed(network, _model=model, _posterior=filtering.under(network, model))
    fault = ~is_valid(model), Status.INVALID_PARAMETER
    if jax.tree.structure(model) != jax.tree.structure(network.model):
        network = changed(network, _model=model)  # The two cannot share one result's structure.
    return _unless_faulty(network, after, fault)
