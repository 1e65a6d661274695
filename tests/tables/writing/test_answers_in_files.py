"""Chances, draws and projected grids, from the command to each format and back to Python."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from command import GIVEN, NAMES, rgpr_run
from scipy.stats import norm

from rgpr import tables

pytestmark = pytest.mark.usefixtures("folder")
GRID = ("--spacing=2", "--bounds", "172", "-20", "190", "-8")
ASKED = {"exceed": 21, "quantile": 0.1, "max": 23, "draws": 3}


def test_each_format_holds_the_same_answers_after_resuming(stations):
    rasterio = pytest.importorskip("rasterio")
    rgpr_run(stations, *GRID, out="whole.nc", mask_distance=400, **ASKED)
    for out in ("maps.nc", "maps.csv", "maps.tif"):
        for rows in (stations[:72], stations):
            rgpr_run(rows, *GRID, out=out, state=f"{out}.npz", mask_distance=400, **ASKED)
    maps, table = xr.load_dataset("whole.nc"), pd.read_csv("maps.csv")
    assert maps.draws.dims == ("time", "draw", "lat", "lon")
    assert maps.upper.max() == 23 and maps.draws.max() <= 23 and maps["mean"].max() < 23
    with rasterio.open("maps.tif") as file:
        bands = dict(zip(file.descriptions, file.read()[:, ::-1], strict=True))
    resumed = xr.load_dataset("maps.nc")
    resumed["draw_2"], maps["draw_2"] = resumed.draws[:, 2], maps.draws[:, 2]
    for name in ("exceed_21", "q0.1", "median", "draw_2"):
        last = maps[name][-1].values
        assert np.array_equal(np.isnan(last), maps["mean"][-1].isnull()) and np.isnan(last).any()
        np.testing.assert_allclose(resumed[name], maps[name], atol=1e-4)
        np.testing.assert_allclose(table[name][-last.size :], last.ravel(), atol=1e-4)
        np.testing.assert_allclose(bands[f"{name} 2024-03-10"], last, atol=1e-4)


def test_a_regions_chances_are_those_of_its_draws(stations, boxes):
    regions = boxes("regions.geojson", {"west": (171, -21, 179, -7)})
    asked = {"exceed": 21, "quantile": 0.2, "draws": 1000, "transform": "log", "method": "window"}
    options = {"field_sd": 0.15, "noise_sd": 0.01, "regions": regions, "region_means": "means.csv"}
    rgpr_run(stations[:36], *GRID, out="maps.nc", **asked, **options)
    last, table = xr.load_dataset("maps.nc").isel(time=-1), pd.read_csv("means.csv")
    west = last.draws.sel(lon=slice(171, 179))
    drawn = west.weighted(np.cos(np.radians(west.lat))).mean(["lat", "lon"]).values
    sd = last.region_sd.item()
    assert drawn.std() == pytest.approx(sd, rel=0.08)
    assert np.quantile(drawn, 0.2) == pytest.approx(last["region_q0.2"].item(), abs=0.15 * sd)
    assert np.median(drawn) == pytest.approx(last.region_median.item(), abs=0.15 * sd)
    assert 0.1 < np.mean(drawn > 21) < 0.9
    assert np.mean(drawn > 21) == pytest.approx(table.exceed_21.iloc[-1], abs=0.05)


@pytest.mark.slow
def test_smoothed_draws_at_points_have_the_correlation_of_a_dense_posterior(stations):
    table = stations.rename(columns={"lon": "x", "lat": "y"})
    points = pd.DataFrame({"date": table.date[48:96:12], "x": [175, 175, 178, 175], "y": -15.0})
    given = GIVEN | {"lengthscale": 6, "trend": "none", "policy": "fixed", "smooth": True}
    options = {"time": "date", "value": "temp", "points": points, "exceed": 21, "draws": 3000}
    found = tables.run(table, **options, **given)

    both = pd.concat([table, points])
    day, x = pd.to_datetime(both.date).dt.day.to_numpy(), both[["x", "y"]].to_numpy()
    r = 3**0.5 * np.linalg.norm(x[:, None] - x, axis=2) / 6
    k = 9 * (1 + r) * np.exp(-r - np.abs(day[:, None] - day) / 9)
    left = k[-4:, -4:] - k[-4:, :-4] @ np.linalg.solve(k[:-4, :-4] + np.eye(120) / 25, k[:-4, -4:])
    np.testing.assert_allclose(np.cov(found.draws.T), left, atol=0.08 * left.max())
    np.testing.assert_allclose(found.exceed_21, norm.sf(21, found["mean"], found.sd_reading))


def test_a_saved_run_answers_as_the_command_did(stations):
    stations[:5].to_csv("sites.csv", index=False)
    rgpr_run(stations, out="maps.nc", at="sites.csv", state="s.npz", ahead="1d", **ASKED)
    maps, run = xr.load_dataset("maps.nc"), tables.load("s.npz")
    sites = stations[["lon", "lat"]][:5]
    assert run.time == maps.time[-2]
    for found, index in (
        (run.predict(sites, exceed=21), -2),
        (run.predict(sites, time="2024-03-11", exceed=21), -1),
    ):
        for name in ("mean", "sd", "upper", "exceed_21"):
            np.testing.assert_allclose(found[name], maps[name][index], atol=1e-8)
    np.testing.assert_allclose(run.sample(sites, 3), maps.draws[-2], atol=1e-4)
    assert not np.allclose(run.sample(sites, 3, seed=1), maps.draws[-2], atol=0.01)
    assert run.models[0].timescale == 9 * 86400


def test_a_projected_grid_has_the_estimates_of_its_nodes_places(stations, boxes):
    pyproj, rasterio = pytest.importorskip("pyproj"), pytest.importorskip("rasterio")
    options = {"crs": "EPSG:32760 km", "spacing": 200}
    regions = boxes("regions.geojson", {"small": (176, -15, 176.1, -14.9)})
    rgpr_run(stations[:36], out="maps.tif", figure="map.png", regions=regions, **options)
    for rows in (stations[:24], stations[:36]):
        rgpr_run(rows, out="maps.nc", state="s.npz", **options)
    maps = xr.load_dataset("maps.nc")
    x, y = np.meshgrid(1000 * maps.x, 1000 * maps.y)
    lon, lat = pyproj.Transformer.from_crs(32760, 4326, always_xy=True).transform(x, y)
    np.testing.assert_allclose([maps.lon, maps.lat], [lon, lat])
    sites = pd.DataFrame({"lon": lon.ravel(), "lat": lat.ravel()})
    expected = tables.run(stations[:36], at=sites, **NAMES, **GIVEN)["mean"][-1]
    np.testing.assert_allclose(maps["mean"][-1].values.ravel(), expected, atol=1e-8)
    with rasterio.open("maps.tif") as file:
        assert file.crs.to_epsg() == 32760
        assert next(file.sample([(x[1, 2], y[1, 2])], 7)) == pytest.approx(
            maps["mean"][-1, 1, 2].item()
        )
    nearest = np.argmin(np.hypot(lon - 176.05, lat + 14.95))
    assert pd.read_csv("maps.regions.csv")["mean"].iloc[-1] == pytest.approx(
        expected[nearest].item()
    )
    printed = rgpr_run(stations, *GRID[1:], out="other.nc", succeeds=False, **options)
    assert "they are in km" in printed
