"""What a network holds, and how readings find their stations."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from rgpr._model import trend
from rgpr._model.batch import Batch
from rgpr._model.covariance import is_timed
from rgpr._model.geometry import same_series
from rgpr._model.model import Model, output_of
from rgpr._model.rows import Arrival, Rows, oldest_first, screen
from rgpr._states.base import AbstractState, Layout, is_in_range
from rgpr._states.network.filter import FilterState
from rgpr._states.network.kriging import Features, Merging, Sites
from rgpr._states.network.layers import Layers, layers_of
from rgpr._states.network.learning.adaptation import Adaptation
from rgpr._states.network.learning.dynamics import Dynamics
from rgpr._states.network.prior import StationPrior, station_prior
from rgpr._support.status import Status
from rgpr._support.tracing import jitted, when


class CachedPoints(eqx.Module):
    """Points that are mapped again and again, with their features unless those are too many."""

    points: Float[Array, "points dim"]
    stations: Int[Array, ""]  # how many there were when the features were made
    merging: Merging | None
    features: Features | None


class NetworkData(AbstractState):
    """The arrays of a `Network`, on which the other modules here work."""

    stations: Int[Array, ""]
    _x: Float[Array, "capacity dim"]  # Empty slots repeat the first, where the kernel is sound.
    _origin: Float[Array, " dim"]
    _prior: StationPrior
    _filter: FilterState
    _total: Float[Array, ""]  # of the readings
    _latest: Rows  # a ring buffer of readings
    _head: Int[Array, ""]
    _adaptation: Adaptation | None
    _dynamics: Dynamics | None
    # A monitor's statistics of each station. They are kept here so as to outlast a policy.
    _monitoring: Any
    _targets: CachedPoints | None

    @property
    def capacity(self) -> int:
        """The most stations that it can hold."""
        return self._x.shape[-2]

    @property
    def places(self) -> Float[Array, "capacity dim"]:
        """The stations, in the order in which they first reported, and then NaN."""
        return _places(self._x, self.stations)

    @property
    def noise_variances(self) -> Float[Array, " capacity"]:
        """Each station's own, as learnt so far, in the order of `places`."""
        return jnp.where(self._known, self._noise(self._stated_noise, ...), jnp.nan)

    @property
    def readings(self) -> Batch:
        """Its latest readings, oldest first and padded: 512, or two for each station if more."""
        return self._held.as_batch(self.model, ())

    @property
    def mean_reading(self) -> Float[Array, ""]:
        """The plain mean of the readings that it has taken in."""
        return self._total / self.size.astype(self._total.dtype)

    @property
    def _layout(self) -> Layout:
        return Layout(
            self._x.shape[-1], (), None if self._targets is None else self._targets.points
        )

    @property
    def _held(self) -> Rows:
        return self._latest.at(oldest_first(self._latest, self._head))

    @property
    def _known(self) -> Bool[Array, " capacity"]:
        return _are_known(self._x, self.stations)

    @property
    def _stated_noise(self) -> Float[Array, " capacity"]:
        """The model's noise at each station."""
        if self.model.noise_variance.ndim > self.stations.ndim:
            return jnp.take_along_axis(self.model.noise_variance, output_of(self._x), axis=-1)
        return jnp.broadcast_to(self.model.noise_variance[..., None], self._known.shape)

    @property
    def _layers(self) -> Layers:
        return layers_of(self.model, self.capacity)

    def _noise(self, stated: Array, slot: Any) -> Array:
        """The noise of readings at these stations, with what has been learnt of each."""
        return stated if self._adaptation is None else self._adaptation.noise(stated, slot)

    def _sites(self, points: Float[Array, "points dim"]) -> Sites:
        """The stations, for kriging to `points`."""
        x = self._x
        if len(points):  # With no stations the slots are at the origin, where a kernel may fail.
            x = jnp.where(self.stations > 0, x, jax.lax.stop_gradient(points[:1]))
        return Sites(self._layers, x, self._known, self._prior)


def _are_known(x: Array, stations: Array) -> Bool[Array, "*sweep capacity"]:
    slots = jnp.arange(x.shape[-2], dtype=jnp.int32)
    return jnp.broadcast_to(slots, x.shape[:-1]) < stations[..., None]


@jitted()
def _places(x: Array, stations: Array) -> Float[Array, "capacity dim"]:
    return jnp.where(_are_known(x, stations)[..., None], x, jnp.nan)


def prior_of(network: NetworkData) -> StationPrior:
    """Work out the prior at the network's stations afresh."""
    return station_prior(network._layers, network._x, network._known)


class Assignment(NamedTuple):
    """A screened batch, each row's station, and the network after new stations have joined."""

    network: NetworkData
    arrival: Arrival
    slot: Int[Array, " k"]

    @property
    def time(self) -> Float[Array, ""]:
        """The network's time once the batch is in."""
        return jnp.maximum(self.network.time, self.arrival.time)


def station_slots(
    model: Model, rows: Rows, x: Float[Array, "capacity dim"], stations: Int[Array, ""]
) -> tuple[Int[Array, " k"], Bool[Array, " k"]]:
    """Each row's slot among the first `stations` of `x` or after them, and which rows join."""
    same = same_series(model, rows.x, jnp.concatenate([x, rows.x]))
    same &= jnp.concatenate([_are_known(x, stations), rows.live])[None]
    # A new station's first row is the first to match it, so it matches itself.
    first = jnp.argmax(same, axis=1).astype(jnp.int32) - len(x)
    joins = rows.live & (first == jnp.arange(len(first), dtype=jnp.int32))
    vacant = stations + jnp.cumsum(joins, dtype=jnp.int32) - 1
    return jnp.where(first < 0, first + len(x), vacant[jnp.maximum(first, 0)]), joins


def assign(network: NetworkData, batch: Batch, allowed: Bool[ArrayLike, ""]) -> Assignment:
    """Screen a batch, and find or make a slot for the station of each row."""
    model, arrival = network.model, screen(batch, network.time.dtype)
    rows = arrival.rows
    slot, joins = station_slots(model, rows, network._x, network.stations)
    arrival = arrival.refused_if(
        (~(is_in_range(model, network._layout.targets) & allowed), Status.INVALID_PARAMETER),
        (is_timed(model) & jnp.any(rows.live & (rows.time < network.time)), Status.OUT_OF_ORDER),
        (jnp.any(joins & (slot >= network.capacity)), Status.TOO_MANY_STATIONS),
    )
    rows, joins = arrival.rows, joins & arrival.rows.live
    stations = network.stations + jnp.sum(joins, dtype=jnp.int32)
    x = network._x.at[jnp.where(joins, slot, network.capacity)].set(rows.x, mode="drop")
    origin = trend.origin_of(model, rows.x, rows.live)
    joined = network._replace(
        stations=stations,
        _x=jnp.where(_are_known(x, stations)[:, None], x, x[:1]),
        _origin=jnp.where(network.stations == 0, origin, network._origin),
    )
    prior = when(jnp.any(joins), lambda: prior_of(joined), network._prior)
    return Assignment(joined._replace(_prior=prior), arrival, jnp.where(rows.live, slot, 0))
