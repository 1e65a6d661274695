"""Small stand-ins for the files that the manual names."""

import json
import shutil
import signal

import matplotlib
import numpy as np
import pandas as pd
import pyogrio.raw
import pytest


@pytest.fixture(scope="session")
def inputs(tmp_path_factory):
    folder, random = tmp_path_factory.mktemp("inputs"), np.random.default_rng(0)
    sites = pd.DataFrame(random.uniform([-96, 36, 0], [-88, 42, 900], (12, 3)).round(2))
    sites = sites.set_axis(["lon", "lat", "altitude_m"], axis=1).rename_axis("station")
    table = pd.DataFrame({"day": range(12)}).merge(sites.reset_index(), how="cross")
    day = table.pop("day")
    value = 60 + 9 * np.sin(table.lon / 4 + day / 3) - table.altitude_m / 300
    table = table.assign(date=pd.Timestamp("2024-03-01") + pd.to_timedelta(day, "D"))
    value = (value + random.normal(0, 0.5, len(day))).round(1)
    place = table[["date", "lon", "lat"]]
    hourly = place.rename(columns={"date": "Date"}).assign(Hour=12, **{"PM2.5": value})

    speed, direction, density = random.uniform([4, 0, 1.1], [16, 360, 1.3], (900, 3)).T.round(2)
    power = (100 / (1 + np.exp(9 - speed)) + random.normal(0, 1, 900)).round(1)
    record = pd.DataFrame({"t": range(900), "speed": speed, "direction": direction})
    record = record.assign(density=density, power=power)
    tables = {
        "readings.csv": table.assign(tmax_f=value),
        "sites.csv": sites,
        "rows.csv": table[::5],
        "wells.csv": place[["date"]].assign(easting=-5e3 * table.lon, northing=1.3e5 * table.lat),
        "2024.zip": hourly[72:],
        "argo_temp_2016.csv.gz": table[["lon", "lat"]].assign(day=day, temp100=value),
        "clear.csv": place.assign(temp=value)[:12],
        "clouded.csv": sites + 0.1,
        "survey.csv": pd.DataFrame(random.uniform(0, 5, (40, 2)), columns=["x", "y"]).assign(
            cd=lambda own: np.exp(np.sin(own.x) + random.normal(0, 0.2, 40))
        ),
        "ozone.csv": table.assign(
            date=pd.Timestamp("2024-03-01") + pd.to_timedelta(6 * day, "h"),
            o3=value + 20 * np.cos(np.pi * day / 2),
        ),
        "record.csv": record[:600],
        "new.csv": record[600:],
    }
    tables["wells.csv"]["head"] = value
    for name, each in tables.items():
        each.to_csv(folder / name, index=False)
    hourly[:72].to_excel(folder / "2023.xlsx", index=False)

    ring = [[-95, 37], [-89, 37], [-89, 41], [-95, 37]]
    shape = {"type": "Polygon", "coordinates": [ring]}
    feature = {"type": "Feature", "properties": {"name": "East"}, "geometry": shape}
    (folder / "land.geojson").write_text(json.dumps(feature))
    about, _, shapes, fields = pyogrio.raw.read(folder / "land.geojson")
    kept = {key: about[key] for key in ("fields", "crs", "geometry_type")}
    pyogrio.raw.write(folder / "counties.gpkg", shapes, fields, **kept)
    return folder


@pytest.fixture(autouse=True)
def folder(inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(inputs, tmp_path / "work"))
    matplotlib.use("agg")
    handler = signal.getsignal(signal.SIGTERM)
    yield
    signal.signal(signal.SIGTERM, handler)
