"""Covariates of every kind, `--points`, `rgpr fill` and the baselines, against dense kriging."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from command import rgpr_run
from scipy.spatial.distance import cdist
from typer.testing import CliRunner

from rgpr import tables
from rgpr._choose.baselines import Baselines
from rgpr._choose.readings import Readings
from rgpr._choose.scales import Scale
from rgpr._cli import app

pytestmark = pytest.mark.usefixtures("folder")

# One shape and given parameters throughout, so that little is compiled and nothing is fitted.
START, DAY = np.datetime64("2024-02-25", "us"), np.timedelta64(86400, "s")
OPTIONS = {"time": "date", "x": "x", "y": "y", "value": "v", "policy": "fixed", "opening": 24}
OPTIONS |= {"lengthscale": 3, "timescale": "4d", "field_sd": 2, "noise_sd": 0.2}
FLAGS = OPTIONS | {"lon": None, "lat": None}


def forecast(x, y, date):
    """A weather model's field, which interpolation in its grid gives exactly."""
    day = (date - START) / DAY
    return 10 + (x - 5) * (day - 4) / 4 + x * y / 10


@pytest.fixture
def table():
    random = np.random.default_rng(0)
    sites = pd.DataFrame(random.uniform(0, 10, (12, 2)).round(2), columns=["x", "y"])
    sites = sites.assign(station=[f"=s{i}" for i in range(12)], land=["town", "wood", "town"] * 4)
    rows = pd.DataFrame({"date": pd.date_range(START, periods=10)}).merge(sites, how="cross")
    rows["model"] = forecast(rows.x, rows.y, rows.date)
    return rows.assign(v=truth(rows) + random.normal(0, 0.2, len(rows)))


@pytest.fixture
def grid():
    """Twice a day, with the axes in an unusual order and y falling."""
    axes = {"x": np.arange(11.0), "time": pd.date_range(START, periods=25, freq="12h")}
    axes = xr.Dataset(coords=axes | {"y": np.arange(10.0, -1, -2)})
    field = forecast(axes.x, axes.y, axes.time)
    field.transpose("x", "time", "y").rename("model").to_netcdf("model.nc")
    return "model.nc"


def truth(rows):
    return 3 + 0.8 * forecast(rows.x, rows.y, rows.date) + np.sin(rows.x / 3)


def kriged(readings, points, drift=None, smooth=False):
    """Kriging with an external drift, of each point from the readings up to its time, or all."""

    def covariance(a, b):
        r = 3**0.5 * cdist(a[["x", "y"]], b[["x", "y"]]) / 3
        lag = cdist(*(((each.date - START) / DAY).to_numpy()[:, None] for each in (a, b)))
        return 4 * (1 + r) * np.exp(-r - lag / 4)

    def basis(rows):
        return np.column_stack([np.ones(len(rows)), *([drift(rows)] if drift else [])])

    found = []
    for i in range(len(points)):
        point = points.iloc[[i]]
        past = readings[(readings.date <= point.date.iloc[0]) | smooth]
        f, among = basis(past), covariance(past, past) + 0.04 * np.eye(len(past))
        system = np.block([[among, f], [f.T, np.zeros((f.shape[1],) * 2)]])
        weights = np.linalg.solve(system, np.r_[covariance(past, point)[:, 0], basis(point)[0]])
        found.append(past.v @ weights[: len(past)])
    return np.array(found)


def model(rows):
    return forecast(rows.x, rows.y, rows.date)


