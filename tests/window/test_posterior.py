import jax
import numpy as np
import pytest
from dense import GRID, Dense, assert_field, part, random_batch, rows_of

import rgpr
from rgpr import kernels

TIMED = Dense(noise=1e-2, timescale=3.0, trend="linear")


@pytest.fixture(scope="module", params=[0.1, 0.6], ids=["few gaps", "many gaps"])
def gappy(request):
    """A window of two outputs that has rolled, and each output's rows."""
    rng = np.random.default_rng(0)
    window = rgpr.init(TIMED.model, 50, GRID, outputs=2)
    for time in range(4):
        batch = random_batch(rng, 20, outputs=2)
        y = np.array(batch.y)
        y[rng.random(20) < request.param, 1] = np.nan
        noise = rng.uniform(0.01, 0.03, 20)
        window = rgpr.append(window, rgpr.Batch(batch.x, y, None, time - rng.random(20), noise))
    return window, [rows_of(window.readings, output) for output in range(2)]


@pytest.mark.slow
def test_each_output_is_its_own_gp_at_any_time(gappy):
    window, outputs = gappy
    for points in (None, GRID):
        for time in (None, 7.5, 1.0, np.linspace(0, 5, len(GRID))):
            field = rgpr.predict(window, points, time=time)
            for output, rows in enumerate(outputs):
                expected = TIMED.predict(rows, GRID, window.time if time is None else time)
                assert_field(part(field, (..., output)), expected)


def test_covariance_and_samples(gappy):
    window, outputs = gappy
    times = np.linspace(2, 4, len(GRID))
    joint = rgpr.covariance(window, time=times, noise=True)
    draws = rgpr.sample(window, key=jax.random.key(0), count=20_000, time=times, noise=True)
    for output, rows in enumerate(outputs):
        mean, covariance = TIMED.posterior(rows, GRID, times)
        covariance += TIMED.noise * np.eye(len(GRID))
        np.testing.assert_allclose(joint[..., output], covariance, atol=1e-9)
        np.testing.assert_allclose(draws[..., output].mean(axis=0), mean, atol=0.03)
        np.testing.assert_allclose(np.cov(draws[..., output].T), covariance, atol=0.03)


def test_samples_on_a_fine_grid_where_the_covariance_is_singular():
    line = np.linspace(0, 1, 400)[:, None] * np.ones(2)
    window = rgpr.init(Dense().model, 20, line, dtype=np.float32)
    window = rgpr.append(window, random_batch(np.random.default_rng(0), 20))
    draws = rgpr.sample(window, key=jax.random.key(0), count=4000)
    np.testing.assert_allclose(draws.var(axis=0), rgpr.predict(window).variance, 0.1, 1e-4)


def test_leave_one_out(gappy):
    window, outputs = gappy
    field = rgpr.leave_one_out(window)
    for output, rows in enumerate(outputs):
        pairs = [TIMED.at_rows(rows[:i] + rows[i + 1 :], [row]) for i, row in enumerate(rows)]
        mean, variance = (np.ravel(column) for column in zip(*pairs, strict=True))
        present = ~np.isnan(window.readings.y[:, output])
        assert_field(part(field, (present, output)), (mean, variance + TIMED.noises(rows)))
        assert np.isnan(field.mean[~present, output]).all()


def test_log_marginal_likelihood():
    batch = random_batch(np.random.default_rng(1), 20, missing=0.2)
    rows = rows_of(batch)

    def likelihood(dense):
        return rgpr.log_marginal_likelihood(rgpr.append(rgpr.init(dense.model, 30, GRID), batch))

    assert likelihood(Dense(mean=0.4)) == pytest.approx(Dense(mean=0.4).log_score([], rows))
    # Under a flat prior on a constant, one reading has unit density and settles the constant.
    ordinary = Dense(trend="constant")
    assert likelihood(ordinary) == pytest.approx(ordinary.log_score(rows[:1], rows[1:]))


def test_an_undetermined_trend_has_infinite_variance():
    window = rgpr.init(Dense(trend="linear").model, 30, GRID)
    on_a_line = rgpr.Batch(np.linspace(0, 1, 20)[:, None] * np.ones(2), np.ones(20))
    for held in (window, rgpr.append(window, on_a_line)):
        field = rgpr.predict(held)
        assert np.isfinite(field.mean).all() and np.isposinf(field.variance).all()


def test_ordinary_kriging_matches_pykrige():
    kriging = pytest.importorskip("pykrige.ok")
    batch = random_batch(np.random.default_rng(2), 20)
    variogram = {"psill": 2.0, "range": 3 * 0.4, "nugget": 0.05}
    peer = kriging.OrdinaryKriging(*np.array(batch.x).T, 50 + batch.y, "exponential", variogram)
    model = rgpr.Model(kernels.Matern12(2.0, 0.4), 0.05, trend="constant")
    window = rgpr.append(rgpr.init(model, 30, GRID), rgpr.Batch(batch.x, 50 + batch.y))
    assert_field(rgpr.predict(window, noise=True), peer.execute("points", *GRID.T))


@pytest.mark.slow
def test_gaps_in_one_output_in_float32():
    batch = random_batch(np.random.default_rng(7), 90, outputs=2)
    batch = rgpr.Batch(batch.x, batch.y.at[::7, 1].set(np.nan))
    window = rgpr.init(Dense().model, 90, GRID, outputs=2, dtype=np.float32)
    field = rgpr.predict(rgpr.append(window, batch))
    for output in range(2):
        expected = Dense().predict(rows_of(batch, output), GRID)
        assert_field(part(field, (slice(None), output)), expected, 2e-3)
