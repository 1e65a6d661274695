import importlib.util
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from command import GIVEN, files, means, rgpr_run

from rgpr.tables._mapping import job

pytestmark = pytest.mark.usefixtures("folder")
DAY = 12
needs_gis = pytest.mark.skipif(not importlib.util.find_spec("rasterio"), reason="needs rgpr[gis]")


@pytest.fixture(params=["maps.nc", "maps.csv", pytest.param("maps.tif", marks=needs_gis)])
def out(request):
    return request.param


@pytest.fixture
def run(stations, out):
    def run(first_day, end_day, *extra, **options):
        rows = stations[int(DAY * first_day) : int(DAY * end_day)]
        return rgpr_run(rows, *extra, **{"out": out, "state": "s.npz", "spacing": 4} | options)

    return run


def refusal(run, *days, **options):
    before = files()
    message = run(*days, succeeds=False, **options)
    assert files() == before
    return message


def assert_as_one_run(run, out, days):
    whole = run(0, days, out=f"whole-{out}", state=None)
    pd.testing.assert_frame_equal(means(out), means(f"whole-{out}"), rtol=1e-6)
    return whole


def test_resuming_as_the_file_grows_equals_one_run(stations, run, out):
    cut_mid_number = stations[:41].assign(temp=[*stations.temp[:40], 2])
    rgpr_run(cut_mid_number, out=out, state="s.npz", spacing=4)
    for days in ((0, 6.5), (0, 6.5), (6.25, 8.5)):
        run(*days)
    late = stations[:1].assign(lat=-9)
    printed = rgpr_run(pd.concat([stations, late]), out=out, state="s.npz")
    whole = assert_as_one_run(run, out, 10)
    assert "18 new, 102 already counted" in printed
    assert "1 row: late" in printed and "line 122" in printed and "Revised" not in printed
    assert whole[whole.index("RMSE") : whole.index("forecasts")] in printed


@pytest.mark.parametrize("flags", [[], ["--fill-gaps"]])
def test_an_older_state_needs_the_readings_of_the_newer_maps(run, out, flags):
    run(0, 3, *flags)
    shutil.copy("s.npz", "old.npz")
    run(3, 6)
    os.replace("old.npz", "s.npz")
    assert "is ahead of the state" in refusal(run, 6, 8)
    run(3, 8)
    assert_as_one_run(run, out, 8)


def test_without_its_state_a_result_is_replaced_only_by_all_its_maps(run, out):
    run(0, 4)
    os.remove("s.npz")
    assert "4 maps from 2024-03-01 to 2024-03-04" in refusal(run, 4, 8)
    assert "lose the map of 2024-03-04" in refusal(run, 0, 3)
    run(0, 5, every="2d")
    assert len(means(out)) == 3


def test_a_result_that_missed_a_run_is_behind(run, out):
    run(0, 3)
    run(0, 6, out=f"other-{out}")
    assert "behind the state, and lacks the 2 maps from 2024-03-04" in refusal(run, 0, 8)
    run(0, 8, out=f"other-{out}")
    assert list(means(f"other-{out}").index) == [f"2024-03-0{day}" for day in range(3, 9)]


def test_the_result_of_another_run_or_a_damaged_one_is_left_alone(run, out):
    run(0, 4, state="other.npz", noise_sd=1)
    run(0, 4, out=f"own-{out}")
    assert "does not belong to this state" in refusal(run, 0, 6)
    Path(out).write_text("Notes that took a week.\n")
    assert "is damaged" in refusal(run, 0, 6)
    assert "is damaged" in refusal(run, 0, 6, state="new.npz")


@pytest.mark.parametrize("earlier_days", [0, 3])
def test_a_run_that_died_between_its_two_writes_can_be_repeated(
    run, out, earlier_days, monkeypatch
):
    if earlier_days:
        run(0, earlier_days)
    replace = os.replace

    def dying(source, target):
        if Path(target).name == "s.npz":
            signal.raise_signal(signal.SIGTERM)
        replace(source, target)

    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", dying)
        run(earlier_days, 5, succeeds=False)
    assert len(means(out)) == 5
    run(earlier_days, 6)
    assert_as_one_run(run, out, 6)


