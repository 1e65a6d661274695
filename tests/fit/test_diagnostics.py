"""The variogram and the calibration, against brute force and fields of a known model."""

import itertools

import numpy as np
import pytest
from scipy.spatial.distance import cdist
from scipy.stats import norm

import rgpr
from rgpr import kernels, policies
from rgpr._choose.calibration import LEVELS, Coverage
from rgpr._choose.design import Design
from rgpr._choose.diagnostics import leave_one_out_coverage
from rgpr._choose.readings import Readings
from rgpr._choose.scales import Scale
from rgpr._choose.scaling import Scaling
from rgpr._choose.tracking import Tracker
from rgpr._choose.variogram import variograms


def scaling_of(*names, spread=1.0):
    scales = tuple(map(Scale, names))
    ones = np.ones(sum(scale.channels for scale in scales))
    return Scaling(0.0, scales, 0 * ones, spread * ones, (False,) * len(names))


def variograms_of(model, readings, scaling, seam=None):
    outputs, policy = readings.values.shape[1], policies.Fixed(4)
    design = Design("window", "", 0, 4, 4, 2, model.covariates, seam, None, 0)
    window = rgpr.init(model, 4, dim=2 + model.covariates, outputs=outputs)
    return variograms(design, Tracker(scaling, (rgpr.start(window, policy),)), readings)


def test_a_variogram_equals_a_loop_over_pairs_on_the_globe():
    random = np.random.default_rng(0)
    time, place = np.repeat([0.0, 1.0], 30), random.uniform([170, 50], [190, 60], (60, 2))
    values = np.exp(random.normal(size=(60, 2)))
    values[::7, 1] = np.nan
    # Standardised, the values have variances of 1 and 0.25, and their own noise.
    shared = kernels.Coregionalised(kernels.Matern12(1.0, 300.0), np.array([[1.0], [0.5]]))
    model = rgpr.Model(kernels.LonLat(shared), np.array([0.1, 0.2]), trend="constant")
    scaling = scaling_of("log", "log", spread=2.0)
    found = variograms_of(model, Readings(time, place, values), scaling, seam=0.0)[1]

    pairs, (lon, lat), z = [], np.radians(place.T), np.log(values[:, 1])
    for i, j in itertools.combinations(np.flatnonzero(~np.isnan(z)), 2):
        if time[i] == time[j]:
            across = np.cos(lat[i]) * np.cos(lat[j]) * np.cos(lon[i] - lon[j])
            arc = np.arccos(np.sin(lat[i]) * np.sin(lat[j]) + across)
            modelled = 0.2 + 0.25 * (1 - np.exp(-2 * 6371 * np.sin(arc / 2) / 300))
            pairs.append([6371 * arc, (z[i] - z[j]) ** 2 / 2, 4 * modelled])
    pairs = np.array(pairs)
    bins = (
        pairs[(a < pairs[:, 0]) & (pairs[:, 0] <= b)] for a, b in itertools.pairwise(found.edges)
    )
    wanted = np.array([[len(own), *own.mean(axis=0)] for own in bins if len(own)])
    got = found.pairs, found.distance, found.empirical, found.model
    np.testing.assert_allclose(np.transpose(got), wanted, rtol=1e-6)


def test_a_stretched_field_with_a_trend_has_the_variogram_of_its_own_model():
    random, days = np.random.default_rng(1), 600
    place, height = random.uniform(0, 10, (25, 2)), random.normal(size=(25, 1))
    lengths = np.array([6.0, 1.5])
    prior = np.exp(-cdist(place / lengths, place / lengths)) + 0.05 * np.eye(25)
    y = random.multivariate_normal(np.zeros(25), prior, days) + 5 * height.T + 2 * place[:, 0]
    every_day = np.tile(place, (days, 1)), y.reshape(-1, 1), np.tile(height, (days, 1))
    readings = Readings(np.repeat(np.arange(days, dtype=float), 25), *every_day)

    def under(variance):
        model = rgpr.Model(kernels.Matern12(variance, lengths), 0.05, trend="linear", covariates=1)
        return variograms_of(model, readings, scaling_of("none"))[0]

    right = under(1.0)
    np.testing.assert_allclose(right.empirical, right.model, rtol=0.12)
    assert "too" not in right.verdict()
    assert "too high within" in under(2.0).verdict()
    assert "too low within" in under(0.5).verdict()


def test_a_crowd_is_sampled_down_to_its_closest_pairs():
    random = np.random.default_rng(1)
    place, y = random.random((50_000, 2)), random.normal(0, 0.3, (50_000, 1))
    for _ in range(200):  # Waves with the spectrum of a squared exponential of lengthscale 0.01.
        y += 0.1 * np.cos(place @ random.normal(0, 100, (2, 1)) + random.uniform(0, 2 * np.pi))
    model = rgpr.Model(kernels.SquaredExponential(1.0, 0.01), 0.09, trend="constant")
    (found,) = variograms_of(model, Readings(np.zeros(len(y)), place, y), scaling_of("none"))
    assert found.distance[0] < 0.004 and found.pairs.min() > 300 and found.pairs.sum() < 4e6
    np.testing.assert_allclose(found.empirical, found.model, rtol=0.2)


def test_a_survey_is_judged_by_kriging_each_reading_from_the_others_that_are_held():
    random = np.random.default_rng(4)
    place, y = random.uniform(0, 3, (40, 2)), random.normal(size=(40, 1))
    prior, z = np.exp(-cdist(place, place)) + 0.1 * np.eye(40), []
    for row in range(40):
        others = np.setdiff1d(np.arange(30), row)
        weights = np.linalg.solve(prior[np.ix_(others, others)], prior[others, row])
        z.append((y[row, 0] - weights @ y[others, 0]) / (1.1 - weights @ prior[others, row]) ** 0.5)
    window = rgpr.init(rgpr.Model(kernels.Matern12(), 0.1), 32, dim=2, outputs=1)
    state = rgpr.start(rgpr.append(window, rgpr.Batch(place[:30], y[:30])), policies.Fixed(32))
    design = Design("window", "", 0, 32, 32, 2, 0, None, None, 0)
    tracker, survey = Tracker(scaling_of("none"), (state,)), Readings(np.zeros(40), place, y)
    (found,) = leave_one_out_coverage(design, tracker, survey).calibrations()
    wanted = np.mean(2 * norm.cdf(np.abs(z)) - 1 < LEVELS[:, None], axis=1)
    np.testing.assert_allclose(found.observed, wanted)


@pytest.mark.parametrize("name", ["none", "log", "sqrt"])
def test_intervals_are_calibrated_only_if_their_variance_is_right(name):
    random = np.random.default_rng(3)
    mean, sd = random.normal(size=(20_000, 1)), random.uniform(0.5, 2, (20_000, 1))
    z = random.normal(mean, sd)
    values = {"none": z, "log": np.exp(z), "sqrt": np.maximum(z, 0) ** 2}[name]
    values[::10] = np.nan

    def under(factor):
        coverage = Coverage(1)
        coverage.add(scaling_of(name), values, mean, (factor * sd) ** 2)
        return coverage.calibrations()[0]

    right = under(1.0)
    assert right.count == 18_000 and right.verdict().endswith("calibrated")
    np.testing.assert_allclose(right.observed, right.stated, atol=0.012)
    assert np.allclose(right.stated, LEVELS) == (name != "sqrt")
    assert "narrow" in under(0.7).verdict() and "wide" in under(1.6).verdict()
