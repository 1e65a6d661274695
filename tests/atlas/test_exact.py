"""Where everything fits one neighbourhood, an atlas is the dense Gaussian process."""

import dataclasses

import globe
import jax
import numpy as np
import pytest
from dense import GRID, Dense, assert_field, part, random_batch, rows_of
from hypothesis import given, settings
from hypothesis import strategies as st

import rgpr
from rgpr import kernels, policies, transforms
from rgpr._run.routes import Threads, plan_for

POLICY = policies.Nearby(24, 32)
ROOMY = policies.Nearby(64, 32)


def stream_of(seed, steps=4):
    random = np.random.default_rng(seed)
    time, noise = np.sort(random.random(steps * 8)), random.uniform(0.01, 0.1, (steps, 8))
    return random_batch(
        random, steps, 8, missing=0.2, time=time.reshape(steps, 8), noise_variance=noise
    )


@pytest.mark.quick
@settings(max_examples=10)
@given(seed=st.integers(0, 999), length=st.floats(0.05, 2), timescale=st.floats(0.1, 10))
def test_maps_forecasts_and_scores_are_the_dense_ones(seed, length, timescale):
    dense, stream, held = Dense(1.0, length, 0.1, 0.5, timescale), stream_of(seed), []
    run = rgpr.simulate(dense.model, stream, targets=GRID, policy=ROOMY, lead=0.25)
    for step in range(4):
        new = rows_of(part(stream, step))
        mean, covariance = dense.at_rows(held, new)
        counted = np.isfinite(run.forecast.mean[step])
        expected = mean, np.diag(covariance) + dense.noises(new)
        assert_field(part(part(run.forecast, step), counted), expected)
        assert run.log_score[step] == pytest.approx(dense.log_score(held, new), abs=1e-8)
        held += new
        field = rgpr.Field(run.mean[step], run.variance[step])
        assert_field(field, dense.predict(held, GRID, held[-1]["time"] + 0.25))
        assert run.size[step] == len(held)


@pytest.mark.slow
@pytest.mark.parametrize("wide", [True, False], ids=["float64", "float32"])
def test_sharing_points_among_threads_changes_nothing(wide, monkeypatch):
    monkeypatch.setattr("rgpr._run.threaded.cores", lambda: 2)
    with jax.enable_x64(wide):
        model, stream = Dense(1.0, 0.3, 0.1, 0.5, 2.0).model, stream_of(0, 7)
        stream = rgpr.Batch(stream.x, stream.y.at[3].set(np.inf), stream.mask, stream.time)
        points = np.random.default_rng(0).random((75, 2))
        first = rgpr.start(rgpr.init(model, None, points, policy=POLICY), POLICY)
        assert isinstance(plan_for(first, stream, "auto", True, False), Threads)
        with pytest.warns(UserWarning, match="first at step 3"):
            found, wanted = (
                rgpr.simulate(first, stream, lead=0.5, route=r) for r in ("auto", "steps")
            )
    assert jax.tree.structure(found) == jax.tree.structure(wanted)
    for a, b in zip(*map(jax.tree.leaves, (found, wanted)), strict=True):
        assert isinstance(a, jax.Array) and a.dtype == b.dtype
        np.testing.assert_allclose(a, b, atol=1e-9 if wide else 1e-3)
    assert first.window.size == 0


@pytest.mark.slow
def test_an_alarm_in_one_member_of_a_sweep_leaves_the_others_alone():
    random = np.random.default_rng(0)
    x, shift = random.random((8, 24, 2)), 3.0 * (np.arange(8) >= 6)[:, None]
    y = np.sin(3 * x[..., 0]) + random.normal(0, 0.1, (8, 24))
    model = rgpr.Model(kernels.Matern32(1.0, 0.5), 0.01)

    @jax.jit
    @jax.vmap
    def sweep(y):
        stream = rgpr.Batch(x, y, time=np.arange(8.0))
        run = rgpr.simulate(model, stream, targets=GRID, policy=policies.Nearby(4096, 8))
        return run.alarm, run.mean, run.variance, run.state.window._tree

    mixed, calm = sweep(np.stack([y, y + shift])), sweep(np.stack([y, y]))
    assert mixed[0][1].any() and not mixed[0][0].any()
    for found, wanted in zip(*map(jax.tree.leaves, (mixed, calm)), strict=True):
        np.testing.assert_array_equal(found[0], wanted[0])


def test_a_full_ring_drops_its_oldest_and_a_new_model_takes_over():
    dense, stream = Dense(1.0, 0.3, 0.1, 0.5, 2.0, "linear"), stream_of(0, 7)
    atlas, rows = rgpr.init(dense.model, None, GRID, policy=POLICY), []
    for step in range(7):
        atlas, rows = rgpr.append(atlas, part(stream, step)), rows + rows_of(part(stream, step))
    rows = rows[-24:]
    np.testing.assert_array_equal(atlas.readings.y, [row["y"] for row in rows])
    assert_field(rgpr.predict(atlas, time=1.5), dense.predict(rows, GRID, 1.5))
    other = dataclasses.replace(dense, lengthscale=0.6)
    field = rgpr.predict(rgpr.refit(atlas, other.model), time=1.5)
    assert_field(field, other.predict(rows, GRID, 1.5))


