"""A policy for far more readings than one window can hold."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from rgpr._atlas import kind, posterior  # noqa: F401 (importing `kind` registers the atlas)
from rgpr._atlas.kriging import Estimate
from rgpr._atlas.state import Atlas, admit, changed, empty, faded, refused, taken_in
from rgpr._model.batch import Batch
from rgpr._model.field import Field
from rgpr._model.model import Model
from rgpr._model.report import Report, make_report
from rgpr._model.rows import Arrival, Rows
from rgpr._model.store import Layout
from rgpr._support.checks import is_traced, positive, whole_number
from rgpr._support.status import Status, first_fault
from rgpr._support.tracing import select
from rgpr.policies._keeper import Keeper
from rgpr.policies._nearby import watch
from rgpr.policies._nearby.verdict import inspect

MAX_CAPACITY, MAX_NEIGHBOURS = 2**24, 1024
MAX_BATCH = 2**14  # The rows of a batch are all compared with each other.


class Nearby(Keeper):
    """Keep the last `capacity` readings, and estimate each place from those that tell most of it.

    While it holds no more than `neighbours` readings, it is the exact Gaussian process.

    Args:
        capacity: The most readings it will hold, up to 16,777,216.
        neighbours: How many each estimate uses, up to 1,024. The cost grows about as its square.
        regional: Let the variance and the noise differ from place to place, as the neighbours show.
        false_alarm_rate: Under the model, the most that a step's chance of an alarm can be.
            With None it raises no alarms, fades nothing and sets nothing aside.
    """

    capacity: int = eqx.field(static=True)
    neighbours: int = eqx.field(static=True)
    regional: bool = eqx.field(static=True)
    false_alarm_rate: Float[Array, ""] | None

    _keeps: ClassVar = Atlas
    _saved: ClassVar = (watch.Trail,)

    def __init__(
        self,
        capacity: int,
        neighbours: int = 64,
        *,
        regional: bool = True,
        false_alarm_rate: Any = 1e-4,
    ):
        self.capacity = _at_most("capacity", capacity, MAX_CAPACITY)
        self.neighbours = _at_most("neighbours", neighbours, MAX_NEIGHBOURS)
        self.regional, rate = bool(regional), false_alarm_rate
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
    ) -> Atlas:
        if layout.outputs:
            raise ValueError("Nearby maps one output: run each on its own, or vmap over them")
        if solver is not None or capacity not in (None, self.capacity):
            raise ValueError("Nearby has its own capacity, and takes no solver")
        settings = self.capacity, self.neighbours, self.regional
        return empty(model, layout.targets, layout.dim, dtype, *settings)

    def _start(self, store: Atlas) -> tuple[Atlas, watch.Trail | None]:
        if store.capacity != self.capacity:
            raise ValueError(
                f"the policy has a capacity of {self.capacity}, but the atlas has {store.capacity}"
            )
        store = changed(
            store, neighbours=min(self.neighbours, self.capacity), regional=self.regional
        )
        if self.false_alarm_rate is None:
            return store, None
        return store, watch.no_trail(len(store._metric.shape), store.time.dtype)

    def _step(
        self, store: Atlas, memory: Any, batch: Batch, lead: Float[Array, ""]
    ) -> tuple[Atlas, Any, Report]:
        if not 0 < len(batch.x) <= MAX_BATCH:
            raise ValueError(
                f"Nearby steps through batches of 1 to {MAX_BATCH:,} rows, got "
                f"{len(batch.x):,}: split the batch, or add it with rgpr.append"
            )
        rate = self.false_alarm_rate
        arrival = admit(store, batch, True if rate is None else (rate > 0) & (rate < 1))
        found = posterior.forecast(store, arrival.rows)
        failed = jnp.any(arrival.rows.live & jnp.isnan(found.in_turn.mean))
        status = first_fault((failed, Status.FACTORISATION_FAILED), (True, arrival.status))
        arrival = refused(arrival, status)
        new = arrival.rows

        alarm, monitor = jnp.asarray(False), None
        if rate is not None:
            seen = jax.lax.stop_gradient((store, new, found, rate))
            verdict = inspect(*seen, memory, timed=batch.time is not None)
            alarm, monitor = verdict.alarm, verdict.monitor
            memory = select(status == Status.OK, verdict.trail, memory)
            store = faded(store, alarm, verdict.fade)
            arrival = Arrival(new.only(~monitor.set_aside), arrival.time, status)
        store = taken_in(store, arrival, regrow=alarm)

        field = None
        if store._targets is not None:
            field = posterior.predict(store, None, store.time + lead, False)
        error = jnp.where(new.live, new.y[:, 0] - found.ahead.mean, 0)
        misfit = jnp.sum(error**2) / jnp.maximum(jnp.sum(new.live, dtype=error.dtype), 1)
        moments = found.ahead.mean, found.ahead.of_reading(new)
        forecast = Field(*(jnp.where(new.live, moment, jnp.nan) for moment in moments))
        score = _log_score(found.in_turn, new)
        report = make_report(field, store.size, misfit, alarm, status, score, forecast, monitor)
        return store, memory, report


def _at_most(name: str, value: Any, most: int) -> int:
    if (count := whole_number(name, value)) > most:
        raise ValueError(f"{name} is limited to {most:,}, got {count:,}")
    return count


def _log_score(found: Estimate, rows: Rows) -> Float[Array, ""]:
    """Rows that go to determine the trend have no density, and add nothing."""
    judged = rows.live & jnp.isfinite(found.variance)
    variance = jnp.where(judged, found.of_reading(rows), 1)
    error = jnp.where(judged, rows.y[:, 0] - found.mean, 0)
    terms = jnp.log(2 * math.pi * variance) + error**2 / variance
    return -jnp.sum(terms, where=judged) / 2