def test_points_are_estimated_in_order_at_their_own_times(table, grid):
    days = np.array([11.5, 2, 7.25, 2, 0, 9, 2, -1])
    points = pd.DataFrame({"date": START + days * DAY, "x": np.arange(8.0), "y": 4.5})
    wanted = np.append(kriged(table, points[:-1], model), np.nan)
    with pytest.warns(UserWarning, match="1 of the points are blank, as they are earlier"):
        found = tables.run(table, points=points.assign(model=model), covariate="model", **OPTIONS)
    np.testing.assert_allclose(found["mean"], wanted, atol=1e-6)

    points.assign(name="=1+1").to_csv("points.csv", index=False)
    flags = FLAGS | {"points": "points.csv", "covariate": "model", "covariate_grid": grid}
    for out in ("rows.csv", "rows.nc"):
        rgpr_run(table.drop(columns="model"), **flags, out=out)
    rows = pd.read_csv("rows.csv", parse_dates=["date"])
    assert list(rows) == ["date", "x", "y", "mean", "sd", "sd_reading", "name"]
    assert (rows.date == points.date).all() and (rows.name == "'=1+1").all()
    np.testing.assert_allclose(rows["mean"], wanted, atol=1e-6)
    np.testing.assert_array_equal(xr.load_dataset("rows.nc").time, points.date)
    assert "--state is for maps" in rgpr_run(table, **flags, out="a.csv", state="s", succeeds=False)
    with pytest.raises(ValueError, match="--points"):
        tables.run(table, at=points.assign(model=model), covariate="model", **OPTIONS)


def test_stations_correct_a_weather_models_grid(table, grid):
    options = OPTIONS | {"covariate": "model", "covariate_grid": grid, "spacing": 5}
    with pytest.warns(UserWarning, match=r"1 of the maps are blank \(2024-03-09\)"):
        maps = tables.run(table.drop(columns="model"), **options, ahead="4d")
    nodes = maps["mean"][:-1].to_dataframe().reset_index().rename(columns={"time": "date"})
    np.testing.assert_allclose(nodes["mean"], kriged(table, nodes, model), atol=1e-6)
    assert np.std(nodes["mean"] - truth(nodes)) < 0.5 * np.std(model(nodes) - truth(nodes))


def test_a_class_is_kept_when_resuming_and_an_unread_level_is_refused(table):
    table["v"] += 4 * (table.land == "wood")
    sites = pd.DataFrame({"x": np.arange(9.0), "y": 5.0, "land": ["Wood", "town", "wood"] * 3})
    sites.to_csv("sites.csv", index=False)
    flags = FLAGS | {"covariate": "land", "at": "sites.csv", "out": "a.csv", "state": "s.npz"}
    table = table[(table.date < "2024-03-01") | (table.land == "wood")]
    for part in (table[:60], table[60:]):
        rgpr_run(part, **flags)
    found = pd.read_csv("a.csv", parse_dates=["date"]).merge(sites)
    wanted = kriged(table, found, lambda rows: rows.land.str.lower() == "wood")
    np.testing.assert_allclose(found["mean"], wanted, atol=1e-6)
    assert "'lake', a level that no" in rgpr_run(table.assign(land="lake"), **flags, succeeds=False)
    with pytest.raises(ValueError, match="'lake', a level that no reading"):
        tables.run(table, at=sites.assign(land="lake"), covariate="land", **OPTIONS)
    read = tables.read("in.csv", time="date", value="v", covariate="station")
    assert list(read.station) == list(table.station)


def test_a_level_that_comes_late_is_used_from_then_on(table):
    table = table[(table.date >= "2024-03-01") | (table.land == "town")]
    sites = pd.DataFrame({"x": np.arange(9.0), "y": 5.0, "land": "wood"})
    maps = tables.run(table, at=sites, covariate="land", **OPTIONS)
    assert "before 2024-03-01 take no account of land=wood" in maps.attrs["summary"]
    found = maps.to_dataframe().reset_index().rename(columns={"time": "date"}).assign(land="wood")
    early, late = found[found.date < "2024-03-01"], found[found.date >= "2024-03-01"]
    wanted = np.r_[kriged(table, early), kriged(table, late, lambda rows: rows.land == "wood")]
    np.testing.assert_allclose(found["mean"], wanted, atol=1e-6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariate": ["model", "flat"]}, "flat is the same in every reading"),
        ({"covariate": ["model", "rounded"]}, "rounded follows from model in"),
        ({"covariate": ["land", "trees"]}, "trees follows from land=wood"),
        ({"covariate": "x", "trend": "linear"}, "x follows from the coordinates"),
    ],
)
def test_a_covariate_with_no_effect_of_its_own_is_refused(table, options, message):
    table = table.assign(flat=0.1, rounded=(1.8 * table.model).round(3), trees=table.land == "wood")
    with pytest.raises(ValueError, match=message):
        tables.run(table, at=table.drop(columns="date")[:9], **OPTIONS, **options)


