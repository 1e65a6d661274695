"""Outputs that inform each other, on every kind of state, against a dense Gaussian process."""

import jax
import numpy as np
import pytest
from dense import part
from scipy.spatial.distance import cdist

import rgpr
from rgpr import kernels, policies

pytestmark = pytest.mark.slow

STEPS, PLACES, PERIOD = 5, 4, 3.3
LOADINGS, NOISE, MEAN = np.array([1.0, -0.7]), np.array([0.05, 0.2]), np.array([3.0, -1.0])
# Each has room for just so many readings or places, of two values each.
POLICIES = {
    "window": lambda: policies.Fixed(STEPS * PLACES),
    "network": lambda: policies.Stations(PLACES, learn=False, false_alarm_rate=None),
    "atlas": lambda: policies.Nearby(32, STEPS * PLACES, regional=False, false_alarm_rate=None),
}


def model_of(noise=NOISE):
    shared = kernels.Component(kernels.Coregionalised(kernels.Matern12(1.0, 0.5), LOADINGS), 1.5)
    own = kernels.Cycle(kernels.Constant(0.3), PERIOD)
    return rgpr.Model(shared + own, noise, MEAN, trend="constant")


def rows_at(x, time):
    """Two coordinates, the time and the output, for each value at these points."""
    points = np.c_[x, np.broadcast_to(time, len(x))]
    return np.c_[points.repeat(2, axis=0), [0, 1] * len(x)]


def prior(a, b):
    lag, outputs = cdist(a[:, 2:3], b[:, 2:3]), (a[:, 3].astype(int), b[:, 3].astype(int))
    shared = np.exp(-cdist(a[:, :2], b[:, :2]) / 0.5 - lag / 1.5)
    own = 0.3 * np.cos(2 * np.pi * lag / PERIOD) * np.equal.outer(*outputs)
    return shared * np.outer(LOADINGS[outputs[0]], LOADINGS[outputs[1]]) + own


def posterior(rows, y, new, noise=NOISE):
    """Ordinary cokriging."""
    rows, y = rows[~np.isnan(y)], y[~np.isnan(y)]
    basis, new_basis = (np.eye(2)[each[:, 3].astype(int)] for each in (rows, new))
    among = prior(rows, rows) + np.diag(basis @ noise)
    cross = np.r_[prior(rows, new), new_basis.T]
    weights = np.linalg.solve(np.block([[among, basis], [basis.T, np.zeros((2, 2))]]), cross)
    return y @ weights[: len(y)], prior(new, new) - cross.T @ weights


@pytest.mark.parametrize("kind", POLICIES)
def test_outputs_with_gaps_agree_with_dense_cokriging(kind, tmp_path):
    random, time = np.random.default_rng(0), np.arange(float(STEPS))
    x, targets = np.tile(random.random((PLACES, 2)), (STEPS, 1, 1)), random.random((3, 2))
    y = MEAN + random.normal(size=(STEPS, PLACES, 2))
    y[:, 0, 0] = y[2, :, 1] = y[3, 2] = np.nan
    stream, rows = rgpr.Batch(x, y, time=time), rows_at(np.vstack(x), time.repeat(PLACES))

    def check(field, held, points, when, noise=0.0):
        count = 2 * PLACES * held
        mean, joint = posterior(rows[:count], y.ravel()[:count], rows_at(points, when))
        wanted = mean.reshape(-1, 2), np.diag(joint).reshape(-1, 2) + noise
        known = ~np.isnan(field.mean)
        assert known.sum() > 2
        for found, expected in zip((field.mean, field.variance), wanted, strict=True):
            np.testing.assert_allclose(found[known], expected[known], atol=1e-7)

    run = rgpr.simulate(
        model_of(), part(stream, slice(-1)), targets=targets, policy=POLICIES[kind]()
    )
    check(part(rgpr.Field(run.mean, run.variance), -1), STEPS - 1, targets, time[-2])
    rgpr.save(tmp_path / "state.npz", run.state)
    state, report = rgpr.step(rgpr.load(tmp_path / "state.npz"), part(stream, -1))
    check(report.forecast, STEPS - 1, x[0], time[-1], NOISE)
    np.testing.assert_array_equal(np.isnan(report.forecast.mean), np.isnan(y[-1]))
    np.testing.assert_allclose(state.window.mean_reading, np.nanmean(y, axis=(0, 1)))

    later = time[-1] + np.array([0, 0.5, 2])
    window = rgpr.refit(state.window, model_of(NOISE[::-1]))
    field = rgpr.predict(window, targets, time=later, noise=True)
    assert np.isfinite(field.mean).all()
    mean, joint = posterior(rows, y.ravel(), rows_at(targets, later), NOISE[::-1])
    np.testing.assert_allclose(field.mean.ravel(), mean, atol=1e-7)
    np.testing.assert_allclose(field.variance.ravel(), np.diag(joint) + [*NOISE[::-1]] * 3)
    draws = rgpr.sample(window, targets, time=later, key=jax.random.key(0), count=40_000)
    np.testing.assert_allclose(np.cov(np.reshape(draws, (-1, 6)).T), joint, atol=0.04)


def test_the_shapes_of_the_model_and_the_readings_must_agree():
    with pytest.raises(ValueError, match="loadings for 2 outputs, but the readings have 3"):
        rgpr.init(model_of(0.1), 5, dim=2, outputs=3)
    with pytest.raises(ValueError, match="or one for each of 2 outputs"):
        rgpr.init(model_of(np.ones(3)), 5, dim=2, outputs=2)
    plain = rgpr.init(rgpr.Model(kernels.Matern12(), 0.1), 5, dim=2, outputs=2)
    with pytest.raises(ValueError, match="append its readings to a new one"):
        rgpr.refit(plain, model_of())
