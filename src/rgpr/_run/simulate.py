"""A whole stream in one call."""

import dataclasses
import functools
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from rgpr._model.batch import Batch, check_rank
from rgpr._model.model import Model, precision_of
from rgpr._model.report import Report
from rgpr._run.blocks.monitored import run_monitored
from rgpr._run.blocks.route import run_blocks
from rgpr._run.blocks.size import Blocks
from rgpr._run.inputs import matched, with_names
from rgpr._run.refits.route import run_refits
from rgpr._run.refits.size import Refits
from rgpr._run.routes import MonitoredBlocks, Route, Threads, is_brief, plan_for
from rgpr._run.step import (
    State,
    as_lead,
    blame_lead,
    restarted_if_replaced,
    screen_lead,
    started,
    with_window,
)
from rgpr._run.stepping import Saver, run_sparing, run_steps, wants_map
from rgpr._run.threaded import run_threaded
from rgpr._run.updates import check_policy, checked_layout, empty_state
from rgpr._states.window import access
from rgpr._support.checks import as_float
from rgpr._support.containers import column_names
from rgpr._support.dates import duration_in_days
from rgpr._support.internals import is_outermost, is_traced
from rgpr._support.status import Status
from rgpr._support.tracing import jitted, when
from rgpr.policies._abstract import AbstractPolicy
from rgpr.solvers import LowRank, Solver

_FIELDS = tuple(field.name for field in dataclasses.fields(Report))


class Run(Report):
    """Every step's `Report`, stacked along a first axis. Fields that were not saved are None.

    Attributes:
        state: Where the run ended. Give it to `simulate` or `step` to go on.
        saved: What the function given as `save` returned, for each step.
    """

    state: State
    saved: Any


def simulate(
    model: Model | State,
    stream: Batch,
    *,
    targets: Any = None,
    policy: AbstractPolicy | None = None,
    save: Iterable[str] | Callable[[Report], Any] | None = None,
    lead: Any = 0.0,
    route: Route = "auto",
    capacity: int | None = None,
    solver: Solver | LowRank | None = None,
) -> Run:
    """Run `step` along a stream, or get the same results faster where steps can share work.

    Args:
        model: The prior, or the `state` of an earlier run, which brings its own targets, policy,
            capacity and solver.
        stream: A `Batch` with a leading axis of steps: `x` is `(T, k, D)`.
        targets: The points `(M, D)` of the map. Without them, no map is made.
        policy: Which readings to keep; see `rgpr.policies`. A model needs one.
        save: The names of the `Report` fields to keep, or a function of each step's `Report`.
            `status` is always kept. What is not asked for is not computed.
        lead: With a timescale, map the field this much later than each batch. If the times are
            dates, it is in days or a timedelta.
        route: `"steps"`, `"refits"` or `"blocks"` forces one way of computing. By default it takes
            the quickest, compiling included.
        capacity: The window's capacity; needed only if the policy's size is traced.
        solver: `solvers.SquareRoot()`, unless given. For a smooth kernel, try `solvers.LowRank()`.
    """
    check_rank(stream, 2)
    lead, allowed = as_lead(duration_in_days("lead", lead, stream._dated)), None
    state, stream = starting(model, stream, targets, policy, capacity, solver)
    save = _saver(save)
    mapped = wants_map(state, Saver(save))
    plan = plan_for(state, stream, route, mapped, not isinstance(model, State))
    if is_traced(lead):
        allowed, stream, lead = screen_lead(stream, lead)
    along = functools.partial(_simulate, state, stream, lead, save)
    if isinstance(plan, MonitoredBlocks):
        last, (status, kept) = run_monitored(state, stream, lead, Saver(save), plan.blocks)
        run = _as_run(last, status, kept, save)
    elif isinstance(plan, Threads) and not (callable(save) or is_traced(lead)):
        last, reports, _ = run_threaded(state, stream, float(lead), mapped)
        reports = jax.device_put(reports)
        run = _as_run(last, reports.status, Saver(save)(reports), save)
    else:
        plan = None if isinstance(plan, Threads) else plan
        run, trusted = along(plan)
        if isinstance(plan, Blocks) and is_traced(trusted):
            run = when(~trusted, lambda: along(None)[0], run)
        elif isinstance(plan, Blocks) and not trusted:
            run, _ = along(None)
    if allowed is not None:
        run = dataclasses.replace(blame_lead(allowed, run), state=blame_lead(allowed, run.state))
    if not is_traced(run):
        warn_of_trouble(run)
    return run


