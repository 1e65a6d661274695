"""`approx` inside other programs: their containers, settings, transformations and own classes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from sklearn.gaussian_process.kernels import Matern

from rgpr import approx, kernels

RANDOM = np.random.default_rng(0)
X, POINTS, TIME = RANDOM.random((300, 2)), RANDOM.random((3, 2)), np.arange(300)
Y = np.sin(5 * X[:, 0]) + X[:, 1] + (0.02 + 0.3 * X[:, 1] ** 2) * RANDOM.normal(size=300)


class Cauchy(kernels.Matern32):
    def correlation(self, squared_distance):
        return 1 / (1 + squared_distance)


class Smoother(approx.Method):
    width: float = 0.2

    def learn(self, x, y, blocks, rng):
        return {"x": x, "y": y}

    def predict(self, learnt, points, withheld):
        rows = np.arange(len(learnt["y"]))
        usable = (rows < withheld[:, :1]) | (rows >= withheld[:, 1:])
        squared = ((points[:, None] - learnt["x"]) ** 2).sum(axis=2)
        weights = usable / (1 + squared / self.width**2) ** 3
        return weights @ learnt["y"] / weights.sum(axis=1), 0.1, 1.0


@pytest.fixture(scope="module")
def fitted():
    table = pd.DataFrame(X, columns=["speed", "density"])
    return approx.fit(approx.Vecchia(inducing_points=20), table, Y, time=TIME)


def test_named_columns_are_matched_by_name_even_after_saving(fitted, tmp_path):
    approx.save(tmp_path / "f.npz", fitted)
    fitted, table = (
        approx.load(tmp_path / "f.npz"),
        pd.DataFrame(POINTS, columns=["speed", "density"]),
    )
    found = approx.predict(fitted, table[["density", "speed"]].convert_dtypes())
    np.testing.assert_array_equal(found.mean, approx.predict(fitted, POINTS).mean)
    with pytest.raises(ValueError, match="do not match"):
        approx.predict(fitted, table.set_axis(["density", "height"], axis=1))


def test_masked_and_nullable_readings_are_gaps_under_strict_promotion():
    gap = TIME % 9 == 0
    expected = approx.predict(
        approx.fit(approx.Vecchia(), X[~gap], Y[~gap], time=TIME[~gap]), POINTS
    )
    hidden = np.ma.array(np.where(gap, 1e9, Y), mask=gap)
    for y in (hidden, pd.Series(Y, dtype="Float64").mask(gap)):
        with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
            fitted = approx.fit(approx.Vecchia(), X, y, time=np.ma.array(TIME, mask=gap))
            np.testing.assert_array_equal(approx.predict(fitted, POINTS).mean, expected.mean)
    with pytest.raises(ValueError, match="x is missing"):
        approx.predict(fitted, np.ma.array(POINTS, mask=POINTS > 0.5))
    with pytest.raises(ValueError, match="time is missing"):
        approx.predict(fitted, POINTS, time=np.ma.array([1, 2, 3], mask=[0, 1, 0]))


@pytest.mark.parametrize(
    ("method", "like"),
    [(approx.Vecchia(Cauchy()), {"kernel": Cauchy()}), (Smoother(), {"method": Smoother()})],
)
def test_a_users_own_class_is_fitted_calibrated_and_saved(method, like, tmp_path):
    fitted = approx.fit(method, X[:250], Y[:250], time=TIME[:250])
    expected = approx.predict(fitted, X[250:], noise=True)
    assert approx.rmse(expected, Y[250:]) < 0.25 and approx.coverage(expected, Y[250:]) > 0.85
    approx.save(tmp_path / "f.npz", fitted)
    with pytest.raises(ValueError, match=f"pass it as {next(iter(like))}="):
        approx.load(tmp_path / "f.npz")
    found = approx.predict(approx.load(tmp_path / "f.npz", **like), X[250:], noise=True)
    np.testing.assert_array_equal([found.mean, found.variance], [expected.mean, expected.variance])


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    class Closure(Smoother):
        def learn(self, x, y, blocks, rng):
            return {"x": x, "y": y, "link": lambda v: v}

    with pytest.raises(TypeError, match="cannot save a function"):
        approx.save(tmp_path / "f.npz", approx.fit(Closure(), X, Y))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "method",
    [
        None,
        Smoother(),
        *(
            pytest.param(m(), marks=pytest.mark.slow)
            for m in (approx.TempGP, approx.TwinGP, approx.LocalGP)
        ),
    ],
    ids=lambda m: "Vecchia" if m is None else type(m).__name__,
)
def test_traced_predictions_equal_the_hosts_and_their_finite_differences(method, fitted):
    fitted = fitted if method is None else approx.fit(method, X, Y, thinning=2)

    def both(points):
        field = approx.predict(fitted, points, noise=True)
        return jnp.stack([field.mean, field.variance], axis=1)

    def with_slopes(point):
        return both(point[None])[0], jax.jacrev(lambda p: both(p[None])[0])(point)

    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        values, slopes = jax.jit(jax.vmap(with_slopes))(np.r_[POINTS, X[:1]])
    np.testing.assert_allclose(values[:3], both(POINTS), rtol=1e-6)
    differences = [(both(POINTS + step) - both(POINTS - step)) / 2e-6 for step in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(slopes[:3], np.stack(differences, -1), rtol=1e-3, atol=1e-3)
    assert np.isfinite(slopes[3]).all()


def test_a_trace_may_be_in_float32_have_known_times_or_known_points(fitted):
    expected = approx.predict(fitted, X[:70], time=TIME[:70] + 0.5)

    def shift(points):
        known = approx.predict(fitted, POINTS).mean[0]
        return approx.predict(fitted, points, time=TIME[:70] + 0.5).mean - known

    with jax.enable_x64(False):
        found = jax.jit(shift)(X[:70])
    np.testing.assert_allclose(
        found, expected.mean - approx.predict(fitted, POINTS).mean[0], atol=0.01
    )
    with pytest.raises(TypeError, match="close over it"):
        eqx.filter_jit(approx.predict)(fitted, POINTS)


@pytest.mark.slow
def test_intervals_follow_the_scatter():
    x = RANDOM.uniform(3, 18, 6000)
    share = 1 / (1 + np.exp(1.5 * (9 - x)))
    sd = 0.01 + 0.4 * share * (1 - share)
    fitted = approx.fit(approx.Vecchia(), x, share + sd * RANDOM.normal(size=6000))
    ratio = np.sqrt(approx.predict(fitted, x[:300], noise=True).variance) / sd[:300]
    assert np.quantile(ratio, 0.02) > 0.7 and np.quantile(ratio, 0.98) < 1.4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("smoothness", "kind"),
    [(0.5, kernels.Matern12), (1.5, kernels.Matern32), (np.inf, kernels.Matern52)],
)
def test_smoothness_is_chosen_from_the_data_unless_a_kernel_is_named(smoothness, kind):
    random = np.random.default_rng(1)
    x = random.random((1500, 2))
    y = np.linalg.cholesky(Matern(0.2, nu=smoothness)(x) + 1e-5 * np.eye(1500)) @ random.normal(
        size=1500
    )
    assert type(approx.fit(approx.Vecchia(), x, y, thinning=1, calibrate=False).kernel) is kind
    named = approx.fit(approx.Vecchia(kernels.Matern32()), x, y, thinning=1, calibrate=False)
    assert type(named.kernel) is kernels.Matern32
