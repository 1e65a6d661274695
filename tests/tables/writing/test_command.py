import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image
from typer.testing import CliRunner

from rgpr import tables
from rgpr._cli import app
from rgpr.tables._mapping import job

NAMES = {"time": "date", "lon": "lon", "lat": "lat", "value": "temp"}
# Given parameters spare each test a fit.
GIVEN = {"lengthscale": 700, "timescale": "9d", "field_sd": 3, "noise_sd": 0.2, "opening": 24}


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    handler = signal.getsignal(signal.SIGTERM)
    yield
    signal.signal(signal.SIGTERM, handler)


def rgpr_run(frame, *extra, succeeds=True, **options):
    frame.to_csv("in.csv", index=False)
    flags = [f"--{key.replace('_', '-')}={v}" for key, v in (NAMES | GIVEN | options).items()]
    result = CliRunner().invoke(app, ["run", "in.csv", *flags, *extra], catch_exceptions=False)
    assert (result.exit_code == 0) == succeeds, result.output
    return result.output


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.name != "in.csv"}


def load(path):
    return xr.load_dataset(path) if path.endswith(".nc") else pd.read_csv(path).to_xarray()


def test_netcdf_holds_what_the_python_call_returns(stations):
    printed = rgpr_run(stations, out="maps.nc", units="degC")
    expected = tables.run(stations, **NAMES, **GIVEN, units="degC")
    maps = xr.load_dataset("maps.nc")
    xr.testing.assert_identical(maps.drop_attrs(deep=False), expected.drop_attrs(deep=False))
    assert maps["mean"].dims == ("time", "lat", "lon")
    assert (maps["lat"].units, maps["sd"].units) == ("degrees_north", "degC")
    assert all(line in printed for line in maps.attrs["summary"].splitlines())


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


@pytest.mark.parametrize("out", ["maps.nc", "maps.csv"])
def test_resuming_as_the_file_grows_equals_one_run(stations, out):
    whole = rgpr_run(stations, out=f"whole-{out}")
    cut_mid_number = stations[:41].assign(temp=[*stations.temp[:40], 2])
    for part in (cut_mid_number, stations[:77], stations[:77], stations[77:100]):
        rgpr_run(part, out=out, state="state")
    late = stations[:1].assign(lat=-9)
    printed = rgpr_run(pd.concat([stations, late]), out=out, state="state")

    xr.testing.assert_allclose(load(out), load(f"whole-{out}"), rtol=1e-9)
    assert "20 new, 100 already counted" in printed
    assert "1 row: late" in printed and "line 122" in printed
    assert next(line for line in whole.splitlines() if "RMSE" in line).strip() in printed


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
        ({"figure": "absent/map.png"}, "no folder"),
        ({"at": "absent.csv"}, "absent.csv: No such file"),
    ],
)
def test_a_refusal_says_why_and_changes_no_file(stations, options, message):
    usual = {"out": "maps.nc", "state": "state"}
    rgpr_run(stations[:36], **usual)
    before = files()
    assert message in rgpr_run(stations.assign(other=1.5), succeeds=False, **usual | options)
    assert files() == before


@pytest.mark.parametrize("out", ["maps.nc", "maps.csv"])
def test_termination_leaves_the_earlier_files_as_they_were(stations, out, monkeypatch):
    rgpr_run(stations[:36], out=out, state="state")
    before, next_map = files(), job.next_map

    def terminated_midway(layout, progress, time, readings):
        if time == layout.times[3]:
            signal.raise_signal(signal.SIGTERM)
        return next_map(layout, progress, time, readings)

    monkeypatch.setattr(job, "next_map", terminated_midway)
    rgpr_run(stations, out=out, state="state", succeeds=False)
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
