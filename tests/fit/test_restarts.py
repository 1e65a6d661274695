"""When the opening stops deciding the transform and the scale. None of this needs a model."""

import dataclasses

import numpy as np
import pytest

from rgpr._choose.design import Setup, choose_design
from rgpr._choose.entry import _restarts
from rgpr._choose.readings import Readings
from rgpr._choose.restarting import history_from, live_from
from rgpr._choose.scaling import choose_scaling

DAYS, STATIONS = 60, 20
DAY, STATION = np.arange(DAYS)[:, None], np.arange(STATIONS)
PLACES = np.random.default_rng(0).random((DAYS, STATIONS, 2))


def weather(places=PLACES[0], noise=0.2):
    random = np.random.default_rng(1)
    x, y = np.moveaxis(places, -1, 0)
    wave = np.sin(3 * x + DAY / 1.3) + np.cos(3 * y - DAY / 1.7)
    return wave + random.normal(0, noise, wave.shape)


def prepared(*columns, places=PLACES[0], **settings):
    values = np.column_stack([own.ravel() for own in columns])
    places = np.broadcast_to(places, PLACES.shape).reshape(-1, 2)
    readings = Readings(np.repeat(np.arange(float(DAYS)), STATIONS), places, values).in_order()
    setup = Setup(settings, False, tuple("ab"[: len(columns)]))
    return setup, choose_design(setup, readings), readings


def restarts(*columns, **given):
    return [own for own in _restarts(*prepared(*columns, **given)) if own.reason != "grown"]


def scale_of(values, **settings):
    return choose_scaling(*prepared(values, **settings))[0].scales[0]


@pytest.mark.parametrize("places", [PLACES[0], PLACES], ids=["stations", "scattered"])
@pytest.mark.parametrize(("factor", "reason"), [(0, "rougher"), (0.02, "rougher"), (50, "calmer")])
def test_a_change_of_variability_is_dated_and_laid_to_its_column(places, factor, reason):
    changed = weather(places) * np.where(DAY < 25, factor, 1) - 5
    (found,) = restarts(weather(places), changed, places=places)
    assert (found.reason, found.column) == (reason, 1)
    assert 25 <= found.since <= 26 and found.time <= 32


def test_a_field_that_rises_out_of_mere_noise_restarts():
    field = weather(noise=0)
    assert [own.reason for own in restarts(weather() - field * (DAY < 25))] == ["rougher"]


@pytest.mark.parametrize("where", [STATION >= 0, STATION % 3 == 0, PLACES[0, :, 0] < 0.4])
def test_a_shift_of_level_is_left_to_the_monitor(where):
    fahrenheit = 80 + 5 * weather()
    assert not restarts(np.where(where & (DAY >= 30), (fahrenheit - 32) / 1.8, fahrenheit))
    assert not restarts(weather() + 1000 * (where & (DAY >= 30)))


def test_so_are_a_stuck_feed_and_one_broken_sensor():
    assert not restarts(weather() * ((DAY < 30) | (DAY > 50)))
    assert not restarts(np.where((STATION == 3) & (DAY >= 30), -9, np.exp(2 * weather())))


def test_a_logarithm_follows_any_positive_reading_and_gives_way_to_zeros():
    skewed = np.exp(2 * weather())
    scale = scale_of(skewed)
    assert scale.name == "log" and not restarts(skewed * np.where(DAY < 30, 1, 1e-6))
    np.testing.assert_allclose(scale.forward(np.array([1e-9, 0])).T, np.log([[1e-9, scale.floor]]))
    zeros = np.where((DAY >= 30) & (skewed < 1), 0, skewed)
    first = restarts(zeros)[0]
    assert (first.time, first.reason) == (30, "outside")
    # One that was asked for stays, unless its floor has come to lie above other readings.
    assert not restarts(zeros, transform="log")
    assert restarts(zeros * np.where(DAY < 30, 1, 1e-6), transform="log")[0].reason == "outside"


def test_stray_negatives_do_not_decide_the_transform():
    rain, skewed = np.maximum(weather(), 0) ** 2, np.exp(2 * weather())
    traces = np.random.default_rng(2).random(rain.shape) < 0.02
    assert scale_of(np.where(traces, -0.2, rain)).name == "sqrt"
    assert not restarts(np.where(traces, -0.2, rain))
    assert scale_of(np.where((DAY == 5) & (STATION == 5), -0.2, skewed)).name == "log"
    assert scale_of(skewed - 0.5).name == "none"


def test_a_covariate_that_adds_is_not_taken_to_multiply():
    setup, design, readings = prepared(np.exp(weather()))
    known = np.random.default_rng(3).lognormal(0, 0.7, (len(readings), 1))
    for covariate, wanted in ((np.log(known), True), (known, False)):
        own = dataclasses.replace(readings, values=readings.values * known, covariates=covariate)
        assert (choose_scaling(setup, design, own)[0].scales[0].name == "log") == wanted


def test_only_a_long_flat_start_is_left_out_of_a_fit():
    assert live_from(prepared(weather() * (DAY >= 15) + STATION)[2]) == 15
    assert live_from(prepared(weather())[2][: 3 * STATIONS]) == -np.inf


def test_the_evidence_is_the_same_however_the_readings_are_cut():
    setup, design, readings = prepared(weather() * np.where(DAY < 50, 1, 6))
    scaling, _ = choose_scaling(setup, design, readings[: design.opening])
    parts = empty = history_from(design, scaling, readings[: design.opening])
    for first in range(0, len(readings), 70):
        parts = parts.after({}, scaling, readings[first : first + 70])
    whole = empty.after({}, scaling, readings)
    assert whole.sums is not None and whole.sums.any()
    np.testing.assert_array_equal([parts.sums, parts.runs], [whole.sums, whole.runs])
