"""Feeding readings to an atlas for each channel, and reading maps off them."""

import dataclasses
import functools
import math
from typing import ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

import rgpr
from rgpr import policies
from rgpr._atlas import posterior
from rgpr._atlas.state import Atlas, enlarged
from rgpr._support.driving import brisk, on_all_cores
from rgpr.policies._nearby.policy import MAX_BATCH, MAX_CAPACITY
from rgpr.tables._mapping.mappers import base
from rgpr.tables._mapping.mappers.base import Brief, Estimate, Findings, Lines, Mapper
from rgpr.tables._mapping.mappers.nearby.choosing import Layer, choose_model
from rgpr.tables._mapping.planning.plan import Plan
from rgpr.tables._mapping.scaling.observed import Observed

MOST_IN_A_MAP = 2**23
_CAPACITIES = (2**16, 2**18)
_NEIGHBOURS, _NEIGHBOURS_IN_A_SCENE = 48, 80
_SCENE = 20_000  # readings at one time
_BATCH, _LARGE_BATCH, _LONG_OPENING = 128, 512, 30_000
_POINTS_AT_ONCE = 256
_BYTES_PER_READING = 400  # with the copies that a checkpoint and a step's sort need


@dataclasses.dataclass(frozen=True)
class NearbyMapper(Mapper):
    """Each field has an item for each channel, as each has a model of its own."""

    states: tuple[rgpr.State, ...]
    scales: tuple[tuple[Layer, ...], ...]
    converged: tuple[bool, ...]

    saves: ClassVar = (Layer,)

    @classmethod
    def begin(cls, brief: Brief, opening: Observed) -> Self:
        settings, crowd = brief.settings, _crowd(opening)
        for name, most in (("batch", MAX_BATCH), ("window", MAX_CAPACITY)):
            if (given := settings.get(name, 1)) > most:
                raise ValueError(f"--{name} {given:,} is over the limit of {most:,}")
        usual = max(int(np.clip(_room(3 * len(opening)), *_CAPACITIES)), _room(2 * crowd))
        rate = settings.get("false_alarm_rate", 1e-4)
        policy = policies.Nearby(
            settings.get("window", usual),
            _NEIGHBOURS_IN_A_SCENE if crowd > _SCENE else _NEIGHBOURS,
            # A standard deviation that was given holds everywhere.
            regional="field_sd" not in settings and "noise_sd" not in settings,
            false_alarm_rate=None if settings.get("policy") == "fixed" else rate,
        )
        chosen = (choose_model(brief, opening, channel) for channel in range(opening.y.shape[1]))
        models, scales, converged = zip(*chosen, strict=True)
        atlases = (
            rgpr.init(model, None, dim=opening.x.shape[1], policy=policy) for model in models
        )
        return cls(tuple(rgpr.start(atlas, policy) for atlas in atlases), scales, converged)

    def take(self, brief: Brief, rows: Observed) -> tuple[Self, Findings]:
        states = self.states
        if "window" not in brief.settings:
            states = [_with_room(state, _crowd(rows)) for state in states]
        each = (dataclasses.replace(rows, y=y[:, None]) for y in rows.y.T)
        states, found = zip(*map(functools.partial(_take, brief), states, each), strict=True)
        findings = Findings(
            *(np.hstack([one[column] for one in found]) for column in range(3)),
            size=max(one.size for one in found),
            outliers=sum(one.outliers for one in found),
            alarms=sum((one.alarms for one in found), ()),
        )
        return dataclasses.replace(self, states=states), findings

    def estimate(self, points: Float[np.ndarray, "points dim"], time: float) -> Estimate:
        count = len(points)
        padded = points[np.minimum(np.arange(count + -count % _POINTS_AT_ONCE), count - 1)]

        def at(part: np.ndarray) -> list[tuple]:
            return [_estimate(state.window, part, np.asarray(time, float)) for state in self.states]

        parts = list(padded.reshape(-1, _POINTS_AT_ONCE, points.shape[1]))
        found = np.concatenate(list(on_all_cores(at, parts)), axis=2)
        return Estimate(*found.transpose(1, 2, 0)[:, :count])

    def covariance(self, points: np.ndarray, time: float) -> Float[np.ndarray, "n n channels"]:
        each = [rgpr.covariance(state.window, points, time=time) for state in self.states]
        return np.stack(each, axis=-1)

    def describe(self, brief: Brief) -> Lines:
        atlas, trend = self.states[0].window, brief.settings.get("trend", "constant")
        doubt = "" if all(self.converged) else "; the fit did not converge"
        varies = ", scaled to suit each region" if atlas.regional else ""
        lines = [
            ("Batches", f"up to {_batch_size(brief):,} readings (--batch)"),
            (
                "Held",
                f"up to {atlas.capacity:,} readings (--window), "
                f"of which each place uses {atlas.neighbours}",
            ),
            ("Model", f"trend {trend} in each neighbourhood (--trend){varies}"),
            ("Fitted on", f"the first {brief.plan.opening:,} readings (--opening){doubt}"),
        ]
        for channel, (state, scales) in enumerate(zip(self.states, self.scales, strict=True)):
            own, number = slice(channel, channel + 1), f" {channel + 1}" * (len(self.states) > 1)
            labels = ("Field",) if len(scales) == 1 else ("Short scale", "Long scale")
            for label, scale in zip(labels, scales, strict=True):
                lines.append((label + number, _in_words(brief, scale, own)))
            noise = brief.sd(state.window.model.noise_variance, own)
            lines.append((f"Noise sd{number}", f"{noise} (--noise-sd)"))
        return lines

    @classmethod
    def memory(cls, plan: Plan, readings: int) -> int:
        capacity = max(_CAPACITIES[1], _room(2 * plan.opening), min(plan.window, MAX_CAPACITY))
        return _BYTES_PER_READING * capacity * len(plan.columns.values)


