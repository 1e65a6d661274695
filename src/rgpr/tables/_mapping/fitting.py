"""Fitting the parameters to the opening stretch.

The objective is a composite likelihood: the sum over small blocks of readings of their exact
likelihoods. Unlike `rgpr.fit`, it costs the same for any window and compiles in a moment. Weak
priors keep a handful of readings from driving a parameter to zero or infinity.
"""

import dataclasses
import math
from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.optimize
from jaxtyping import Array, Bool, Float

import rgpr
from rgpr._support.linalg import cholesky, half_log_determinant, invert_lower
from rgpr._support.tracing import compiled
from rgpr._window import rows, trend
from rgpr.tables._mapping.options import Settings
from rgpr.tables._mapping.parameters import Parameters
from rgpr.tables._mapping.plan import Plan
from rgpr.tables._reading.readings import Readings

_KM_PER_DEGREE = 111.2
_BLOCK = 300
_MOST_READINGS = 3000
_PRIOR_SD = 2.0
# How far each logarithm may move from its first guess. It keeps the covariance factorisable.
_REACH = np.array([5.0, 8.0, 12.0, 7.0])
# A prior this wide on standardised coefficients stands in for an unknown trend.
_TREND_VARIANCE = 100.0


def fit_parameters(plan: Plan, opening: Readings, settings: Settings) -> Parameters:
    guess, free = _first_guess(plan, opening, settings)
    if not free.any():
        return guess
    sample = _thinned(opening)
    blocks = list(_blocks(plan, sample))
    size, passes = max(map(len, blocks)), sum(map(len, blocks)) / len(sample)
    parts = [
        (guess.batch(plan, part, size), outputs)
        for block in blocks
        for part, outputs in _without_gaps(block)
    ]

    @compiled()
    @jax.value_and_grad
    def deviance(moves: Float[Array, " free"], batch: rgpr.Batch, outputs: Array) -> Array:
        return _deviance(guess.model(jnp.asarray(guess.logs).at[free].add(moves)), batch, outputs)

    def loss(moves: np.ndarray) -> tuple[float, np.ndarray]:
        values, slopes = zip(*jax.device_get([deviance(moves, *p) for p in parts]), strict=True)
        value = np.sum(values) / passes + np.sum(moves**2) / _PRIOR_SD**2
        slope = np.sum(slopes, axis=0) / passes + 2 * moves / _PRIOR_SD**2
        return value / sample.values.size, slope / sample.values.size

    result = scipy.optimize.minimize(
        loss,
        np.zeros(free.sum()),
        jac=True,
        method="L-BFGS-B",
        bounds=[(-reach, reach) for reach in _REACH[free]],
        options={"maxfun": 100, "ftol": 1e-8, "gtol": 1e-4},
    )
    logs = guess.logs.copy()
    logs[free] += result.x
    return dataclasses.replace(guess, logs=logs, converged=bool(result.success))


def _deviance(
    model: rgpr.Model, batch: rgpr.Batch, outputs: Bool[Array, " outputs"]
) -> Float[Array, ""]:
    """−2 log likelihood of the chosen outputs, up to a constant."""
    block = rows.screen(batch, batch.x.dtype, jnp.zeros((), jnp.int32)).rows
    basis = jnp.where(block.live, trend.basis(model, block.x, trend.centre(block)), 0)
    spread = jnp.sqrt(jnp.mean(basis**2, axis=1, keepdims=True))
    basis = basis / jnp.where(spread > 0, spread, 1)
    covariance = rows.noisy_covariance(model, block) + _TREND_VARIANCE * basis.T @ basis
    y, count = jnp.where(block.present & outputs, block.y, 0), jnp.sum(outputs)

    known = jax.lax.stop_gradient(covariance)
    lower = cholesky(known)
    root = invert_lower(lower)
    weights = root.T @ (root @ y)
    value = jnp.sum(y * weights) + 2 * count * half_log_determinant(lower)
    # The last term is zero, but has the textbook gradient, which is cheaper than autodiff's.
    return value + jnp.sum((count * root.T @ root - weights @ weights.T) * (covariance - known))


def _first_guess(
    plan: Plan, opening: Readings, settings: Settings
) -> tuple[Parameters, np.ndarray]:
    """Parameters of the readings' own magnitudes or as given, and which are left to fit."""
    values = pd.DataFrame(opening.values, columns=pd.Index(plan.columns.values))
    if absent := [name for name in plan.columns.values if values.count()[name].item() == 0]:
        raise ValueError(f"{absent[0]} has no reading in the opening stretch: raise --opening")
    scale = np.array(values.std(ddof=0))
    scale = np.where(np.array(values.nunique()) > 1, scale, 1.0)
    if "field_sd" in settings or "noise_sd" in settings:
        # A standard deviation in the readings' units has to mean the same for every column.
        scale = np.full_like(scale, scale.mean())
    extent = math.hypot(*plan.unwrap(opening.place).std(axis=0))
    extent *= _KM_PER_DEGREE if plan.columns.geographic else 1
    span = float(np.ptp(opening.time)) or plan.clock.unit
    if "timescale" in settings:
        span = plan.clock.duration("--timescale", settings["timescale"])
    guesses = {
        "field_sd": settings.get("field_sd", scale[0]) / scale[0],
        "lengthscale": settings.get("lengthscale", extent / 2 or 1.0),
        "timescale": span,
        "noise_sd": settings.get("noise_sd", 0.3 * scale[0]) / scale[0],
    }
    guess = Parameters(
        kernel=settings.get("kernel", "matern32"),
        trend=settings.get("trend", "constant"),
        geographic=plan.columns.geographic,
        origin=float(opening.time[0]),
        centre=np.array(values.mean()),
        scale=scale,
        logs=np.log(list(guesses.values())),
    )
    return guess, np.array([name not in settings for name in guesses])


def _thinned(opening: Readings) -> Readings:
    """Whole sites are dropped, so that those which remain still show change over time."""
    return opening[np.sort(np.argsort(opening.sites(), kind="stable")[:_MOST_READINGS])]


def _blocks(plan: Plan, readings: Readings) -> Iterator[Readings]:
    """Each reading twice: among its neighbours in time, and among its neighbours in space.

    The first blocks show the field at long range, the second at short range and over time.
    """
    count = math.ceil(len(readings) / _BLOCK)
    yield from (readings[part] for part in np.array_split(np.arange(len(readings)), count))
    if count > 1:
        yield from _neighbourhoods(plan, readings, count)


def _neighbourhoods(plan: Plan, readings: Readings, count: int) -> Iterator[Readings]:
    if count == 1:
        yield readings
        return
    place = plan.unwrap(readings.place)
    along = readings[np.argsort(place[:, np.argmax(place.std(axis=0))], kind="stable")]
    cut = len(readings) * (count // 2) // count
    yield from _neighbourhoods(plan, along[:cut], count // 2)
    yield from _neighbourhoods(plan, along[cut:], count - count // 2)


def _without_gaps(block: Readings) -> Iterator[tuple[Readings, Bool[np.ndarray, " outputs"]]]:
    """Outputs that have the same gaps, which can share a factorisation, with their rows."""
    present = ~np.isnan(block.values.T)
    for pattern in np.unique(present, axis=0):
        if pattern.any():
            yield block[pattern], (present == pattern).all(axis=1)
