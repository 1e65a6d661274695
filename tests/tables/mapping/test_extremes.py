"""Readings that are set aside but may be real."""

import numpy as np
import pandas as pd
import pytest

from rgpr import tables
from rgpr._choose.extremes import Extremes, may_be_real
from rgpr._choose.readings import Readings
from rgpr._choose.scales import Scale, Values
from rgpr._choose.scaling import Scaling

PLACES = np.mgrid[:9.0, :9.0].reshape(2, -1).T
CENTRE, BESIDE, CORNER = 40, 41, 0


def admitted(extremes, is_first):
    """A flat field of 10 ± 1 at the readings' places, once it has made room for some of them."""
    values, ones = np.full((len(PLACES), 1), 10.0), np.ones((len(PLACES), 1))
    values[list(extremes), 0] = list(extremes.values())
    field = Values(*(ones * each for each in (10, 0.5, 1, 8.04, 11.96, 10, 10, 1, 0.5)))
    readings = Readings(np.zeros(len(PLACES)), PLACES, values)
    found = Extremes(readings, values != 10, is_first, False, (Scale(),)).admitted(field, PLACES)
    return Values(*(part[:, 0] for part in found))


@pytest.mark.parametrize("value", [60.0, 1.0])
@pytest.mark.parametrize("is_first", [False, True])
def test_a_lone_extreme_is_inside_its_interval_and_moves_nothing_else(value, is_first):
    field = admitted({CENTRE: value}, is_first)
    np.testing.assert_allclose(field.mean, 10)
    assert field.lower[CENTRE] <= value <= field.upper[CENTRE]
    assert abs(value - 10) <= 1.96 * field.sd_reading[CENTRE] < abs(value - 10) + 2
    np.testing.assert_allclose(np.delete(field.sd_reading, CENTRE), 1)


def test_a_surveys_extremes_are_followed_if_they_agree_and_are_no_code():
    peak = {CENTRE: 60.0, BESIDE: 45.0}
    np.testing.assert_allclose(admitted(peak, True).mean[[CENTRE, BESIDE, CORNER]], [60, 45, 10])
    np.testing.assert_allclose(admitted(peak, False).mean, 10)
    np.testing.assert_allclose(admitted(dict.fromkeys(peak, 99.0), True).mean, 10)


def test_an_impossible_reading_is_not_taken_to_be_real():
    scaling = Scaling(0.0, (Scale("sqrt"),), np.array([3.0]), np.array([1.0]), (False,))
    values = np.array([[100.0], [900.0], [1e6], [-50.0], [100.0]])
    readings, set_aside = Readings(np.zeros(5), PLACES[:5], values), np.arange(5)[:, None] < 4
    for is_first, real in ((False, [0]), (True, [0, 1])):
        assert np.flatnonzero(may_be_real(scaling, readings, set_aside, is_first)).tolist() == real


def test_the_release_of_sic2004_is_mapped_with_honest_intervals(data_dir):
    table = pd.read_csv(data_dir / "sic2004.csv").assign(time=0)
    given, hidden = (table[table.hidden == flag] for flag in (0, 1))
    maps = tables.run(given, time="time", value="emergency", at=hidden[["x", "y"]])
    error = maps["mean"].values[0] - hidden.emergency
    assert np.sqrt(np.mean(error**2)) < 76.1  # what ordinary kriging gets
    assert np.mean(np.abs(error) < 1.96 * maps.sd_reading.values[0]) > 0.9
    assert "emergency 1499" in " ".join(maps.attrs["summary"].split())
