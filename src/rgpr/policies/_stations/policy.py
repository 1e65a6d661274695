"""A policy for readings that come from fixed places."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from rgpr._model.batch import Batch
from rgpr._model.model import Model
from rgpr._model.report import Report
from rgpr._states.base import Layout
from rgpr._states.innovation import Innovation
from rgpr._states.network import update
from rgpr._states.network.data import NetworkData
from rgpr._states.network.learning.adaptation import no_adaptation
from rgpr._states.network.learning.dynamics import no_dynamics
from rgpr._states.network.state import Network, empty, overlaid, widened
from rgpr._support.archive import check_like
from rgpr._support.checks import positive, probability, whole_number
from rgpr._support.status import Status
from rgpr._support.tracing import jitted, select
from rgpr.policies._abstract import AbstractPolicy, Outcome, check_plain, is_probability, map_of
from rgpr.policies._monitor import FALSE_ALARM_RATE
from rgpr.policies._stations.detection import OUTLIER, detect
from rgpr.policies._stations.round import round_of_network
from rgpr.policies._stations.statistics import SAVED, StationStatistics, completed, no_statistics

MAX_STATIONS = 5000


class Stations(AbstractPolicy):
    """Remember the whole past of fixed stations, at a cost for each step that does not grow.

    A station is known by its coordinates. It may join, fall silent and come back at any time, but
    readings must come in time order. The field can be mapped anywhere, at the latest time or ahead.
    With `learn=False` and `false_alarm_rate=None`, it is the exact Gaussian process on them all.

    Args:
        capacity: The most stations, up to 5,000. A step's cost grows as its cube.
        learn: Learn each station's noise, how rough each batch is, and how each station's anomaly
            follows from its own past and from the others', now and earlier. That improves
            forecasts, and estimates at silent stations. A station's offset is part of the model:
            add a `kernels.Nugget`.
        false_alarm_rate: About the chance of an alarm at an ordinary step. With None it raises no
            alarms and sets nothing aside.
        outlier: A reading this many standard deviations from what the others imply is set aside.
            The limit rises on rough days, for heavy tails and with few stations, and falls for a
            station that has been wrong lately.
    """

    capacity: int = eqx.field(static=True)
    learn: bool = eqx.field(static=True)
    false_alarm_rate: Float[Array, ""] | None
    outlier: Float[Array, ""]

    _keeps: ClassVar = Network
    _sizes: ClassVar = ("capacity",)
    _saved: ClassVar = SAVED

    def __init__(
        self,
        capacity: int,
        *,
        learn: bool = True,
        false_alarm_rate: Any = FALSE_ALARM_RATE,
        outlier: Any = OUTLIER,
    ):
        self.capacity, self.learn = whole_number("capacity", capacity), bool(learn)
        if self.capacity > MAX_STATIONS:
            raise ValueError(
                f"capacity is limited to {MAX_STATIONS:,} stations, got {self.capacity:,}: "
                "use policies.Nearby"
            )
        rate, self.outlier = false_alarm_rate, positive("outlier", outlier)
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
    ) -> Network:
        check_plain("Stations", self.capacity, capacity, solver)
        return empty(model, layout.targets, layout.dim, dtype, self.capacity, self.learn)

    def _start(self, state: Network) -> tuple[Network, None]:
        if state.capacity > self.capacity:
            raise ValueError(
                f"the policy has a capacity of {self.capacity}, but the network has "
                f"{state.capacity}: a network can only grow"
            )
        dtype, earlier = state.time.dtype, state._monitoring
        if state.capacity < self.capacity:
            state = widened(state, self.capacity)
        if self.learn != (state._adaptation is not None):
            state = state._replace(
                _adaptation=no_adaptation(self.capacity, dtype) if self.learn else None,
                _dynamics=no_dynamics(self.capacity, dtype) if self.learn else None,
            )
        if self.false_alarm_rate is None:
            return state._replace(_monitoring=None), None
        return state._replace(_monitoring=_statistics(earlier, self.capacity, dtype)), None

    def _restored(self, state: Network, saved: Any, first: None) -> tuple[Network, None]:
        # Format 2 kept the stations' statistics as the policy's memory.
        statistics = completed(saved, state._monitoring) if saved else state._monitoring
        check_like(statistics, state._monitoring)
        return state._replace(_monitoring=statistics), None

    def _places(self, state: Any, memory: Any) -> Float[Any, "stations dim"]:
        return np.asarray(state.places)[: int(state.stations)]

    def _is_valid(self, capacity: int) -> Bool[ArrayLike, ""]:
        rate = self.false_alarm_rate
        return True if rate is None else is_probability(rate) & (self.outlier > 0)

    def _step(
        self, state: Any, memory: Any, batch: Batch, lead: Float[Array, ""]
    ) -> tuple[Network, Any, Report]:
        state, memory, report = super()._step(state, memory, update.with_a_row(batch), lead)
        return state, memory, report if len(batch.x) else _without_rows(report)

    def _respond(
        self, state: Network, memory: None, batch: Batch, innovation: Innovation, lead: Array
    ) -> Outcome:
        workspace, dtype, found = innovation.workspace, state.time.dtype, None
        if self.false_alarm_rate is not None:
            settings = self.false_alarm_rate.astype(dtype), self.outlier.astype(dtype)
            seen = round_of_network(innovation), state._monitoring, *settings
            found = detect(*jax.lax.stop_gradient(seen))
            workspace = update.revised(workspace, ~found.set_aside, found.forget)
        after, alarm, monitor = update.taken_in(state, workspace), jnp.asarray(False), None
        if found is not None:
            statistics = select(after.status == Status.OK, found.statistics, state._monitoring)
            after, alarm = after._replace(_monitoring=statistics), found.alarm
            monitor = found.monitor(_noise_scale(after))
        # A reading's residual is its noise variance times its weight.
        residual = workspace.prediction.noise * workspace.solution.weights
        misfit = jnp.sum(residual**2) / jnp.maximum(
            jnp.sum(workspace.solution.used, dtype=dtype), 1
        )
        return Outcome(after, None, map_of(after, lead), misfit, alarm, monitor)


@jitted("capacity", "dtype", brief=True)
def _statistics(earlier: StationStatistics | None, capacity: int, dtype: Any) -> StationStatistics:
    blank = no_statistics(capacity, dtype)
    return blank if earlier is None else overlaid(blank, completed(earlier, blank))


def _noise_scale(network: NetworkData) -> Float[Array, ""]:
    """The noise variance that has been learnt, over the one that was stated."""
    dtype = network.time.dtype
    scale = jnp.ones((), dtype)
    if network._adaptation is not None:
        # Slots with no station have the model's noise, and so add nothing to the sum.
        stated = network._stated_noise
        excess = jnp.sum(network._noise(stated, ...) / stated - 1)
        excess /= jnp.maximum(network.stations, 1).astype(dtype)
        scale = network._adaptation.mean_scale * (1 + excess)
    return scale


def _without_rows(report: Report) -> Report:
    def per_row(report: Report) -> list[Array]:
        flags = [] if report.monitor is None else [report.monitor.set_aside]
        return [report.forecast.mean, report.forecast.variance, *flags]

    return eqx.tree_at(per_row, report, replace_fn=lambda leaf: leaf[:0])
