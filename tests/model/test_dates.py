"""Dates as the library's times."""

import datetime
import warnings

import jax
import numpy as np
import pandas as pd
import pytest

import rgpr
from rgpr import kernels, policies

X, Y = np.arange(3.0)[:, None], np.ones(3)
DATES = pd.date_range("2020-01-01 06:00", periods=3)
DAYS = 50 * 365 + 12 + np.array([0.25, 1.25, 2.25])  # with twelve leap days
ZONED = DATES.tz_localize("UTC").tz_convert("Asia/Kolkata")
MODEL = rgpr.Model(kernels.Matern32(), 0.1, timescale=2.0)


def days_of(time):
    return np.asarray(rgpr.Batch(X, Y, time=time).time)


def test_dates_of_any_kind_become_days_since_1970():
    kinds = DATES, DATES.to_numpy("M8[h]"), DATES.as_unit("ns"), list(DATES.to_pydatetime())
    for time in (*kinds, ZONED, pd.Series(ZONED), list(ZONED), ZONED.to_pydatetime()):
        np.testing.assert_array_equal(days_of(time), DAYS)
    for time in (datetime.date(2020, 1, 1), np.datetime64("2020-01"), pd.Timestamp("2020")):
        assert days_of(time) == DAYS[0] - 0.25
    stream = rgpr.Batch([X, X], [Y, Y], time=[DATES, ZONED])
    np.testing.assert_array_equal(stream.time, [DAYS, DAYS])
    with pytest.raises(TypeError, match="mixes dates with 2.5"):
        days_of([DATES[0], DATES[1], 2.5])


def test_a_missing_date_is_nan():
    gaps = [[*DATES[:2], gap] for gap in (pd.NaT, None, np.nan, np.datetime64("NaT", "s"))]
    masked = np.ma.masked_array(DATES.to_numpy(), [0, 0, 1])
    for time in (*gaps, masked, ZONED.where([True, True, False])):
        np.testing.assert_array_equal(days_of(time), [*DAYS[:2], np.nan])


def test_a_run_on_dates_equals_one_on_days_from_its_start():
    y = np.random.default_rng(0).normal(size=(3, 3))
    dated, plain = (rgpr.Batch([X] * 3, y, time=time) for time in (ZONED, np.arange(3.0)))
    given = {"targets": X, "policy": policies.Fixed(9), "route": "steps"}
    run = rgpr.simulate(MODEL, dated, lead=pd.Timedelta(hours=12), **given)
    wanted = rgpr.simulate(MODEL, plain, lead=0.5, **given)
    np.testing.assert_allclose(run.mean, wanted.mean, atol=1e-10)
    later = rgpr.predict(run.state.window, time=np.datetime64("2020-01-03T18"))
    np.testing.assert_allclose(later.mean, wanted.mean[-1], atol=1e-10)
    with pytest.raises(TypeError, match="times are not dates"):
        rgpr.simulate(MODEL, plain, lead=np.timedelta64(12, "h"), **given)


def test_float32_never_moves_a_date_in_silence():
    hours, minutes = (pd.date_range("2024", periods=3, freq=step) for step in ("h", "min"))
    with jax.enable_x64(False):
        with warnings.catch_warnings(action="error"):
            np.testing.assert_array_equal(days_of(DATES), DAYS)
        with pytest.warns(UserWarning, match="2.8 minutes"):
            days_of(hours)
        with pytest.raises(ValueError, match="60 seconds apart"):
            days_of(minutes)
    narrow = rgpr.init(MODEL, 9, dim=1, dtype=np.float32)
    with pytest.raises(ValueError, match="60 seconds apart"):
        rgpr.append(narrow, rgpr.Batch(X, Y, time=minutes))


@pytest.mark.slow
def test_choose_finds_the_daily_cycle_of_dated_readings():
    random, hours = np.random.default_rng(0), np.arange(24 * 12)
    y = 3 * np.sin(2 * np.pi * hours / 24)[:, None] + random.normal(size=(len(hours), 3))
    time = np.datetime64("2024-03-01T00") + hours
    chosen = rgpr.choose(rgpr.Batch([X] * len(hours), y, time=time), method="window", opening=300)
    assert "daily (cycle)" in chosen.summary
