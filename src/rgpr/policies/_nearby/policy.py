"""A policy for far more readings than one window can hold."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from rgpr._model.batch import Batch
from rgpr._model.model import Model
from rgpr._model.report import Report
from rgpr._model.rows import Arrival, Rows
from rgpr._states.atlas.data import AtlasData, enlarged, faded, taken_in
from rgpr._states.atlas.kriging import LocalEstimate
from rgpr._states.atlas.state import Atlas, empty
from rgpr._states.base import Layout
from rgpr._states.innovation import Innovation
from rgpr._support.checks import probability, whole_number
from rgpr.policies._abstract import AbstractPolicy, Outcome, check_plain, is_probability, map_of
from rgpr.policies._monitor import FALSE_ALARM_RATE
from rgpr.policies._nearby.detection import detect, detect_at_stations
from rgpr.policies._nearby.scan_statistic import ScanHistory, no_history
from rgpr.policies._stations import register

MAX_CAPACITY, MAX_NEIGHBOURS = 2**24, 1024
MAX_BATCH = 2**14  # The rows of a batch are all compared with each other.
MAX_BATCH_OF_STATIONS = 1024  # These are also forecast together, from one factorisation.


class Nearby(AbstractPolicy):
    """Keep the last `capacity` readings, and estimate each place from those that tell most of it.

    While it holds no more than `neighbours` readings, it is the exact Gaussian process.

    Args:
        capacity: The most readings it will hold, up to 16,777,216.
        neighbours: How many each estimate uses, up to 1,024. The cost grows about as its square.
        regional: Let the variance and the noise differ from place to place, as the neighbours show.
        false_alarm_rate: Under the model, the most that a step's chance of an alarm can be.
            With None it raises no alarms, fades nothing and sets nothing aside.
        stations: If the readings come from fixed places, the most that there are, up to 20,000.
            They are then also watched as under `Stations`, for steps and for broken sensors.
    """

    capacity: int = eqx.field(static=True)
    neighbours: int = eqx.field(static=True)
    regional: bool = eqx.field(static=True)
    false_alarm_rate: Float[Array, ""] | None
    stations: int | None = eqx.field(static=True, default=None)

    _keeps: ClassVar = Atlas
    _sizes: ClassVar = ("capacity", "neighbours", "stations")
    _saved: ClassVar = (ScanHistory, *register.SAVED)

    def __init__(
        self,
        capacity: int,
        neighbours: int = 64,
        *,
        regional: bool = True,
        false_alarm_rate: Any = FALSE_ALARM_RATE,
        stations: int | None = None,
    ):
        self.stations = register.room_for_stations(stations)
        self.capacity = _at_most("capacity", capacity, MAX_CAPACITY)
        self.neighbours = _at_most("neighbours", neighbours, MAX_NEIGHBOURS)
        self.regional, rate = bool(regional), false_alarm_rate
        self.false_alarm_rate = None if rate is None else probability("false_alarm_rate", rate)

    def _empty(
        self,
        model: Model,
        layout: Layout,
        dtype: Any,
        *,
        capacity: Any,
        stream: Any,
        solver: Any,
    ) -> Atlas:
        check_plain("Nearby", self.capacity, capacity, solver)
        settings = self.capacity, self.neighbours, self.regional
        return empty(model, layout.targets, layout.dim, dtype, *settings)

    def _start(self, state: AtlasData) -> tuple[AtlasData, Any]:
        if state.capacity > self.capacity:
            raise ValueError(
                f"the policy has a capacity of {self.capacity}, but the atlas has "
                f"{state.capacity}: an atlas can only grow"
            )
        if state.capacity < self.capacity:
            state = enlarged(state, self.capacity)
        state = state._replace(
            neighbours=min(self.neighbours, self.capacity), regional=self.regional
        )
        if self.false_alarm_rate is None:
            return state, None
        dim, dtype = state._layout.dim, state.time.dtype
        history = no_history(len(state._metric.shape), dtype)
        if self.stations is None:
            return state, history
        return state, (history, register.empty_register(self.stations, dim, dtype))

    @property
    def _registered(self) -> int | None:
        return self.stations

    def _places(self, state: Any, memory: Any) -> Float[Any, "stations dim"]:
        return memory[1].places

    def _is_valid(self, capacity: int) -> Bool[ArrayLike, ""]:
        return is_probability(self.false_alarm_rate)

    @property
    def _largest_batch(self) -> int:
        return MAX_BATCH if self.stations is None else MAX_BATCH_OF_STATIONS

    def _step(
        self, state: Any, memory: Any, batch: Batch, lead: Float[Array, ""]
    ) -> tuple[Atlas, Any, Report]:
        if not 0 < len(batch.x) <= self._largest_batch:
            raise ValueError(
                f"Nearby steps through batches of 1 to {self._largest_batch:,} rows, got "
                f"{len(batch.x):,}: split the batch, or add it with rgpr.append"
            )
        return super()._step(state, memory, batch, lead)

    def _respond(
        self, state: AtlasData, memory: Any, batch: Batch, innovation: Innovation, lead: Array
    ) -> Outcome:
        (state, forecasts), arrival = innovation.workspace, innovation.arrival
        alarm, fading, monitor = jnp.asarray(False), False, None
        if self.false_alarm_rate is not None:
            seen = jax.lax.stop_gradient((state, arrival.rows, forecasts, self.false_alarm_rate))
            test = detect if self.stations is None else detect_at_stations
            alarm, monitor, memory, fade = test(*seen, memory, timed=batch.time is not None)
            fading = monitor.weight_kept < 1
            state = faded(state, fading, fade)
            arrival = Arrival(arrival.rows.only(~monitor.set_aside), arrival.time, arrival.status)
        state, misfit = taken_in(state, arrival, fading), _misfit(forecasts.left_out, arrival.rows)
        return Outcome(state, memory, map_of(state, lead), misfit, alarm, monitor)


def _at_most(name: str, value: Any, most: int) -> int:
    if (count := whole_number(name, value)) > most:
        raise ValueError(f"{name} is limited to {most:,}, got {count:,}")
    return count


def _misfit(left_out: LocalEstimate, rows: Rows) -> Float[Array, ""]:
    """The rows' mean squared residual: the noise's share of each leave-one-out error."""
    counts = rows.live & jnp.isfinite(left_out.variance)
    share = 1 - jnp.where(counts, left_out.variance, 1) / jnp.where(
        counts, left_out.of_reading(rows), 1
    )
    residual = share * jnp.where(counts, rows.y[:, 0] - left_out.mean, 0)
    return jnp.sum(residual**2) / jnp.maximum(jnp.sum(rows.live, dtype=share.dtype), 1)
