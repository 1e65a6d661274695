"""A run so far, and the maps that each of its advances gives."""

import dataclasses
from collections.abc import Callable, Iterable

import numpy as np
from jaxtyping import Bool, Float

from rgpr._choose.baselines import Baselines, Comparison
from rgpr._choose.extremes import Extremes, may_be_real
from rgpr._choose.scales import Values
from rgpr._choose.scaling import Scaling
from rgpr._choose.tracking import Tracker
from rgpr._model.field import Estimate
from rgpr._run.chunks import Snapshots
from rgpr._support.threads import joined
from rgpr.tables._mapping.driver import Advance
from rgpr.tables._mapping.maps import QUANTILES, Layout, Map
from rgpr.tables._mapping.regions import region_means
from rgpr.tables._mapping.score import Score


@dataclasses.dataclass(frozen=True)
class Progress:
    """The tracker, and the run's totals. `alarms` are the times of the maps that had one."""

    tracker: Tracker
    score: Score
    alarms: tuple[float, ...] = ()
    outliers: int = 0
    baselines: Baselines | None = None  # which an earlier release did not keep

    def after(self, advance: Advance, times: np.ndarray) -> tuple["Progress", Score]:
        """With some more maps, made at these `times`. Also returns each map's score, stacked."""
        error, covered, mean_error = _errors(advance)
        scores = Score.of(error, covered, mean_error, advance.edges)
        scales = advance.tracker.scaling.scales
        baselines = self.baselines and self.baselines.after(advance.readings, error, scales)
        alarms = (time for time, own in zip(times.tolist(), advance.alarms, strict=True) if own)
        outliers = self.outliers + int(advance.forecasts.set_aside.any(axis=1).sum())
        totals = self.score + scores.total(), (*self.alarms, *alarms), outliers, baselines
        return Progress(advance.tracker, *totals), scores

    def comparisons(self, output: int) -> dict[str, Comparison]:
        return {} if self.baselines is None else self.baselines.comparisons(output)


def _errors(advance: Advance) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each reading's forecast error, whether its interval held it, and the error of the mean."""
    scaling, values, found = advance.tracker.scaling, advance.readings.values, advance.forecasts
    exact = np.zeros_like(found.mean)
    forecast = scaling.back(found.mean, found.variance, exact)
    baseline = scaling.back(found.baseline, exact + 1e-12, exact).mean
    error, covered = scaling.compare(forecast, values)
    baseline_error, _ = scaling.compare(forecast._replace(mean=baseline), values)
    return error, covered, baseline_error


def maps_of(
    layout: Layout,
    advance: Advance,
    scores: Score,
    points: Float[np.ndarray, "#maps targets dim"],
    draw: Callable[..., np.ndarray] | None,
) -> list[Map]:
    """Make an advance's maps. `points` are the targets as its models take them."""
    scaling, snapshots, times = (
        advance.tracker.scaling,
        advance.snapshots,
        layout.times[advance.maps],
    )
    fields, errors = _estimates(scaling, snapshots, points, times), scores.rmse
    sizes, maps = np.max([each.sizes for each in snapshots], axis=0), []
    by_channel = advance.forecasts.set_aside
    set_aside = np.column_stack([by_channel[:, own].any(axis=1) for own in scaling.channels])
    for i, time in enumerate(times.tolist()):
        extremes = extremes_of(layout, advance, i)
        field = extremes.admitted(Values(*(part[i] for part in fields)), layout.targets.points)
        more = {name: getattr(field, name) for name in QUANTILES if layout.has_interval}
        answers, own = layout.questions.answers(scaling.scales, field), points[i % len(points)]
        windows = [each[i] for each in snapshots] if layout.regions or draw else []
        if layout.regions:
            means = region_means(
                layout.regions, scaling, windows, field, own, time - scaling.origin
            )
            more["region_mean"], more["region_sd"] = means.mean, means.sd
            asked = {name: getattr(means, name) for name in QUANTILES}
            asked |= layout.questions.answers(scaling.scales, means)
            answers |= {f"region_{name}": values for name, values in asked.items()}
        if draw:
            more["draws"] = draw(windows, field, own, (time, time))
        maps.append(
            Map(
                time=time,
                mean=field.mean,
                sd=field.sd,
                sd_reading=field.sd_reading,
                readings=extremes.readings,
                forecast_rmse=errors[i],
                alarm=bool(advance.alarms[i]),
                window_size=int(sizes[i]),
                alarm_places=advance.alarms[i],
                suspects=advance.suspects[i],
                extreme=extremes.found,
                set_aside=set_aside[slice(*advance.edges[i : i + 2])],
                answers=answers,
                **more,
            )
        )
    return maps


def extremes_of(layout: Layout, advance: Advance, index: int) -> Extremes:
    """Those of one of an advance's maps. A suspect's readings are not taken to be real."""
    rows, lonlat = slice(*advance.edges[index : index + 2]), layout.plan.columns.geographic
    readings, set_aside = advance.readings[rows], advance.forecasts.set_aside[rows]
    if advance.suspects[index]:
        place = layout.plan.design.unwrap(readings.place)[:, None]
        same = np.all(np.isclose(place, advance.suspects[index], rtol=1e-9), axis=2)
        set_aside = set_aside & ~np.any(same, axis=1, keepdims=True)
    is_first = bool(np.isnan(advance.forecasts.baseline[rows][:1]).all())
    found = may_be_real(advance.tracker.scaling, readings, set_aside, is_first)
    return Extremes(readings, found, is_first, lonlat, advance.tracker.scaling.scales)


def _estimates(
    scaling: Scaling,
    snapshots: list[Snapshots],
    points: Float[np.ndarray, "#maps targets dim"],
    times: Float[np.ndarray, " maps"],
) -> Values:
    """The field at each time and target."""
    known, elapsed = np.nan_to_num(points), times - scaling.origin

    def estimate(each: Snapshots) -> Estimate:
        if len(points) == 1:
            return each.estimate(known[0], elapsed)
        maps = (Snapshots(each[i], 1).estimate(own, elapsed[i:][:1]) for i, own in enumerate(known))
        return joined(maps, len(times))

    shape = (len(times), points.shape[1])
    lacking = np.broadcast_to(np.isnan(points).any(axis=2), shape).ravel()
    field = values_of(scaling, map(estimate, snapshots), lacking)
    return Values(*(part.reshape(*shape, -1) for part in field))


def values_of(
    scaling: Scaling, found: Iterable[Estimate], lacking: Bool[np.ndarray, " points"]
) -> Values:
    """The states' estimates in the readings' units, blank at the points `lacking` a covariate."""
    mean, variance, noise = (
        np.hstack([own.reshape(len(lacking), -1) for own in part])
        for part in zip(*found, strict=True)
    )
    return scaling.back(mean, np.where(lacking[:, None], np.nan, variance), noise)
