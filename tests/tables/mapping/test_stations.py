"""The command on a network of fixed stations, with its defaults."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from command import GIVEN, rgpr_run
from scipy.spatial.distance import cdist
from scipy.stats import norm
from typer.testing import CliRunner

from rgpr import tables
from rgpr._cli import app

# One number of stations and of sites, so that the tests share their compilations.
STATIONS, DAYS = 30, 45
PLACES = np.random.default_rng(0).uniform(0, 4, (STATIONS, 2)).round(3)
SITES = pd.DataFrame(PLACES, columns=["x", "y"])
COLUMNS = {"time": "day", "x": "x", "y": "y", "value": "v"}
FLAGS = dict.fromkeys([*GIVEN, "lon", "lat"]) | COLUMNS


def weather(seed=0):
    random, r = np.random.default_rng(seed), 3**0.5 * cdist(PLACES, PLACES) / 1.5
    field = random.normal(size=(DAYS, STATIONS)) @ np.linalg.cholesky((1 + r) * np.exp(-r)).T
    for day in range(1, DAYS):
        field[day] = 0.7 * field[day - 1] + 0.71 * field[day]
    return field + random.normal(0, 0.1, field.shape)


def table_of(values, **more):
    table = pd.DataFrame(np.tile(PLACES, (DAYS, 1)), columns=["x", "y"])
    more = {name: np.broadcast_to(each, values.shape).ravel() for name, each in more.items()}
    table = table.assign(day=np.repeat(np.arange(DAYS), STATIONS), v=values.ravel(), **more)
    return table.dropna(subset="v")


def run(values, **options):
    return tables.run(table_of(values), at=SITES, **COLUMNS, **options)


def rms(error):
    return float(np.sqrt(np.mean(np.square(error))))


def test_a_map_uses_no_later_reading():
    values = weather()
    maps = run(values)
    values[30:] = 3 * weather(1)[30:]
    assert "stations, each remembered" in maps.attrs["summary"]
    np.testing.assert_array_equal(run(values)["mean"][:30], maps["mean"][:30])
    np.testing.assert_array_equal(run(values)["sd"][:30], maps["sd"][:30])


@pytest.mark.slow
def test_a_resumed_run_equals_an_unbroken_one(folder):
    values = weather()
    values[:25, -3:] = np.nan
    table, flags = table_of(values), FLAGS | {"opening": 270, "at": "sites.csv"}
    SITES.to_csv("sites.csv", index=False)
    rgpr_run(table, **flags, out="whole.csv")
    for day in (12, 13, 28, DAYS):
        rgpr_run(table[table.day < day], **flags, out="parts.csv", state="state.npz")
    pd.testing.assert_frame_equal(pd.read_csv("parts.csv"), pd.read_csv("whole.csv"), rtol=1e-7)


def test_an_outage_keeps_the_stations_offset():
    values = weather()
    values[:, 4] += 3
    truth, values[30:, 4] = values[30:, 4].copy(), np.nan
    assert rms(run(values)["mean"][30:, 4] - truth) < 0.8


def test_one_wild_reading_in_the_opening_changes_little():
    values = weather()
    clean = run(values)
    values[3, 7] = 80
    maps = run(values)
    assert rms((maps["mean"] - clean["mean"])[4:]) < 0.02
    np.testing.assert_allclose(maps["sd_reading"].mean(), clean["sd_reading"].mean(), rtol=0.05)


def test_a_broken_station_is_named(folder):
    values = weather()
    values[20:35, 5] += 15
    SITES.to_csv("sites.csv", index=False)
    table = table_of(values, id=[f"S{i}" for i in range(STATIONS)])
    printed = rgpr_run(table, **FLAGS, station="id", at="sites.csv", out="maps.csv")
    assert "Suspect S5 at" in printed
    error = pd.read_csv("maps.csv")["mean"].to_numpy().reshape(DAYS, -1)[:, 5] - weather()[:, 5]
    assert np.abs(error).max() < 2
    assert rms(error[-4:]) < 0.2


@pytest.mark.parametrize("dry_days", [0, 20])
def test_storms_reach_a_map_that_is_never_negative(dry_days):
    rain = np.round(6 * np.maximum(weather() - 0.4, 0) ** 1.5, 1)
    rain[:dry_days] = 0
    maps, heavy = run(rain), rain >= np.quantile(rain, 0.99)
    assert maps["lower"].min() >= 0
    assert maps["mean"].values[heavy].sum() > 0.8 * rain[heavy].sum()
    assert np.mean((maps["lower"] <= rain + 0.05) & (rain <= maps["upper"] + 0.05)) > 0.9


def test_a_quiet_opening_is_recovered_from_in_a_resumed_run_too(folder):
    quiet = weather() * np.where(np.arange(DAYS) < 18, 0.01, 1)[:, None]
    table, flags = table_of(quiet), FLAGS | {"opening": 270, "at": "sites.csv"}
    SITES.to_csv("sites.csv", index=False)
    assert "Restarted at 2" in rgpr_run(table, **flags, out="whole.csv")
    for day in (20, 25, DAYS):
        rgpr_run(table[table.day < day], **flags, out="parts.csv", state="state.npz")
    whole, usual = pd.read_csv("whole.csv"), run(weather())
    pd.testing.assert_frame_equal(pd.read_csv("parts.csv"), whole, rtol=1e-7)
    late = whole.sd_reading[whole.day >= 35].mean()
    assert late == pytest.approx(float(usual["sd_reading"][35:].mean()), rel=0.3)


@pytest.mark.slow
def test_each_stretch_is_smoothed_on_its_own_scale():
    wild = weather() * np.where(np.arange(DAYS) < 18, 100, 1)[:, None]
    sd = run(wild, smooth=True)["sd_reading"].values
    assert 50 < sd[:17].mean() / sd[20:].mean() < 200


def test_clamped_readings_are_counted():
    rain = np.maximum(weather(), 0) ** 2
    rain[[3, 30], 4] = -0.01
    maps = run(rain)
    assert maps["mean"].min() >= 0
    assert "v: 2 readings below zero, taken as 0" in maps.attrs["summary"]


def test_a_direction_wraps():
    truth = (20 * weather()) % 360
    values = truth.copy()
    values[30:, 4] = np.nan
    mean = run(values, transform="direction")["mean"].values
    assert ((mean >= 0) & (mean < 360)).all()
    assert rms((mean - truth + 180)[30:, 4] % 360 - 180) < 15


def test_gaps_and_times_ahead_are_mapped_on_request():
    values = weather()
    values[30:33] = np.nan
    maps = run(values, fill_gaps=True, ahead=2)
    np.testing.assert_array_equal(maps.time, np.arange(DAYS + 2))
    sd = maps["sd"].values.mean(axis=1)
    assert sd[29] < sd[30] < sd[31] < sd[32] > sd[33]
    np.testing.assert_allclose(maps["mean"][33], run(values)["mean"][30])


@pytest.mark.slow
def test_a_reading_counts_by_its_own_error():
    error = np.where(np.random.default_rng(1).random((DAYS, STATIONS)) < 0.2, 2.0, 0.1)
    noisy = weather() + error * np.random.default_rng(2).normal(size=error.shape)
    told = tables.run(table_of(noisy, sd=error), at=SITES, error="sd", **COLUMNS)
    assert rms(told["mean"] - weather()) < 0.7 * rms(run(noisy)["mean"] - weather())


@pytest.mark.slow
def test_a_covariate_shapes_the_map_and_must_be_at_the_sites():
    height = np.random.default_rng(1).uniform(0, 2000, STATIONS)
    values = weather() - height / 150
    truth, values[:, -2:] = values[:, -2:].copy(), np.nan
    table, columns = table_of(values, height=height), COLUMNS | {"covariate": "height"}
    maps = tables.run(table, at=SITES.assign(height=height), **columns)
    assert rms(maps["mean"][:, -2:] - truth) < 0.8
    for sites in (SITES, None):
        with pytest.raises(ValueError, match="height"):
            tables.run(table, at=sites, **columns)


@pytest.mark.slow
def test_a_check_equals_runs_without_each_station():
    random = np.random.default_rng(3)
    table = table_of(np.where(random.random((DAYS, STATIONS)) < 0.2, np.nan, weather()))
    table = table.sample(frac=1, random_state=0).reset_index(drop=True)
    given = {"lengthscale": 1.5, "timescale": 3, "field_sd": 1, "noise_sd": 0.1, "policy": "fixed"}
    given["window"] = 1200
    checked = tables.check(table, **COLUMNS, **given)
    np.testing.assert_array_equal(checked[["day", "x", "y", "v"]], table[["day", "x", "y", "v"]])
    for station in (0, 17):
        own = table.x == PLACES[station, 0]
        maps = tables.run(table[~own], at=SITES, **COLUMNS, **given)
        for name in ("mean", "sd", "sd_reading"):
            wanted = maps[name].values[table.day[own], station]
            np.testing.assert_allclose(checked[name][own], wanted, atol=1e-6)
    assert checked.attrs["rmse"] == pytest.approx([rms(checked["mean"] - table.v)])
    levels, bins = (pd.DataFrame(checked.attrs[key]) for key in ("calibration", "variogram"))
    needed = 2 * norm.cdf(np.abs(table.v - checked["mean"]) / checked.sd_reading) - 1
    np.testing.assert_allclose(levels.observed, [np.mean(needed < p) for p in levels.level])
    r = 3**0.5 * bins.distance / 1.5
    np.testing.assert_allclose(bins.model, 1.01 - (1 + r) * np.exp(-r), rtol=0.05)


@pytest.mark.slow
def test_the_check_command_names_the_worst_station_and_never_sees_it(folder):
    def check(values):
        table_of(values, id=[f"={i}" for i in range(STATIONS)]).to_csv("in.csv", index=False)
        flags = [f"--{name}={column}" for name, column in COLUMNS.items()]
        flags += ["--station=id", "--out=out.csv", "--report=page.html", "--figure=check.svg"]
        result = CliRunner().invoke(app, ["check", "in.csv", *flags], catch_exceptions=False)
        return " ".join(result.output.split()), pd.read_csv("out.csv")

    values = weather()
    printed, before = check(values)
    assert 0.9 < np.mean(np.abs(before.v - before["mean"]) < 1.96 * before.sd_reading) < 0.99
    assert "Not used --report, as" in printed
    assert "Variogram v: the model's variogram fits" in printed and "Calibration v: " in printed
    assert "Variogram of v" in Path("check.svg").read_text()
    values[20:, 5] += 9
    printed, after = check(values)
    assert printed.split("Worst ")[1].startswith("=5 at")
    own = after.station == "'=5"
    # Its readings reach its estimates only through the parameters, which are fitted as in a run.
    np.testing.assert_allclose(after["mean"][own], before["mean"][own], atol=0.02)
    assert own.sum() == DAYS


def test_a_check_refuses_scattered_readings():
    table = table_of(weather())
    table["x"] += np.random.default_rng(0).random(len(table))
    with pytest.raises(ValueError, match="same places"):
        tables.check(table, **COLUMNS)


@pytest.mark.slow
def test_a_real_winter_is_calm_until_a_third_of_it_turns_to_celsius(data_dir):
    table = pd.read_csv(data_dir / "noaa_tmax_winter_1990_91.csv.gz")
    switched = table.station.isin(table.station.unique()[::3]) & (table.date >= "1991-03-15")
    table["tmax_f"] = table.tmax_f.where(~switched, (table.tmax_f - 32) / 1.8)
    columns = {"time": "date", "lon": "lon", "lat": "lat", "value": "tmax_f"}
    alarm = tables.run(table, spacing=4, **columns)["alarm"]
    assert alarm.sel(time=slice("1991-03-14")).sum() <= 4
    assert alarm.sel(time="1991-03-15")


@pytest.mark.slow
def test_a_real_winter_is_forecast_better_than_by_the_day_before(data_dir):
    table = pd.read_csv(data_dir / "noaa_tmax_winter_1990_91.csv.gz")
    change = table.pivot(index="date", columns="station", values="tmax_f").diff()
    found = tables.run(table, spacing=4, time="date", lon="lon", lat="lat", value="tmax_f").attrs
    assert found["forecast_rmse"][0] < np.sqrt(np.nanmean(change**2))
    assert 0.91 < found["forecast_coverage"][0] < 0.98
