import zipfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from command import rgpr_run
from sklearn.metrics.pairwise import haversine_distances

from rgpr.tables._writing.geography import polygons
from rgpr.tables._writing.geography.coastlines import outlines
from rgpr.tables._writing.geography.crs import WGS84, parse_crs

pytestmark = pytest.mark.usefixtures("folder", "scripted")
GRID = ("--spacing=1", "--bounds", "170", "-20", "190", "-8")


def shown(path="maps.nc"):
    return xr.load_dataset(path)["sd_reading"][-1].to_series().dropna().index.to_frame(index=False)


def test_a_mask_holds_on_both_sides_of_the_date_line(stations, boxes):
    mask = boxes("mask.geojson", {"a": (178.5, -12, 180, -10.5), "b": (-180, -12, -177.5, -11.5)})
    rgpr_run(stations[:24], *GRID, out="maps.nc", mask=mask)
    expected = [[-12, lon] for lon in (179, 180, 181, 182)] + [[-11, 179], [-11, 180]]
    assert shown().values.tolist() == expected


@pytest.mark.parametrize("suffix", [".gpkg", ".shp"])
def test_polygons_are_brought_from_their_own_system(stations, suffix):
    raw, shapely = pytest.importorskip("pyogrio.raw"), pytest.importorskip("shapely")
    metres = 6378137 * np.radians([173.5, 175.5])
    mercator = 6378137 * np.arcsinh(np.tan(np.radians([-10.5, -9.5])))
    box = shapely.to_wkb([shapely.box(metres[0], mercator[0], metres[1], mercator[1])])
    raw.write(f"mask{suffix}", box, [], [], crs="EPSG:3857", geometry_type="Polygon")
    rgpr_run(stations[:24], *GRID, out="maps.nc", mask=f"mask{suffix}")
    assert shown().values.tolist() == [[-10, 174], [-10, 175]]


def test_of_several_layers_one_must_be_chosen(stations):
    raw, shapely = pytest.importorskip("pyogrio.raw"), pytest.importorskip("shapely")
    layers = {"towns": shapely.Point(175, -10), "west": shapely.box(173.5, -10.5, 174.5, -9.5)}
    layers["east"] = shapely.box(178.5, -10.5, 179.5, -9.5)
    for name, shape in layers.items():
        about = {"layer": name, "crs": "EPSG:4326", "geometry_type": shape.geom_type}
        raw.write("mask.gpkg", shapely.to_wkb([shape]), [], [], **about)
    options = {"out": "maps.nc", "mask": "mask.gpkg"}
    assert "layers west, east: choose" in rgpr_run(stations[:24], succeeds=False, **options)
    rgpr_run(stations[:24], *GRID, layer="east", **options)
    assert shown().values.tolist() == [[-10, 179]]


def test_a_zip_is_held_to_the_limit_before_it_is_unpacked(stations, monkeypatch):
    pytest.importorskip("pyogrio")
    monkeypatch.setattr(polygons, "MAX_BYTES", 10**6)
    with zipfile.ZipFile("mask.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("mask.shp", bytes(2 * 10**6))
    assert "limit of 1 MB" in rgpr_run(stations, out="maps.nc", mask="mask.zip", succeeds=False)


def test_a_distance_masks_along_the_ground_and_remembers_earlier_readings(stations):
    for part in (stations[:24], stations[24:27]):
        rgpr_run(part, *GRID, out="maps.nc", mask_distance=200, state="s.npz")
    sd = xr.load_dataset("maps.nc")["sd"][-1].to_series()
    angles = haversine_distances(*map(np.radians, (sd.index.to_frame(), stations[["lat", "lon"]])))
    np.testing.assert_array_equal(sd.notna(), 6371.0088 * angles.min(axis=1) <= 200)


def test_regions_are_written_beside_a_csv_and_inside_a_netcdf(stations, boxes):
    regions = {
        "=1+1": (171.5, -15, 174.5, -9),
        "islet": (-174.2, -10.2, -174.1, -10.1),
        "half": (188.5, -12, 200, -9),
        "far": (0, 0, 1, 1),
    }
    for out in ("maps.csv", "maps.nc"):
        for end in (12, 24):
            options = {"regions": boxes("r.geojson", regions), "state": f"{out}.npz", "out": out}
            printed = rgpr_run(stations[:end], *GRID, **options)
    assert "(--bounds): half; left out, as off the map: far" in printed
    expected = np.add([[0], [1]], [173, 186, 189.5])
    table, maps = pd.read_csv("maps.regions.csv"), xr.load_dataset("maps.nc")
    assert list(table.region) == ["'=1+1", "islet", "half"] * 2
    assert list(maps.region_mean.region_name) == ["=1+1", "islet", "half"]
    np.testing.assert_allclose(table["mean"], expected.ravel())
    np.testing.assert_allclose(maps.region_mean, expected)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "cannot be read as polygons"),
        ('{"type": "Polygon", "coordinates": [[[1', "cannot be read as polygons"),
        ('{"type": "FeatureCollection", "features": []}', "holds no polygon"),
        ('{"type": "Point", "coordinates": [175, -10]}', "holds no polygon"),
        ('{"type": "Feature", "properties": {}, "geometry": null}', "holds no polygon"),
        ('{"type": "Polygon", "coordinates": [[[0, 0], [1, 1], [1, 0], [0, 1]]]}', "no node"),
        ('{"type": "Polygon", "coordinates": [[[0, 0], [5e5, 0], [0, 5e6]]]}', "not in degrees"),
    ],
)
def test_useless_polygons_are_refused(stations, content, message):
    pytest.importorskip("pyogrio")
    Path("mask.geojson").write_text(content)
    assert message in rgpr_run(stations[:24], out="maps.nc", mask="mask.geojson", succeeds=False)


@pytest.mark.parametrize(
    ("crs", "box", "cape", "tolerance"),
    [
        (None, (10, 30, -40, -25), (20.01, -34.83), 0.05),  # Cape Agulhas
        (None, (170, 300, -60, -30), (178.55, -37.69), 0.15),  # East Cape, New Zealand
        (None, (280, 300, -60, -50), (360 - 71.30, -53.90), 0.1),  # Cape Froward
        ("EPSG:32632 km", (300, 900, 5800, 6500), (597, 6402), 4),  # Skagen
    ],
)
def test_the_shore_passes_known_capes(crs, box, cape, tolerance):
    if crs:
        pytest.importorskip("pyproj")
    shores = outlines(box, parse_crs(crs, False) if crs else WGS84)["shores"]
    assert np.nanmin(np.hypot(*(shores - cape).T)) < tolerance
    assert np.nanmax(np.abs(np.diff(shores, axis=0))) < (box[1] - box[0]) / 4
