"""Faults that are planted in a record are found, and sound records pass."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from rgpr.approx._data.faults import Fault, find_faults
from rgpr.approx._data.stops import find_stops

ROW = np.arange(3000)
SPELL, FEW = (ROW >= 2000) & (ROW < 2200), (ROW > 1500) & (ROW % 300 == 7)


def turbine():
    shocks = np.random.default_rng(0).normal(size=(4, len(ROW)))
    east, north, air = lfilter([0.31], [1, -0.95], shocks[:3])
    speed = 6 * np.hypot(east, north)
    power = 100 / (1 + np.exp(8.5 - speed)) + 0.5 * shocks[3]
    return pd.DataFrame({"speed": speed, "density": 1.2 + air / 50, "power": power})


SOUND = turbine()


def screened(frame):
    """The faults of the later half: in the whole record, and after the first half."""
    rows = frame.to_numpy()
    alone = find_faults(rows[:, :-1], rows[:, -1])[1500:]
    return alone, find_faults(rows[1500:, :-1], rows[1500:, -1], rows[:1500])


@pytest.mark.parametrize(
    ("column", "rows", "value", "kind"),
    [
        ("speed", SPELL, 6, Fault.FROZEN),
        ("speed", SPELL, 0, Fault.FROZEN),
        ("density", SPELL, 1.21, Fault.FROZEN),
        ("power", SPELL, 70, Fault.FROZEN),
        ("power", FEW, 150, Fault.SPIKE),
        ("power", FEW, -50, Fault.SPIKE),
        ("speed", FEW, 60, Fault.SPIKE),
        ("density", FEW, 0, Fault.SPIKE),
    ],
)
def test_a_planted_fault_is_found_in_its_column(column, rows, value, kind):
    expected = np.outer(rows[1500:], [kind, SOUND.columns.get_loc(column)])
    for found in screened(SOUND.assign(**{column: SOUND[column].mask(rows, value)})):
        np.testing.assert_array_equal(found, expected)


def test_a_dead_link_keeps_its_last_true_row():
    dead = SPELL | (ROW % 100 > 93)
    for found in screened(SOUND.iloc[np.maximum.accumulate(ROW * ~dead)]):
        np.testing.assert_array_equal(found[:, 0], Fault.DEAD_LINK * dead[1500:])


@pytest.mark.parametrize(
    "frame",
    [
        SOUND.drop(columns="density").mask(SOUND.speed < 4, 0, axis=0),
        SOUND.assign(speed=SOUND.speed.round(), power=SOUND.power.clip(0, 80).round()),
        SOUND.assign(density=SOUND.density.to_numpy()[ROW // 6 * 6].round(2)),
        SOUND.assign(density=(ROW // 20 % 15 == 0) * SOUND.density),
        SOUND.assign(power=SOUND.power.mask(SPELL | FEW, 0)),
        SOUND.assign(power=SOUND.power.mask(SPELL, SOUND.power.clip(upper=40))),
        SOUND.assign(power=SOUND.power.mask(ROW > 2000, SOUND.power / 2)),
        SOUND.iloc[ROW // 6 * 6],
    ],
    ids=["calm", "coarse", "hourly", "mostly zero", "stopped", "curtailed", "loss", "resampled"],
)
def test_what_is_constant_or_low_by_nature_is_no_fault(frame):
    assert not np.any(screened(frame))


@pytest.mark.parametrize("still", [ROW < 2000, ROW >= 1300])
def test_a_standstill_is_found_although_it_fills_most_of_the_record(still):
    stopped, _ = find_stops(SOUND.to_numpy()[:, :2], np.where(still, 0, SOUND.power))
    assert stopped[still].all() and stopped[~still].mean() < 0.01


@pytest.mark.parametrize("name", ["wind/wt1", "wind/wt2", "wind/wt5", "robot/high_rep1_train"])
def test_real_records_lose_hardly_a_row(name, data_dir):
    rows = pd.read_csv(data_dir / f"{name}.csv.gz").to_numpy()[:, 1:]
    assert np.mean(find_faults(rows[:, :-1], rows[:, -1])[:, 0] > 0) < 0.0005
