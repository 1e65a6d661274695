"""Stray places, and stations whose coordinates wander."""

import numpy as np
import pandas as pd
import pytest

from rgpr._choose.method import is_network
from rgpr.tables._mapping.planning.targets import choose_grid
from rgpr.tables._reading.cleaning import Earlier
from rgpr.tables._reading.read import read_files

DAY, STATION = np.divmod(np.arange(600), 30)
RANDOM = np.random.default_rng(0)
LONLAT = (RANDOM.random((30, 2)) * 4 + [-70, 45]).round(4)
METRES = (RANDOM.random((30, 2)) * 2e4 + [5e5, 5e6]).round()
NOISE = RANDOM.normal(size=(600, 3))
BOTH = [(LONLAT, ["lon", "lat"], 1e-5), (METRES, ["x", "y"], 1.0)]


def frame_of(place, axes=("lon", "lat")):
    columns = {"time": DAY, "station": [f"S{i}" for i in STATION], "v": NOISE[:, 2]}
    return pd.DataFrame(columns | dict(zip(axes, place.T, strict=True)))


def read(frame, after=None):
    earlier = after and Earlier(after.columns, after.anchors, after.readings.place[-30:])
    return read_files({"readings": frame, "time": "time", "value": "v"}, earlier)


def warnings_of(table):
    return " ".join(text for label, text in table.notes if label == "Warning")


@pytest.mark.parametrize(("sites", "axes", "metre"), BOTH)
@pytest.mark.parametrize(
    ("slip", "hint"),
    [
        (lambda place: place * [-1, 1], "{} may have the wrong sign"),
        (lambda place: place * [1, -1], "{1} may have the wrong sign"),
        (lambda place: place[:, ::-1], "swapped"),
        (lambda place: place * [1, 0.1], "far from all the others"),
    ],
)
def test_a_stray_is_named_and_kept_but_has_no_grid(sites, axes, metre, slip, hint):
    place = np.where(STATION[:, None] == 3, slip(sites[STATION]), sites[STATION])
    frame = frame_of(place, axes)
    table = read(frame)
    assert "20 rows: S3 at" in warnings_of(table) and hint.format(*axes) in warnings_of(table)
    assert len(table.readings) == 600
    assert f"({place[3, 0]:.8g}, " in warnings_of(read(frame.drop(columns="station")))
    assert "S3 at" in warnings_of(read(frame[STATION == 3], after=read(frame[STATION != 3])))
    grids = (choose_grid(p, metre < 1, None, None) for p in (place, place[STATION != 3]))
    assert str(next(grids)) == str(next(grids))


def test_a_second_cluster_is_mapped():
    place = (LONLAT + np.outer(np.arange(30) < 8, [60, 0]))[STATION]
    assert not warnings_of(read(frame_of(place)))
    assert np.ptp(choose_grid(place, True, None, None).xs) > 60


@pytest.mark.parametrize(("sites", "axes", "metre"), BOTH)
def test_wandering_stations_are_held_but_a_move_counts(sites, axes, metre):
    moved = np.outer((STATION == 3) & (DAY >= 12), [2000 * metre, 0])
    frame = frame_of(sites[STATION] + moved + 5 * metre * NOISE[:, :2], axes)
    table = read(frame)
    assert is_network(table.readings) and len(np.unique(table.readings.sites())) == 31
    assert np.abs(table.readings.place - frame[axes].to_numpy()).max() < 40 * metre
    np.testing.assert_array_equal(read(frame[::-1]).readings.place[::-1], table.readings.place)


@pytest.mark.parametrize(("sites", "axes", "metre"), BOTH)
def test_named_platforms_that_drift_keep_their_positions(sites, axes, metre):
    place = (sites + np.cumsum(100 * metre * NOISE[:, :2].reshape(20, 30, 2), axis=0)).reshape(
        -1, 2
    )
    np.testing.assert_allclose(read(frame_of(place, axes)).readings.place, place, rtol=0, atol=1e-8)