def test_components_a_covariate_and_a_transform_on_the_sphere():
    random, log = np.random.default_rng(0), transforms.Log()
    x, points = (np.c_[globe.scattered(random, n), random.normal(size=n)] for n in (24, 10))
    y, time = np.exp(x[:, 2] + random.normal(size=24)), np.arange(24.0)
    model = rgpr.Model(globe.model_of().kernel, globe.NOISE, trend="constant", covariates=1)
    atlas = rgpr.init(model, None, points, policy=POLICY)
    atlas = rgpr.append(atlas, rgpr.Batch(x, log.forward(y), time=time))
    mean, covariance = globe.kriged(x, time, np.log(y), points, 23.0)
    variance = np.diag(covariance)
    lognormal = np.exp(mean + variance / 2), np.expm1(variance) * np.exp(2 * mean + variance)
    assert_field(log.back(rgpr.predict(atlas)), lognormal, 1e-7)
    np.testing.assert_allclose(rgpr.covariance(atlas), covariance, atol=1e-8)


@pytest.mark.slow
def test_gradients_under_vmap_are_the_dense_ones():
    stream = stream_of(1, 2)
    first, second = (rows_of(part(stream, step)) for step in range(2))

    def ours(length):
        model = Dense(1.0, length, 0.1, 0.5, 2.0).model
        run = rgpr.simulate(model, stream, targets=GRID, policy=ROOMY)
        return run.log_score[1] + run.mean[1].sum() + run.variance[1].sum()

    def theirs(length):
        dense = Dense(1.0, length, 0.1, 0.5, 2.0)
        field = dense.predict(first + second, GRID, second[-1]["time"])
        return dense.log_score(first, second) + np.sum(field)

    lengths = np.array([0.2, 0.4])
    wanted = [(theirs(length + 1e-6) - theirs(length - 1e-6)) / 2e-6 for length in lengths]
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(ours)))(lengths), wanted, rtol=1e-5)


def test_beyond_one_neighbourhood_derivatives_are_still_the_slopes_of_its_map():
    random = np.random.default_rng(0)
    x, points = random.uniform(0, 5, (600, 2)), random.uniform(1, 4, (32, 2))
    y = np.sin(2 * x[:, 0]) * np.cos(x[:, 1]) + random.normal(0, 0.1, 600)
    batch = rgpr.Batch(x, y, time=np.arange(600) / 100)

    def mapped(change):
        east, later, longer, slower = change
        kernel = kernels.Matern32(1.0, jax.numpy.array([1 + longer, 1.0]))
        model = rgpr.Model(kernel, 0.01, timescale=30 * (1 + slower))
        atlas = rgpr.append(rgpr.init(model, None, dim=2, policy=policies.Nearby(600)), batch)
        field = rgpr.predict(atlas, points + east * np.array([1, 0]), time=6 + later)
        return jax.numpy.stack([field.mean, field.variance])

    both = jax.jit(lambda change, along: jax.jvp(mapped, (change,), (along,)))
    for along in np.eye(4):
        wanted = (both(1e-3 * along, along)[0] - both(-1e-3 * along, along)[0]) / 2e-3
        error = both(0 * along, along)[1] - wanted
        assert np.all(np.linalg.norm(error, axis=1) < 0.02 * np.linalg.norm(wanted, axis=1))


@pytest.mark.slow
@pytest.mark.parametrize(
    "kernel",
    [
        lambda a, b: kernels.Matern32()(jax.numpy.log(a), jax.numpy.log(b)),
        lambda a, b: jax.numpy.minimum(a, b)[0],
        lambda a, b: kernels.Matern32()(a, b) / (a * b)[0],
    ],
    ids=["undefined", "zero", "infinite"],
)
def test_a_kernel_need_not_be_sound_at_the_origin(kernel):
    x, y, points = np.array([[1.0], [2.0], [4.0]]), np.array([3.0, 4, 5]), np.array([[1.5], [3]])
    own, cross = (np.asarray(kernels.matrix(kernel, a, x)) for a in (x, points))
    for policy in (policies.Nearby(8, regional=False), policies.Stations(4, learn=False)):
        state = rgpr.init(rgpr.Model(kernel, 0.01), None, dim=1, policy=policy)
        found = rgpr.predict(rgpr.append(state, rgpr.Batch(x, y)), points).mean
        np.testing.assert_allclose(found, cross @ np.linalg.solve(own + 0.01 * np.eye(3), y))
