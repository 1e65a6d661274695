"""A window and an atlas that are told of stations explain events as a network does."""

import numpy as np
import pandas as pd
import pytest
from command import GIVEN, NAMES, means, rgpr_run

import rgpr
from rgpr import kernels, policies

DAYS, STATIONS, STUCK, SHIFT = 90, 30, slice(25, 55), 70
PLACES = np.random.default_rng(0).uniform(0, 3, (STATIONS, 2))
WEST = PLACES[:, 0] < 1
MODEL = rgpr.Model(kernels.Matern32(4.0, 1.5), 0.04, timescale=3.0, trend="constant")
POLICIES = [
    policies.Adaptive(120, stations=32),
    pytest.param(policies.Nearby(1024, 24, stations=32), marks=pytest.mark.slow),
]


def record():
    """The field, and readings in which a sensor sticks and later the west jumps."""
    random, kept = np.random.default_rng(1), np.exp(-1 / 3)
    root = np.linalg.cholesky(kernels.matrix(MODEL.kernel, PLACES, PLACES))
    field = random.normal(size=(DAYS, STATIONS)) @ root.T
    for day in range(1, DAYS):
        field[day] = kept * field[day - 1] + np.sqrt(1 - kept**2) * field[day]
    field[SHIFT:, WEST] += 7
    y = field + random.normal(0, 0.2, field.shape)
    y[STUCK, 5] = y[STUCK.start - 1, 5]
    return field, y


def stream_of(y, first=0):
    return rgpr.Batch(np.tile(PLACES, (len(y), 1, 1)), y, time=first + np.arange(float(len(y))))


@pytest.mark.parametrize("policy", POLICIES, ids=["window", "atlas"])
def test_a_stuck_sensor_is_named_and_a_shift_placed_across_a_save(policy, tmp_path):
    field, y = record()
    half = DAYS // 2
    first = rgpr.simulate(MODEL, stream_of(y[:half]), targets=PLACES, policy=policy)
    rgpr.save(tmp_path / "state.npz", first.state)
    rest = rgpr.simulate(rgpr.load(tmp_path / "state.npz"), stream_of(y[half:], half))

    suspect = np.vstack([first.monitor.suspect, rest.monitor.suspect])
    assert suspect[35 : STUCK.stop, 5].all() and not suspect[SHIFT - 1].any()
    assert np.flatnonzero(suspect.any(axis=0)).tolist() == [5]
    assert np.flatnonzero(np.append(first.alarm, rest.alarm)).tolist() == [SHIFT]
    place = rest.monitor.place[SHIFT - half]
    np.testing.assert_allclose(place, PLACES[WEST].mean(axis=0), atol=0.2)
    assert np.sqrt(np.mean((rest.mean[-10:] - field[-10:]) ** 2)) < 0.6


def test_too_many_stations_are_refused():
    with pytest.raises(ValueError, match="stations is limited to 20,000"):
        policies.Adaptive(100, stations=10**6)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["window", "nearby"])
def test_the_command_names_the_sensor_and_makes_room_for_late_stations(
    method, tmp_path, monkeypatch
):
    monkeypatch.chdir(tmp_path)
    y = record()[1][:SHIFT]
    y[:30, 14:] = np.nan
    x, dates = np.tile(PLACES, (SHIFT, 1)), pd.date_range("2020", periods=SHIFT).repeat(STATIONS)
    columns = zip(NAMES.values(), (dates, *x.T, y.ravel()), strict=True)
    table = pd.DataFrame(dict(columns)).dropna()
    options = dict.fromkeys(GIVEN) | {"method": method, "opening": 280, "spacing": 1}

    def run(rows, **more):
        return rgpr_run(rows, "--bounds", "0", "0", "3", "3", **options, **more)

    printed = run(table, out="whole.nc")
    assert printed.count("Suspect") == 1 and f"Suspect ({PLACES[5, 0]:.6g}" in printed
    for rows in (table[: 14 * 28], table):
        run(rows, out="resumed.nc", state="state.npz")
    np.testing.assert_allclose(means("resumed.nc"), means("whole.nc"), atol=1e-5)
