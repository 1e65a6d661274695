"""`rgpr.choose`: the command's choices, for readings in arrays."""

import dataclasses
import math
from typing import Any, Unpack

import jax
import jax.numpy as jnp
import numpy as np

from rgpr import kernels
from rgpr._choose.description import as_text, describe_method, describe_model, describe_restarts
from rgpr._choose.design import MOST_FITTED, Design, Setup, choose_design, plain_duration
from rgpr._choose.methods.base import Context
from rgpr._choose.readings import Readings
from rgpr._choose.restarting import Restart, afresh, history_from, outdated
from rgpr._choose.scaling import Scaling, choose_scaling
from rgpr._choose.screening import stray_negatives, too_negative
from rgpr._choose.settings import Settings, gives_a_size, with_periods
from rgpr._choose.tracking import begin
from rgpr._model.batch import Batch, check_rank
from rgpr._model.model import Model, precision_of, with_precision
from rgpr._model.sample import sample_of
from rgpr._support.checks import whole_number
from rgpr._support.dates import CYCLES_IN_DAYS, duration_in_days
from rgpr._support.internals import is_traced
from rgpr._support.numerics import numerics
from rgpr._support.options import select, taking
from rgpr._support.roles import Role, declared_roles
from rgpr._support.sphere import wrap_longitudes
from rgpr.policies._abstract import AbstractPolicy
from rgpr.transforms import Transform


@dataclasses.dataclass(frozen=True)
class Choice:
    """What `choose` found.

    Attributes:
        model: The fitted prior, in the units of the readings or, if they have one, their transform.
        policy: The one to give to `simulate` with it.
        transform: None if the readings are modelled as they are. Otherwise give the model
            `transform.forward(y)`, and take its predictions of readings through `transform.back`.
        method: `"window"`, `"stations"` or `"nearby"`.
        summary: The choices in words, each with the setting that overrides it.
    """

    model: Model
    policy: AbstractPolicy
    transform: Transform | None
    method: str
    summary: str


@taking(Settings)
def choose(
    stream: Batch, *, lonlat: bool = False, covariates: int = 0, **settings: Unpack[Settings]
) -> Choice:
    """Choose a method and a transform for some readings and fit a model, as `rgpr run` does.

    Like the command, it fits on an opening stretch, about the first third, so that the rest is a
    fair test. Give a large `opening` to fit on everything. If the command would start afresh, it
    fits on the longest stretch in which the readings vary alike. It cannot be traced.

    Args:
        stream: As for `simulate`. Without times, the field is taken to be steady. Several
            outputs get one model, in which each informs the others, and one transform.
        lonlat: The coordinates are longitudes and latitudes, in degrees.
        covariates: How many of the last columns of `x` are covariates, as in `Model`.
        **settings: The flags of `rgpr run` that override a choice, such as `method="nearby"` or
            `transform="log"`. A `timescale` and each `cycle` are numbers, in the units of the
            times. If those are dates, these are in days or timedeltas, and the day, the week and
            the year are tested as cycles. Otherwise none is: give `cycle=[24]` for hours.
    """
    check_rank(stream, 2)
    if is_traced(stream):
        raise TypeError("choose cannot be traced")
    readings = _readings_of(stream, lonlat, whole_number("covariates", covariates, minimum=0))
    outputs = readings.values.shape[1]
    names = ("y",) if outputs == 1 else tuple(f"y[{i}]" for i in range(outputs))
    checked = _checked(select(Settings, settings), readings, stream)
    setup, label = Setup(checked, lonlat, names), plain_duration
    if stream._dated:
        setup, label = setup._replace(duration=_in_days, usual_cycles=CYCLES_IN_DAYS), _as_date
    with numerics():
        design = dataclasses.replace(choose_design(setup, readings), linked=outputs > 1)
        fitted, signed = readings[: design.opening], None
        if restarts := _restarts(setup, design, readings):
            fitted = _longest_stretch(readings, () if stream.time is None else restarts)
            restarts = (*restarts[:-1], dataclasses.replace(restarts[-1], readings=len(fitted)))
            # One transform has to serve the whole stream.
            signed = np.any((readings.values < 0) & ~stray_negatives(readings.values), axis=0)
            design = dataclasses.replace(design, opening=len(fitted))
        scaling, screened = choose_scaling(setup, design, fitted, signed)
        if len({scale.name for scale in scaling.scales}) > 1:
            plain = setup._replace(settings={**setup.settings, "transform": "none"})
            scaling, screened = choose_scaling(plain, design, fitted)
        if stream.time is None:  # Only now, as a timescale that is given asks for a plain window.
            setup = setup._replace(settings={**setup.settings, "timescale": math.inf})
        tracker = begin(Context(setup, design, scaling), fitted, screened)
        scaling = _with_least_floor(scaling, readings)
        tracker = dataclasses.replace(tracker, scaling=scaling, refit=None, restarts=restarts)
        lines = describe_model(setup, design, tracker.counting(scaling.clamped(readings.values)))
        lines += describe_restarts(setup, tracker, label)
        model, policy = jax.device_get((tracker.states[0].window.model, tracker.states[0].policy))
        model = _in_own_units(model, scaling)
    return Choice(
        with_precision(model, precision_of(stream)),
        jax.tree.map(jnp.asarray, policy),
        scaling.scales[0].transform,
        design.method,
        as_text([("Method", describe_method(setup, design)), *lines]),
    )


def _in_days(length: float) -> str:
    return plain_duration(length) + "d" * math.isfinite(length)


def _as_date(days: float) -> str:
    return str(np.datetime_as_string(np.datetime64(round(86400 * days), "s"), unit="auto"))


