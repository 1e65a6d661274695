"""The command's model of a station network: its form, its fit, and its description."""

import math
from typing import Any

import jax
import numpy as np

import rgpr
from rgpr import kernels, policies
from rgpr.tables._mapping.mappers import base
from rgpr.tables._mapping.mappers.base import Brief, Lines
from rgpr.tables._mapping.scaling.observed import Observed

_MAX_STEPS = 150


def fit_model(
    brief: Brief, rows: Observed, channel: int, like: rgpr.Model | None = None
) -> tuple[rgpr.Model, bool]:
    """The model of one channel, and whether its fit converged.

    It always starts from the same kind of guess, so that a poor fit is not handed on. It has the
    form of `like`, whose compilations it can then use.
    """
    y = rows.y[:, channel]
    model = guess_model(brief, rows, y)
    if like is not None:
        model = jax.tree.unflatten(jax.tree.structure(like), jax.tree.leaves(model))
    if np.sum(~np.isnan(y)) < 2:
        return model, True
    stream = rgpr.Batch(rows.x[None], y[None], time=rows.time[None])
    fixed = ["mean", *(name for name, value in brief.given().items() if math.isfinite(value))]
    policy = policies.Stations(1)
    return base.fitted(model, stream, policy=policy, fixed=fixed, max_steps=_MAX_STEPS)


def guess_model(brief: Brief, rows: Observed, y: np.ndarray) -> rgpr.Model:
    settings, given, geographic = brief.settings, brief.given(), brief.plan.columns.geographic
    known, extent = y[~np.isnan(y)], brief.extent(rows)
    variance = float(np.var(known)) if len(known) > 1 and np.ptp(known) else 1.0
    if "kernel" in settings or {"variance", "lengthscale"} & set(given):
        shape = base.KERNELS[settings.get("kernel", "matern32")]
        kernel = shape(given.get("variance", variance), given.get("lengthscale", extent))
    else:
        kernel = kernels.Matern32(0.7 * variance, 1.5 * extent)
        kernel += kernels.Matern12(0.15 * variance, extent / 2)
    if settings.get("stretch") != "off":
        # The centre is compiled in, so it is rounded to one that a longer table will share.
        centre = 5 * np.round(np.median(rows.x[:, :2], axis=0) / 5) if geographic else None
        # With no stretch at all, the search could not tell which way to turn.
        kernel = kernels.Stretched(kernel, 1.1, 0.4, centre)
    habits = settings.get("station_habits") != "off"
    timescale = given.get("timescale", 2 * (brief.plan.step or brief.plan.clock.unit))
    if math.isfinite(timescale):
        kernel = kernels.Component(kernel, timescale, lasting=0.3 if habits else None)
    if habits:
        kernel += kernels.Nugget(0.02 * variance)
    kernel = kernels.LonLat(kernel) if geographic else kernel
    return brief.model(kernel, given.get("noise_variance", 0.05 * variance))


def describe_model(brief: Brief, models: list[rgpr.Model]) -> Lines:
    """Each line gives one figure for each channel."""
    settings = brief.settings
    name = settings.get("kernel", "matern32") + " kernel"
    if len(_find(models[0], *base.KERNELS.values())) > 1:
        name = "two scales, matern32 and matern12"
    each = [_figures(brief, model, slice(c, c + 1)) for c, model in enumerate(models)]
    lines = [("Model", f"{name} (--kernel), trend {settings.get('trend', 'constant')} (--trend)")]
    for label, flag in each[0]:
        lines.append((label, f"{'; '.join(own[label, flag] for own in each)} ({flag})"))
    return lines


def _figures(brief: Brief, model: rgpr.Model, channel: slice) -> dict[tuple[str, str], str]:
    model, clock = jax.device_get(model), brief.plan.clock
    scales = _find(model, *base.KERNELS.values())
    component, stretched, nugget = (
        next(iter(_find(model, kind)), None)
        for kind in (kernels.Component, kernels.Stretched, kernels.Nugget)
    )
    stretch, habits = "none", "not learnt"
    if stretched is not None:
        ratio, angle = float(stretched.ratio), math.degrees(stretched.angle)
        bearing = (90 * (ratio >= 1) - angle) % 180
        origin = "north" if brief.plan.columns.geographic else "the y axis"
        stretch = (
            f"{max(ratio, 1 / ratio):.2f} times as far along {bearing:.0f}° clockwise from {origin}"
        )
    if nugget is not None:
        offset = brief.sd(nugget.variance, channel)
        habits = f"each has its own offset (sd {offset}), noise and likeness to the others"
    timescale = math.inf if component is None else float(component.timescale)
    return {
        ("Lengthscale", "--lengthscale"): " and ".join(brief.length(k.lengthscale) for k in scales),
        ("Stretch", "--stretch"): stretch,
        ("Timescale", "--timescale"): clock.describe_duration(timescale),
        ("Field sd", "--field-sd"): " and ".join(brief.sd(k.variance, channel) for k in scales),
        ("Noise sd", "--noise-sd"): brief.sd(model.noise_variance, channel),
        ("Stations", "--station-habits"): habits,
    }


def _find(model: rgpr.Model, *kinds: type) -> list[Any]:
    nodes = jax.tree.leaves(model.kernel, is_leaf=lambda node: isinstance(node, kinds))
    return [node for node in nodes if isinstance(node, kinds)]
