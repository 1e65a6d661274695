"""The policies that keep a window: the public contract, and the step that it is part of."""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from rgpr._model.batch import Batch
from rgpr._model.model import Model
from rgpr._model.report import Report, make_report
from rgpr._model.store import Layout, Store, layout_of
from rgpr._support.checks import is_traced
from rgpr._support.status import was_applied
from rgpr._support.tracing import select
from rgpr._window import access
from rgpr._window.diagnostics import InSample
from rgpr._window.fade import even_part, faded_unevenly
from rgpr._window.operations import discard, trimmed
from rgpr._window.posterior import summary
from rgpr._window.state import Window, empty
from rgpr._window.update import Terms, commit, examine, innovation_of
from rgpr.policies._evidence import Decision, Evidence
from rgpr.policies._keeper import Keeper
from rgpr.solvers import Solver


class Policy(Keeper):
    """Base class of the rules for which readings a window keeps.

    Define `capacity` and `decide`, and `first_memory` if the rule remembers anything. A policy is
    an Equinox module that holds settings only. Its arrays can be swept with `vmap`.
    """

    _keeps: ClassVar[type[Store]] = Window
    # May a decision drop more than `_most_removed` readings? Allowing for it slows every step.
    _may_remove_more: ClassVar[bool] = True

    @abc.abstractmethod
    def capacity(self, batch_size: int) -> int | None:
        """The room it needs for batches of this size, or None if the user must say."""

    def first_memory(self, window: Window) -> Any:
        """Any arrays, which the first decision is given."""
        return None

    @abc.abstractmethod
    def decide(self, memory: Any, evidence: Evidence) -> Decision:
        """What to do with a batch. It is traced, so branch with `jnp.where`."""

    def _is_valid(self, capacity: int) -> Bool[ArrayLike, ""]:
        """Are the settings in range, for a window of this capacity?"""
        return True

    def _limit(self, window: Window) -> Int[ArrayLike, ""]:
        """How many of the window's readings it would hold, had it been in charge all along."""
        return window.capacity

    def _most_removed(self, batch_size: int, capacity: int) -> int:
        """The readings that one update can drop, which sets a step's cost."""
        return batch_size

    def _misfit_alarm(self, fit: InSample) -> Bool[Array, "*steps"]:
        return fit.exceeds(deviations=2.0)

    def _review(self, memory: Any, alarm: Bool[Array, ""]) -> Any:
        """The memory to carry on, given this step's alarm."""
        return memory

    def _empty(
        self,
        model: Model,
        layout: Layout,
        dtype: jnp.dtype,
        *,
        capacity: int | None,
        batch_size: int | None,
        solver: Solver | None,
    ) -> Window:
        if capacity is None and batch_size is None and self.capacity(1) != self.capacity(2):
            raise ValueError("this policy's room depends on the size of a batch: give a capacity")
        capacity = self.capacity(batch_size or 0) if capacity is None else capacity
        if capacity is None or is_traced(capacity):
            raise ValueError("the policy's size is traced, so give its largest value as capacity=")
        return empty(model, layout, dtype, capacity, solver)

    def _start(self, store: Window) -> tuple[Window, Any]:
        valid = self._is_valid(store.capacity)
        if not is_traced(valid) and not valid:
            raise ValueError(
                f"the policy needs a capacity of {self.capacity(1)}, but the window has "
                f"{store.capacity}"
            )
        return store, jax.tree.map(_strong, self.first_memory(store))

    def _pruned(self, store: Window) -> Window:
        excess = jnp.maximum(store.size - self._limit(store), 0)
        excess = jnp.where(self._is_valid(store.capacity), excess, 0)
        return discard(store, excess) if is_traced(excess) or excess else store

    def _step(
        self, store: Window, memory: Any, batch: Batch, lead: Float[Array, ""]
    ) -> tuple[Window, Any, Report]:
        arrival = access.admit(store, batch, self._is_valid(store.capacity))
        seen = examine(store, arrival, self._most_removed(len(batch.x), store.capacity))
        innovation, outputs = innovation_of(store, seen), layout_of(store).outputs
        held, order, batches = access.contents(store)
        inherited = (seen.kriging * held.noise(store.model)[None]) @ seen.kriging.T
        evidence = Evidence(
            store.model, store.size, innovation, inherited, held, order, batches, outputs
        )
        decision = self.decide(memory, evidence)
        _check(decision, memory, len(batch.x))
        fade = decision.fade
        even = fade and even_part(fade, store.capacity)
        terms = Terms(decision.size, decision.admitted, even, self._may_remove_more)
        after = commit(store, seen, terms)
        if self._may_remove_more:
            after = trimmed(after, decision.size)
        if fade is not None and fade.each is not None:
            after = faded_unevenly(store, after, fade.each)
        field, fit = summary(after, lead)
        alarm = self._misfit_alarm(fit) if decision.alarm is None else jnp.asarray(decision.alarm)
        reviewed = self._review(decision.memory, alarm)
        reviewed = jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), reviewed, memory)
        report = make_report(
            field,
            after.size,
            fit.misfit,
            alarm,
            after.status,
            evidence.log_score,
            evidence.forecast,
            decision.monitor,
        )
        return after, select(was_applied(after.status), reviewed, memory), report


def _strong(leaf: Any) -> Array:
    """An array whose dtype stays as it is from step to step."""
    leaf = jnp.asarray(leaf)
    return leaf.astype(leaf.dtype) if leaf.weak_type else leaf


def _check(decision: Any, memory: Any, k: int) -> None:
    if not isinstance(decision, Decision):
        raise TypeError(f"decide must return a policies.Decision, got {type(decision).__name__}")
    size, admitted = jnp.asarray(decision.size), jnp.asarray(decision.admitted)
    if size.shape != () or not jnp.issubdtype(size.dtype, jnp.integer):
        raise TypeError(f"a Decision's size must be one whole number, got {jax.typeof(size)}")
    if admitted.shape not in ((), (k,)) or admitted.dtype != bool:
        raise TypeError(f"admitted must be one bool for each row, got {jax.typeof(admitted)}")
    found, wanted = (jax.tree.map(jnp.shape, tree) for tree in (decision.memory, memory))
    if jax.tree.flatten(found) != jax.tree.flatten(wanted):
        raise TypeError(
            f"a Decision's memory must have the shapes of first_memory's, {wanted}; got {found}"
        )
