"""A run so far, and taking it one map further."""

import dataclasses
import functools
from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from rgpr.tables._mapping.mappers import MAPPERS
from rgpr.tables._mapping.mappers.base import Brief, Findings, Mapper
from rgpr.tables._mapping.maps import Layout, Map
from rgpr.tables._mapping.planning.options import Settings
from rgpr.tables._mapping.planning.plan import Plan
from rgpr.tables._mapping.regions import region_means
from rgpr.tables._mapping.scaling.history import History
from rgpr.tables._mapping.scaling.observed import Observed, Scaling, choose_scaling, points
from rgpr.tables._mapping.scaling.scales import Values
from rgpr.tables._mapping.score import Score
from rgpr.tables._reading.readings import Readings

_REPLAYED = 20_000
# Rain whose total is this many times what the model was fitted on, at twice the rate, outdates it.
_WETTER = 3.0


@dataclasses.dataclass(frozen=True)
class Doubt:
    """What it takes to start again, should the opening prove unlike the rest.

    `fitted` and `seen` count the readings, and then sum each column's.
    """

    history: History[Readings]
    fitted: Float[np.ndarray, " 1+outputs"]
    seen: Float[np.ndarray, " 1+outputs"]


@dataclasses.dataclass(frozen=True)
class Progress:
    """`alarms` are the times of the maps that had one, and `size` the readings behind the last."""

    scaling: Scaling
    mapper: Mapper
    score: Score
    alarms: tuple[float, ...] = ()
    outliers: int = 0
    size: int = 0
    doubt: Doubt | None = None


def begin(
    plan: Plan, settings: Settings, opening: Readings, scaling: Scaling, observed: Observed
) -> Progress:
    """Fit to the opening stretch, given what `choose_scaling` made of it."""
    mapper = MAPPERS[plan.method].begin(Brief(plan, settings, scaling), observed)
    doubt, fitted = None, totals(opening)
    shaky = any(scaling.intermittent) or scaling.transformed
    if shaky and "field_sd" not in settings and "noise_sd" not in settings:
        doubt = Doubt(History(_REPLAYED), fitted, np.zeros_like(fitted))
    return Progress(scaling, mapper, Score.zero(len(plan.columns.values)), doubt=doubt)


def totals(readings: Readings) -> Float[np.ndarray, " 1+outputs"]:
    return np.append(len(readings), np.nansum(readings.values, axis=0))


def is_outdated(
    settings: Settings, scaling: Scaling, fitted: np.ndarray, seen: np.ndarray, new: Readings
) -> bool:
    """Was the opening too dry, or do negative readings show its transform to be wrong?"""
    wetter = (seen > _WETTER * fitted) & (seen / seen[0] > 2 * fitted / fitted[0])
    outdated = np.any(wetter[1:] & scaling.intermittent)
    if settings.get("transform", "auto") == "auto":
        bounded = [scale.name in ("sqrt", "log") for scale in scaling.scales]
        # A sensor's small undershoots are no sign of that.
        below = np.sum(new.values < -0.2 * np.abs(seen[1:]) / seen[0], axis=0)
        outdated |= np.any((below >= max(2, 0.1 * len(new))) & bounded)
    return bool(outdated)


def _reconsidered(plan: Plan, settings: Settings, before: Progress, new: Readings) -> Progress:
    """Start again if the opening has proved unlike the rest."""
    if (doubt := before.doubt) is None:
        return before
    history, seen, fitted = doubt.history + new, doubt.seen + totals(new), doubt.fitted
    if not is_outdated(settings, before.scaling, fitted, seen, new):
        return dataclasses.replace(before, doubt=Doubt(history, fitted, seen))
    readings = history.rows()
    fresh = begin(plan, settings, readings, *choose_scaling(plan, readings, settings))
    mapper, brief = fresh.mapper, Brief(plan, settings, fresh.scaling)
    for _, earlier in plan.by_map(readings[: max(len(readings) - len(new), 0)]):
        mapper, _ = mapper.take(brief, fresh.scaling.observe(plan, earlier))
    doubt = fresh.doubt and Doubt(history, seen, seen)
    scaling = dataclasses.replace(fresh.scaling, transformed=before.scaling.transformed)
    return dataclasses.replace(before, scaling=scaling, mapper=mapper, doubt=doubt)


def next_map(
    layout: Layout, settings: Settings, before: Progress, time: float, readings: Readings
) -> tuple[Progress, Callable[[], Map]]:
    """Take in the readings of one map's period, if it has any. The map is made on demand."""
    plan, after, score = layout.plan, before, Score.zero(len(layout.plan.columns.values))
    found = Findings(*np.zeros((3, 0, 0)), size=before.size)
    if len(readings):
        before = _reconsidered(plan, settings, before, readings)
        brief = Brief(plan, settings, before.scaling)
        mapper, found = before.mapper.take(brief, before.scaling.observe(plan, readings))
        score = _score(before.scaling, readings, found)
        after = dataclasses.replace(
            before,
            mapper=mapper,
            score=before.score + score,
            alarms=before.alarms + (time,) * bool(found.alarms),
            outliers=before.outliers + found.outliers,
            size=found.size,
        )
    return after, functools.partial(_map, layout, after, time, readings, found, score)


def _map(
    layout: Layout, after: Progress, time: float, readings: Readings, found: Findings, score: Score
) -> Map:
    scaling, targets = after.scaling, layout.targets
    where, when = points(layout.plan, targets.points, layout.covariates), time - scaling.origin
    known = np.isfinite(where).all(axis=1, keepdims=True)
    mean, variance, noise = after.mapper.estimate(np.nan_to_num(where), when)
    field = scaling.back(mean, np.where(known, variance, np.nan), noise)
    interval = {"lower": field.lower, "upper": field.upper} if layout.has_interval else {}
    regional = {}
    if layout.regions:
        means = region_means(layout.regions, scaling, after.mapper, field, where, when)
        regional = dict(zip(("region_mean", "region_sd"), means, strict=True))
    return Map(
        time=time,
        mean=field.mean,
        sd=field.sd,
        sd_reading=field.sd_reading,
        readings=readings,
        forecast_rmse=score.rmse,
        alarm=bool(found.alarms),
        window_size=found.size,
        alarm_places=found.alarms,
        suspects=found.suspects,
        **interval,
        **regional,
    )


def _score(scaling: Scaling, readings: Readings, found: Findings) -> Score:
    exact = np.zeros_like(found.mean)
    forecast = scaling.back(found.mean, found.variance, exact)
    baseline = scaling.back(found.baseline, exact + 1e-12, exact).mean
    error, covered = compare(scaling, forecast, readings.values)
    baseline_error, _ = compare(scaling, forecast._replace(mean=baseline), readings.values)
    return Score.of(error, covered, baseline_error)


def compare(
    scaling: Scaling, estimate: Values, values: Float[np.ndarray, "rows outputs"]
) -> tuple[np.ndarray, np.ndarray]:
    """Each reading less its estimate, and whether it lies in the 95% interval."""
    error, covered = np.empty_like(values), np.empty(values.shape, bool)
    for i, scale in enumerate(scaling.scales):
        own = Values(*(part[:, i] for part in estimate))
        error[:, i] = scale.difference(values[:, i], own.mean)
        covered[:, i] = scale.covers(own, values[:, i])
    return error, covered
