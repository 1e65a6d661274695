"""Components, covariates and longitudes, against a GP written out in full."""

import numpy as np
import pytest
from dense import assert_field, part
from scipy.spatial.distance import cdist

import rgpr
from rgpr import kernels, policies

rng = np.random.default_rng(0)
X, Y, POINTS = rng.random((8, 4, 3)), rng.normal(size=(8, 4)), rng.random((5, 3))
TIME = np.arange(8.0)[:, None] + rng.random((8, 4))


def kriged(kernel, basis, old, y, new, noise=0.1):
    """Universal kriging, by its bordered system."""
    terms = basis(old)
    zeros = np.zeros((terms.shape[1],) * 2)
    system = np.block([[kernel(old, old) + noise * np.eye(len(old)), terms], [terms.T, zeros]])
    right = np.r_[kernel(old, new), basis(new).T]
    weights = np.linalg.solve(system, right)
    return y @ weights[: len(old)], kernel(new, new) - right.T @ weights


def bell(a, b, lengthscale):
    return np.exp(-cdist(a[:, :2], b[:, :2], "sqeuclidean") / (2 * lengthscale**2))


def test_components_with_a_covariate(tmp_path):
    fast = kernels.Component(kernels.SquaredExponential(1.0, 0.5), 2.0)
    lasting = kernels.SquaredExponential(0.4, 0.2)
    model = rgpr.Model(fast + lasting, 0.1, timescale=30.0, trend="constant", covariates=1)
    stream = rgpr.Batch(X, Y, time=TIME)
    run = rgpr.simulate(model, stream, targets=POINTS, policy=policies.Fixed(14), lead=0.5)

    def kernel(a, b):
        gap = cdist(a[:, 3:], b[:, 3:])
        return (bell(a, b, 0.5) * np.exp(-gap / 2) + 0.4 * bell(a, b, 0.2)) * np.exp(-gap / 30)

    def expected(steps, points, time):
        old = np.c_[X[:steps].reshape(-1, 3), TIME[:steps].ravel()][-14:]
        new = np.c_[points, np.broadcast_to(time, len(points))]
        y = Y[:steps].ravel()[-14:]
        return kriged(kernel, lambda z: np.c_[np.ones(len(z)), z[:, 2]], old, y, new)

    for t in range(1, 8):
        mean, joint = expected(t + 1, POINTS, TIME[t].max() + 0.5)
        assert_field(rgpr.Field(run.mean[t], run.variance[t]), (mean, np.diag(joint)))
        mean, joint = expected(t, X[t], TIME[t])
        assert_field(part(run.forecast, t), (mean, np.diag(joint) + 0.1))
    rgpr.save(tmp_path / "state", run.state)
    window, times = rgpr.load(tmp_path / "state").window, np.linspace(3, 9, 5)
    mean, joint = expected(8, POINTS, times)
    assert_field(rgpr.predict(window, time=times), (mean, np.diag(joint)))
    np.testing.assert_allclose(rgpr.covariance(window, time=times), joint, atol=1e-9)


def test_a_linear_trend_with_a_covariate_by_blocks():
    model = rgpr.Model(kernels.SquaredExponential(1.0, 0.5), 0.1, trend="linear", covariates=1)
    options = {"targets": POINTS, "policy": policies.Recent(4), "route": "blocks"}
    run = rgpr.simulate(model, rgpr.Batch(X, Y), **options)
    old, y = X[4:].reshape(-1, 3), Y[4:].ravel()
    mean, joint = kriged(
        lambda a, b: bell(a, b, 0.5), lambda z: np.c_[np.ones(len(z)), z], old, y, POINTS
    )
    assert_field(rgpr.Field(run.mean[-1], run.variance[-1]), (mean, np.diag(joint)))


@pytest.mark.parametrize(
    ("west", "width", "seam"), [(150, 60, None), (-180, 360, None), (20, 360, 20.0)]
)
def test_a_linear_trend_does_not_mind_how_longitudes_are_written(west, width, seam):
    rng, kernel = np.random.default_rng(1), kernels.LonLat(kernels.Matern32(1, 2e3), seam=seam)
    longitudes = west + width * (rng.permutation(25) + 0.5) / 25
    places, y = np.c_[longitudes, rng.uniform(-50, 50, 25)], longitudes[:20] / 50
    mean, joint = kriged(
        lambda a, b: np.asarray(kernels.matrix(kernel, a, b)),
        lambda z: np.c_[np.ones(len(z)), z],
        places[:20],
        y + np.sin(y),
        places[20:],
    )
    written = places + np.c_[360 * rng.integers(-1, 2, 25), np.zeros(25)]
    window = rgpr.init(rgpr.Model(kernel, 0.1, trend="linear"), 20, written[20:])
    for rows in (slice(10), slice(10), slice(10, 20)):
        window = rgpr.append(window, rgpr.Batch(written[rows], (y + np.sin(y))[rows]))
    assert_field(rgpr.predict(window), (mean, np.diag(joint)), 1e-8)