def _crowd(rows: Observed) -> int:
    """The most readings at one time."""
    crowd = int(np.unique(rows.time, return_counts=True)[1].max())
    if crowd > MOST_IN_A_MAP:
        raise ValueError(f"{crowd:,} readings at one time is over the limit of {MOST_IN_A_MAP:,}")
    return crowd


def _room(readings: int) -> int:
    return 1 << (readings - 1).bit_length()


def _batch_size(brief: Brief) -> int:
    return brief.settings.get(
        "batch", _LARGE_BATCH if brief.plan.opening > _LONG_OPENING else _BATCH
    )


def _with_room(state: rgpr.State, crowd: int) -> rgpr.State:
    """Enlarged if need be, as a map uses every reading of its own time."""
    atlas, policy = state.window, state.policy
    if crowd <= atlas.capacity:
        return state
    capacity, rate = _room(2 * crowd), policy.false_alarm_rate  # pyright: ignore[reportAttributeAccessIssue]
    policy = policies.Nearby(
        capacity, atlas.neighbours, regional=atlas.regional, false_alarm_rate=rate
    )
    return rgpr.start(enlarged(atlas, capacity), policy)


def _take(brief: Brief, state: rgpr.State, rows: Observed) -> tuple[rgpr.State, Findings]:
    """Of one channel."""
    size, noise = _batch_size(brief), float(state.window.model.noise_variance)
    scored, alarms, outliers, first = np.full((3, len(rows), 1), np.nan), [], 0, 0

    def batch(part: Observed, size: int) -> rgpr.Batch:
        return dataclasses.replace(part, y=part.y[:, 0]).batch(size, noise)

    # The steps overwrite their state, and a checkpoint may still need the one from before.
    state, scored[2] = _copy_and_mean(state)
    clock = float(state.window.time)
    if math.isinf(clock) and (opening := np.sum(rows.time == rows.time[0])) > _SCENE:
        # Nothing can forecast a first scene, so a far cheaper test finds its wild readings.
        scene, first, clock = rows[:opening], int(opening), rows.time[0]
        if brief.settings.get("policy") != "fixed":
            scene = scene.for_fitting()
            outliers = int(np.isnan(scene.y).sum() - np.isnan(rows.y[:opening]).sum())
        state = dataclasses.replace(state, window=rgpr.append(state.window, batch(scene, first)))

    for start in range(first, len(rows), size):
        part, own = rows[start : start + size], slice(start, start + size)
        state, report = _step(state, batch(part, size))
        status, forecast, alarm, monitor = jax.device_get(report)
        base.check_status(brief, status, part.time[-1])
        scored[0, own, 0] = forecast.mean[: len(part)]
        scored[1, own, 0] = np.where(part.time > clock, forecast.variance[: len(part)], np.nan)
        clock = part.time[-1]
        if monitor is not None:
            alarms += [base.alarm_place(brief, monitor)] * bool(alarm)
            outliers += int(monitor.set_aside.sum())
    return state, Findings(*scored, int(state.window.size), outliers, tuple(alarms))  # pyright: ignore[reportCallIssue]


@brisk
def _estimate(atlas: Atlas, points: Array, time: Array) -> tuple:
    return posterior.estimate(atlas, points, time)[:3]


@brisk
def _copy_and_mean(state: rgpr.State) -> tuple[rgpr.State, Float[Array, ""]]:
    return jax.tree.map(jnp.copy, state), state.window.mean_reading


@functools.partial(brisk, donated="state")
def _step(state: rgpr.State, batch: rgpr.Batch) -> tuple[rgpr.State, tuple]:
    state, report = rgpr.step(state, batch)
    return state, (report.status, report.forecast, report.alarm, report.monitor)


def _in_words(brief: Brief, scale: Layer, channel: slice) -> str:
    words = [
        f"{scale.kernel} (--kernel)",
        f"sd {brief.sd(scale.variance, channel)} (--field-sd)",
        f"length {brief.length(scale.length)} (--lengthscale)",
        f"memory {brief.plan.clock.describe_duration(scale.timescale)} (--timescale)",
    ]
    if (ratio := max(scale.ratio, 1 / scale.ratio)) >= 1.05:
        if scale.angle is None:
            way = "east to west" if scale.ratio > 1 else "north to south"
        else:
            way = f"on a bearing of {(90 - math.degrees(scale.angle)) % 180:.0f} degrees"
        words.append(f"{ratio:.2g} times as long {way} (--stretch)")
    return ", ".join(words)
