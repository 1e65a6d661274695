"""The stations of a window or an atlas, which hold readings and know nothing of their sources."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from rgpr._model.model import Model
from rgpr._states.innovation import JointForecast
from rgpr._states.network.data import station_slots
from rgpr._support.checks import whole_number
from rgpr._support.tracing import jitted
from rgpr.policies._stations import statistics
from rgpr.policies._stations.detection import OUTLIER, Detection, detect
from rgpr.policies._stations.round import round_of_joint

MAX_REGISTERED = 20_000  # Every step's report has a flag for each.


class Register(eqx.Module):
    """The places that have reported, in that order, and what the monitor remembers of them."""

    x: Float[Array, "capacity dim"]
    stations: Int[Array, ""]
    statistics: statistics.StationStatistics

    @property
    def places(self) -> Float[np.ndarray, "stations dim"]:
        return np.asarray(self.x)[: int(self.stations)]

    def after(
        self, model: Model, joint: JointForecast, rate: Float[Array, ""]
    ) -> tuple["Register", Detection]:
        """Judge a batch. Readings from places for which there is no room are believed."""
        rows, capacity, dtype = joint.rows, len(self.x), self.x.dtype
        slot, joins = station_slots(model, rows, self.x, self.stations)
        x = self.x.at[jnp.where(joins, slot, capacity)].set(rows.x, mode="drop")
        stations = jnp.minimum(self.stations + jnp.sum(joins, dtype=jnp.int32), capacity)
        known = dataclasses.replace(joint, rows=rows.only(slot < capacity))
        batch = round_of_joint(model, known, jnp.where(known.rows.live, slot, 0), stations)
        found = detect(batch, self.statistics, rate.astype(dtype), jnp.asarray(OUTLIER, dtype))
        return Register(x, stations, found.statistics), found


SAVED = (Register, *statistics.SAVED)


def room_for_stations(stations: Any) -> int | None:
    """A policy's setting, checked."""
    if stations is None:
        return None
    if (count := whole_number("stations", stations)) > MAX_REGISTERED:
        raise ValueError(f"stations is limited to {MAX_REGISTERED:,}, got {count:,}")
    return count


@jitted("capacity", "dim", "dtype", brief=True)
def empty_register(capacity: int, dim: int, dtype: Any) -> Register:
    blank = statistics.no_statistics(capacity, dtype)
    return Register(jnp.zeros((capacity, dim), dtype), jnp.zeros((), jnp.int32), blank)
