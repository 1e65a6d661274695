"""What a network holds, and how readings find their stations."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rgpr._model import trend
from rgpr._model.batch import Batch
from rgpr._model.components import is_timed
from rgpr._model.model import Model, is_valid, with_precision
from rgpr._model.rows import Arrival, screen
from rgpr._model.store import Store
from rgpr._network.habits import Habits, no_habits
from rgpr._network.layers import layers_of, same_station
from rgpr._support.status import Status, first_fault
from rgpr._support.tracing import compiled


class Posterior(eqx.Module):
    """With `k` a point's covariances with each layer at each station, the smoothed columns are
    `weights · k`, and the variance falls by `k · explained · k` (Csató and Opper, 2002).

    This form inverts no kernel matrix, and a station joins with zeros. The columns are the
    readings and then the trend's terms, as in a window.
    """

    weights: Float[Array, "columns layers capacity"]
    explained: Float[Array, "layers capacity layers capacity"]
    moments: Float[Array, "columns columns"]

    def aged(self, decay: Float[Array, " layers"]) -> "Posterior":
        explained = self.explained * (decay[:, None] * decay[None])[:, None, :, None]
        return Posterior(self.weights * decay[None, :, None], explained, self.moments)


class Network(Store):
    """All that the readings of fixed stations have said of the field, in a size that never grows.

    Attributes:
        size: How many readings it has taken in.
        stations: How many stations have reported.
    """

    stations: Int[Array, ""]
    _x: Float[Array, "capacity dim"]  # Empty slots repeat the first, where the kernel is sound.
    _origin: Float[Array, " dim"]
    _posterior: Posterior
    _habits: Habits | None
    _targets: Float[Array, "targets dim"] | None

    @property
    def capacity(self) -> int:
        """The most stations that it can hold."""
        return self._x.shape[-2]

    @property
    def places(self) -> Float[Array, "capacity dim"]:
        """The stations, in the order in which they first reported, and then NaN."""
        return _places(self)

    @property
    def noise_variances(self) -> Float[Array, " capacity"]:
        """Each station's own, as learnt so far, in the order of `places`."""
        noise = jnp.broadcast_to(self.model.noise_variance[..., None], self._known.shape)
        noise = noise if self._habits is None else self._habits.noise(noise, ...)
        return jnp.where(self._known, noise, jnp.nan)

    @property
    def _known(self) -> Bool[Array, " capacity"]:
        slots = jnp.arange(self.capacity, dtype=jnp.int32)
        return jnp.broadcast_to(slots, self._x.shape[:-1]) < self.stations[..., None]


@compiled()
def _places(network: Network) -> Float[Array, "capacity dim"]:
    return jnp.where(network._known[..., None], network._x, jnp.nan)


def changed(network: Network, **fields: Any) -> Network:
    return dataclasses.replace(network, **fields)


@compiled("dim", "dtype", "capacity", "learn")
def empty(
    model: Model, targets: Array | None, dim: int, dtype: Any, capacity: int, learn: bool
) -> Network:
    model, zero = with_precision(model, dtype), jnp.zeros((), jnp.int32)
    x, layers = jnp.zeros((capacity, dim), dtype), layers_of(model, dtype).depth
    columns = 1 + len(trend.basis(model, x, x[0]))
    shapes = (columns, layers, capacity), (layers, capacity) * 2, (columns, columns)
    return Network(
        _model=model,
        size=zero,
        time=jnp.full((), -jnp.inf, dtype),
        status=first_fault((~_is_sound(model, targets), Status.INVALID_PARAMETER)),
        stations=zero,
        _x=x,
        _origin=x[0],
        _posterior=Posterior(*(jnp.zeros(shape, dtype) for shape in shapes)),
        _habits=no_habits(capacity, dtype) if learn else None,
        _targets=targets,
    )


def _is_sound(model: Model, targets: Array | None) -> Bool[Array, ""]:
    return is_valid(model) & (True if targets is None else jnp.all(jnp.isfinite(targets)))


def blank_like(network: Network, capacity: int, learn: bool) -> Network:
    dim, dtype = network._x.shape[1], network._x.dtype
    return empty(network.model, network._targets, dim, dtype, capacity, learn)


def overlaid(blank: Any, smaller: Any) -> Any:
    """A tree for more stations, with what is known of the first ones."""
    return jax.tree.map(lambda a, b: a.at[tuple(map(slice, b.shape))].set(b), blank, smaller)


def widened(network: Network, capacity: int) -> Network:
    blank = blank_like(network, capacity, network._habits is not None)
    wide = overlaid(changed(blank, _names=network._names), network)
    return changed(wide, _x=jnp.where(wide._known[:, None], wide._x, wide._x[:1]))


class Seated(eqx.Module):
    """A screened batch, with the network after its new stations have joined."""

    network: Network
    arrival: Arrival
    slot: Int[Array, " k"]
    known_before: Bool[Array, " capacity"]


def seat(network: Network, batch: Batch, allowed: Bool[Array, ""] | bool = True) -> Seated:
    model, arrival = network.model, screen(batch, network.time.dtype, 0)
    rows = arrival.rows
    same = same_station(model, rows.x, jnp.concatenate([network._x, rows.x]))
    same &= jnp.concatenate([network._known, rows.live])[None]
    # A new station's first row is the first to match it, so it matches itself.
    first = jnp.argmax(same, axis=1).astype(jnp.int32) - network.capacity
    joins = rows.live & (first == jnp.arange(len(first), dtype=jnp.int32))
    seats = network.stations + jnp.cumsum(joins, dtype=jnp.int32) - 1
    slot = jnp.where(first < 0, first + network.capacity, seats[jnp.maximum(first, 0)])
    stations = network.stations + jnp.sum(joins, dtype=jnp.int32)
    status = first_fault(
        (~(_is_sound(model, network._targets) & allowed), Status.INVALID_PARAMETER),
        (arrival.status != Status.OK, arrival.status),
        (is_timed(model) & jnp.any(rows.live & (rows.time < network.time)), Status.OUT_OF_ORDER),
        (stations > network.capacity, Status.TOO_MANY_STATIONS),
    )
    sound = status == Status.OK
    rows, joins = rows.only(sound), joins & sound
    x = network._x.at[jnp.where(joins, slot, network.capacity)].set(rows.x, mode="drop")
    origin = trend.origin_of(model, rows.x, rows.live)
    joined = changed(
        network,
        stations=jnp.where(sound, stations, network.stations),
        _origin=jnp.where(network.stations == 0, origin, network._origin),
    )
    joined = changed(joined, _x=jnp.where(joined._known[:, None], x, x[:1]))
    time = jnp.where(sound, jnp.maximum(network.time, arrival.time), network.time)
    return Seated(
        joined, Arrival(rows, time, status), jnp.where(rows.live, slot, 0), network._known
    )
