"""What a network learns from its record, and what it makes of wrong readings."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.distance import cdist

import rgpr
from rgpr import kernels, policies
from rgpr._states.network.learning import smoothing
from rgpr._states.network.learning.correction import anomalies_of

STATIONS, DAYS = 32, 150
PLACES = np.random.default_rng(0).uniform(0, 3, (STATIONS, 2))
MODEL = rgpr.Model(
    kernels.Component(kernels.Matern32(4.0, 1.5), 3.0) + kernels.Nugget(0.25),
    noise_variance=0.04,
    trend="constant",
)
POLICY = policies.Stations(STATIONS)


def weather(seed=0):
    """The field at the stations, offsets included, and its readings."""
    random, r = np.random.default_rng(seed), 3**0.5 * cdist(PLACES, PLACES) / 1.5
    field = 2 * random.normal(size=(DAYS, STATIONS)) @ np.linalg.cholesky((1 + r) * np.exp(-r)).T
    for day in range(1, DAYS):
        field[day] = np.exp(-1 / 3) * field[day - 1] + (1 - np.exp(-2 / 3)) ** 0.5 * field[day]
    field += random.normal(0, 0.5, STATIONS)
    return field, field + random.normal(0, 0.2, field.shape)


def stream_of(y):
    return rgpr.Batch(np.tile(PLACES, (DAYS, 1, 1)), y, time=np.arange(DAYS, dtype=float))


def simulate(y):
    return rgpr.simulate(MODEL, stream_of(y), targets=PLACES, policy=POLICY)


def rms(error):
    return float(np.sqrt(np.mean(np.square(error))))


def test_it_finds_a_noisy_station():
    field, y = weather()
    y[:, 3] = field[:, 3] + np.random.default_rng(1).normal(0, 1.0, DAYS)
    noise = np.sqrt(simulate(y).state.window.noise_variances)
    assert 0.7 < noise[3] < 1.2
    assert 0.15 < np.median(noise) < 0.25


def test_all_that_it_has_learnt_is_saved(tmp_path):
    network = simulate(weather()[1]).state.window
    rgpr.save(tmp_path / "network.npz", network)
    loaded = rgpr.load(tmp_path / "network.npz")
    before, after = (rgpr.predict(own, PLACES, time=DAYS + 5.0) for own in (network, loaded))
    np.testing.assert_allclose(after.mean, before.mean)
    np.testing.assert_allclose(after.variance, before.variance)


def test_a_silent_station_is_filled_in_from_its_distant_twin():
    field, y = weather()
    twins = list(np.unravel_index(np.argmax(cdist(PLACES, PLACES)), (STATIONS,) * 2))
    shared = np.random.default_rng(1).normal(0, 1.5, (DAYS, 1))
    errors = []
    for sharing in (twins, twins[:1]):
        readings = y.copy()
        readings[:, sharing] += shared
        truth, readings[120:, twins[0]] = readings[120:, twins[0]].copy(), np.nan
        errors.append(rms(simulate(readings).mean[120:, twins[0]] - truth))
    assert errors[0] < 0.9 * errors[1]


@pytest.mark.slow
def test_forecasts_learn_that_a_broad_anomaly_outlasts_the_model():
    y = weather()[1] + 8 * np.sin(np.arange(DAYS) / 6)[:, None]
    exact = policies.Stations(STATIONS, learn=False, false_alarm_rate=None)
    run, plain = simulate(y), rgpr.simulate(MODEL, stream_of(y), policy=exact)
    error = (y - run.forecast.mean)[50:]
    assert rms(error) < 0.85 * rms((y - plain.forecast.mean)[50:])
    assert 0.9 < np.mean(error**2 < 1.96**2 * run.forecast.variance[50:]) < 0.99

    ahead = rgpr.predict(run.state.window, PLACES, time=DAYS + 2.0, noise=True)
    _, report = rgpr.step(run.state, rgpr.Batch(PLACES, y[-1], time=DAYS + 2.0))
    np.testing.assert_allclose(ahead.mean, report.forecast.mean, atol=0.1)
    np.testing.assert_allclose(ahead.variance, report.forecast.variance, rtol=0.1)


def test_a_rough_season_widens_forecasts_of_the_next_but_not_of_the_calm_between():
    # The record ends at the height of a rough season, and one comes every 16 days.
    size = 2 ** np.cos(2 * np.pi * np.arange(1 - DAYS, 1) / 16)
    y = weather()[1]
    window = simulate(y.mean(0) + size[:, None] * (y - y.mean(0))).state.window
    calm, rough = (
        rgpr.predict(window, PLACES, time=DAYS - 1.0 + lead).variance.mean() for lead in (10, 17)
    )
    assert calm < 0.7 * rough


def test_learning_costs_forecasts_nothing_where_the_model_is_right():
    y = weather()[1]
    exact = policies.Stations(STATIONS, learn=False, false_alarm_rate=None)
    learnt, plain = simulate(y).forecast, rgpr.simulate(MODEL, stream_of(y), policy=exact).forecast
    assert rms((y - learnt.mean)[1:]) < 1.01 * rms((y - plain.mean)[1:])
    assert np.mean(learnt.variance[1:] / plain.variance[1:]) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("seed", range(3))
def test_rough_days_raise_no_alarm_and_widen_the_intervals(seed):
    field, y = weather(seed)
    roughness = np.exp(np.random.default_rng(seed).normal(0, 0.35, (DAYS, 1)))
    y += (roughness - 1) * np.random.default_rng(9).normal(0, 0.4, y.shape)
    run = simulate(y)
    assert run.alarm.sum() <= 1
    assert run.monitor.set_aside.sum() <= 2
    assert np.corrcoef(np.abs(roughness[20:, 0] - 1), run.variance[20:].mean(axis=1))[0, 1] > 0.5


@pytest.mark.parametrize("fault", ["offset", "stuck", "scaled"])
def test_a_broken_station_is_kept_out_and_let_back(fault):
    field, y = weather()
    y[60:100, 5] = {"offset": y[60:100, 5] + 6, "stuck": 12.0, "scaled": 3 * y[60:100, 5] + 20}[
        fault
    ]
    run = simulate(y)
    suspect = np.asarray(run.monitor.suspect)
    assert suspect[65:100, 5].all()
    assert not suspect[110:].any()
    assert suspect.any(axis=0).sum() == 1
    assert rms(run.mean[62:100, 5] - field[62:100, 5]) < 1.0
    assert not run.monitor.set_aside[110:, 5].any()
    assert not run.alarm.any()


def test_a_third_of_the_stations_changing_units_raises_an_alarm_at_once():
    field, y = weather()
    y += 60
    y[80:, ::3] = (y[80:, ::3] - 32) / 1.8
    run = simulate(y)
    assert np.flatnonzero(run.alarm)[0] == 80
    assert rms(run.mean[80:, 1::3] - 60 - field[80:, 1::3]) < 0.5


@pytest.mark.parametrize("shift", [30.0, 1e4])
def test_a_lasting_shift_of_the_whole_field_is_followed(shift):
    field, y = weather()
    y[80:] += shift
    run = simulate(y)
    assert rms(run.mean[84:] - shift - field[84:]) < 0.5
    assert not run.monitor.suspect[-1].any()


@pytest.mark.parametrize("step", [-7.0, 7.0])
def test_a_regions_shift_is_placed_and_followed_and_nobody_is_blamed(step):
    # The daily change has a standard deviation of 1.5.
    field, y = weather(1)
    west = PLACES[:, 0] < 1
    y[80:, west] += step
    run = simulate(y)
    assert np.flatnonzero(run.alarm).tolist() == [80]
    np.testing.assert_allclose(run.monitor.place[80], PLACES[west].mean(axis=0), atol=0.2)
    assert 0.7 < run.monitor.reach[80] < 1.7
    assert not run.monitor.suspect.any()
    assert rms(run.mean[90:] - step * west - field[90:]) < 0.5


@pytest.mark.parametrize(("day", "is_named"), [(55, False), (130, True)])
def test_a_smaller_step_is_put_down_to_sensors_only_long_after_a_regions(day, is_named):
    y, moved = weather(2)[1], np.argsort(PLACES[:, 0])[::4]
    y[40:, PLACES[:, 0] < 1] += 14
    y[day:, moved] += 6
    run = simulate(y)
    assert run.alarm[40] and run.alarm[day]
    assert run.monitor.suspect[day + 5, moved].tolist() == [is_named] * len(moved)


def test_a_regions_storm_of_one_day_costs_the_network_none_of_its_past():
    y = weather(1)[1]
    y[80, PLACES[:, 0] < 1] += 7
    monitor = simulate(y).monitor
    assert np.all(monitor.weight_kept == 1) and not monitor.suspect.any()


def test_scattered_stations_that_jump_together_are_named_and_let_back():
    field, y = weather(2)
    moved = np.isin(np.arange(STATIONS), np.argsort(PLACES[:, 0])[::4])
    y[80:120, moved] += 6
    run = simulate(y)
    assert np.flatnonzero(run.alarm).tolist() == [80]
    assert np.all(run.monitor.suspect[84:120] == moved) and not run.monitor.suspect[130:].any()
    assert rms((run.mean - field)[82:120, ~moved]) < 0.3


@pytest.mark.parametrize("kind", ["plausible", "coarse", "rain"])
def test_a_stuck_sensor_is_named_however_usual_repeats_are(kind):
    y = weather()[1]
    rain = np.maximum(np.diff(y, axis=0, prepend=y[-1:]) - 0.3, 0)
    y = {"plausible": y, "coarse": y.round(), "rain": rain}[kind]
    assert not simulate(y).monitor.suspect.any()
    y[60:110, 5] = 0 if kind == "rain" else y[59, 5]
    suspect = np.asarray(simulate(y).monitor.suspect)
    assert suspect[100:110, 5].all() and not suspect[135:].any()
    assert suspect.any(axis=0).sum() == 1


def test_the_fit_recovers_the_model_despite_gaps():
    y = np.where(np.random.default_rng(1).random((DAYS, STATIONS)) < 0.1, np.nan, weather()[1])
    kernel = kernels.Component(kernels.Matern32(1.0, 0.5), 10.0) + kernels.Nugget(1.0)
    fitted = rgpr.fit(rgpr.Model(kernel, 0.5, trend="constant"), stream_of(y), policy=POLICY)
    component = fitted.kernel.left
    found = component.kernel.variance, component.kernel.lengthscale, component.timescale
    np.testing.assert_allclose([*found, fitted.noise_variance], [4, 1.5, 3, 0.04], rtol=0.2)
    assert fitted.kernel.right.variance == pytest.approx(0.25, rel=0.6)


def test_what_it_learns_leaves_a_valid_covariance_across_times():
    random, day = np.random.default_rng(0), np.arange(120.0)
    x = random.uniform(0, 3, (12, 2))
    # The anomalies last far longer than the model says, so forecasts learn to fade slowly.
    y = np.sin(x[:, 0] + day[:, None] / 12) + random.normal(0, 0.2, (120, 12))
    model = rgpr.Model(kernels.Matern32(), 0.04, timescale=5.0)
    stream = rgpr.Batch(np.tile(x, (120, 1, 1)), y, time=day)
    network = rgpr.simulate(model, stream, policy=policies.Stations(12)).state.window
    points, time = np.tile(x[:2], (8, 1)), 119 + np.arange(16) // 2
    joint = rgpr.covariance(network, points, time=time)
    assert np.linalg.eigvalsh(joint)[0] > 0
    np.testing.assert_allclose(np.diag(joint), rgpr.predict(network, points, time=time).variance)


def downwind(y=None):
    """Gusts that reach each of six stations a day after the one before, as no kernel has it."""
    random, days = np.random.default_rng(2), 600
    gusts = random.normal(0, 2, days + 6)
    field = np.stack([gusts[6 - i : days + 6 - i] for i in range(6)], axis=1)
    y = field + random.normal(0, 0.2, field.shape) if y is None else y
    return rgpr.Batch(np.tile(PLACES[:6], (days, 1, 1)), y, time=np.arange(float(days)))


DOWNWIND = {"targets": PLACES[:6], "policy": policies.Stations(6, false_alarm_rate=None)}


def test_forecasts_learn_lagged_links_between_stations():
    error = downwind().y - rgpr.simulate(MODEL, downwind(), **DOWNWIND).forecast.mean
    # Nothing foretells the first station's gusts, whose standard deviation is 2.
    assert rms(error[400:, 1:]) < 1.4 and 1.8 < rms(error[400:, 0]) < 2.2


@pytest.mark.slow
@pytest.mark.parametrize("lag", [None, 3])
def test_smoothing_fills_gaps_from_the_stations_that_follow(lag):
    truth, hidden = np.asarray(downwind().y), (slice(400, None, 4), 0)
    y = truth.copy()
    y[hidden] = y[301] = np.nan
    run = rgpr.smooth(MODEL, downwind(y), **DOWNWIND, lag=lag)
    live = rgpr.simulate(MODEL, downwind(y), **DOWNWIND)
    assert rms((run.mean - truth)[hidden]) < 0.7 * rms((live.mean - truth)[hidden])
    np.testing.assert_allclose(run.forecast.mean, live.forecast.mean, atol=1e-8)
    y[500:] += 1
    moved = np.abs(rgpr.smooth(MODEL, downwind(y), **DOWNWIND, lag=lag).mean - run.mean)
    assert np.flatnonzero(moved.max(axis=1) > 1e-9)[0] == (497 if lag else 0)


@pytest.mark.slow
def test_the_short_blocks_of_a_large_network_smooth_as_one_block_does(monkeypatch):
    network, y = simulate(weather()[1]).state.window, weather()[1]
    seen, every = np.random.default_rng(1).random(y.shape) < 0.7, np.ones(y.shape, bool)
    seen[40:80, :8] = False
    given = y - y.mean(0), seen, np.arange(float(DAYS)), every[:, 0], every, ~every[:, 0]
    given = network._dynamics, anomalies_of(network), smoothing.Rounds(*map(jnp.asarray, given))
    one = smoothing.whole(*given)
    monkeypatch.setattr(smoothing, "_MOST_NUMBERS", 0)
    short = smoothing.whole(*given)
    np.testing.assert_allclose(short.mean, one.mean, atol=0.01)
    np.testing.assert_allclose(short.variance, one.variance, rtol=0.01, atol=1e-6)


def test_a_round_without_readings_need_not_be_announced():
    y, kept = weather()[1], np.arange(DAYS) % 10 < 7
    y[~kept] = np.nan
    order = np.argsort(~kept, kind="stable")  # The empty rounds then come last, and too late.
    late = rgpr.Batch(stream_of(y).x, y[order], time=order.astype(float))
    skipping = rgpr.simulate(MODEL, late, targets=PLACES, policy=POLICY).forecast
    announced = simulate(y).forecast
    np.testing.assert_allclose(skipping.mean[1 : kept.sum()], announced.mean[kept][1:], atol=1e-7)
