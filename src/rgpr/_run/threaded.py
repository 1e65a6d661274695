"""Stepping an atlas from Python, with the points of each batch and map shared among the cores.

XLA works through one point's neighbours after another's on one core of a CPU, and that is nearly
all of an atlas's step.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Int

from rgpr._model.batch import Batch
from rgpr._model.field import Estimate
from rgpr._model.report import Report
from rgpr._model.rows import Arrival
from rgpr._run.step import State, with_window
from rgpr._states.atlas import posterior
from rgpr._states.atlas.data import AtlasData, admit
from rgpr._states.base import AbstractState
from rgpr._support.internals import is_outermost
from rgpr._support.threads import cores, joined, on_all_cores, parts_of
from rgpr._support.tracing import jitted, take
from rgpr.policies._nearby.policy import Nearby

# With fewer points than this in a step, handing them to threads costs what it gains.
_LEAST_POINTS = 64


def suits_threads(state: State, batch_size: int, targets: int) -> bool:
    """Is this an atlas on a CPU with cores to spare, and enough points in a step to share out?"""
    is_atlas = isinstance(state.policy, Nearby) and isinstance(state.window, AtlasData)
    if not (is_atlas and is_outermost() and cores() > 1):
        return False
    is_alone = jax.default_backend() == "cpu" and jax.sharding.get_abstract_mesh().empty
    most = getattr(state.policy, "_largest_batch", 0)
    return is_alone and 0 < batch_size <= most and batch_size + targets >= _LEAST_POINTS


def run_threaded(
    state: State,
    stream: Batch,
    lead: float,
    mapped: bool,
    before: tuple[str, ...] = (),
) -> tuple[State, Report, list[Any]]:
    """Take the steps of a stream, of which there is at least one.

    Returns:
        The last state. Then, stacked on the host, the reports, which have maps if `mapped`, and the
        attributes named in `before` of the window that each step began with.
    """
    targets, stream = state.window._targets, jax.device_get(stream)
    points = parts_of(np.asarray(targets)) if mapped else []
    rows = parts_of(np.arange(stream.x.shape[1], dtype=np.int32))
    # Each step overwrites the state before it, so the caller's is copied.
    state = jax.device_put(
        with_window(state, state.window._replace(_targets=None)), may_alias=False
    )
    kept, maps = [], []
    for step in range(len(stream.x) + 1):
        # The last step's map and this one's forecasts read the same state, so they run together.
        batch = take(stream, step) if step < len(stream.x) else None
        ahead = [functools.partial(_forecasts, state, batch, own) for own in rows if batch]
        time = np.asarray(state.window.time) + lead
        # Before the first step, one part of a map is made only so that the two compile together.
        wanted = points if step else points[:1]
        behind = [functools.partial(map_at, state.window, own, time) for own in wanted]
        found = list(on_all_cores(lambda job: job(), behind + ahead))
        if mapped and step:
            maps.append(joined(found[: len(behind)], len(targets)))
        if batch is not None:
            forecasts = joined(found[len(behind) :], len(batch.x))
            state, own = _conclude(state, batch, forecasts, before)
            kept.append(jax.device_get(own))
    state = with_window(state, state.window._replace(_targets=targets))
    reports, attributes = _stacked(kept)
    if mapped:
        field = _stacked(maps)
        reports = dataclasses.replace(reports, mean=field.mean, variance=field.variance)
    return state, reports, attributes


def _stacked(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *each: np.stack(each), *trees)


def _admitted(state: State, batch: Batch) -> tuple[AtlasData, Arrival]:
    return admit(state.window, batch, state.policy._is_valid(state.window.capacity))


@jitted(one_core=True)
def _forecasts(state: State, batch: Batch, rows: Int[Array, " n"]) -> posterior.Forecasts:
    return posterior.forecasts(*_admitted(state, batch), rows)


@jitted(one_core=True)
def map_at(window: AbstractState, points: Array, time: Array) -> Estimate:
    return window._estimate(points, time)


@jitted("before", large=True, donated="state")
def _conclude(
    state: State, batch: Batch, forecasts: posterior.Forecasts, before: tuple[str, ...]
) -> tuple[State, Any]:
    innovation = posterior.innovation(*_admitted(state, batch), forecasts)
    given = state.window, state._memory, batch, innovation, jnp.zeros_like(state.window.time)
    window, memory, report = state.policy._conclude(*given)
    attributes = [getattr(state.window, name) for name in before]
    return dataclasses.replace(state, window=window, _memory=memory), (report, attributes)
