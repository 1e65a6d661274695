"""An atlas that holds far more than one neighbourhood."""

import dataclasses

import globe
import jax
import numpy as np
import pytest
from dense import part
from globe import POLICY, ROWS, STEPS, TARGETS

import rgpr
from rgpr import Status, policies
from rgpr._states.atlas.data import enlarged

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def stream():
    return globe.drawn()


def simulated(stream):
    return rgpr.simulate(globe.model_of(), stream, targets=TARGETS, policy=POLICY)


@pytest.fixture(scope="module")
def run(stream):
    return simulated(stream)


def mean_at(atlas, points):
    """In parts of one shape, which compiles once."""
    parts = np.reshape(points, (-1, *TARGETS.shape))
    return np.concatenate([rgpr.predict(atlas, each).mean for each in parts])


def test_it_is_near_the_dense_map_and_its_intervals_hold(stream, run):
    held = run.state.window.readings
    np.testing.assert_array_equal(held.y, stream.y.ravel()[-POLICY.capacity :])
    mean, covariance = globe.kriged(*map(np.asarray, (held.x, held.time, held.y)), TARGETS, 11.75)
    assert np.std((run.mean[-1] - mean) / np.sqrt(np.diag(covariance))) < 0.25
    assert 0.9 < np.mean(run.variance[-1] / np.diag(covariance)) < 1.25
    z = (stream.y - run.forecast.mean) / np.sqrt(run.forecast.variance)
    assert 0.93 < np.mean(np.abs(z[4:]) < 1.96) < 0.975
    assert not run.alarm.any()
    assert not run.monitor.set_aside.any()


def test_the_date_line_and_the_poles_are_places_like_any_other(run):
    atlas, lat, lon = run.state.window, np.linspace(-89, 89, 32), np.linspace(-180, 180, 32)
    west, east = (mean_at(atlas, np.c_[np.full(32, side), lat]) for side in (180 - 1e-6, -180))
    np.testing.assert_allclose(west, east, atol=1e-5)
    for pole in (-90, 90):
        assert np.ptp(mean_at(atlas, np.c_[lon, np.full(32, pole)])) < 1e-5


@pytest.mark.parametrize("way", ["across the date line", "over the pole"])
def test_a_map_has_no_steps_where_the_neighbours_change(run, way):
    along = np.linspace(-10, 10, 4096)
    path = np.c_[(along + 360) % 360 - 180, np.full(4096, 20.0)]
    if way == "over the pole":
        path = np.c_[np.where(along < 0, 30, -150), 90 - np.abs(along)]
    # Half a km apart, the dense map moves by up to 0.0005. A lost neighbour would be 0.01 or so.
    assert np.abs(np.diff(mean_at(run.state.window, path))).max() < 0.002


def test_a_saved_run_goes_on_by_steps_as_the_scan_did(stream, run, tmp_path):
    state = rgpr.start(rgpr.init(globe.model_of(), None, TARGETS, policy=POLICY), POLICY)
    for step in range(STEPS):
        if step in (1, 40):
            rgpr.save(tmp_path / "state.npz", state)
            state = rgpr.load(tmp_path / "state.npz")
        state, report = rgpr.step(state, part(stream, step))
        np.testing.assert_allclose(report.mean, run.mean[step], atol=1e-9)
        np.testing.assert_allclose(report.monitor.statistic, run.monitor.statistic[step], atol=1e-7)


def test_a_longer_ring_holds_the_same_readings(run):
    before, after = run.state.window.readings, enlarged(run.state.window, 4096).readings
    np.testing.assert_array_equal(after.y[after.mask], before.y)


