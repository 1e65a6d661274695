import jax
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import minimize
from scipy.spatial.distance import cdist
from threadpoolctl import threadpool_limits

from rgpr import tables

NAMES = {"time": "date", "lon": "lon", "lat": "lat", "value": "temp"}
PLANAR = {"time": "t", "x": "east", "y": "north"}
GIVEN = {"lengthscale": 3.0, "timescale": 4.0, "field_sd": 2.0, "noise_sd": 0.5}


def covariance(a, b, parameters=GIVEN):
    r = np.sqrt(3) * cdist(a[["east", "north"]], b[["east", "north"]]) / parameters["lengthscale"]
    lag = cdist(a[["t"]], b[["t"]]) / parameters["timescale"]
    return parameters["field_sd"] ** 2 * (1 + r) * np.exp(-r - lag)


def noisy_covariance(rows, parameters=GIVEN):
    return covariance(rows, rows, parameters) + parameters["noise_sd"] ** 2 * np.eye(len(rows))


def ordinary_kriging(readings, value, points):
    """The textbook system with a Lagrange multiplier."""
    readings = readings.dropna(subset=value)
    n = len(readings)
    system = np.ones((n + 1, n + 1))
    system[:n, :n] = noisy_covariance(readings)
    system[n, n] = 0
    right = np.vstack([covariance(readings, points), np.ones(len(points))])
    weights = np.linalg.solve(system, right)
    return readings[value] @ weights[:n], GIVEN["field_sd"] ** 2 - np.sum(weights * right, axis=0)


def simulated(times, places, seed=0):
    random = np.random.default_rng(seed)
    frame = pd.DataFrame({"t": times, "east": places[:, 0], "north": places[:, 1]})
    a, b = (np.linalg.cholesky(noisy_covariance(frame)) @ random.normal(size=(len(frame), 2))).T
    return frame.assign(a=50 + a, b=b - 7)


def test_maps_and_scores_equal_dense_kriging_of_the_window():
    random = np.random.default_rng(0)
    frame = simulated(random.uniform(0, 6, 60), random.uniform(0, 10, (60, 2)))
    frame.loc[::7, "b"] = np.nan
    options = GIVEN | {"every": 2, "window": 25, "batch": 1, "policy": "fixed", "spacing": 2.5}
    with jax.enable_x64(False):
        maps = tables.run(frame, **PLANAR, value=["a", "b"], **options)

    assert list(maps.time) == [2, 4, 6]
    frame = frame.sort_values("t")
    for time in (2, 4, 6):
        got = maps.sel(time=time).to_dataframe().reset_index()
        points = got.rename(columns={"x": "east", "y": "north", "time": "t"})
        for value in "ab":
            mean, variance = ordinary_kriging(frame[frame.t <= time].tail(25), value, points)
            np.testing.assert_allclose(got[f"{value}_mean"], mean, atol=1e-8)
            np.testing.assert_allclose(got[f"{value}_sd"] ** 2, variance, atol=1e-8)
            np.testing.assert_allclose(got[f"{value}_sd_reading"] ** 2, variance + 0.25, atol=1e-8)

    windows = [frame[:i].tail(25) for i in range(1, 60)]
    mean, variance = np.hstack(
        [ordinary_kriging(window, "a", frame[i + 1 : i + 2]) for i, window in enumerate(windows)]
    )
    error = frame.a[1:] - mean
    naive = frame.a[1:] - [window.a.mean() for window in windows]
    assert maps.attrs["forecast_rmse"][0] == pytest.approx(np.sqrt(np.mean(error**2)))
    assert maps.attrs["window_mean_rmse"][0] == pytest.approx(np.sqrt(np.mean(naive**2)))
    assert maps.attrs["forecast_coverage"][0] == np.mean(error**2 < 1.96**2 * (variance + 0.25))