def test_termination_leaves_the_earlier_files_as_they_were(run, monkeypatch):
    run(0, 3)
    maps = job.Job.maps

    def terminated_midway(*arguments):
        for number, latest in enumerate(maps(*arguments)):
            if number == 3:
                signal.raise_signal(signal.SIGTERM)
            yield latest

    monkeypatch.setattr(job.Job, "maps", terminated_midway)
    refusal(run, 0, 10)


def test_forecasts_give_way_to_maps(run, out):
    run(0, 3, ahead="2d")
    run(3, 4)
    assert len(means(out)) == 6
    run(4, 6, ahead="1d")
    run(0, 6, out=f"whole-{out}", state=None, ahead="1d")
    pd.testing.assert_frame_equal(means(out), means(f"whole-{out}"), rtol=1e-6)


@pytest.mark.parametrize("out", ["maps.nc"])
def test_a_second_run_is_refused_until_the_first_is_killed(run, out):
    run(0, 3)
    script = (
        "from pathlib import Path; from rgpr.tables._resuming.lock import locked\n"
        "with locked(Path('s.npz'), Path('maps.nc')):\n"
        "    Path('.maps.0123abcd.nc').touch(); print(flush=True); input()"
    )
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", script], **pipes) as first:
        first.stdout.readline()
        assert "s.npz is locked by another run" in refusal(run, 3, 5, out="other.nc")
        assert "maps.nc is locked by another run" in refusal(run, 3, 5, state=None)
        first.kill()
    run(3, 5)
    assert set(files()) == {"maps.nc", "s.npz"}


@pytest.mark.parametrize("out", ["maps.nc", "maps.csv"])
def test_files_of_the_first_release_are_carried_on(stations, out):
    """They were made from the first 4 days, and a row of the fourth that was dated 2042."""
    shutil.copytree(Path(__file__).with_name("first-release"), ".", dirs_exist_ok=True)
    options = {"at": "sites.csv", "window": 24}
    for end in (6, 8):
        printed = rgpr_run(stations[: end * DAY], out=out, state="s.npz", **options)
        assert "already counted" in printed and "rows: late" not in printed
    whole = stations[: 8 * DAY].drop(index=40)
    rgpr_run(whole, out=f"whole-{out}", **options)
    assert list(means(out).index) == list(whole.date.unique())
    assert means(out).to_numpy() == pytest.approx(means(f"whole-{out}")[[0, 2]], abs=0.05)
    if out.endswith(".nc"):
        assert xr.load_dataset(out)["mean"].units == "degC"


@pytest.mark.slow
def test_a_rain_run_of_the_second_release_is_carried_on():
    """It was saved after 66 maps. The deluge from day 72 makes it replay its history."""
    day, station = np.divmod(np.arange(640), 8)
    lon, lat = 5 + 0.7 * station, 47 + np.sin(2.3 * station)
    field = np.sin(lon / 2 + day / 3) + np.cos(lat - day / 5) + 0.2 * np.sin(np.arange(640.0) ** 2)
    table = pd.DataFrame({"date": (np.datetime64("2024-03-01") + day).astype(str), "lon": lon})
    rain = np.maximum(field, 0) ** 2 * np.where(day < 72, 1, 40)
    table = table.assign(lat=lat, temp=rain, height=np.cos(station), err=0.1).round(2)
    shutil.copytree(Path(__file__).with_name("second-release"), ".", dirs_exist_ok=True)
    options = dict.fromkeys(GIVEN) | {"opening": 160, "covariate": "height", "error": "err"}
    stored = means("maps.csv")
    printed = rgpr_run(table, out="maps.csv", state="s.npz", at="sites.csv", **options)
    assert "112 new, 528 already counted" in printed
    rgpr_run(table, out="whole.csv", at="sites.csv", **options)
    resumed, whole = means("maps.csv"), means("whole.csv")
    pd.testing.assert_frame_equal(resumed[:65], stored[:65])
    # Until the replay it has the model that was saved, which is of a simpler form.
    pd.testing.assert_frame_equal(resumed[73:], whole[73:], atol=0.02, rtol=0.01)
