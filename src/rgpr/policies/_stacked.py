"""Any policy, in charge of a state whose outputs are stacked."""

import dataclasses
from typing import Any, NamedTuple

import jax
from jaxtyping import Array, Float

from rgpr._model.batch import Batch
from rgpr._model.model import Model
from rgpr._model.report import Report
from rgpr._model.stacking import stack_batch, tells_outputs_apart, unstack
from rgpr._states.base import AbstractState
from rgpr._states.rolling import RollingState
from rgpr._states.stacked import Stacked
from rgpr._support.containers import with_fields
from rgpr.policies._abstract import AbstractPolicy
from rgpr.policies._monitor import Monitor
from rgpr.policies._sized import Count


def needs_stacking(model: Model, policy: AbstractPolicy | None) -> bool:
    """Must several outputs be stacked? Only a window has another way, if they are alike."""
    if policy is None or tells_outputs_apart(model):
        return tells_outputs_apart(model)
    return policy._keeps is not RollingState or policy._registered is not None


def for_values(policy: Any, outputs: int) -> Any:
    """The policy with room for every output of each reading or place that it counts."""

    def times_outputs(size: Any) -> Any:
        if not isinstance(size, Count):
            return size and size * outputs
        swept = jax.tree.map(lambda swept: swept * outputs, size)
        return with_fields(swept, most=times_outputs(size.most))

    sizes = {name: times_outputs(getattr(policy, name)) for name in policy._sizes}
    return with_fields(policy, **sizes)


class _OfStacked(NamedTuple):
    """The methods of a policy that are given a state, for a `Stacked` one."""

    inner: AbstractPolicy

    def _start(self, state: Stacked) -> tuple[Stacked, Any]:
        inner, memory = self.inner._start(state.inner)
        return state.holding(inner), memory

    def _pruned(self, state: Stacked) -> Stacked:
        return state.holding(self.inner._pruned(state.inner))

    def _restored(self, state: Stacked, saved: Any, first: Any) -> tuple[Stacked, Any]:
        inner, memory = self.inner._restored(state.inner, saved, first)
        return state.holding(inner), memory

    def _step(
        self, state: Stacked, memory: Any, batch: Batch, lead: Float[Array, ""]
    ) -> tuple[Stacked, Any, Report]:
        inner, memory, report = self.inner._step(state.inner, memory, stack_batch(batch), lead)
        report = unstack_report(report, state.outputs)
        set_aside = isinstance(report.monitor, Monitor) and report.monitor.set_aside
        return state.after(inner, batch, set_aside), memory, report


def unstack_report(report: Report, outputs: int) -> Report:
    """A report on stacked readings, with an axis of outputs."""
    fields = {name: getattr(report, name) for name in ("mean", "variance", "forecast")}
    if isinstance(monitor := report.monitor, Monitor):
        monitor = dataclasses.replace(monitor, set_aside=unstack(monitor.set_aside, outputs))
    return dataclasses.replace(report, monitor=monitor, **unstack(fields, outputs))


def in_charge_of(state: AbstractState, policy: AbstractPolicy) -> Any:
    """The policy, in the form that can be given this state."""
    return _OfStacked(for_values(policy, state.outputs)) if isinstance(state, Stacked) else policy
