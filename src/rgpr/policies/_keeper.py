"""What a run asks of every policy, whichever kind of state it keeps."""

import abc
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from rgpr._model.batch import Batch
from rgpr._model.model import Model
from rgpr._model.report import Report
from rgpr._model.store import Layout, Store
from rgpr.solvers import Solver


class Keeper(eqx.Module):
    """Settings that say which kind of store is kept, and how it takes in a batch."""

    _keeps: ClassVar[type[Store]]
    _saved: ClassVar[tuple[type, ...]] = ()  # the dataclasses in its settings and its memory

    @abc.abstractmethod
    def _empty(
        self,
        model: Model,
        layout: Layout,
        dtype: jnp.dtype,
        *,
        capacity: int | None,
        batch_size: int | None,
        solver: Solver | None,
    ) -> Any:
        """An empty store. The keywords are None unless the user, or a stream, gave them."""

    def _start(self, store: Any) -> tuple[Any, Any]:
        """The store as it will keep it, and the first memory."""
        return store, None

    def _pruned(self, store: Any) -> Any:
        """A store that others have filled, without the readings that it would not hold."""
        return store

    @abc.abstractmethod
    def _step(
        self, store: Any, memory: Any, batch: Batch, lead: Float[Array, ""]
    ) -> tuple[Any, Any, Report]:
        """The next store and memory, and the report. It is always traced.

        A batch with a fault must change nothing but the status: runs are padded with such batches.
        """

    def _restored(self, saved: Any, first: Any) -> Any:
        """The memory from a file, which may be of an older form than the `first` one."""
        return saved

    def _advice(self, memory: Any) -> str | None:
        """What to warn of at the end of a run that is not traced."""
        return None
