"""Estimating each station's readings from its neighbours alone.

A small network of the nearest stations stands in for the whole one. It has never seen the station
that is left out, and its cost does not grow with the number of stations.
"""

import os
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import scipy.sparse
from jaxtyping import Array, Float, Int

import rgpr
from rgpr._network import posterior
from rgpr._support.numerics import numerics
from rgpr._support.tracing import compiled, take
from rgpr.tables._mapping.job import progress_bar
from rgpr.tables._mapping.mappers.base import Brief, Estimate
from rgpr.tables._mapping.mappers.stations.mapper import first_state
from rgpr.tables._mapping.planning.rounds import round_starts
from rgpr.tables._mapping.scaling.observed import Observed

NEIGHBOURS = 40
_STEPS_AT_ONCE = 32


def left_out(
    brief: Brief, models: list[rgpr.Model], rows: Observed, show_progress: bool
) -> Estimate:
    """Each of `rows`, which are in time order, from other stations' readings up to its time."""
    places, station = np.unique(rows.x[:, :2], axis=0, return_inverse=True)
    members = np.split(np.argsort(station, kind="stable"), np.cumsum(np.bincount(station))[:-1])
    count = min(NEIGHBOURS, len(places) - 1)
    states = [first_state(brief, model, channel, count) for channel, model in enumerate(models)]
    turn = np.searchsorted(round_starts(rows.time, rows.x[:, :2]), np.arange(len(rows)), "right")
    present = scipy.sparse.csr_array((np.ones(len(rows)), (station, turn))).minimum(1)
    found = np.full((3, *rows.y.shape), np.nan)

    def estimate(own: int) -> None:
        # A station that seldom reports at the same times is as good as a distant one.
        overlap = present @ present[[own]].toarray()[0]  # pyright: ignore[reportIndexIssue]
        away = _squared_distances(places, places[own], brief.plan.columns.geographic)
        cost = np.where(np.arange(len(places)) == own, np.inf, away / (overlap + 0.01))
        others = np.sort(np.concatenate([members[i] for i in np.argsort(cost)[:count]]))
        with numerics():
            found[:, members[own]] = _from_others(states, rows[others], rows[members[own]])

    pool = ThreadPoolExecutor(os.cpu_count())
    try:
        estimate(0)  # alone, so that it is compiled once
        with progress_bar(len(places) - 1, "stations", show_progress) as bar:
            for _ in pool.map(estimate, range(1, len(places))):
                bar.update()
    finally:
        pool.shutdown(cancel_futures=True)
    return Estimate(*found)


def _squared_distances(places: np.ndarray, origin: np.ndarray, geographic: bool) -> np.ndarray:
    if not geographic:
        return np.sum((places - origin) ** 2, axis=1)
    halves = np.sin(np.radians(places - origin) / 2) ** 2
    return (
        halves[:, 1]
        + np.cos(np.radians(places[:, 1])) * np.cos(np.radians(origin[1])) * halves[:, 0]
    )


def _from_others(
    states: list[rgpr.State], others: Observed, own: Observed
) -> Float[np.ndarray, "3 own channels"]:
    capacity = states[0].window.capacity
    _, first, visit = np.unique(own.time, return_index=True, return_inverse=True)
    ends, asked = _steps(others, own.time[first], capacity)
    index = np.append(0, ends[:-1])[:, None] + np.arange(capacity)
    # Each step estimates the next reading of the station, but only its last is kept.
    wanted = own[first[np.minimum(np.searchsorted(asked, np.arange(len(ends))), len(first) - 1)]]
    found = []
    for channel, state in enumerate(states):
        x, y, time = others.x, others.y, others.time
        noise = others.noise(float(state.window.model.noise_variance))
        parts = []
        for start in range(0, len(ends), _STEPS_AT_ONCE):
            steps = slice(start, start + _STEPS_AT_ONCE)
            rows, live = np.minimum(index[steps], len(y) - 1), index[steps] < ends[steps, None]
            stream = rgpr.Batch(x[rows], y[rows, channel], live, time[rows], take(noise, rows))
            state, part = _follow(state, stream, wanted.x[steps], wanted.time[steps])
            parts.append(part)
        found.append(np.concatenate(parts, axis=1)[:, asked[visit]])
    return np.stack(found, axis=-1)


def _steps(
    others: Observed, times: Float[np.ndarray, " times"], most: int
) -> tuple[Int[np.ndarray, " steps"], Int[np.ndarray, " times"]]:
    """The row at which each step ends, and the step after which each time is estimated."""
    due = np.searchsorted(others.time, times, side="right")
    rounds = round_starts(others.time, others.x[:, :2])
    cuts = np.unique(np.concatenate([[0], rounds[rounds < due[-1]], due]))
    # Readings that share a place can make a round longer than a batch.
    long = np.flatnonzero(np.diff(cuts) > most)
    cuts = np.unique(np.concatenate([cuts, *(np.arange(cuts[i], cuts[i + 1], most) for i in long)]))
    ends = np.sort(np.concatenate([due, np.setdiff1d(cuts[1:], due)]))
    asked = np.searchsorted(ends, due) + np.arange(len(due)) - np.searchsorted(due, due)
    return np.pad(ends, (0, -len(ends) % _STEPS_AT_ONCE), mode="edge"), asked


@compiled()
def _follow(
    state: rgpr.State, stream: rgpr.Batch, points: Float[Array, "steps dim"], times: Array
) -> tuple[rgpr.State, Float[Array, "3 steps"]]:
    def step(state: rgpr.State, given: tuple[rgpr.Batch, Array, Array]) -> tuple[rgpr.State, Array]:
        batch, point, time = given
        state, _ = rgpr.step(state, batch)
        return state, jax.numpy.concatenate(posterior.estimate(state.window, point[None], time))

    state, found = jax.lax.scan(step, state, (stream, points, times))
    return state, found.T
