"""A policy for readings that come from fixed places."""

from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rgpr._model.batch import Batch
from rgpr._model.model import Model
from rgpr._model.report import Report, make_report
from rgpr._model.store import Layout
from rgpr._network import filtering, forecasting, posterior, update
from rgpr._network import kind as kind  # registers the network
from rgpr._network.habits import no_habits
from rgpr._network.state import Network, changed, empty, seat, widened
from rgpr._support.checks import is_traced, positive, whole_number
from rgpr._support.status import Status
from rgpr._support.tracing import compiled, select
from rgpr.policies._keeper import Keeper
from rgpr.policies._stations import watch

MAX_STATIONS = 5000


class Stations(Keeper):
    """Remember the whole past of fixed stations, at a cost for each step that does not grow.

    A station is known by its coordinates. It may join, fall silent and come back at any time, but
    readings must come in time order. The field can be mapped anywhere, at the latest time or ahead.
    With `learn=False` and `false_alarm_rate=None`, it is the exact Gaussian process on them all.

    Args:
        capacity: The most stations, up to 5,000. A step's cost grows as its cube.
        learn: Learn each station's noise, how it covaries with the others, how rough each batch
            is, and how long anomalies last in forecasts. A station's offset is part of the model:
            add a `kernels.Nugget`.
        false_alarm_rate: About the chance of an alarm at an ordinary step. With None it raises no
            alarms and sets nothing aside.
        outlier: A reading this many standard deviations from what the others imply is set aside.
            The limit rises on rough days and for heavy tails, and falls for a doubtful station.
    """

    capacity: int = eqx.field(static=True)
    learn: bool = eqx.field(static=True)
    false_alarm_rate: Float[Array, ""] | None
    outlier: Float[Array, ""]

    _keeps: ClassVar = Network
    _saved: ClassVar = (watch.Record,)

    def __init__(
        self, capacity: int, *, learn: bool = True, false_alarm_rate: Any = 1e-4, outlier: Any = 8.0
    ):
        self.capacity, self.learn = whole_number("capacity", capacity), bool(learn)
        if self.capacity > MAX_STATIONS:
            raise ValueError(
                f"capacity is limited to {MAX_STATIONS:,} stations, got {self.capacity:,}: "
                "use policies.Nearby"
            )
        rate, self.outlier = false_alarm_rate, positive("outlier", outlier)
        self.false_alarm_rate = None if rate is None else positive("false_alarm_rate", rate)
        if rate is not None and not is_traced(rate) and np.any(np.asarray(rate) >= 1):
            raise ValueError(f"false_alarm_rate must be below 1, got {rate}")

    def _empty(
        self,
        model: Model,
        layout: Layout,
        dtype: Any,
        *,
        capacity: Any,
        batch_size: Any,
        solver: Any,
    ) -> Network:
        if layout.outputs:
            raise ValueError("Stations maps one output: run each on its own, or vmap over them")
        if solver is not None or capacity not in (None, self.capacity):
            raise ValueError("Stations has its own capacity, and takes no solver")
        return empty(model, layout.targets, layout.dim, dtype, self.capacity, self.learn)

    def _start(self, store: Network) -> tuple[Network, watch.Record | None]:
        if store.capacity > self.capacity:
            raise ValueError(
                f"the policy has a capacity of {self.capacity}, but the network has "
                f"{store.capacity}: a network can only grow"
            )
        if store.capacity < self.capacity:
            store = widened(store, self.capacity)
        dtype = store.time.dtype
        if self.learn != (store._habits is not None):
            store = changed(store, _habits=no_habits(self.capacity, dtype) if self.learn else None)
        return store, None if self.false_alarm_rate is None else _no_record(self.capacity, dtype)

    def _step(
        self, store: Network, memory: Any, batch: Batch, lead: Float[Array, ""]
    ) -> tuple[Network, Any, Report]:
        if not (rows := len(batch.x)):
            store, memory, report = self._step(store, memory, update.with_a_row(batch), lead)
            return store, memory, _without_rows(report)
        rate, dtype = self.false_alarm_rate, store.time.dtype
        allowed = True if rate is None else (rate > 0) & (rate < 1) & (self.outlier > 0)
        seated = seat(store, batch, allowed)
        innovation = filtering.compare(seated)
        solution = filtering.solve(innovation, innovation.live)
        forecast = forecasting.forecast(seated, innovation)
        score = solution.log_score(innovation.past)

        alarm, monitor, record = jnp.asarray(False), None, memory
        if rate is not None:
            seen = innovation, solution, seated.slot, seated.network.stations, memory
            settings = rate.astype(dtype), self.outlier.astype(dtype)
            alarm, monitor, record = watch.inspect(*jax.lax.stop_gradient((*seen, *settings)))
            innovation = innovation.afresh(monitor.weight_kept == 0)
            solution = filtering.solve(innovation, innovation.live & ~monitor.set_aside)
        store = update.taken_in(store, seated, innovation, solution)
        memory = select(store.status == Status.OK, record, memory)

        field = None
        if store._targets is not None:
            field = posterior.predict(store, None, store.time + lead, False)
        misfit = jnp.sum((innovation.noise * solution.weights) ** 2)
        misfit /= jnp.clip(jnp.sum(solution.used, dtype=dtype), 1, rows)
        found = store.size, misfit, alarm, store.status, score, forecast, monitor
        return store, memory, make_report(field, *found)


_no_record = compiled("capacity", "dtype")(watch.no_record)


def _without_rows(report: Report) -> Report:
    def per_row(report: Report) -> list[Array]:
        flags = [] if report.monitor is None else [report.monitor.set_aside]
        return [report.forecast.mean, report.forecast.variance, *flags]

    return eqx.tree_at(per_row, report, replace_fn=lambda leaf: leaf[:0])