def _readings_of(stream: Batch, lonlat: bool, covariates: int) -> Readings:
    sample, axes = sample_of(stream), stream.x.shape[2] - covariates
    if axes < 1 or (lonlat and axes != 2):
        wanted = "a longitude and a latitude" if lonlat else "their coordinates"
        raise ValueError(
            f"points need {wanted} and then {covariates} covariates, "
            f"but have {stream.x.shape[2]} columns"
        )
    place, others = sample.x[:, :axes], sample.x[:, axes:]
    if lonlat and np.any(np.abs(place[:, 1]) > 90):
        raise ValueError("a latitude is beyond 90°: with lonlat=True the longitude comes first")
    return Readings(
        sample.batch.astype(float) if stream.time is None else sample.time,
        wrap_longitudes(place) if lonlat else place,
        sample.y,
        others if covariates else None,
        None if stream.noise_variance is None else np.sqrt(sample.own_noise),
    ).in_order()


def _checked(settings: Any, readings: Readings, stream: Batch) -> Settings:
    transform, timed = settings.get("transform"), stream.time is not None
    if transform == "direction":
        raise ValueError("a direction is two outputs: choose for its cosine and its sine in turn")
    if transform in ("sqrt", "log") and too_negative(readings.values).any():
        raise ValueError(f"transform={transform!r} cannot take readings that are well below zero")
    if readings.covariates is not None and settings.get("trend") == "none":
        raise ValueError("a covariate is a term of the trend, so leave out trend='none'")
    pinned = [key for key in ("kernel", "lengthscale", "field_sd", "noise_sd") if key in settings]
    if pinned and readings.values.shape[1] > 1:
        raise ValueError(
            f"several outputs have no one {pinned[0]}: write a Model, and use rgpr.fit"
        )
    settings = with_periods(settings, lambda given: _as_period(given, stream._dated))
    if settings.get("cycle") and not timed:
        raise ValueError("a cycle needs a stream that has times")
    if "timescale" not in settings:
        return settings
    timescale = float(duration_in_days("timescale", settings["timescale"], stream._dated))
    if not timescale > 0 or (math.isfinite(timescale) and not timed):
        raise ValueError(f"timescale must be positive, and the stream have times; got {timescale}")
    return settings | {"timescale": timescale}


def _as_period(given: Any, dated: bool) -> float:
    given = duration_in_days("cycle", given, dated)
    try:
        return float(given)
    except (TypeError, ValueError):
        raise ValueError(
            f"cycle takes numbers in the units of the times, 'auto' or 'none'; got {given!r}"
        ) from None


def _restarts(setup: Setup, design: Design, readings: Readings) -> tuple[Restart, ...]:
    """The fresh starts that the command would make, having fitted on the opening."""
    if gives_a_size(setup.settings):
        return ()
    scaling, _ = choose_scaling(setup, design, readings[: design.opening])
    history, found = history_from(design, scaling, readings[: design.opening]), []
    while len(readings):
        ends = np.cumsum(np.unique(readings.time, return_counts=True)[1])
        due = outdated(setup.settings, design, scaling, history, readings, ends).any(axis=(1, 2))
        if not due.any():
            break
        first, last = np.append(0, ends)[np.argmax(due) :][:2]
        history, new = (
            history.after(setup.settings, scaling, readings[:first]),
            readings[first:last],
        )
        restart, _, scaling, _, history = afresh(setup, design, scaling, history, new)
        history, readings = history.after(setup.settings, scaling, new), readings[last:]
        found.append(restart)
    return tuple(found)


def _longest_stretch(readings: Readings, restarts: tuple[Restart, ...]) -> Readings:
    """The most readings between changes of variability, if those have some of every column."""
    changes = sorted(own.since for own in restarts if own.reason in ("rougher", "calmer"))
    edges = np.searchsorted(readings.time, [-math.inf, *changes, math.inf])
    first = int(np.argmax(np.diff(edges)))
    stretch = readings[edges[first] : edges[first + 1]][-MOST_FITTED:]
    return readings if np.isnan(stretch.values).all(axis=0).any() else stretch


def _with_least_floor(scaling: Scaling, readings: Readings) -> Scaling:
    """Give every logarithm one floor, which is below all the stream's positive readings."""
    least = float(np.min(readings.values, where=readings.values > 0, initial=np.inf)) / 2
    floor = min(least, *(scale.floor for scale in scaling.scales))
    scales = tuple(dataclasses.replace(scale, floor=floor) for scale in scaling.scales)
    return dataclasses.replace(scaling, scales=scales)


def _in_own_units(model: Model, scaling: Scaling) -> Model:
    """Undo the standardising. A chosen kernel is a sum, so each of its terms is scaled."""
    if len(scaling.centre) > 1:
        return _with_own_loadings(model, scaling)
    (centre,), (spread,) = scaling.centre, scaling.spread

    def unscaled(leaf: Any, role: Role | None) -> Any:
        if role is Role.MEAN:
            return centre + spread * leaf
        return leaf * spread**2 if role in (Role.VARIANCE, Role.NOISE) else leaf

    leaves, structure = jax.tree.flatten(model)
    return jax.tree.unflatten(structure, map(unscaled, leaves, declared_roles(model)))


def _with_own_loadings(model: Model, scaling: Scaling) -> Model:
    def is_shared(node: Any) -> bool:
        return isinstance(node, kernels.Coregionalised)

    def unscaled(node: Any) -> Any:
        if not is_shared(node):
            return node
        return kernels.Coregionalised(node.kernel, scaling.spread[:, None] * node.loadings)

    return dataclasses.replace(
        model,
        kernel=jax.tree.map(unscaled, model.kernel, is_leaf=is_shared),
        noise_variance=scaling.spread**2 * model.noise_variance,
        mean=scaling.centre,
    )
