"""One step of a run: a policy takes a batch into the state that it keeps, and reports."""

import dataclasses
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from rgpr._model.batch import Batch
from rgpr._model.report import Report
from rgpr._run.inputs import matched, refused_unless
from rgpr._run.updates import check_policy
from rgpr._states.base import AbstractState, check_state
from rgpr._states.network.state import overlaid
from rgpr._states.rolling import RollingState
from rgpr._states.stacked import innermost
from rgpr._support.containers import plain, with_fields
from rgpr._support.dates import duration_in_days
from rgpr._support.internals import is_traced
from rgpr._support.status import Status
from rgpr._support.tracing import jitted
from rgpr.policies._abstract import AbstractPolicy
from rgpr.policies._stacked import in_charge_of

T = TypeVar("T")


class State(eqx.Module):
    """All that a run needs to go on: its `window`, its `policy` and what that remembers."""

    window: Any
    policy: AbstractPolicy
    _memory: Any
    # The structure of the policy that was started, which shows if it has been replaced.
    _started: Any = eqx.field(static=True, default=None)


def start(window: AbstractState, policy: AbstractPolicy) -> State:
    """Put a window in the charge of a policy, dropping any readings that it would not hold.

    A network or an atlas grows to the policy's capacity.
    """
    check_policy(policy)
    check_state(window)
    if not isinstance(innermost(window), policy._keeps):
        kept = "Window" if policy._keeps is RollingState else policy._keeps.__name__
        raise TypeError(
            f"{type(policy).__name__} keeps a {kept}, not a "
            f"{type(innermost(window)).__name__}: make one with rgpr.init(..., policy=policy)"
        )
    state = started(window, policy)
    return with_window(state, in_charge_of(window, policy)._pruned(state.window))


def started(window: AbstractState, policy: AbstractPolicy) -> State:
    """`start`, for a window that is empty or was this policy's already."""
    kept, memory = in_charge_of(window, policy)._start(window)
    return State(kept, with_array_settings(policy), memory, jax.tree.structure(policy))


def grown(state: State, **sizes: int) -> State:
    """The state under a policy with larger sizes, which remembers all that it did."""
    after = started(state.window, with_fields(state.policy, **sizes))
    return dataclasses.replace(after, _memory=overlaid(after._memory, state._memory))


def station_places(state: State) -> Float[np.ndarray, "stations dim"]:
    """The stations that its policy watches, in the order of a monitor's `suspect`."""
    return state.policy._places(innermost(state.window), state._memory)


def with_array_settings(policy: Any) -> Any:
    def as_array(leaf: Any) -> Array:
        if not eqx.is_array_like(leaf):
            raise TypeError(
                f"{type(policy).__name__} has a setting that is no number, {leaf!r}: "
                "declare it with equinox.field(static=True)"
            )
        return jnp.asarray(leaf)

    return jax.tree.map(as_array, policy)


def restarted_if_replaced(state: State) -> State:
    """The state, started afresh if its policy has been replaced."""
    if state._started is None or state._started == jax.tree.structure(state.policy):
        return state
    return start(state.window, state.policy)


def with_window(state: State, window: AbstractState) -> State:
    return dataclasses.replace(state, window=window)


def as_lead(lead: Any) -> Float[Array, ""] | float:
    if type(lead) is float and 0 <= lead < np.inf:
        return lead
    lead = plain("lead", lead)
    if np.shape(lead) != () or not (is_traced(lead) or 0 <= lead < np.inf):
        raise ValueError(f"lead must be one finite number, not negative; got {lead}")
    return lead if is_traced(lead) else float(lead)


def step(state: State, batch: Batch, *, lead: Any = 0.0) -> tuple[State, Report]:
    """Take in one batch. One that is refused leaves the state as it was, and sets the status.

    With a timescale, `lead` makes the reported map a forecast for that much later.
    """
    if not isinstance(state, State):
        raise TypeError("step takes the state from rgpr.start(window, policy), or from a run")
    lead = duration_in_days("lead", lead, isinstance(batch, Batch) and batch._dated)
    window, batch = matched(state.window, batch)
    state, lead = state if window is state.window else with_window(state, window), as_lead(lead)
    if isinstance(lead, float):
        # Even a zero would have to be sent to the device.
        return advance(state, batch, lead or None)
    allowed, batch, lead = screen_lead(batch, lead)
    state, report = advance(state, batch, lead)
    return blame_lead(allowed, state), blame_lead(allowed, report)


def screen_lead(batch: Batch, lead: Array) -> tuple[Bool[Array, ""], Batch, Array]:
    """Is a traced lead in range? If not, the batch is made to be refused."""
    allowed = (lead >= 0) & jnp.isfinite(lead)
    return allowed, refused_unless(allowed, batch), jnp.where(allowed, lead, 0)


def blame_lead(allowed: Bool[Array, ""], result: T) -> T:
    """Give a state or a report the true cause of that refusal."""

    def status(tree: Any) -> Array:
        return tree.window.status if isinstance(tree, State) else tree.status

    cause = jnp.int32(Status.INVALID_PARAMETER)
    return eqx.tree_at(status, result, jnp.where(allowed, status(result), cause))


@jitted()
def advance(state: State, batch: Batch, lead: Array | float | None) -> tuple[State, Report]:
    state = restarted_if_replaced(state)
    lead = jnp.asarray(0 if lead is None else lead, state.window.time.dtype)
    policy = in_charge_of(state.window, state.policy)
    window, memory, report = policy._step(state.window, state._memory, batch, lead)
    return dataclasses.replace(state, window=window, _memory=memory), report
