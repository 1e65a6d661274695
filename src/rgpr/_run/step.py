"""One step of a run: score a batch, let the policy decide, update, and report."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from rgpr._model.batch import Batch
from rgpr._model.field import Field
from rgpr._support.checks import is_traced
from rgpr._support.status import Status, first_fault, was_applied
from rgpr._support.tracing import compiled, select
from rgpr._window.diagnostics import InSample, in_sample
from rgpr._window.operations import check_batch, discard
from rgpr._window.outputs import Outputs, with_outputs
from rgpr._window.posterior import at_targets
from rgpr._window.rows import Arrival, screen
from rgpr._window.state import Window
from rgpr._window.update import commit, examine, innovation_of
from rgpr.policies._base import Policy


class State(eqx.Module):
    """All that a run needs to go on: its `window`, its `policy` and what that remembers."""

    window: Window
    policy: Policy
    _memory: Any


class Report(eqx.Module):
    """What one step found.

    Attributes:
        mean, variance: The field at the targets, after the batch.
        size: The readings in the window, after the batch.
        misfit: Their mean squared in-sample residual, Menke's σ².
        alarm: `Adaptive`'s alarm; for other policies, whether the misfit is high.
        status: See `rgpr.Status`; 0 is healthy.
        log_score: The batch's log density before it was appended; NaN if it was refused.
        forecast: Its readings' mean and variance, with noise, before it was appended.
        monitor: What `Adaptive` made of it.
    """

    mean: Float[Array, "..."]
    variance: Float[Array, "..."]
    size: Int[Array, "*steps"]
    misfit: Float[Array, "*steps"]
    alarm: Bool[Array, "*steps"]
    status: Int[Array, "*steps"]
    log_score: Float[Array, "*steps"]
    forecast: Field
    monitor: Any


def check_policy(policy: Any) -> None:
    if not isinstance(policy, Policy):
        raise TypeError(f"policy must be one of rgpr.policies, such as Fixed(90); got {policy!r}")
    if any(jnp.ndim(leaf) for leaf in jax.tree.leaves(policy)):
        raise ValueError("the policy holds several values of a setting: map over it with vmap")


def in_charge(window: Window, policy: Policy) -> State:
    valid = policy.is_valid(window.capacity)
    if not is_traced(valid) and not valid:
        raise ValueError(
            f"the policy needs a capacity of {policy.capacity(1)}, but the window has "
            f"{window.capacity}"
        )
    return State(window, policy, policy.first_memory(window))


def start(window: Window, policy: Policy) -> State:
    """Put a window in the charge of a policy, dropping any readings that it would not hold."""
    check_policy(policy)
    excess = jnp.maximum(window.size - policy.limit(window), 0)
    excess = jnp.where(policy.is_valid(window.capacity), excess, 0)
    return in_charge(discard(window, excess) if is_traced(excess) or excess else window, policy)


def as_lead(lead: Any) -> Float[Array, ""] | float:
    if np.shape(lead) != () or not (is_traced(lead) or 0 <= lead < np.inf):
        raise ValueError(f"lead must be one finite number, not negative; got {lead}")
    return lead if is_traced(lead) else float(lead)


def step(state: State, batch: Batch, *, lead: Any = 0.0) -> tuple[State, Report]:
    """Take in one batch. One that is refused leaves the state as it was, and sets the status.

    With a timescale, `lead` makes the reported map a forecast for that much later.
    """
    if not isinstance(state, State):
        raise TypeError("step takes the state from rgpr.start(window, policy), or from a run")
    check_batch(state.window, batch)
    return advance(state, batch, as_lead(lead))


def admit(state: State, batch: Batch, number: Int[Array, ""]) -> Arrival:
    """Screen a batch, which a model or policy out of range has to refuse."""
    window = state.window
    arrival = screen(batch, window.time.dtype, number)
    valid = window._valid & state.policy.is_valid(window.capacity)
    status = first_fault((~valid, Status.INVALID_PARAMETER), (True, arrival.status))
    return Arrival(arrival.rows.only(valid), jnp.where(valid, arrival.time, -jnp.inf), status)


@compiled()
def advance(state: State, batch: Batch, lead: Array | float) -> tuple[State, Report]:
    window, policy = state.window, state.policy
    most_removed = policy.most_removed(len(batch.x), window.capacity)
    seen = examine(window, admit(state, batch, window._batches), most_removed)
    innovation = innovation_of(window, seen)
    verdict = policy.decide(state._memory, window, seen, innovation)
    after = commit(window, seen, verdict.decision)
    model, rows, applied = after.model, after._rows, was_applied(after.status)

    def look(outputs: Outputs) -> tuple[Field | None, InSample]:
        fit = in_sample(outputs.trend.detrend(outputs.weights), rows.noise(model), rows.present.T)
        ahead = jnp.asarray(lead, fit.count.dtype)
        return after._targets and at_targets(after, outputs, ahead), fit

    field, fit = with_outputs(after, look)
    alarm = policy.misfit_alarm(fit) if verdict.alarm is None else verdict.alarm
    memory = select(applied, policy.review(verdict.memory, alarm), state._memory)
    forecast, log_score = innovation.forecast(model, window._outputs), innovation.log_score(model)
    return State(after, policy, memory), make_report(
        field, after.size, fit, alarm, after.status, log_score, forecast, verdict.monitor
    )


def make_report(
    field: Any,
    size: Array,
    fit: InSample,
    alarm: Array,
    status: Array,
    log_score: Array,
    forecast: Field,
    monitor: Any = None,
) -> Report:
    applied = was_applied(status)
    return Report(
        mean=field and field.mean,
        variance=field and field.variance,
        size=size,
        misfit=fit.misfit,
        alarm=alarm & applied,
        status=status,
        log_score=jnp.where(applied, log_score, jnp.nan),
        forecast=forecast,
        monitor=monitor,
    )
