"""What a run asks of every policy, and the one step that they all take."""

import abc
from typing import Any, ClassVar, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from rgpr._model.batch import Batch
from rgpr._model.field import Field
from rgpr._model.model import Model
from rgpr._model.report import Report, make_report
from rgpr._states.base import AbstractState, Layout
from rgpr._states.innovation import Innovation
from rgpr._support.internals import on_host
from rgpr._support.status import was_applied
from rgpr._support.tracing import select
from rgpr.solvers import LowRank, Solver


class Outcome(NamedTuple):
    """What a policy made of an innovation. The last four are as in a `Report`."""

    state: Any
    memory: Any
    field: Field | None
    misfit: Float[Array, ""]
    alarm: Bool[Array, ""]
    monitor: Any


class AbstractPolicy(eqx.Module):
    """Settings that say which kind of state is kept, and how it takes in a batch."""

    _keeps: ClassVar[type[AbstractState]]
    _saved: ClassVar[tuple[type, ...]] = ()  # the dataclasses in its settings and its memory
    _sizes: ClassVar[tuple[str, ...]] = ()  # the settings that count readings or places

    @abc.abstractmethod
    def _empty(
        self,
        model: Model,
        layout: Layout,
        dtype: jnp.dtype,
        *,
        capacity: int | None,
        stream: Batch | None,
        solver: Solver | LowRank | None,
    ) -> Any:
        """An empty state. The keywords are None unless the user gave them."""

    def _start(self, state: Any) -> tuple[Any, Any]:
        """The state as it will keep it, and the first memory."""
        return state, None

    @property
    def _registered(self) -> int | None:
        """The most stations that it keeps track of, on behalf of a state that knows of none."""
        return None

    def _places(self, state: Any, memory: Any) -> Float[Any, "stations dim"]:
        """The stations so far, in the order of a monitor's `suspect`. It cannot be traced."""
        raise NotImplementedError

    def _pruned(self, state: Any) -> Any:
        """A state that others have filled, without the readings that it would not hold."""
        return state

    def _is_valid(self, capacity: int) -> Bool[ArrayLike, ""]:
        """Are the settings in range, for a state of this capacity?"""
        return True

    def _most_removed(self, batch_size: int, capacity: int) -> int:
        """The readings that one update can drop, which sets a step's cost."""
        return batch_size

    @abc.abstractmethod
    def _respond(
        self, state: Any, memory: Any, batch: Batch, innovation: Innovation, lead: Float[Array, ""]
    ) -> Outcome:
        """Decide what to do with a batch, and update the state."""

    def _step(
        self, state: AbstractState, memory: Any, batch: Batch, lead: Float[Array, ""]
    ) -> tuple[Any, Any, Report]:
        """Take in a batch, and return the next state, the next memory and the report.

        It is always traced. A batch with a fault must change nothing but the status: runs are
        padded with such batches.
        """
        leaving = self._most_removed(len(batch.x), state.capacity)
        innovation = state._innovation(batch, self._is_valid(state.capacity), leaving)
        return self._conclude(state, memory, batch, innovation, lead)

    def _conclude(
        self, state: Any, memory: Any, batch: Batch, innovation: Innovation, lead: Float[Array, ""]
    ) -> tuple[Any, Any, Report]:
        """The rest of a step, once the state has compared the batch with its forecast."""
        after, remembered, field, misfit, alarm, monitor = self._respond(
            state, memory, batch, innovation, lead
        )
        scores = innovation.log_score, innovation.forecast
        report = make_report(field, after.size, misfit, alarm, after.status, *scores, monitor)
        return after, select(was_applied(after.status), remembered, memory), report

    def _restored(self, state: Any, saved: Any, first: Any) -> tuple[Any, Any]:
        """The state and memory from a file, whose memory may be of an older form than `first`."""
        return state, saved

    def _advice(self, memory: Any) -> str | None:
        """What to warn of at the end of a run that is not traced."""
        return None


def map_of(state: AbstractState, lead: Float[Array, ""]) -> Field | None:
    """The field at the state's targets, if it has any, `lead` after its time."""
    has_targets = state._layout.targets is not None
    return state._estimate(None, state.time + lead).field(noise=False) if has_targets else None


def check_plain(name: str, own_capacity: int, capacity: Any, solver: Any) -> None:
    """Refuse what only a window can take."""
    if solver is not None or capacity not in (None, own_capacity):
        raise ValueError(f"{name} has its own capacity, and takes no solver")


def is_probability(rate: Array | None) -> Bool[ArrayLike, ""]:
    """Is a traced false alarm rate in range, if there is one?"""
    if rate is None:
        return True
    rate = on_host(rate)
    return (rate > 0) & (rate < 1)
