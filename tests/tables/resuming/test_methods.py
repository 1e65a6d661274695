"""Each way of mapping resumes, and gives the region means of a dense Gaussian process."""

import json
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from command import rgpr_run
from sklearn.gaussian_process.kernels import Matern

pytestmark = pytest.mark.usefixtures("folder")
PLAIN = {"lon": None, "lat": None, "x": "lon", "y": "lat", "lengthscale": 6, "spacing": 2}
PLAIN |= {"policy": "fixed", "stretch": "off", "station_habits": "off", "transform": "none"}
PLAIN |= {"kernel": "matern32"}


def dense(readings, points):
    """The field's mean and covariance on the last day, with an unknown constant mean."""
    day = readings.index.to_numpy() // 12
    time = np.r_[day, np.full(len(points), day[-1])]
    prior = 9 * Matern(6, nu=1.5)(np.r_[readings[["lon", "lat"]], points])
    prior = prior * np.exp(-np.abs(time - time[:, None]) / 9) + 1e7
    old, new = slice(len(readings)), slice(len(readings), None)
    gain = np.linalg.solve(prior[old, old] + 0.04 * np.eye(len(readings)), prior[old, new]).T
    return gain @ readings.temp, prior[new, new] - gain @ prior[old, new]


@pytest.mark.slow
@pytest.mark.parametrize("method", ["window", "stations", "nearby"])
def test_a_resumed_run_gives_the_dense_mean_and_sd_of_a_region(stations, method):
    pytest.importorskip("pyogrio")
    ring = [[175, -17], [183, -17], [183, -11], [175, -11], [175, -17]]
    Path("r.geojson").write_text(json.dumps({"type": "Polygon", "coordinates": [ring]}))
    options = PLAIN | {"method": method, "regions": "r.geojson", "out": "maps.nc", "state": "s.npz"}
    for rows in (stations[:30], stations[30:48]):
        rgpr_run(rows, **options)

    last = xr.load_dataset("maps.nc").isel(time=-1)
    inside = last[["mean", "sd"]].sel(x=slice(175, 183), y=slice(-17, -11)).to_dataframe()
    mean, covariance = dense(stations[:48], inside.reset_index()[["x", "y"]])
    np.testing.assert_allclose(inside["mean"], mean, atol=0.01)
    assert last.region_mean.item() == pytest.approx(mean.mean(), abs=0.01)
    assert last.region_sd.item() == pytest.approx(np.sqrt(covariance.mean()), rel=0.01)
    assert last.region_sd.item() < 0.9 * inside["sd"].mean()


def test_wandering_stations_are_held_at_the_same_places_in_a_resumed_run(stations):
    rows = stations[:48].assign(station=[f"S{i % 12}" for i in range(48)])
    rows[["lon", "lat"]] += np.random.default_rng(0).normal(0, 3e-5, (48, 2))
    options = PLAIN | {"method": "stations", "station": "station"}
    for part in (rows[:30], rows[30:40], rows[20:]):
        rgpr_run(part, **options, out="parts.nc", state="s.npz")
    rgpr_run(rows, **options, out="whole.nc")
    parts, whole = (xr.load_dataset(name) for name in ("parts.nc", "whole.nc"))
    assert "12 wander" in whole.attrs["summary"]
    np.testing.assert_allclose(parts["mean"], whole["mean"], atol=1e-6)
