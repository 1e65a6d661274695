"""Choosing the number of scales in the field, and the smoothness, stretch and memory of each."""

import dataclasses
import math
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

import rgpr
from rgpr import kernels
from rgpr._fit.nearby import Optimum, choose_terms, maximise
from rgpr._fit.sample import Sample
from rgpr.tables._mapping.mappers.base import KERNELS, Brief
from rgpr.tables._mapping.scaling.observed import Observed

# The coefficients of `_AnyMatern`.
_MATERNS = {"matern12": (1, 0, 0), "matern32": (3, 1, 0), "matern52": (5, 1, 1 / 3)}
# The smoothness of the short scale, and of the long one.
_PAIRS = (
    ("matern12", "matern32"),
    ("matern32", "matern12"),
    ("matern32", "matern32"),
    ("matern52", "matern52"),
)
_MARGIN = 8.0  # the log likelihood that earns a second scale, or a smoother kernel
_FEW_TERMS, _MANY_TERMS = 1024, 6144
_PLANETARY_KM = 2500.0  # the spread past which no one plane suits the readings
# For each scale: the logarithms of variance, length and time, and two components of the stretch.
_PRIOR_SD = np.array([3.0, 2.5, 3.0, 0.5, 0.5] * 2 + [4.0])


@dataclasses.dataclass(frozen=True)
class Layer:
    """One part of the field. `angle` is None if it is stretched along the parallels."""

    kernel: str
    variance: float
    length: float
    timescale: float
    ratio: float
    angle: float | None


class _AnyMatern(kernels.Kernel):
    """Its smoothness is an array, so that all can be tried with one compilation."""

    coefficients: Float[Array, " 3"]
    variance: Any
    lengthscale: Any

    def __call__(self, x: Array, y: Array) -> Array:
        rate = jnp.broadcast_to(1 / self.lengthscale, x.shape)
        squared = self.coefficients[0] * sum(((x[i] - y[i]) * rate[i]) ** 2 for i in range(len(x)))
        r = jnp.sqrt(squared + 1e-30)
        return (
            self.variance
            * (1 + self.coefficients[1] * r + self.coefficients[2] * squared)
            * jnp.exp(-r)
        )


class _Form(NamedTuple):
    """What the readings and flags settle about the model."""

    geographic: bool
    planetary: bool
    centre: tuple[float, float] | None
    timed: bool
    trend: Any
    covariates: int

    def kernel(
        self, shape: Any, variance: Any, length: Any, time: Any, ratio: Any, angle: Any
    ) -> Any:
        if self.planetary:
            # Points on a parallel share their height along the Earth's axis.
            kernel = shape(variance, length * ratio ** jnp.array([0.5, 0.5, -0.5]))
        else:
            kernel = kernels.Stretched(shape(variance, length), ratio, angle, self.centre)
        kernel = kernels.LonLat(kernel) if self.geographic else kernel
        return kernels.Component(kernel, time) if self.timed else kernel

    def model(self, parts: list[Any], noise: Any) -> rgpr.Model:
        kernel = sum(parts[1:], parts[0])
        return rgpr.Model(kernel, noise, trend=self.trend, covariates=self.covariates)  # pyright: ignore[reportArgumentType]


class _Family(eqx.Module):
    guess: Float[Array, " 11"]
    free: Bool[Array, " 11"]
    coefficients: Float[Array, "2 3"] | None  # None for the squared exponential
    used: Float[Array, " 2"]
    form: _Form = eqx.field(static=True)

    def values(self, offset: Any, xp: Any = jnp) -> tuple[list[tuple[Any, ...]], Any]:
        """Each scale's variance, length, timescale, ratio and angle; and the noise variance."""
        logs, scales = self.guess + offset * self.free, []
        for own in (logs[:5], logs[5:10]):
            along, across = own[3] + 1e-9, own[4]
            stretch = along if self.form.planetary else xp.hypot(along, across)
            scales.append((*xp.exp(own[:3]), xp.exp(stretch), xp.arctan2(across, along) / 2))
        return scales, xp.exp(logs[10])

    def __call__(self, offset: Float[Array, " 11"]) -> rgpr.Model:
        scales, noise = self.values(offset)

        def part(i: int) -> Any:
            def shape(variance: Any, length: Any) -> Any:
                if self.coefficients is None:
                    return kernels.SquaredExponential(variance * self.used[i], length)
                return _AnyMatern(self.coefficients[i], variance * self.used[i], length)

            return self.form.kernel(shape, *scales[i])

        return self.form.model([part(0), part(1)], noise)


