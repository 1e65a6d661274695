"""`Adaptive` says where a change is, fades only there, and never shuts a lasting one out."""

import jax
import numpy as np
import pytest
from dense import GRID, Dense, assert_field, part

import rgpr
from rgpr import kernels, policies

pytestmark = pytest.mark.slow

STEPS, SHIFT, SIZE = 60, 35, 300
PLACE, WIDTH = np.array([0.25, 0.7]), 0.12
REFERENCE = Dense(variance=1.0, lengthscale=0.15, noise=0.01)


def bump(x):
    return 2 * np.exp(-np.sum((x - PLACE) ** 2, axis=-1) / WIDTH**2)


def field(x):
    return np.sin(7 * x[..., 0]) * np.cos(8 * x[..., 1])


def stream_of(seed, change=bump):
    rng = np.random.default_rng(seed)
    x, changed = rng.random((STEPS, 10, 2)), np.arange(STEPS)[:, None] >= SHIFT
    return rgpr.Batch(x, field(x) + changed * change(x) + 0.1 * rng.normal(size=(STEPS, 10)))


TARGETS = np.r_[GRID, PLACE + 0.1 * (GRID - 0.5)]


def run(stream, size=SIZE, **options):
    policy = policies.Adaptive(size, **options)
    return rgpr.simulate(REFERENCE.model, stream, targets=TARGETS, policy=policy, route="steps")


@pytest.mark.parametrize("seed", range(4))
def test_a_local_change_is_placed_and_the_far_field_is_spared(seed):
    result = run(stream_of(seed))
    first = np.flatnonzero(result.alarm)[0]
    assert first >= SHIFT and not result.monitor.reach[:first].any()
    assert np.linalg.norm(result.monitor.place[first] - PLACE) < 1.5 * WIDTH
    assert 0 < result.monitor.reach[first] < 3 * WIDTH
    far = np.linalg.norm(TARGETS - PLACE, axis=1) > 0.5
    assert np.mean(result.variance[first, far] / result.variance[first - 1, far]) < 1.2
    assert np.abs(result.mean[-1] - field(TARGETS) - bump(TARGETS))[len(GRID) :].mean() < 0.3


def test_after_a_local_fade_the_map_is_the_exact_posterior():
    result = run(stream_of(0))
    held = jax.device_get(result.state.window._rows)
    assert len(np.unique(held.fade)) > 20
    rows = [
        {"x": x, "y": y[0], "clock": -fade}
        for x, y, fade, live in zip(held.x, held.y, held.fade, held.live, strict=True)
        if live
    ]
    assert_field(rgpr.Field(result.mean[-1], result.variance[-1]), REFERENCE.predict(rows, TARGETS))


def test_a_change_of_the_whole_field_is_the_widest_case():
    result = run(stream_of(0, lambda x: np.cos(9 * x[..., 0] + 4 * x[..., 1])))
    assert np.flatnonzero(result.alarm)[0] == SHIFT
    assert result.monitor.reach[SHIFT] == np.inf and np.isnan(result.monitor.place[SHIFT]).all()


def test_a_run_saved_just_before_a_local_alarm_goes_on_alike(tmp_path):
    stream = stream_of(0)
    whole = run(stream)
    first = np.flatnonzero(whole.alarm)[0]
    early = rgpr.Batch(stream.x, stream.y.at[first:].set(np.nan))
    rgpr.save(tmp_path / "state.npz", run(early).state)
    late = part(
        rgpr.Batch(stream.x, stream.y.at[:first].set(np.nan)), np.roll(range(STEPS), -first)
    )
    resumed = rgpr.simulate(rgpr.load(tmp_path / "state.npz"), late, route="steps")
    np.testing.assert_allclose(resumed.mean[: STEPS - first], whole.mean[first:], atol=1e-9)


def test_without_local_the_place_is_reported_but_all_readings_fade_alike():
    local, even = run(stream_of(0)), run(stream_of(0), local=False)
    first = np.flatnonzero(local.alarm)[0]
    np.testing.assert_allclose(even.monitor.place[first], local.monitor.place[first])
    held = even.state.window._rows
    old = np.asarray(held.fade)[np.asarray(held.batch) < first]
    np.testing.assert_allclose(old, -np.log(even.monitor.weight_kept).sum())


def test_a_change_on_the_date_line_is_placed_in_degrees_and_km():
    stream = stream_of(0)
    degrees = (20 * (stream.x - PLACE) + np.array([360, 90])) % 360 - np.array([180, 90])
    model = rgpr.Model(kernels.LonLat(kernels.SquaredExponential(1.0, 0.15 * 2224)), 0.01)
    result = rgpr.simulate(
        model, rgpr.Batch(degrees, stream.y), policy=policies.Adaptive(SIZE), route="steps"
    )
    first = np.flatnonzero(result.alarm)[0]
    lon, lat = result.monitor.place[first]
    assert np.hypot(lon % 360 - 180, lat) < 1.5 * 20 * WIDTH
    assert 0.3 < result.monitor.reach[first] / (2224 * WIDTH) < 3


@pytest.mark.parametrize(("k", "trend"), [(1, "constant"), (20, None)])
def test_a_large_lasting_shift_is_not_discarded_as_outliers(k, trend):
    rng, kernel = np.random.default_rng(0), kernels.Matern32(1.0, 0.3)
    x, half = rng.random((400, 5)), 200 // k
    covariance = np.asarray(kernels.matrix(kernel, x, x)) + 0.01 * np.eye(400)
    y = np.linalg.cholesky(covariance) @ rng.normal(size=400)
    for shift in (3, 10, -30, 1e4):
        shifted = (y + shift * (np.arange(400) >= 200)).reshape(-1, k)
        result = rgpr.simulate(
            rgpr.Model(kernel, 0.01, trend=trend),
            rgpr.Batch(x.reshape(-1, k, 5), shifted),
            policy=policies.Adaptive(90),
            route="steps",
        )
        assert result.alarm[half : half + 1 + 20 // k].any()
        assert result.monitor.set_aside[half:].sum() <= 15
