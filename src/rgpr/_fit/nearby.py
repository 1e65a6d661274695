"""Fitting a model to many readings, by how well each is predicted from its neighbours.

This is Vecchia's likelihood, on a sample of its terms. Half of the terms see only a thinned set of
the readings, by factors up to the whole set's size, so that long ranges count as much as short.
"""

import functools
import math
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln
from jaxtyping import Array, Float

from rgpr._atlas.kriging import SCALE_PRIOR, Neighbourhood, conditional, system_of
from rgpr._atlas.metric import Metric, metric_of, places
from rgpr._atlas.tree import least, shrink_of
from rgpr._fit.sample import Sample
from rgpr._fit.search import ConvergenceWarning
from rgpr._model.model import Model
from rgpr._model.parameters import Parameter, moved
from rgpr._model.rows import Rows
from rgpr._support.driving import brisk, on_all_cores
from rgpr._support.linalg import cholesky, solve_lower
from rgpr._support.tracing import compiled, regroup

_NEIGHBOURS, _MOST_READINGS = 30, 2**17
_CHUNK, _AT_ONCE = 512, 32  # terms in one call, and in one pass of it
_WILD_SHARE = 0.005
_PLAIN_SHARE = 0.25  # with regions, the weight of the score that sets the variances' common level
_PRIOR_SD, _REACH, _TOLERANCE = 3.0, 12.0, 0.5

Family = Callable[[Float[Array, " free"]], Model]  # a pytree, so that its arrays may change
Terms = list[Rows]  # chunks, in which each term is its neighbours and then its own reading


class Optimum(NamedTuple):
    offset: Float[np.ndarray, " free"]
    loss: float  # minus the log of the likelihood and the prior
    converged: bool


class _Moved(eqx.Module):
    model: Model
    spread: Float[Array, ""]
    free: tuple[Parameter, ...] = eqx.field(static=True)

    def __call__(self, offset: Float[Array, " free"]) -> Model:
        return moved(self.model, self.free, offset, self.spread)


def fit_nearby(
    model: Model, sample: Sample, free: tuple[Parameter, ...], max_steps: int, regional: bool
) -> Model:
    """Call it under `numerics()`."""
    if sample.y.shape[1] > 1:
        raise ValueError("Nearby maps one output: fit each on its own")
    family = _Moved(model, jnp.asarray(sample.y.std() or 1.0), free)
    found = Optimum(np.zeros(sum(parameter.size for parameter in free)), math.inf, False)
    # Who is whose neighbour depends on the parameters, so a rough round comes first.
    for count in (1024, 4096):
        terms = choose_terms(family(jnp.asarray(found.offset)), sample, count)
        found = maximise(family, terms, found.offset, regional=regional, max_steps=max_steps)
    if not found.converged:
        warnings.warn(
            "the fit has not converged: raise max_steps, or hold a parameter fixed",
            ConvergenceWarning,
            stacklevel=3,
        )
    return family(jnp.asarray(found.offset))