@pytest.mark.parametrize(
    ("column", "value", "status"),
    [("x", np.nan, Status.NON_FINITE_COORDINATE), ("y", np.inf, Status.INFINITE_READING)],
)
def test_a_bad_batch_changes_nothing(stream, run, column, value, status):
    columns = {"x": np.array(stream.x[0]), "y": np.array(stream.y[0])}
    columns[column][3] = value
    state, report = rgpr.step(run.state, rgpr.Batch(**columns, time=np.array(99.0)))
    assert report.status == status
    np.testing.assert_allclose(report.mean, run.mean[-1], atol=1e-9)
    window = dataclasses.replace(state.window, status=run.state.window.status)
    jax.tree.map(
        np.testing.assert_array_equal, dataclasses.replace(state, window=window), run.state
    )


def test_a_rough_region_gets_wider_intervals_than_a_calm_one(stream):
    north = np.asarray(stream.x[..., 1])
    y = 10 + (stream.y - 10) * (1 + 0.5 * np.tanh(north / 10))
    run = simulated(rgpr.Batch(stream.x, y, time=stream.time))
    covered = np.abs(y - run.forecast.mean) < 1.96 * np.sqrt(run.forecast.variance)
    for region in (north > 25, north < -25):
        assert 0.92 < np.mean(covered[8:][region[8:]]) < 0.99
    sd = np.sqrt(run.variance[-1])
    assert np.mean(sd[TARGETS[:, 1] > 25]) > 2 * np.mean(sd[TARGETS[:, 1] < -25])


def test_a_wild_reading_is_set_aside_without_an_alarm(stream):
    y = np.array(stream.y)
    y[30, 5] += 50
    run = simulated(rgpr.Batch(stream.x, y, time=stream.time))
    assert np.argwhere(run.monitor.set_aside).tolist() == [[30, 5]]
    assert not run.alarm.any()


def test_an_alarm_says_where_and_leaves_the_rest_of_the_map(stream, run):
    def away(x):
        return np.linalg.norm(globe.in_km(np.reshape(x, (-1, 2))) - globe.in_km([[180, 0]]), axis=1)

    changed = (away(stream.x).reshape(STEPS, ROWS) < 4000) & (np.arange(STEPS) >= 30)[:, None]
    shifted = simulated(rgpr.Batch(stream.x, stream.y + 2 * changed, time=stream.time))
    first = int(np.argmax(shifted.alarm))
    assert first in (30, 31)
    assert away(shifted.monitor.place[first]) < 4000
    assert 1500 < shifted.monitor.reach[first] < 8000
    moved = shifted.mean[-1] - run.mean[-1]
    np.testing.assert_allclose(moved[away(TARGETS) < 3200], 2, atol=0.5)
    np.testing.assert_allclose(moved[away(TARGETS) > 11_000], 0, atol=0.15)
    assert (away(TARGETS) < 3200).any()


def test_a_fit_finds_the_model_that_made_the_readings(stream):
    start = dataclasses.replace(globe.model_of(400.0), noise_variance=0.1)
    fitted = rgpr.fit(start, stream, policy=POLICY, fixed=["mean"])
    weather = fitted.kernel.kernel.left
    assert fitted.noise_variance == pytest.approx(globe.NOISE, rel=0.35)
    # Dense readings tell the variance over the length far better than either.
    slope = weather.kernel.variance / weather.kernel.lengthscale
    assert slope == pytest.approx(0.1 / 1500, rel=0.35)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: policies.Nearby(2**24 + 1), "capacity is limited to 16,777,216"),
        (lambda: policies.Nearby(10_000, 1025), "neighbours is limited to 1,024"),
        (lambda: policies.Nearby(0), "capacity"),
        (lambda: policies.Nearby(100, false_alarm_rate=1), "below 1"),
        (lambda: rgpr.init(globe.model_of(), 10, dim=2, policy=POLICY), "its own capacity"),
    ],
)
def test_limits_are_refused(make, words):
    with pytest.raises(ValueError, match=words):
        make()


def test_too_long_a_batch_is_refused(run):
    with pytest.raises(ValueError, match="1 to 16,384 rows"):
        rgpr.step(run.state, rgpr.Batch(np.zeros((16_385, 2)), np.zeros(16_385), time=99.0))
