"""What a file declares of its calendar, its units and its projection."""

import datetime

import netCDF4
import numpy as np
import openpyxl
import pandas as pd
import pytest

from rgpr import tables
from rgpr._choose.screening import names_a_direction
from rgpr.tables._reading.read import read_files
from rgpr.tables._reading.times.counts import from_counts


@pytest.mark.parametrize("calendar", ["360_day", "all_leap"])
def test_a_models_date_does_not_depend_on_the_others_in_its_file(calendar):
    days = np.arange(50, 70, 0.25)

    def dates(counts):
        return from_counts(counts, "days since 2001-01-01", calendar)[0]

    whole = dates(days)
    assert (np.diff(whole) > 0).all()
    assert list(whole) == [dates(days[i : i + 1])[0] for i in range(len(days))]
    assert whole[days == 60] == pd.Timestamp("2001-03-01").timestamp()


@pytest.mark.parametrize(
    ("units", "expected"),
    [
        ("Hours Since 2000-01-01", "2000-01-01 02:00"),
        ("hours since 2000-01-01 00:00:00 1:00", "2000-01-01 01:00"),
        ("msecs since 2000-01-01", "2000-01-01 00:00:00.002"),
    ],
)
def test_other_spellings_of_cf(tmp_path, units, expected):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        file.createDimension("obs", 1)
        for name, stated in {"TAX": units, "XC": "degree_E", "YC": "degreesN", "v": "K"}.items():
            file.createVariable(name, "f8", "obs")[:] = 2
            file[name].units = stated
    assert list(tables.read(path, value="v").iloc[0]) == [pd.Timestamp(expected, tz="UTC"), 2, 2, 2]


def test_a_workbooks_hour_24_ends_the_day(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Date", "Hour", "lon", "lat", "v"])
    for row, hour in enumerate((12, 18, 24), 2):
        book.active.append([datetime.date(2024, 1, 13), hour / 24, 10, 50, hour])
        book.active.cell(row, 2).number_format = "h:mm"
    book.save(path := tmp_path / "a.xlsx")
    times = pd.date_range("2024-01-13 12:00", periods=3, freq="6h", tz="UTC")
    assert list(tables.read(path, value="v")["time"]) == list(times)


def test_which_names_are_directions():
    angles = "WindDir wind_direction_10m WDIR wd dd drct MWD Windrichtung solar_azimuth wdir10"
    others = "direct_radiation indirect nadir dirt sw_dir fdir rad_dir heading_date bearing_temp"
    assert list(filter(names_a_direction, f"{angles} {others}".split())) == angles.split()


def test_tens_of_degrees_become_degrees(tmp_path):
    (path := tmp_path / "a.csv").write_text("t,x,y,Wind Dir (10s deg)\n1,0,1,36\n1,1,1,2\n")
    with pytest.warns(UserWarning, match="tens of degrees"):
        assert list(tables.read(path, value=None)["Wind Dir"]) == [360, 20]


READINGS = pd.DataFrame({"x": [700.0, 710, 720], "y": [5500.0, 5520, 5510], "v": [1, 2, 3]})
FLAGS = {"readings": READINGS, "value": "v", "covariate": "height", "crs": "EPSG:32632 km"}


def test_a_raster_in_another_projection_is_converted(tmp_path):
    rasterio, pyproj = map(pytest.importorskip, ("rasterio", "pyproj"))
    place = {"crs": "EPSG:32633", "transform": rasterio.Affine(1e4, 0, 2e5, 0, -1e4, 56e5)}
    with rasterio.open(
        path := tmp_path / "a.tif", "w", "GTiff", 20, 20, 1, dtype="float64", **place
    ) as file:
        file.write(np.tile(205e3 + 1e4 * np.arange(20), (20, 1)), 1)  # Each pixel's own easting.
    convert = pyproj.Transformer.from_crs(32632, 32633).transform
    eastings, _ = convert(1e3 * READINGS["x"], 1e3 * READINGS["y"])
    found = read_files(FLAGS | {"covariate_grid": path}).readings.covariates
    np.testing.assert_allclose(found[:, 0], eastings)


def test_a_netcdf_grid_in_another_projection_is_refused(tmp_path):
    pyproj = pytest.importorskip("pyproj")

    def read(code):
        with netCDF4.Dataset(path := tmp_path / f"{code}.nc", "w") as file:
            for name, nodes in (("x", [600, 800]), ("y", [5400, 5600])):
                file.createDimension(name, 2)
                file.createVariable(name, "f8", name)[:] = nodes
            file.createVariable("crs", "i4").setncatts(pyproj.CRS(code).to_cf())
            file.createVariable("height", "f8", ("y", "x"))[:] = [[0, 200], [0, 200]]
            file["height"].grid_mapping = "crs"
        return read_files(FLAGS | {"covariate_grid": path}).readings.covariates

    np.testing.assert_allclose(read(32632)[:, 0], [100, 110, 120])
    with pytest.raises(ValueError, match="32633.nc is in another projection"):
        read(32633)
