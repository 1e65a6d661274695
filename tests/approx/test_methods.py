"""Each method's mathematics, against scikit-learn or a direct transcription of its definition."""

import jax
import numpy as np
import pytest
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import Matern, WhiteKernel

from rgpr import approx, kernels
from rgpr.approx._methods.localgp import greedy_design
from rgpr.approx._methods.twinning import twin
from rgpr.approx._methods.vecchia import conditioning_sets, maximin_orders
from rgpr.approx._numerics import neighbours as _neighbours
from rgpr.approx._numerics.conditionals import score_conditionals
from rgpr.approx._numerics.dense import score_blocks
from rgpr.approx._numerics.parameters import Parameters, radial_kernel

RANDOM = np.random.default_rng(0)
X, POINTS = RANDOM.random((60, 2)) * [1, 30], RANDOM.random((9, 2)) * [1, 30]
Y = 5 + np.sin(5 * X[:, 0]) + np.cos(X[:, 1] / 9) + RANDOM.normal(0, 0.1, 60)


def exact(variance, lengthscale, noise, mean, smoothness=1.5):
    kernel = float(variance) * Matern(lengthscale, nu=smoothness) + WhiteKernel(float(noise))
    return GaussianProcessRegressor(kernel, optimizer=None).fit(X, Y - mean)


@pytest.mark.quick
@pytest.mark.parametrize("likelihood", ["vecchia", "blocks"])
def test_with_every_predecessor_the_likelihood_and_gradient_are_exact(likelihood):
    kernel = radial_kernel(kernels.Matern32(1.3, [0.4, 20.0]), None)
    parameters, rows = Parameters(kernel, 0.02, 4.5), np.arange(60)
    if likelihood == "vecchia":
        sets = conditioning_sets(X / kernel.lengthscale, [RANDOM.permutation(rows)], rows, 59)
        score = score_conditionals(parameters, X, Y, sets)
    else:
        score = score_blocks(parameters, X, Y, np.append(rows, -1)[None])
    gp = exact(1.3, [0.4, 20.0], 0.02, 4.5)
    value, gradient = gp.log_marginal_likelihood(gp.kernel_.theta, eval_gradient=True)
    assert score.value == pytest.approx(value, abs=1e-5)
    np.testing.assert_allclose(score.gradient, [*gradient, gp.alpha_.sum()], atol=1e-5)


@pytest.mark.parametrize(
    ("method", "smoothness", "tolerance"),
    [
        (approx.Vecchia(kernels.Matern32(), neighbours=60), 1.5, 1e-6),
        # The share of a joint variance that comes from other points is estimated from draws.
        (approx.Vecchia(kernels.Matern32(), neighbours=60, joint=True), 1.5, 0.03),
        (approx.TempGP(), 2.5, 1e-6),
    ],
)
def test_with_every_row_as_a_neighbour_the_fit_is_the_exact_gp(method, smoothness, tolerance):
    fitted = approx.fit(method, X, Y, thinning=1, calibrate=False)
    gp = exact(fitted.variance, fitted.lengthscale, fitted.noise_variance, fitted.mean, smoothness)
    mean, deviation = gp.predict(POINTS, return_std=True)
    found = approx.predict(fitted, POINTS, noise=True)
    np.testing.assert_allclose(found.mean, fitted.mean + mean, atol=1e-6)
    np.testing.assert_allclose(found.variance, deviation**2, rtol=tolerance)
    best = GaussianProcessRegressor(gp.kernel_).fit(X, Y - fitted.mean)
    assert gp.log_marginal_likelihood() > best.log_marginal_likelihood() - 0.5


def test_conditioning_sets_are_the_nearest_predecessors_in_maximin_order_within_a_block():
    points, blocks = RANDOM.random((400, 3)), [np.arange(0, 400, 2), np.arange(1, 400, 2)]
    sets = conditioning_sets(points, maximin_orders(points, blocks, RANDOM), np.arange(400), 7)
    for block, own in zip(blocks, np.split(sets, 2), strict=True):
        order = own[:, -1]
        assert sorted(order) == list(block)
        distance = cdist(points[order], points[order])
        for place in range(1, len(order)):
            assert distance[place:, :place].min(axis=1).argmax() == 0
            expected = order[np.argsort(distance[place, :place])[:7]]
            assert list(own[place, :-1][: len(expected)]) == list(expected)