def test_fill_keeps_the_readings_and_estimates_the_gaps(table):
    # Rows with no value give their own covariate, and that of a day with no rows is interpolated.
    blank, absent = table.index.isin([0, 17, 40, *range(108, 120)]), table.date == "2024-03-01"
    given = table.assign(v=table.v.mask(blank))[~absent]
    found = tables.fill(given, covariate="model", **OPTIONS)
    assert list(found) == ["date", "station", "x", "y", "v", "filled", "mean", "sd_reading"]
    both = table.merge(found, on=["date", "station", "x", "y"], suffixes=("", "_filled"))
    assert len(both) == len(found) == 120 and (both.filled == blank | absent).all()
    np.testing.assert_array_equal(both.v_filled, both.v.mask(both.filled, both["mean"]))
    np.testing.assert_allclose(both["mean"], kriged(given.dropna(), table, model, True), atol=1e-6)

    given.to_csv("in.csv", index=False)
    flags = [f"--{key.replace('_', '-')}={value}" for key, value in OPTIONS.items()]
    flags += ["--covariate=model", "--transform=log", "--out=out.csv"]
    assert "v: 27 of 120 rows" in CliRunner().invoke(app, ["fill", "in.csv", *flags]).output
    rows = pd.read_csv("out.csv")
    assert rows.filled.dtype == bool and rows.station.str.startswith("'=").all()
    np.testing.assert_allclose(rows["median"] ** 2, rows.lower * rows.upper)


@pytest.mark.slow
def test_the_summary_gives_the_baselines_whether_or_not_it_was_resumed(table):
    table = table.drop(index=[14, 50, 51])
    table[["x", "y"]][:9].to_csv("sites.csv", index=False)
    for end in (40, len(table)):
        rgpr_run(table[:end], **FLAGS, at="sites.csv", out="a.nc", state="s.npz")
    whole = tables.run(table, at="sites.csv", **OPTIONS).attrs
    month = table.groupby(["station", table.date.dt.month]).v
    usual = month.transform(lambda own: own.expanding().mean().shift())
    for key, guess in {"persistence": table.groupby("station").v.shift(), "usual": usual}.items():
        rows = table[guess.notna()]
        ours = [kriged(table[table.date < day], own) for day, own in rows.groupby("date")]
        errors = {f"{key}_rmse": (guess - table.v).dropna()}
        errors[f"forecast_rmse_against_{key}"] = np.hstack(ours) - rows.v
        for attrs in (whole, xr.load_dataset("a.nc").attrs):
            for name, error in errors.items():
                np.testing.assert_allclose(attrs[name], np.mean(error**2) ** 0.5)


def test_baselines_go_by_the_hour_and_round_the_compass_and_need_places_that_repeat():
    time = 43200.0 * np.arange(4000)
    degrees = np.where(np.arange(4000) % 2, 350.0, 10.0)[:, None]
    start, given = Baselines.start(1, True, 43200.0), (np.ones_like(degrees), (Scale("direction"),))
    found = start.after(Readings(time, np.zeros((4000, 2)), degrees), *given).comparisons(0)
    np.testing.assert_allclose(list(found.values()), [[20, 1, 3999], [0, 1, 3998]], atol=1e-9)
    track = start.after(Readings(time, np.c_[time, time], degrees), *given)
    assert not track.comparisons(0) and len(track.usual.keys) == 2500


@pytest.mark.parametrize(("freq", "ahead"), [("MS", "366d"), ("QE", "3653d"), ("YS", "730d")])
def test_maps_ahead_and_in_gaps_follow_the_calendar(table, freq, ahead):
    dates = pd.date_range("1999-01-01", periods=140, freq=freq)
    table["date"] = np.repeat(dates[[*range(9), 90]], 12)
    maps = tables.run(table, at=table[["x", "y"]][:9], ahead=ahead, fill_gaps=True, **OPTIONS)
    np.testing.assert_array_equal(
        maps.time, dates[dates <= dates[90] + pd.Timedelta(ahead.upper())]
    )
