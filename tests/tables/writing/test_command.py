import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from command import GIVEN, NAMES, as_flags, files, rgpr_run
from PIL import Image

from rgpr import tables

pytestmark = pytest.mark.usefixtures("folder")


def test_netcdf_holds_what_the_python_call_returns(stations):
    printed = rgpr_run(stations, out="maps.nc", units="degC")
    expected = tables.run(stations, **NAMES, **GIVEN, units="degC")
    maps = xr.load_dataset("maps.nc")
    xr.testing.assert_identical(maps.drop_attrs(deep=False), expected.drop_attrs(deep=False))
    assert maps["mean"].dims == ("time", "lat", "lon")
    assert (maps["lat"].units, maps["sd"].units) == ("degrees_north", "degC")
    assert all(" ".join(line.split()) in printed for line in maps.attrs["summary"].splitlines())


def test_csv_has_a_row_for_each_time_and_site(stations):
    sites = pd.DataFrame({"lat": [-10, -12.5], "lon": [185, -175.5]})
    sites.to_csv("sites.csv", sep=";", decimal=",")
    rgpr_run(stations, at="sites.csv", out="out.csv")
    result = pd.read_csv("out.csv")
    assert list(result) == ["date", "lon", "lat", "mean", "sd", "sd_reading"]
    assert list(result.date) == list(np.repeat(stations.date.unique(), 2))
    assert list(result.lon) == [185, -175.5] * 10
    expected = tables.run(stations, **NAMES, **GIVEN, at=sites)
    for name in ("mean", "sd", "sd_reading"):
        np.testing.assert_allclose(result[name], expected[name].values.ravel(), rtol=1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"window": 50}, "--window was unset"),
        ({"value": "other"}, "saved for the columns"),
        ({"at": "in.csv"}, "other variables or places"),
        ({"state": "maps.nc"}, "would overwrite"),
        ({"state": "maps.nc", "out": "new.nc"}, "damaged"),
        ({"out": "in.csv"}, "would overwrite"),
        ({"out": "maps.xlsx"}, "must end in .nc or .csv"),
        ({"out": "maps.tif", "at": "in.csv"}, "a GeoTIFF holds a grid"),
        ({"units": "K"}, "--units was degC"),
        ({"crs": "EPSG:32632"}, "--crs"),
        ({"mask_distance": -1}, "--mask-distance must be positive"),
        ({"region_means": "means.csv"}, "needs --regions"),
        ({"figure": "absent/map.png"}, "no folder"),
        ({"at": "absent.csv"}, "absent.csv: No such file"),
    ],
)
def test_a_refusal_says_why_and_changes_no_file(stations, options, message):
    usual = {"out": "maps.nc", "state": "state", "units": "degC"}
    rgpr_run(stations[:36], **usual)
    before = files()
    assert message in rgpr_run(stations.assign(other=1.5), succeeds=False, **usual | options)
    assert files() == before


@pytest.mark.slow
def test_awkward_names_stay_text_in_every_output(stations):
    first, second = "=1+1", r"T/°C $\oops$"
    frame = stations[:36].assign(**{first: stations.temp, second: -stations.temp})
    flags = f"--value={first}", f"--value={second}", "--policy=fixed"
    rgpr_run(frame, *flags, out="maps.csv")
    assert list(pd.read_csv("maps.csv"))[6] == "'=1+1_mean"

    pictures = {"figure": "last.png", "animation": "all.gif"}
    rgpr_run(frame, *flags, out="maps.nc", **pictures)
    assert xr.load_dataset("maps.nc")["value3_T_C_oops_mean"].long_name.endswith(second)
    with Image.open("all.gif") as animation, Image.open("last.png") as figure:
        assert animation.n_frames == 3
        assert len(figure.getcolors(10**6)) > 500


def test_without_the_extra_the_command_says_what_to_install():
    script = (
        "import sys; sys.modules.update(dict.fromkeys(['pandas', 'xarray', 'matplotlib']));"
        "import rgpr.__main__; sys.argv[1:] = ['demo']; rgpr.__main__.main()"
    )
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 1
    assert "pip install '.[cli]'" in done.stderr and "Traceback" not in done.stderr


@pytest.mark.slow
def test_a_plain_run_imports_no_library_for_pictures_or_gis(stations):
    stations[:24].to_csv("in.csv", index=False)
    script = (
        "import sys; from rgpr._cli import app; app(sys.argv[1:], standalone_mode=False);"
        "heavy = {'matplotlib', 'pyogrio', 'pyproj', 'rasterio', 'shapely', 'xarray'};"
        "print(*heavy & sys.modules.keys())"
    )
    command = [sys.executable, "-c", script, "run", "in.csv", "--quiet", *as_flags(out="maps.nc")]
    assert subprocess.run(command, capture_output=True, text=True, check=True).stdout == "\n"


def test_without_the_gis_extra_a_geotiff_names_it(stations, monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    assert "'.[cli,gis]'" in rgpr_run(stations, out="maps.tif", succeeds=False)
