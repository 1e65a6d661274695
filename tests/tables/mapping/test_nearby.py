"""The command, mapping each place from the readings near it."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from command import GIVEN, means, rgpr_run
from scipy.ndimage import gaussian_filter
from scipy.spatial.distance import cdist

from rgpr._choose.methods import nearby, smoothness

pytestmark = pytest.mark.usefixtures("folder")

NEARBY = {"method": "nearby", "spacing": 2, "opening": 100}
FITTED = dict.fromkeys(GIVEN)


def sea(lon, lat, day):
    return 20 + 3 * np.sin(lon / 4 + day / 5) + np.cos(lat / 3)


@pytest.fixture
def floats():
    """A hundred readings a day at new places, on both sides of the date line."""
    random, day = np.random.default_rng(0), np.repeat(np.arange(6), 100)
    lon, lat = random.uniform([172, -20], [190, -8], (len(day), 2)).round(2).T
    lon[:2], lat[:2] = (172, 190), (-20, -8)
    temp = sea(lon, lat, day) + random.normal(0, 0.2, len(day))
    date = (np.datetime64("2024-03-01") + day).astype(str)
    return pd.DataFrame({"date": date, "lon": (lon + 180) % 360 - 180, "lat": lat, "temp": temp})


def test_maps_follow_the_field_and_use_no_later_reading(floats):
    assert "each place from the readings near it, as asked" in rgpr_run(
        floats, **NEARBY, out="a.nc"
    )
    last = xr.load_dataset("a.nc")["mean"][-1]
    assert abs(last - sea(last.lon % 360, last.lat, 5)).mean() < 0.25
    floats.loc[400:, "temp"] += 1
    rgpr_run(floats, **NEARBY, out="b.nc")
    np.testing.assert_array_equal(means("a.nc")[:4], means("b.nc")[:4])
    assert np.mean(means("b.nc")[4:] - means("a.nc")[4:]) > 0.7


@pytest.mark.slow
def test_a_resumed_run_makes_the_maps_of_a_whole_one(floats):
    rgpr_run(floats, **NEARBY, out="whole.nc")
    for rows in (300, 450, 600):
        rgpr_run(floats[:rows], **NEARBY, out="parts.nc", state="state.npz")
    pd.testing.assert_frame_equal(means("parts.nc"), means("whole.nc"), atol=1e-6)


@pytest.mark.slow
def test_a_covariate_and_a_transform(floats):
    height = np.random.default_rng(1).normal(size=len(floats))
    floats = floats.assign(height=height, temp=np.exp(floats.temp / 4 - 5 + height))
    floats[-20:].drop(columns=["date", "temp"]).to_csv("sites.csv", index=False)
    given = NEARBY | {"field_sd": 0.7, "noise_sd": 0.05, "spacing": None}
    rgpr_run(
        floats[:-20], **given, covariate="height", transform="log", at="sites.csv", out="a.csv"
    )
    found, truth = pd.read_csv("a.csv")[-20:], floats.temp[-20:].to_numpy()
    np.testing.assert_allclose(found["mean"], truth, rtol=0.25)
    assert np.mean((found.lower < truth) & (truth < found.upper)) >= 0.85


@pytest.mark.slow
@pytest.mark.parametrize(("rough", "kernel"), [(True, "matern12"), (False, "matern52")])
def test_a_scene_is_used_whole_and_shows_its_own_smoothness(rough, kernel, monkeypatch):
    # As in a large scene, the fit sees only some of the likelihood's terms.
    monkeypatch.setattr(smoothness, "_FEW_TERMS", 512)
    monkeypatch.setattr(smoothness, "_MANY_TERMS", 1536)
    random = np.random.default_rng(0)
    place = np.stack(np.meshgrid(np.arange(48), np.arange(48)), axis=-1).reshape(-1, 2)
    away = cdist(place, place)
    prior = np.exp(-away / 12) if rough else np.exp(-((away / 7) ** 2))
    prior += 1e-4 * np.eye(len(place))
    temp = np.linalg.cholesky(prior) @ random.normal(size=len(place))
    scene = pd.DataFrame(place / 100, columns=["lon", "lat"]).assign(date="2024-03-01", temp=temp)
    cloud = np.hypot(*(place - 20).T) < 5
    scene[cloud][["lon", "lat"]].to_csv("sites.csv", index=False)
    printed = rgpr_run(scene[~cloud], **FITTED, at="sites.csv", out="a.csv")
    assert f"one time has {np.sum(~cloud):,} readings" in printed
    assert f"{kernel} (--kernel)" in printed
    exact = prior[cloud][:, ~cloud] @ np.linalg.solve(prior[~cloud][:, ~cloud], temp[~cloud])
    found = pd.read_csv("a.csv")
    assert np.sqrt(np.mean(((found["mean"] - exact) / found.sd_reading) ** 2)) < (
        0.4 if rough else 1.5
    )


@pytest.mark.slow
def test_clouds_over_warm_ground_are_allowed_for_and_named(monkeypatch):
    monkeypatch.setattr(nearby, "SCENE", 1000)
    noise = np.random.default_rng(0).normal(0, 20, (2, 64, 64))
    temp, weather = gaussian_filter(noise, (0, 2, 2)).reshape(2, -1)
    scene = pd.DataFrame(np.argwhere(np.ones((64, 64))) / 100, columns=["lon", "lat"])
    cloud = temp + weather > 2
    scene[cloud].to_csv("sites.csv", index=False)
    scene = scene.assign(date="2024-03-01", temp=temp + noise[0].T.ravel() / 100)
    given = {"method": "nearby", "kernel": "matern32", "lengthscale": 5, "at": "sites.csv"}
    assert "scene is higher beside them" in rgpr_run(scene[~cloud], **given, out="a.csv")
    assert abs(np.mean(pd.read_csv("a.csv")["mean"] - temp[cloud])) < 0.4


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ({"batch": 16_385}, "--batch 16,385 is over the limit of 16,384"),
        ({"window": 2**24 + 1}, "--window 16,777,217 is over the limit of 16,777,216"),
        ({}, "100 readings at one time is over the limit of 99"),
    ],
)
def test_limits_are_refused_before_any_fit(floats, option, words, monkeypatch):
    monkeypatch.delattr(nearby, "choose_model")
    monkeypatch.setattr(nearby, "_BYTES_PER_READING", 1)
    if not option:
        monkeypatch.setattr(nearby, "MOST_IN_A_MAP", 99)
    assert words in rgpr_run(floats, **NEARBY, **option, out="a.nc", succeeds=False)