def test_twinning_represents_the_rows_better_than_chance():
    points = RANDOM.normal(size=(2000, 2))

    def energy(rows):
        return 2 * cdist(points[rows], points).mean() - cdist(points[rows], points[rows]).mean()

    twinned = twin(points, 50, RANDOM)
    assert len(set(twinned)) == 50
    assert energy(twinned) < min(energy(RANDOM.choice(2000, 50, False)) for _ in range(30))


def test_thinned_twingp_is_the_mixture_of_its_blocks_dense_predictions():
    fitted = approx.fit(approx.TwinGP(global_points=8, local_points=6), X, Y, thinning=1)
    single = fitted._estimate.posterior
    global_rows = np.stack([np.arange(0, 60, 8), np.arange(1, 60, 8)])
    posterior = type(single)(single.x, single.y, single.parameters, global_rows, 6, 0.9, 0.3, 0.05)
    kernel, points = single.parameters.kernel, fitted._inputs(POINTS)
    nugget = 0.7 * single.parameters.noise_variance / kernel.variance + 0.3 * 0.05

    def correlation(a, b):
        reach = cdist(a / kernel.lengthscale, b / kernel.lengthscale) / 0.9
        wendland = np.maximum(1 - reach, 0) ** 4 * (4 * reach + 1)
        return 0.7 * Matern(kernel.lengthscale, nu=2.5)(a, b) + 0.3 * wendland

    def dense(block, point):
        others = np.setdiff1d(np.arange(block, 60, 2), global_rows[block])
        gap = np.linalg.norm((single.x[others] - point) / kernel.lengthscale, axis=1)
        rows = np.r_[global_rows[block], others[np.argsort(gap)[:6]]]
        x, y = single.x[rows], single.y[rows]
        inverse = np.linalg.inv(correlation(x, x) + nugget * np.eye(14))
        level, link = (inverse @ y).sum() / inverse.sum(), correlation(x, point[None])[:, 0]
        scale = (y - level) @ inverse @ (y - level) / 14
        return level + link @ inverse @ (y - level), scale * (1 + nugget - link @ inverse @ link)

    means, variances = np.array([[dense(block, p) for block in (0, 1)] for p in points]).T
    found = posterior.predict(points, _neighbours.nothing_withheld(len(points)))
    np.testing.assert_allclose(found.mean, means.mean(0), atol=1e-6)
    np.testing.assert_allclose(found.reading_variance, variances.mean(0) + means.var(0), atol=1e-6)


def test_a_local_design_takes_the_row_that_most_lowers_the_variance():
    offsets = RANDOM.normal(size=(40, 2))
    offsets = offsets[np.argsort(np.linalg.norm(offsets, axis=1))]
    kernel = Matern(1.0, nu=2.5)

    def explained(rows):
        link = kernel(offsets[rows], np.zeros((1, 2)))[:, 0]
        return link @ np.linalg.solve(kernel(offsets[rows]) + 0.01 * np.eye(len(rows)), link)

    expected = list(range(5))
    while len(expected) < 10:
        free = set(range(40)) - set(expected)
        expected.append(max(free, key=lambda row: explained([*expected, row])))
    inputs = jax.numpy.asarray(offsets), np.ones(40, bool)
    assert greedy_design(kernels.Matern52(), *inputs, 0.01, 10).tolist() == expected


def test_scores():
    from scipy.stats import norm

    import rgpr

    prediction = rgpr.Field(np.array([0.0, 1.0, 2.0]), np.array([1.0, 4.0, 1.0]))
    y = [3.0, 5.0, np.nan]
    assert approx.rmse(prediction, y) == pytest.approx(12.5**0.5)
    assert approx.nlpd(prediction, y) == pytest.approx(-norm.logpdf([3, 5], [0, 1], [1, 2]).mean())
    assert [approx.coverage(prediction, y, level) for level in (0.95, 0.96, 0.999)] == [0, 0.5, 1]
