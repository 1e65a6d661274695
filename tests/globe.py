"""One model and one stream on the sphere, so that the atlas's tests share their compilations."""

import numpy as np
from scipy.spatial.distance import cdist

import rgpr
from rgpr import kernels, policies

NOISE = 0.01
# It is long enough to have a tree, and the stream wraps round it.
POLICY = policies.Nearby(2304, 24)
STEPS, ROWS = 48, 64


def model_of(length=1500.0):
    weather = kernels.Component(kernels.Matern12(0.1, length), 20.0)
    climate = kernels.Matern32(1.0, 6000.0)
    return rgpr.Model(kernels.LonLat(weather + climate), NOISE, trend="constant")


def scattered(random, *shape):
    lat = np.degrees(np.arcsin(random.uniform(-1, 1, shape)))
    return np.stack([random.uniform(-180, 180, shape), lat], axis=-1)


def in_km(x):
    lon, lat = np.radians(np.asarray(x)[:, :2]).T
    return 6371 * np.c_[np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]


def prior(a, a_time, b, b_time):
    """That of `model_of()`, in NumPy."""
    away, lag = cdist(in_km(a), in_km(b)), np.abs(np.subtract.outer(a_time, b_time))
    scaled = np.sqrt(3) * away / 6000
    return 0.1 * np.exp(-away / 1500 - lag / 20) + (1 + scaled) * np.exp(-scaled)


def kriged(x, time, y, points, when):
    """The mean and covariance from all readings. Columns after the first two are covariates."""
    when = np.full(len(points), when)
    terms, wanted = (np.c_[np.ones(len(a)), a[:, 2:]] for a in (x, points))
    own = prior(x, time, x, time) + NOISE * np.eye(len(x))
    bordered = np.block([[own, terms], [terms.T, np.zeros((terms.shape[1],) * 2)]])
    cross = np.r_[prior(x, time, points, when), wanted.T]
    weights = np.linalg.solve(bordered, cross)
    return y @ weights[: len(x)], prior(points, when, points, when) - cross.T @ weights


def drawn():
    random = np.random.default_rng(0)
    x, time = scattered(random, STEPS * ROWS), np.repeat(np.arange(STEPS) / 4, ROWS)
    lower = np.linalg.cholesky(prior(x, time, x, time) + NOISE * np.eye(len(x)))
    y = 10 + lower @ random.normal(size=len(x))
    return rgpr.Batch(x.reshape(STEPS, ROWS, 2), y.reshape(STEPS, ROWS), time=time[::ROWS])


TARGETS = scattered(np.random.default_rng(1), 32)
