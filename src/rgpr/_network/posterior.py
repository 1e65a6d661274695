"""A network's estimate of the field anywhere, now or later."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rgpr._model import components, trend
from rgpr._model.field import Field
from rgpr._model.model import coordinates, prior_mean
from rgpr._network.layers import Layers, layers_of, same_station
from rgpr._network.outlook import new_share
from rgpr._network.state import Network, changed
from rgpr._support.checks import is_traced
from rgpr._support.tracing import compiled

_PAIRS_AT_ONCE = 2**21


class Estimate(NamedTuple):
    mean: Float[Array, " points"]
    variance: Float[Array, " points"]
    noise: Float[Array, " points"]  # what a reading would add


class _Kriged(NamedTuple):
    smoothed: Float[Array, "columns points"]
    explained: Float[Array, " points"]


class Sight(NamedTuple):
    """Some points as the stations see them. It holds until a station joins or the model changes."""

    at_station: Bool[Array, " points"]
    slot: Int[Array, " points"]
    # Each term's covariance with the stations or, for a nugget, with the point's own station.
    crosses: dict[int, Float[Array, "points capacity"]]
    nuggets: dict[int, Float[Array, " points"]]
    mean: Float[Array, " points"]
    variance: Float[Array, "layers points"]
    basis: Float[Array, "terms points"]


def predict(network: Network, points: Array | None, time: Array | None, noise: bool) -> Field:
    _check_time(network, time)
    return _predict(network, network._targets if points is None else points, time, noise)


def _check_time(network: Network, time: Array | None) -> None:
    if time is None or not components.is_timed(network.model) or is_traced(time, network.time):
        return
    if np.any(np.asarray(time) < np.asarray(network.time)):
        raise ValueError(
            f"a network maps its own time, {network.time}, and later ones: for an earlier time, "
            "keep the state from then"
        )


@compiled("noise")
def _predict(network: Network, points: Array, time: Array | None, noise: bool) -> Field:
    found = estimate(network, points, network.time if time is None else time)
    return Field(found.mean, found.variance + found.noise if noise else found.variance)


@compiled()
def estimate(network: Network, points: Float[Array, "points dim"], time: Array) -> Estimate:
    """`time` is one number, or one for each point."""
    count, most = len(points), _PAIRS_AT_ONCE // network.capacity
    if count <= most:
        return estimate_in(network, sight_of(network, points), time)
    chunks = -(-count // most)
    index = jnp.minimum(jnp.arange(chunks * -(-count // chunks)), count - 1).reshape(chunks, -1)

    def chunk(own: Array) -> Estimate:
        when = time[own] if time.ndim else time
        return estimate_in(network, sight_of(network, points[own]), when)

    return jax.tree.map(lambda leaf: leaf.ravel()[:count], jax.lax.map(chunk, index))


@compiled()
def sight_of(network: Network, points: Float[Array, "points dim"]) -> Sight:
    model, layers = network.model, layers_of(network.model, network.time.dtype)
    network = _with_sound_slots(network, points)
    same = same_station(model, points, network._x) & network._known[None]
    at_station, x, crosses, nuggets = jnp.any(same, axis=1), coordinates(model, points), {}, {}
    for t, term in enumerate(layers.terms):
        if layers.is_nugget(term):
            nuggets[t] = jnp.asarray(jnp.where(at_station, jax.vmap(term.kernel)(x, x), 0), x.dtype)
        else:
            crosses[t] = term.spatial(model, points, network._x)
    mean, variance = prior_mean(model, points, 1)[:, 0], layers.variance(points)
    basis = trend.basis(model, points, network._origin)
    return Sight(at_station, jnp.argmax(same, axis=1), crosses, nuggets, mean, variance, basis)


@compiled()
def estimate_in(network: Network, sight: Sight, time: Array) -> Estimate:
    """`estimate`, for points that are mapped again and again."""
    return _estimate(network, sight, time)[0]


def _estimate(network: Network, sight: Sight, time: Array) -> tuple[Estimate, Array, Array]:
    """Also the factors on the variances, and a root of the covariance that the trend adds."""
    model, layers = network.model, layers_of(network.model, time.dtype)
    decay, weights = _decay(network, layers, time), network._posterior.weights
    mean, factor = sight.mean, jnp.ones_like(sight.mean)
    noise = factor * model.noise_variance
    if (habits := network._habits) is not None:
        lean = habits.likeness.lean
        noise = jnp.where(sight.at_station, habits.noise(noise, sight.slot), noise)
        weights = weights.at[0, : layers.changing].add(lean[None])
        # What the latest batch showed fades as the quickest layer does.
        fresh = jnp.min(layers.decay(network.time, time), axis=0)
        mean += jnp.where(sight.at_station, fresh * noise * lean[sight.slot], 0)
        widening = jnp.where(sight.at_station, habits.likeness.widening[sight.slot], 1)
        # A calm day does not shrink what is unknown of a place's own offset.
        scale = jnp.maximum(habits.scale, (habits.scale + habits.usual_scale) / 2)
        factor = fresh * scale * widening + (1 - fresh) * habits.usual_scale

    kriged = (_at_own_times if time.ndim else _at_one_time)(network, layers, weights, decay, sight)
    fitted = trend.estimate(network._posterior.moments)
    residual, spread = fitted.combine(kriged.smoothed, sight.basis)
    variance = jnp.sum(sight.variance, axis=0) - kriged.explained + jnp.sum(spread**2, axis=0)
    variance, noise = jnp.maximum(variance, 0), factor * noise
    if habits is not None:
        factor = habits.outlook.factor(new_share(sight.variance, decay, variance), factor)
    variance = jnp.where(fitted.determined, factor * variance, jnp.inf)
    answerable = _is_answerable(network, time)
    found = (jnp.where(answerable, v, jnp.nan) for v in (mean + residual, variance, noise))
    return Estimate(*found), factor, spread


def _decay(network: Network, layers: Layers, time: Array) -> Float[Array, "layers *points"]:
    habits = network._habits
    return (layers if habits is None else habits.outlook.slowed(layers)).decay(network.time, time)


def _is_answerable(network: Network, time: Array) -> Bool[Array, "*points"]:
    return (time >= network.time) | (not components.is_timed(network.model))


def _with_sound_slots(network: Network, points: Array) -> Network:
    """With no stations, the slots stand at the origin, where a kernel may be singular."""
    if not len(points):
        return network
    x = jnp.where(network.stations > 0, network._x, jax.lax.stop_gradient(points[:1]))
    return changed(network, _x=x)


def _at_own_times(
    network: Network, layers: Layers, weights: Array, decay: Array, sight: Sight
) -> _Kriged:
    cross = _by_layer(network, layers, sight) * decay[:, None]
    explained = jnp.sum(cross * jnp.tensordot(network._posterior.explained, cross, 2), (0, 1))
    return _Kriged(jnp.tensordot(weights, cross, 2), explained)


def _by_layer(network: Network, layers: Layers, sight: Sight) -> Float[Array, "layers capacity n"]:
    own = jnp.arange(network.capacity)[:, None] == sight.slot[None]
    terms = {t: jnp.where(own, nugget[None], 0) for t, nugget in sight.nuggets.items()}
    terms |= {t: cross.T for t, cross in sight.crosses.items()}
    return layers.mixed([terms[t] for t in sorted(terms)])


def _at_one_time(
    network: Network, layers: Layers, weights: Array, decay: Array, sight: Sight
) -> _Kriged:
    """Layers that share a kernel are merged first, and a nugget needs only one station's row.

    That is a quarter of the arithmetic for the usual model.
    """
    mix = layers.weights * decay[:, None]
    weights = jnp.einsum("cli,lt->tci", weights, mix)
    explained = jnp.einsum("ls,limj,mt->stij", mix, network._posterior.explained, mix)
    smoothed, total, slot, crosses, nuggets = 0, 0, sight.slot, sight.crosses, sight.nuggets
    for t, cross in crosses.items():
        smoothed += weights[t] @ cross.T
        pull = sum(other @ explained[s, t] for s, other in crosses.items())
        pull += sum(2 * nugget[:, None] * explained[s, t][slot] for s, nugget in nuggets.items())
        total += jnp.sum(pull * cross, axis=1)
    for t, nugget in nuggets.items():
        smoothed += weights[t][:, slot] * nugget[None]
        total += nugget * sum(other * explained[s, t][slot, slot] for s, other in nuggets.items())
    return _Kriged(jnp.asarray(smoothed), jnp.asarray(total))


def covariance(network: Network, points: Array, time: Array | None, noise: bool) -> Array:
    _check_time(network, time)
    return _covariance(network, points, network.time if time is None else time, noise)


@compiled("noise")
def _covariance(network: Network, points: Array, time: Array, noise: bool) -> Array:
    model, time = network.model, jnp.broadcast_to(time, len(points))
    layers, sight = layers_of(model, time.dtype), sight_of(network, points)
    found, factor, spread = _estimate(network, sight, time)
    cross = _by_layer(network, layers, sight) * _decay(network, layers, time)[:, None]
    pull = jnp.tensordot(network._posterior.explained, cross, 2)
    joint = components.covariance(model, points, time, points, time) + spread.T @ spread
    joint -= jnp.tensordot(cross, pull, ((0, 1), (0, 1)))
    joint = (joint + joint.T) / 2 * jnp.sqrt(jnp.outer(factor, factor))
    variance = found.variance + found.noise if noise else found.variance
    # An infinite or unanswerable variance marks its whole row and column.
    joint += jnp.where(jnp.isfinite(variance), 0, variance)[:, None]
    return jnp.where(jnp.eye(len(points), dtype=bool), variance[None], (joint + joint.T) / 2)
