"""Joint draws of kriging errors, against the dense posterior."""

import numpy as np
import pytest

import rgpr
from rgpr import kernels
from rgpr._model.covariance import covariance
from rgpr._model.model import stacked
from rgpr._model.spectrum import PriorDraws
from rgpr._run import kriging_errors
from rgpr._run.kriging_errors import Samples, standard_errors

DRAWS = 3000
WEATHER = kernels.Component(kernels.Matern32(1.0, 300.0), 3.0, lasting=0.3)
STRETCHED = kernels.Stretched(kernels.Matern12(1.0, 2.0), 3.0, 0.5)
SHARED = kernels.Coregionalised(kernels.Matern52(1.0, 2.0), np.array([[1.0, 0], [-0.8, 0.4]]))
CYCLE = kernels.Cycle(kernels.Matern32(1.0, 1.0), 4.0) + kernels.Slope(kernels.Constant(0.5), 0)
MODELS = {
    "globe": rgpr.Model(kernels.LonLat(WEATHER + kernels.Nugget(0.05)), 0.02, trend="constant"),
    "stretched": rgpr.Model(STRETCHED, 0.1, timescale=5.0, trend="linear"),
    "smooth": rgpr.Model(kernels.SquaredExponential(1.0, [2.0, 3.0]), 1e-3, trend="constant"),
    "cycle": rgpr.Model(CYCLE, 0.3, timescale=20.0, trend="constant", covariates=1),
    "outputs": stacked(rgpr.Model(SHARED, np.array([0.1, 0.1]), timescale=2.0), 2),
}


def dense(model, read, x, time):
    """The posterior correlations. A very wide prior stands for the trend."""
    both, when, n = np.vstack([read.x, x]), np.append(read.time, time), len(read.x)
    prior = np.array(covariance(model, both, both, when[:, None] - when[None]))
    if model.trend is not None:
        prior += 1e5 * (1 + both[:, 2:] @ both[:, 2:].T)
        prior += 1e5 * (model.trend == "linear") * both @ both.T
    among = prior[:n, :n] + np.diag(read.noise)
    left = prior[n:, n:] - prior[n:, :n] @ np.linalg.solve(among, prior[:n, n:])
    return left / np.sqrt(np.outer(np.diag(left), np.diag(left)))


def compared(name):
    model, random = MODELS[name], np.random.default_rng(0)
    places = random.uniform(0, 6, (55, 2))
    places[40:45] = places[:5]
    if model.covariates:
        places = np.column_stack([places, random.integers(2, size=55)])
    noise = np.full(240, np.ravel(model.noise_variance)[0])
    read = Samples(np.tile(places[:40], (6, 1)), np.arange(6.0).repeat(40), noise)
    x, time = np.tile(places[40:], (3, 1)), np.repeat([2.0, 3.0, 7.0], 15)
    errors = standard_errors(PriorDraws(model, x.shape[1], DRAWS, 0, (1e4, 10.0)), read, x, time)
    return errors.std(axis=1), np.corrcoef(errors) - dense(model, read, x, time)


@pytest.mark.parametrize("name", MODELS)
def test_they_have_the_posteriors_correlations_in_space_and_time(name):
    sd, wrong = compared(name)
    np.testing.assert_allclose(sd, 1, atol=0.1)
    # The number of draws alone makes for 0.018.
    assert np.sqrt(np.mean(wrong**2)) < 0.035 and np.abs(wrong).max() < 0.13


def test_tiles_of_nearby_readings_come_close_to_them_all(monkeypatch):
    for name, size in {
        "_MOST_READINGS": 100,
        "_TILE": 12,
        "_READINGS_IN_A_TILE": 120,
        "_PROBES": 8,
    }.items():
        monkeypatch.setattr(kriging_errors, name, size)
    sd, wrong = compared("stretched")
    np.testing.assert_allclose(sd, 1, atol=0.1)
    assert np.sqrt(np.mean(wrong**2)) < 0.045
