import warnings

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from dense import GRID, Dense, random_batch

import rgpr
from rgpr import kernels, policies, scenarios
from rgpr._model.parameters import free_parameters


@pytest.mark.slow
@pytest.mark.parametrize("route", ["steps", "blocks"])
def test_gradient_matches_finite_differences(route):
    stream = random_batch(np.random.default_rng(0), 37, 4, missing=0.4, noise=1e-2)
    x = jnp.where(jnp.isnan(stream.x), jnp.nan, jnp.round(stream.x * 3) / 3)  # repeated sites
    stream = rgpr.Batch(x, stream.y, stream.mask, time=np.arange(37.0))

    @jax.jit
    @jax.value_and_grad
    def score(p):
        model = rgpr.Model(kernels.Matern32(p[0], p[1:3]), p[3], timescale=p[4], trend="constant")
        run = rgpr.simulate(model, stream, targets=GRID, policy=policies.Recent(5), route=route)
        return run.log_score.sum() + run.mean[-1].sum() + run.variance[-1].sum()

    point = np.array([0.4, 0.3, 0.5, 0.02, 6.0])
    differences = [(score(point + h)[0] - score(point - h)[0]) / 2e-6 for h in 1e-6 * np.eye(5)]
    np.testing.assert_allclose(score(point)[1], differences, rtol=1e-5)


@pytest.fixture(scope="module")
def stream():
    """Draws from the prior with variance 1/3, lengthscale 0.22, noise 1e-4 and mean 5."""
    drawn = scenarios.regime_shift(jax.random.key(0), 32, fraction=0.0, random_fields=True).stream
    return rgpr.Batch(drawn.x, drawn.y + 5)


@pytest.mark.parametrize("start", [(1, 1, 0.1), (1e3, 1e-4, 1e-8), (1e-4, 300, 50), (1, 50, 1e-12)])
def test_fit_recovers_the_parameters_from_a_poor_start(stream, start):
    with warnings.catch_warnings():
        warnings.simplefilter("error", rgpr.ConvergenceWarning)
        model = rgpr.fit(Dense(*start).model, stream, policy=policies.Fixed(90))
    assert model.kernel.lengthscale == pytest.approx(0.22, rel=0.15)
    assert model.noise_variance == pytest.approx(1e-4, rel=0.3)
    assert model.mean == pytest.approx(5, abs=0.7)


@pytest.mark.slow
def test_fit_holds_parameters_fixed_and_says_when_it_stops_short(stream):
    with pytest.warns(rgpr.ConvergenceWarning, match="lengthscale"):
        model = rgpr.fit(
            Dense(0.5, 0.6, 1e-3, 5.0).model,
            stream,
            policy=policies.Fixed(90),
            fixed=["mean", "kernel.variance", "noise_variance"],
            max_steps=1,
        )
    assert (model.kernel.variance, model.noise_variance, model.mean) == (0.5, 1e-3, 5.0)


@pytest.mark.slow
def test_fit_moves_a_gpjax_kernel(stream):
    kernel = pytest.importorskip("gpjax").kernels.RBF(lengthscale=2.0)
    fitted = rgpr.fit(rgpr.Model(kernel, 0.1), stream, policy=policies.Fixed(90)).kernel
    a, b = jnp.zeros(2), jnp.array([0.22, 0])
    assert fitted(a, b) / fitted(a, a) == pytest.approx(np.exp(-0.5), abs=0.1)


def test_fit_refuses_what_it_cannot_use(stream):
    model, policy = Dense().model, policies.Fixed(90)
    with pytest.raises(ValueError, match="cannot fix 'length'"):
        rgpr.fit(model, stream, policy=policy, fixed="length")
    with pytest.raises(ValueError, match="batch 3: a reading is infinite"):
        rgpr.fit(model, rgpr.Batch(stream.x, stream.y.at[3, 0].set(np.inf)), policy=policy)
    with pytest.raises(ValueError, match="at least two readings"):
        rgpr.fit(model, rgpr.Batch(stream.x, stream.y * np.nan), policy=policy)


class Turned(kernels.Kernel):
    """Four times as long along a direction that turns by `tilt`."""

    tilt: jax.Array

    def __call__(self, a, b):
        (u, v), cos, sin = a - b, jnp.cos(self.tilt), jnp.sin(self.tilt)
        return jnp.exp(-(((cos * u + sin * v) / 0.6) ** 2) - ((cos * v - sin * u) / 0.15) ** 2)


@pytest.mark.parametrize(
    "method", ["likelihood", pytest.param("forecasts", marks=pytest.mark.slow)]
)
def test_a_parameter_changes_sign(method):
    random = np.random.default_rng(0)
    x = random.random((120, 2))
    covariance = kernels.matrix(Turned(jnp.asarray(-0.5)), x, x) + 0.01 * np.eye(120)
    y = np.linalg.cholesky(covariance) @ random.normal(size=120)
    stream, model = (
        rgpr.Batch(x.reshape(12, 10, 2), y.reshape(12, 10)),
        rgpr.Model(Turned(0.2), 0.1),
    )
    fitted = rgpr.fit(model, stream, policy=policies.Fixed(90), method=method)
    assert fitted.kernel.tilt < 0 and fitted.kernel.tilt % np.pi == pytest.approx(2.64, abs=0.1)


def test_the_likelihood_fit_serves_any_policy_and_leaves_float32_alone(stream):
    with jax.enable_x64(False):
        start = rgpr.Model(kernels.SquaredExponential(1.0, 0.5), 1e-2, trend="constant")
        narrow = rgpr.Batch(np.asarray(stream.x), np.asarray(stream.y))
        model = rgpr.fit(start, narrow, policy=policies.Adaptive(90))
    assert model.noise_variance.dtype == np.float32
    assert model.kernel.lengthscale == pytest.approx(0.22, rel=0.15)
    assert model.noise_variance == pytest.approx(1e-4, rel=0.3)


class Misnamed(eqx.Module):
    """Its names say the opposite of what its parameters are."""

    offset: jax.Array  # must be positive
    scale: jax.Array  # may have either sign

    def __call__(self, a, b):
        shear = jnp.array([[1.0, 0.0], [self.scale, 1.0]])
        return self.offset * kernels.Matern32()(a @ shear, b @ shear)


def test_what_must_stay_positive_is_not_guessed_from_names():
    model = rgpr.Model(Misnamed(jnp.array(0.5), jnp.array(0.3)), 0.1)
    free = free_parameters(model, ["mean"], np.random.default_rng(0).random((50, 2)))
    links = {each.path: each.link for each in free}
    assert links == {"kernel.offset": "log", "kernel.scale": "signed log", "noise_variance": "log"}