@pytest.mark.slow
def test_the_fit_is_near_the_exact_maximum_likelihood_and_a_shift_raises_an_alarm():
    places = np.tile(np.random.default_rng(2).uniform(0, 12, (40, 2)), (14, 1))
    frame = simulated(np.repeat(np.arange(14), 40), places)
    frame.loc[frame.t >= 12, "a"] += 8 * np.sin(frame.east)
    maps = tables.run(frame, **PLANAR, value="a", opening=400, method="window")

    def deviance(logs, opening=frame[:400]):
        # The large constant is a vague prior on the mean.
        total = noisy_covariance(opening, dict(zip(GIVEN, np.exp(logs), strict=True))) + 400
        y = opening.a - opening.a.mean()
        return np.linalg.slogdet(total)[1] + y @ np.linalg.solve(total, y)

    with threadpool_limits(1):
        exact = np.exp(minimize(deviance, np.log(list(GIVEN.values())), tol=0.1).x)
    printed = {line[:16].strip(): line[16:] for line in maps.attrs["summary"].splitlines()}
    fitted = [float(printed[name.replace("_", " ").capitalize()].split()[0]) for name in GIVEN]
    np.testing.assert_allclose(fitted, exact, rtol=0.1)
    assert maps.time[maps.alarm == 1][0] == 12
    assert ": 12" in printed["Alarms"]


@pytest.mark.slow
def test_row_order_and_longitude_convention_change_nothing(stations):
    maps = tables.run(stations, **NAMES)
    assert 170 <= maps.lon.min() < 180 < maps.lon.max() <= 192
    other = stations.assign(
        lon=(stations.lon + 180) % 360 - 180, date=pd.to_datetime(stations.date)
    )
    xr.testing.assert_identical(tables.run(other.sample(frac=1, random_state=0), **NAMES), maps)


def test_a_map_uses_no_later_reading(stations):
    altered = stations.assign(temp=stations.temp + 5 * (stations.date == "2024-03-10"))
    maps, others = (tables.run(frame, **NAMES)["mean"] for frame in (stations, altered))
    xr.testing.assert_equal(maps[:-1], others[:-1])
    assert (others[-1] - maps[-1]).mean() > 2


@pytest.mark.slow
def test_one_reading_gives_a_map_of_its_value(stations):
    maps = tables.run(stations[:1], **NAMES, policy="fixed")
    np.testing.assert_allclose(maps["mean"], stations.temp[0])
    assert np.isfinite(maps["sd"]).all()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 10**6}, "--window"),
        ({"window": 0}, "--window"),
        ({"spacing": 1e-5}, "--spacing"),
        ({"batch": 500}, "--batch"),
        ({"every": 6}, "--every needs a duration"),
        ({"every": "-1h"}, "--every must be positive"),
        ({"bounds": (0, 10, 5, 5)}, "--bounds"),
        ({"noise_sd": 0}, "--noise-sd"),
        ({"kernel": "cubic"}, "matern32"),
        ({"x": "lon"}, "either --lon and --lat, or --x and --y"),
    ],
)
def test_impossible_options_are_refused(stations, options, message):
    with pytest.raises(ValueError, match=message):
        tables.run(stations, **NAMES, **options)


def test_a_run_larger_than_free_memory_is_refused(stations, monkeypatch):
    monkeypatch.setattr("rgpr.tables._mapping.planning.limits._free_memory", lambda: 10**9)
    with pytest.raises(ValueError, match="GB of memory.*--window"):
        tables.run(stations, **NAMES, window=10_000)


def test_noaa_stations_that_were_held_out(data_dir):
    readings = pd.read_csv(data_dir / "noaa_tmax_winter_1990_91.csv.gz", parse_dates=["date"])
    held_out = readings.station.isin(np.unique(readings.station)[::5])
    maps = tables.run(readings[~held_out], **NAMES | {"value": "tmax_f"}, at=readings[held_out])
    predicted = maps.to_dataframe().reset_index().rename(columns={"time": "date"})
    both = readings[held_out & (readings.date >= "1990-10-29")].merge(predicted)
    error = both["tmax_f"] - both["mean"]
    assert len(both) > 4000
    assert np.sqrt(np.mean(error**2)) <= 2.75
    assert 0.90 <= np.mean(abs(error) <= 1.96 * both["sd_reading"]) <= 0.98
