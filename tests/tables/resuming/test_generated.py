"""However a record is cut, a resumed run equals an unbroken one, and a full disk loses nothing."""

import contextlib
import itertools
import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from combinations import combination
from command import GIVEN, as_flags, files, means
from typer.testing import CliRunner

from rgpr._cli import app

resource = pytest.importorskip("resource")
pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("folder")]

DAYS, STATIONS, OPENING = 72, 12, 120
BOUNDS = ("--bounds", "5", "45", "10", "50")
METHODS, TRANSFORMS = ("stations", "window", "nearby"), ("sqrt", "none", "log", "direction")
FEATURES = {
    "out": ["maps.tif", "maps.nc", "maps.csv"],
    "covariate": [False, True],
    "arrives": ["whole", "new rows", "overlapping"],
    "cycle": [None, "19d"],
}
# Smoothing a network takes long to compile, so only one such case has a lag.
LAGS = {1: "2d", 5: "3d", 9: "2d", 10: "5d"}
# Every method meets every transform, but only one of the root and the logarithm, which share their
# code.
ALIKE = {("stations", "log"), ("window", "sqrt"), ("nearby", "sqrt")}
CASES = [
    pytest.param(
        {"method": method, "transform": transform}
        | combination(FEATURES, number)
        | {"lag": LAGS.get(number)},
        number,
        id=f"{method}-{transform}",
    )
    for number, method, transform in zip(
        range(12), itertools.cycle(METHODS), itertools.cycle(TRANSFORMS), strict=False
    )
    if (method, transform) not in ALIKE
]


def height(lon, lat):
    return np.sin(1.3 * lon) * np.cos(0.9 * lat)


def record(random, transform, covariate):
    """Stations with gaps, of which five join late, with an outlier and a shift in level."""
    lon, lat = np.tile(random.uniform([5, 45], [10, 50], (STATIONS + 5, 2)).round(3).T, DAYS)
    day, station = np.divmod(np.arange(len(lon)), STATIONS + 5)
    weather = np.sin(lon / 2 + day / 3) + np.cos(lat / 2 - day / 5) + 3 * (day >= 50)
    value = weather + covariate * height(lon, lat) + random.normal(0, 0.2, len(day))
    value[30 * (STATIONS + 5)] += 6
    scales = {
        "sqrt": np.maximum(value, 0) ** 2,
        "log": np.exp(value),
        "direction": 40 * value % 360,
    }
    table = pd.DataFrame({"date": (np.datetime64("2024-03-01") + day).astype(str), "lon": lon})
    table = table.assign(lat=lat, height=height(lon, lat), temp=scales.get(transform, value))
    return table[(random.random(len(day)) < 0.9) & ((station < STATIONS) | (day > 40))].round(4)


@contextlib.contextmanager
def disk_with_room_for(size):
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, limits[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)


def restore(saved):
    for name in files().keys() - saved.keys():
        os.remove(name)
    for name, content in saved.items():
        Path(name).write_bytes(content)


@pytest.mark.filterwarnings("ignore:Error writing persistent compilation cache")
@pytest.mark.parametrize(("case", "seed"), CASES)
def test_resumed_equals_unbroken_and_a_failed_write_loses_nothing(case, seed):
    print(case)
    if (out := case["out"]).endswith(".tif"):
        pytest.importorskip("rasterio")
    random = np.random.default_rng(seed)
    table = record(random, case["transform"], case["covariate"])
    options = dict.fromkeys(GIVEN) | {
        key: case[key] for key in ("method", "transform", "cycle", "lag")
    }
    options |= {"opening": OPENING, "spacing": 1}
    if case["method"] == "window":
        options |= {"window": 96, "batch": 16}
    if case["method"] == "nearby":  # Choosing among kernels would take most of the test's time.
        options |= {"kernel": "matern32", "stretch": "off", "window": 512}
    if case["covariate"]:
        lon, lat = np.arange(4.0, 11.1, 0.25), np.arange(44.0, 51.1, 0.25)
        heights = xr.DataArray(height(lon, lat[:, None]), {"lat": lat, "lon": lon}, name="height")
        heights.to_netcdf("heights.nc")
        options |= {"covariate": "height", "covariate_grid": "heights.nc"}

    def run(out, state):
        alarms = f"alarms-{out}.csv"
        flags = as_flags(**options, out=out, state=state, alarms=alarms)
        return CliRunner().invoke(app, ["run", "in.csv", *flags, *BOUNDS], catch_exceptions=False)

    table.to_csv("in.csv", index=False)
    assert run(f"whole-{out}", None).exit_code == 0

    # Most cuts fall among one day's rows. Every record is also cut after its 64th map.
    cuts = np.sort(random.choice(np.arange(2 * OPENING, len(table) - 40), 3, replace=False))
    ends = [*cuts, len(table) - 30, len(table)]
    back = {"whole": len(table), "new rows": 0, "overlapping": 25}[case["arrives"]]
    for start, end in itertools.pairwise([0, *ends]):
        table[max(start - back, 0) : end].to_csv("in.csv", index=False)
        before = files()
        assert (result := run(out, "state.npz")).exit_code == 0, result.output
        if end == ends[-1]:
            after = files()
            sizes = [len(after[name]) for name in (out, "state.npz")]
            # The disk fills at any point of a file, or just as one is closed.
            for room in (random.integers(min(sizes)), *(size - 100 for size in sizes)):
                restore(before)
                with disk_with_room_for(int(room)):
                    result = run(out, "state.npz")
                assert result.exit_code == 1, result.output
                assert files() == before
            assert run(out, "state.npz").exit_code == 0

    whole = means(f"whole-{out}")
    assert len(whole) == DAYS and np.isfinite(whole[1:]).all(axis=None)
    pd.testing.assert_frame_equal(means(out), whole, rtol=1e-5, atol=1e-5)
    alarms = (pd.read_csv(f"alarms-{name}.csv") for name in (out, f"whole-{out}"))
    pd.testing.assert_frame_equal(*alarms)
