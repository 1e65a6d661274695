"""A dense Gaussian process in NumPy, written apart from the library as the tests' reference."""

from dataclasses import dataclass

import jax
import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.spatial.distance import cdist
from scipy.stats import multivariate_normal

import rgpr
from rgpr import kernels


@dataclass
class Dense:
    """Rows are dicts of x, y and optionally time, noise and clock (a running total of fades)."""

    variance: float = 1 / 3
    lengthscale: float = 0.22
    noise: float = 1e-4
    mean: float = 0.0
    timescale: float | None = None
    trend: str | None = None

    @property
    def model(self):
        kernel = kernels.SquaredExponential(self.variance, self.lengthscale)
        return rgpr.Model(kernel, self.noise, self.mean, self.timescale, self.trend)

    def kernel(self, a, b):
        """Columns are the coordinates, then time, then clock."""
        exponent = cdist(a[:, :-2], b[:, :-2], "sqeuclidean") / (2 * self.lengthscale**2)
        exponent += cdist(a[:, -1:], b[:, -1:])
        if self.timescale:
            exponent += cdist(a[:, -2:-1], b[:, -2:-1]) / self.timescale
        return self.variance * np.exp(-exponent)

    def basis(self, inputs):
        terms = {None: 0, "constant": 1, "linear": None}[self.trend]
        return np.c_[np.ones(len(inputs)), inputs[:, :-2]][:, :terms]

    def noises(self, rows):
        return np.array([row.get("noise", self.noise) for row in rows])

    def posterior(self, rows, points, time=0.0, clock=0.0):
        """Mean and full covariance."""
        new = np.c_[points, np.broadcast_to(time, len(points)), np.broadcast_to(clock, len(points))]
        prior = self.kernel(new, new)
        if not rows:
            return np.full(len(points), self.mean), prior
        old = np.array([[*r["x"], r.get("time", 0), r.get("clock", 0)] for r in rows], float)
        factor = cho_factor(self.kernel(old, old) + np.diag(self.noises(rows)))
        residual = np.array([row["y"] for row in rows], float) - self.mean
        cross, basis = self.kernel(old, new), self.basis(old)
        weights, solved_basis = cho_solve(factor, cross), cho_solve(factor, basis)
        left_over = self.basis(new) - weights.T @ basis
        gain = left_over @ np.linalg.inv(basis.T @ solved_basis)
        mean = self.mean + weights.T @ residual + gain @ solved_basis.T @ residual
        return mean, prior - cross.T @ weights + gain @ left_over.T

    def predict(self, rows, points, time=0.0, clock=0.0):
        mean, covariance = self.posterior(rows, points, time, clock)
        return mean, np.diag(covariance)

    def at_rows(self, rows, others):
        times, clocks = ([r.get(name, 0) for r in others] for name in ("time", "clock"))
        return self.posterior(rows, np.array([r["x"] for r in others]), times, clocks)

    def log_score(self, rows, batch):
        if not batch:
            return 0.0
        mean, covariance = self.at_rows(rows, batch)
        noisy = covariance + np.diag(self.noises(batch))
        return multivariate_normal(mean, noisy).logpdf([row["y"] for row in batch])

    def misfit(self, rows):
        if not rows:
            return 0.0
        return np.mean((self.at_rows(rows, rows)[0] - [row["y"] for row in rows]) ** 2)


def rows_of(batch, output=None):
    """The rows of a `Batch` that count, for one output."""
    x, y = np.asarray(batch.x), np.asarray(batch.y if output is None else batch.y[:, output])
    columns = {"x": x, "y": y}
    for name, column in (("time", batch.time), ("noise", batch.noise_variance)):
        if column is not None:
            columns[name] = np.broadcast_to(column, len(x))
    counts = ~np.isnan(y) & (True if batch.mask is None else np.asarray(batch.mask))
    return [{name: column[i] for name, column in columns.items()} for i in np.flatnonzero(counts)]


def random_batch(rng, *shape, missing=0.0, noise=1e-4, outputs=None, **columns):
    """Readings of a smooth field. Missing rows are NaN or masked, and hold rubbish."""
    x = rng.random((*shape, 2))
    y = np.sin(2 * np.pi * x[..., 0]) * np.sin(2 * np.pi * x[..., 1])
    if outputs:
        y = y[..., None] * np.arange(1, outputs + 1)
    y = y + np.sqrt(noise) * rng.normal(size=y.shape)
    if not missing:
        return rgpr.Batch(x, y, **columns)
    masked, blank = rng.random((2, *shape)) < missing / 2
    x[masked | blank] = np.nan
    y[masked], y[blank] = np.inf, np.nan
    return rgpr.Batch(x, y, ~masked, **columns)


def part(stream, index):
    return jax.tree.map(lambda leaf: leaf[index], stream)


def assert_field(field, expected, tolerance=1e-9):
    np.testing.assert_allclose(field.mean, expected[0], rtol=0, atol=tolerance)
    np.testing.assert_allclose(field.variance, expected[1], rtol=0, atol=tolerance)


GRID = np.random.default_rng(99).random((25, 2))