def choose_terms(model: Model, sample: Sample, count: int) -> Terms:
    """Up to `count` terms. The same readings are chosen whatever the model."""
    sample, random = sample[-_MOST_READINGS:], np.random.default_rng(0)
    size = len(sample)
    shuffled = random.permutation(size).astype(np.int32)
    in_order = np.argsort(np.lexsort((shuffled, sample.time, sample.batch))).astype(np.int32)
    term = np.arange(-(-min(count, 2 * size) // _CHUNK) * _CHUNK)
    own, thinned = random.permutation(size)[term // 2 % size], term % 2
    if 2 * size > count:
        own = random.permutation(size)[term % size]
    kept = size * min(2 * _NEIGHBOURS / size, 1) ** random.random(len(term))
    limit = np.where(thinned, kept, in_order[own]).astype(np.int32)

    # The padding lets samples of like size share a compilation.
    padding = (0, (1 << (size - 1).bit_length()) - size)
    orders = np.pad(np.stack([in_order, shuffled]), ((0, 0), padding))
    metric, keys = _keys(
        model, np.pad(sample.x, (padding, (0, 0)), "edge"), np.pad(sample.time, padding)
    )

    def chunk(part: np.ndarray) -> Rows:
        near = _nearest(metric, keys, orders, size, own[part], thinned[part], limit[part])
        index = np.column_stack([near, own[part]])
        rows, zeros = sample[index], np.zeros(index.shape)
        present = ((index >= 0) & (part < 2 * size)[:, None])[..., None]
        columns = rows.x, rows.y, present, rows.own_noise, rows.time, zeros, zeros.astype(np.int32)
        return Rows(*columns)  # pyright: ignore[reportArgumentType]

    return jax.device_put(list(on_all_cores(chunk, np.split(term, len(term) // _CHUNK))))


@brisk
@compiled()
def _keys(model: Model, x: Array, time: Array) -> tuple[Metric, Float[Array, "keys rows"]]:
    metric, place = metric_of(model, x.shape[1], x.dtype), places(model, x)
    return metric, metric.keys(place, time, jnp.append(place[0], time[0])).T


@brisk
@compiled()
def _nearest(metric: Metric, keys: Array, orders: Array, size: int, *terms: Array) -> Array:
    """For each term, its likest rows among those before its limit in its order, or −1."""
    rows = jnp.arange(keys.shape[1], dtype=jnp.int32)
    shrink = shrink_of(rows)

    def one(own: Array, thinned: Array, limit: Array) -> Array:
        scores = metric.unlikeness([axis - axis[own] for axis in keys], shrink)
        # Each term thins from its own place in the shuffle, so that few share their neighbours.
        turn = orders[1] - orders[1, own]
        rank = jnp.where(thinned > 0, jnp.where(turn < 0, turn + size, turn), orders[0])
        allowed = (rank < limit) & (rows != own) & (rows < size)
        scores, best = least(jnp.where(allowed, scores, jnp.inf), _NEIGHBOURS)
        return jnp.where(jnp.isfinite(scores), best, -1)

    return jax.lax.map(lambda term: one(*term), terms, batch_size=8)


def _term_loss(model: Model, rows: Rows, regional: Array) -> Float[Array, ""]:
    near, own = rows.at(slice(-1)), rows.at(slice(-1, None))
    system = system_of(model, Neighbourhood(near, jnp.ones_like(near.time)), own)
    covariance, columns = system.signal + jnp.diag(system.noise), system.columns
    lower = cholesky(jax.lax.stop_gradient(covariance))
    solved = solve_lower(lower, solve_lower(lower, jax.lax.stop_gradient(columns)), transpose=True)
    # This is `columnsᵀ covariance⁻¹ columns`, and has its gradient, at no cost in factorisations.
    half = solved.T @ (columns - covariance @ solved / 2)
    found = conditional(half + half.T, system.prior)

    spare = jnp.sum(near.live, dtype=half.dtype) - (columns.shape[1] - 2)
    counts = own.live[0] & (spare >= 0)
    variance = found.variance + own.noise(model)[0]
    squared = jnp.where(counts, own.residual(model)[0, 0] - found.shift, 0) ** 2 / variance

    def or_wild(log_density: Array, scale: Any) -> Array:
        cauchy = -jnp.log1p(squared / (9 * scale)) - jnp.log(9 * math.pi**2 * scale) / 2
        return jnp.logaddexp(log_density, math.log(_WILD_SHARE) + cauchy)

    plain = or_wild(-(squared + math.log(2 * math.pi)) / 2, 1.0)
    freedom = SCALE_PRIOR + jnp.maximum(spare, 0)
    total = SCALE_PRIOR + found.misfit
    student = gammaln((freedom + 1) / 2) - gammaln(freedom / 2) - jnp.log(math.pi * total) / 2
    student = or_wild(student - (freedom + 1) / 2 * jnp.log1p(squared / total), total / freedom)
    score = plain + jnp.where(regional, 1 - _PLAIN_SHARE, 0) * (student - plain)
    return jnp.where(counts, jnp.log(variance) / 2 - score, 0)


@brisk
@compiled()
def _losses(family: Family, offset: Array, chunk: Rows, regional: Array) -> tuple[Array, Array]:
    """Each term's loss and its gradient."""

    def loss(offset: Array, rows: Rows) -> Array:
        return _term_loss(family(offset), rows, regional)

    each = jax.vmap(functools.partial(jax.value_and_grad(loss), offset))
    return regroup(jax.lax.map(each, regroup(chunk, 1, -1, _AT_ONCE)), 2, _CHUNK)


def maximise(
    family: Family,
    terms: Terms,
    start: Float[np.ndarray, " free"],
    prior_sd: Any = _PRIOR_SD,
    regional: bool = True,
    max_steps: int = 30,
) -> Optimum:
    """By Newton's steps in a trust region, with the scatter of the terms' gradients as curvature.

    The prior is centred on an offset of zero.
    """
    precision = np.broadcast_to(prior_sd, start.shape) ** -2.0

    def evaluate(offset: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        found = list(on_all_cores(lambda chunk: _losses(family, offset, chunk, regional), terms))
        losses, slopes = (np.concatenate(part) for part in zip(*found, strict=True))
        loss = np.sum(losses) + np.sum(precision * offset**2) / 2
        if not np.isfinite(loss + np.sum(slopes)):
            return math.inf, precision, precision
        scatter = slopes - slopes.mean(axis=0)
        return (
            loss,
            slopes.sum(axis=0) + precision * offset,
            scatter.T @ scatter + np.diag(precision),
        )

    offset, radius, (loss, slope, curvature) = start, 1.5, evaluate(start)
    if math.isinf(loss):
        raise ValueError("the covariance is not positive definite: start with more noise")
    for _ in range(max_steps - 1):
        values, vectors = np.linalg.eigh(curvature)
        damping = np.append(0, np.geomspace(1e-2, 1e9, 100))[:, None]
        steps = -(slope @ vectors / (values + damping)) @ vectors.T
        trial = np.clip(
            offset + steps[np.argmax(np.abs(steps).max(axis=1) <= radius)], -_REACH, _REACH
        )
        if -slope @ (trial - offset) / 2 < _TOLERANCE:
            return Optimum(offset, loss, True)
        there, length = evaluate(trial), np.abs(trial - offset).max()
        gain = (loss - there[0]) / (-slope @ (trial - offset))
        radius = min(2 * radius, 1.5) if gain > 0.25 else length / 2
        if gain > 0:
            offset, (loss, slope, curvature) = trial, there
    return Optimum(offset, loss, False)