def choose_model(
    brief: Brief, rows: Observed, channel: int
) -> tuple[rgpr.Model, tuple[Layer, ...], bool]:
    """The model, its parts, and whether the fit converged."""
    rows, settings = rows[~np.isnan(rows.y[:, channel])], brief.settings
    zeros = np.zeros(len(rows))
    sample = Sample(rows.x, rows.y[:, [channel]], rows.time, zeros, zeros)
    form = _form_of(brief, rows)
    one_scale = any(name in settings for name in ("kernel", "lengthscale", "field_sd"))
    guess, free = _first_guess(brief, rows, form, one_scale)

    def family(names: tuple[str, ...]) -> _Family:
        known = names[0] in _MATERNS
        coefficients = (
            np.array([_MATERNS[name] for name in (names * 2)[:2]], float) if known else None
        )
        used = np.array([1.0, 1.0 if len(names) == 2 else 1e-30])
        return _Family(guess, free, coefficients, used, form)  # pyright: ignore[reportArgumentType]

    def fitted(names: tuple[str, ...], start: np.ndarray, steps: int) -> Optimum:
        return maximise(family(names), terms, start, _PRIOR_SD, max_steps=steps)

    singles = [(settings["kernel"],)] if "kernel" in settings else [(name,) for name in _MATERNS]
    names, found = singles[0] if one_scale else _PAIRS[0], Optimum(np.zeros(len(guess)), 0, True)
    if len(rows) > 1 and free.any():
        # Who is whose neighbour depends on the parameters, so a rough round comes first.
        terms = choose_terms(family(names)(found.offset), sample, _FEW_TERMS)  # pyright: ignore[reportArgumentType]
        found = fitted(names, found.offset, 12)
        terms = choose_terms(family(names)(found.offset), sample, _MANY_TERMS)
        all_terms, terms = (
            terms,
            terms[: len(terms) // 3 or 1] if len(rows) > _MANY_TERMS else terms,
        )
        tried = {
            each: fitted(each, found.offset, 12) for each in (singles if one_scale else _PAIRS)
        }
        # Too smooth a kernel is the dearer mistake across a gap, so it has to win clearly.
        names = min(tried, key=lambda each: tried[each].loss + _MARGIN * ("matern12" not in each))
        if not one_scale:
            rougher, pair = (min(names),), tried[names]
            tried[rougher] = fitted(rougher, _merged(guess, pair.offset), 12)
            names = rougher if tried[rougher].loss < pair.loss + _MARGIN else names
        terms = all_terms
        found = fitted(names, tried[names].offset, 25)

    values, noise = family(names).values(found.offset, np)
    values = [tuple(map(float, own)) for own in values[: len(names)]]
    parts = [form.kernel(KERNELS[name], *own) for name, own in zip(names, values, strict=True)]
    scales = (
        Layer(
            name,
            variance,
            length,
            time if form.timed else math.inf,
            ratio,
            None if form.planetary else angle,
        )
        for name, (variance, length, time, ratio, angle) in zip(names, values, strict=True)
    )
    return (
        form.model(parts, float(noise)),
        tuple(sorted(scales, key=lambda s: s.length)),
        found.converged,
    )


def _merged(guess: np.ndarray, offset: np.ndarray) -> np.ndarray:
    """A start for one scale: the one of the two that has more variance."""
    logs = guess + offset
    larger = logs[:5] if logs[0] > logs[5] else logs[5:10]
    return np.concatenate([larger - guess[:5], np.zeros(5), offset[10:]])


def _form_of(brief: Brief, rows: Observed) -> _Form:
    geographic, centre = brief.plan.columns.geographic, None
    planetary = geographic and brief.extent(rows) > _PLANETARY_KM
    if geographic and not planetary:
        lon, lat = np.round(np.median(rows.x[:, :2], axis=0), 1)
        centre = float(lon), float(lat)
    timed = math.isfinite(brief.given().get("timescale", 1.0))
    plain = brief.model(kernels.Matern12(), 1.0)
    return _Form(geographic, planetary, centre, timed, plain.trend, plain.covariates)


def _first_guess(
    brief: Brief, rows: Observed, form: _Form, one_scale: bool
) -> tuple[Float[np.ndarray, " 11"], Bool[np.ndarray, " 11"]]:
    given, extent, plan = brief.given(), brief.extent(rows), brief.plan
    span = float(np.ptp(rows.time)) or plan.step or plan.clock.unit
    short = {"variance": 0.3, "lengthscale": extent * len(rows) ** -0.25, "timescale": span / 3}
    long = {"variance": 0.7, "lengthscale": extent, "timescale": 2 * span}
    stretch = brief.settings.get("stretch", "off" if "lengthscale" in given else "on") == "on"
    guess, free = [], []
    for scale in (long if one_scale else short, long):
        known = {name: value for name, value in given.items() if math.isfinite(value)}
        guess += [math.log(known.get(name, value)) for name, value in scale.items()] + [0, 0]
        free += [name not in given for name in scale] + [stretch, stretch and not form.planetary]
    guess.append(math.log(given.get("noise_variance", 0.03)))
    return np.array(guess), np.array([*free, "noise_variance" not in given])
