"""The Kalman filter's algebra: comparing a batch with the past, and taking it in."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rgpr._model import trend
from rgpr._model.model import Model
from rgpr._network.layers import layers_of
from rgpr._network.state import Network, Posterior, Seated
from rgpr._support.linalg import cholesky, half_log_determinant, identity_outside, invert_lower
from rgpr._support.tracing import select


class Innovation(eqx.Module):
    """A batch beside the past. `columns` are its residuals and then the trend's terms."""

    live: Bool[Array, " k"]
    columns: Float[Array, "columns k"]
    noise: Float[Array, " k"]
    prior: Float[Array, "k k"]  # noise included
    own: Float[Array, "layers capacity k"]  # picks each row's station
    spatial: Float[Array, "layers capacity capacity"]
    # What the past says, moved on to the batch's latest time. It is all zero if there is none.
    past: "Past"

    @property
    def errors(self) -> Float[Array, "columns k"]:
        return self.columns - self.past.smoothed

    @property
    def covariance(self) -> Float[Array, "k k"]:
        return self.prior - self.past.explained

    def afresh(self, forget: Bool[Array, ""]) -> "Innovation":
        nothing = jax.tree.map(jnp.zeros_like, self.past)
        return eqx.tree_at(lambda own: own.past, self, select(forget, nothing, self.past))


class Past(eqx.Module):
    posterior: Posterior
    trend: trend.Trend
    smoothed: Float[Array, "columns k"]
    explained: Float[Array, "k k"]
    pull: Float[Array, "layers capacity k"]


def compare(seated: Seated) -> Innovation:
    network, rows, slot = seated.network, seated.arrival.rows, seated.slot
    model, posterior, now = network.model, network._posterior, seated.arrival.time
    layers = layers_of(model, now.dtype)
    spatial = jnp.where(network.stations > 0, layers.spatial(network._x, network._x), 0)
    # Rows that do not count are put at a station, where the mean is sound.
    rows = eqx.tree_at(lambda r: r.x, rows, jnp.where(rows.live[:, None], rows.x, network._x[:1]))
    at_rows = jnp.where(rows.live[None, None], spatial[:, :, slot], 0)
    cross = at_rows * layers.decay(network.time, rows.time)[:, None]
    pull = jnp.tensordot(posterior.explained, cross, 2)
    aging = layers.decay(network.time, now)
    past = Past(
        posterior.aged(aging),
        trend.estimate(posterior.moments),
        jnp.tensordot(posterior.weights, cross, 2),
        jnp.tensordot(cross, pull, ((0, 1), (0, 1))),
        pull * aging[:, None, None],
    )
    noise = rows.noise(model)
    if network._habits is not None:
        noise = network._habits.noise(noise, slot)
    prior = jnp.sum(at_rows[:, slot] * layers.decay(rows.time[:, None], rows.time[None]), axis=0)
    picks = (jnp.arange(network.capacity, dtype=slot.dtype)[:, None] == slot[None]) & rows.live[
        None
    ]
    own = jnp.where(picks[None], layers.decay(rows.time, now)[:, None], 0)
    columns = trend.columns(model, rows, network._origin)
    return Innovation(rows.live, columns, noise, prior + jnp.diag(noise), own, spatial, past)


class Solution(eqx.Module):
    """An innovation's `used` rows, whitened, and the trend that they and the past give."""

    used: Bool[Array, " k"]
    whitening: Float[Array, "k k"]
    whitened: Float[Array, "columns k"]
    moments: Float[Array, "columns columns"]
    trend: trend.Trend
    squares: Float[Array, ""]  # of the whitened forecast errors
    volume: Float[Array, ""]  # the log determinant of their covariance

    @property
    def weights(self) -> Float[Array, " k"]:
        return self.trend.detrend(self.whitened) @ self.whitening

    @property
    def trend_root(self) -> Float[Array, "terms k"]:
        """Of the precision that estimating the trend takes from the rows."""
        return self.trend.root @ self.whitened[1:] @ self.whitening

    def left_out(self, variance: Array) -> tuple[Array, Array, Bool[Array, " k"]]:
        """Each row's error and variance given the others and the past, and which rows have one."""
        precision = jnp.sum(self.whitening**2, axis=0) - jnp.sum(self.trend_root**2, axis=0)
        judged = self.used & self.trend.determined & (precision * variance > 1e-3)
        precision = jnp.where(judged, precision, 1)
        return jnp.where(judged, self.weights / precision, 0), 1 / precision, judged

    def log_score(self, past: Past) -> Float[Array, ""]:
        """Rows that go to determine the trend have no density, and add nothing."""
        constant = math.log(2 * math.pi) * jnp.sum(self.used, dtype=self.squares.dtype)
        return jnp.where(past.trend.determined, -(self.squares + self.volume + constant) / 2, 0)


def solve(innovation: Innovation, used: Bool[Array, " k"]) -> Solution:
    lower, past = cholesky(identity_outside(innovation.covariance, used)), innovation.past
    whitening = invert_lower(lower)
    whitened = jnp.where(used[None], innovation.errors, 0) @ whitening.T
    moments = past.posterior.moments + whitened @ whitened.T
    fitted = trend.estimate(moments)
    move = fitted.coefficients - past.trend.coefficients
    squares = jnp.sum(fitted.detrend(whitened) ** 2) + move @ past.posterior.moments[1:, 1:] @ move
    # Without a trend before, there is no score, and this only has to stay finite.
    before = jnp.where(past.trend.determined, past.trend.root, fitted.root)
    volume = sum(map(half_log_determinant, (lower, before))) - half_log_determinant(fitted.root)
    return Solution(used, whitening, whitened, moments, fitted, squares, 2 * volume)


def absorbed(innovation: Innovation, solution: Solution) -> Posterior:
    before = innovation.past.posterior
    gain = jnp.where(solution.used[None, None], innovation.own - innovation.past.pull, 0)
    gain = gain @ solution.whitening.T
    return Posterior(
        before.weights + jnp.tensordot(solution.whitened, gain, (1, 2)),
        before.explained + jnp.tensordot(gain, gain, (2, 2)),
        solution.moments,
    )


def under(network: Network, model: Model) -> Posterior:
    """The same evidence about the layers at the stations, under another prior."""
    old, new = (layers_of(each, network.time.dtype) for each in (network.model, model))
    change = new.spatial(network._x, network._x) - old.spatial(network._x, network._x)
    change, posterior = jnp.where(network.stations > 0, change, 0), network._posterior
    size = old.depth * network.capacity
    lean = jnp.einsum("aibj,bjk->aibk", posterior.explained, change).reshape(size, size)
    rows = [posterior.weights.reshape(-1, size), posterior.explained.reshape(size, size)]
    solved = jnp.linalg.solve(jnp.eye(size, dtype=lean.dtype) + lean, jnp.concatenate(rows).T).T
    weights, explained = solved[:-size].reshape(posterior.weights.shape), solved[-size:]
    lost = jnp.einsum("pai,aij,qaj->pq", posterior.weights, change, weights)
    explained = ((explained + explained.T) / 2).reshape(posterior.explained.shape)
    return Posterior(weights, explained, posterior.moments - (lost + lost.T) / 2)