def starting(
    model: Model | State, stream: Batch, targets: Any, policy: Any, capacity: Any, solver: Any
) -> tuple[State, Batch]:
    """The state that a run starts from, and the stream with its columns in that state's order."""
    if isinstance(model, State):
        if any(given is not None for given in (targets, policy, capacity, solver)):
            raise ValueError(
                "a state brings its own targets, policy, capacity and solver; "
                "to change policy, use rgpr.start(state.window, policy)"
            )
        state = restarted_if_replaced(model)
    else:
        state = first_state(model, stream, targets, policy, capacity, solver)
    window, stream = matched(state.window, stream, 2)
    return with_window(state, window), stream


def first_state(
    model: Model,
    stream: Batch,
    targets: Any,
    policy: Any,
    capacity: int | None = None,
    solver: Solver | LowRank | None = None,
) -> State:
    check_policy(policy)
    dim = stream.x.shape[2]
    outputs = stream.y.shape[2] if stream.y.ndim == 3 else None
    dtype = precision_of(model, stream, None if targets is None else as_float("targets", targets))
    layout, dtype = checked_layout(model, targets, dim, outputs, dtype)
    window = empty_state(model, layout, dtype, policy, capacity, solver, stream)
    x_names, y_names = stream._names
    return started(with_names(window, (column_names(targets) or x_names, y_names)), policy)


def _saver(save: Any) -> Callable[[Report], Any] | tuple[str, ...]:
    if callable(save):
        return save
    names = _FIELDS if save is None else (save,) if isinstance(save, str) else tuple(save)
    if unknown := [name for name in names if name not in _FIELDS]:
        raise ValueError(f"cannot save {unknown}: the fields are {', '.join(_FIELDS)}")
    return names


def _simulate(state: State, stream: Batch, lead: Any, save: Any, plan: Any) -> tuple[Run, Array]:
    program = _briefly if is_brief(state, stream) else _at_length
    return program(state, stream, lead, save, plan, not is_outermost())


def _by_plan(
    state: State, stream: Batch, lead: Array, save: Any, plan: Refits | Blocks | None, nested: bool
) -> tuple[Run, Array]:
    """The run, and whether it can be trusted. Only by blocks can it fail to be.

    It is `nested` if it is inside a caller's transformation.
    """
    keep, lead, trusted = Saver(save), lead.astype(state.window.time.dtype), jnp.asarray(True)
    if plan is None:
        by_steps = functools.partial(run_steps, may_be_differentiated=nested)
        last, (status, kept) = run_sparing(by_steps, state, stream, lead, keep)
    elif isinstance(plan, Refits):
        last, (status, kept) = run_refits(state, stream, lead, keep, plan)
    else:
        (last, (status, kept)), trusted = run_blocks(state, stream, lead, keep, plan)
        # Blocks leave out the fades that another policy may have given the first readings.
        trusted = trusted & access.is_unfaded(state.window)
    return _as_run(last, status, kept, save), trusted


_briefly = jitted("save", "plan", "nested", brief=True)(_by_plan)
_at_length = jitted("save", "plan", "nested", large=True)(_by_plan)


def _as_run(last: State, status: Array, kept: Any, save: Any) -> Run:
    fields: dict[str, Any] = dict.fromkeys(_FIELDS)
    fields.update({} if callable(save) else kept, status=status)
    return Run(**fields, state=last, saved=kept if callable(save) else None)


def warn_of_trouble(run: Run) -> None:
    faulty = np.flatnonzero(run.status)
    if len(faulty):
        cause = Status(run.status[faulty[0]].item()).message
        warnings.warn(
            f"{len(faulty)} of {len(run.status)} steps have a status, the first at step "
            f"{faulty[0]}: {cause}",
            stacklevel=3,
        )
    if advice := run.state.policy._advice(run.state._memory):
        warnings.warn(advice, stacklevel=3)
