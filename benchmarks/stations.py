"""`rgpr run` with its defaults on real station networks, beside PyKrige refitted each day.

python benchmarks/stations.py DATA_FOLDER [--tables accuracy check speed hourly scaling]
"""

import argparse
import os
import tempfile
from pathlib import Path
from typing import NamedTuple

import harness
import jax
import numpy as np
import pandas as pd
from pykrige.ok import OrdinaryKriging

import rgpr
from rgpr import tables

GLOBE, PLANE = {"lon": "lon", "lat": "lat"}, {"x": "x_km", "y": "y_km"}
# PyKrige's backend, and the number of BLAS threads.
BACKENDS = {"PyKrige, vectorized": ("vectorized", "1"), "PyKrige, C": ("C", "1")}


class Case(NamedTuple):
    name: str
    file: str
    value: str
    place: dict
    covariates: tuple = ()


CASES = [
    Case("NOAA temperature, °F", "noaa_tmax_winter_1990_91.csv.gz", "tmax_f", GLOBE),
    Case("NOAA rain, inches", "noaa_rain_summer_1991.csv.gz", "rain_in", GLOBE),
    Case("German PM10, µg/m³", "pm10_germany_2005.csv.gz", "pm10", PLANE),
    Case("PM10 with altitude", "pm10_germany_2005.csv.gz", "pm10", PLANE, ("altitude_m",)),
]


def split(readings, fold=0):
    """What is given, and the readings at new sites and in outages that are held back."""
    stations, days = np.roll(np.unique(readings.station), -fold), np.unique(readings.date)
    new, silent = readings.station.isin(stations[::5]), readings.station.isin(stations[2::5])
    outage = silent & (readings.date >= days[int(0.8 * len(days))])
    scored = new & (readings.date >= days[len(days) // 3])
    return readings[~new & ~outage], readings[scored], readings[outage]


def with_rgpr(case, given, sites):
    columns = {"time": "date", "value": case.value, "covariate": case.covariates, **case.place}
    maps = tables.run(given, at=sites.drop(columns="station"), **columns)
    mean, reach = maps["mean"].values, 1.96 * maps["sd_reading"].values
    ends = [maps[end].values for end in ("lower", "upper")] if "lower" in maps else None
    return mean, *(ends or (mean - reach, mean + reach))


@jax.enable_x64(True)
def with_library(case, given, sites):
    place = [*case.place.values(), *case.covariates]
    table = given.pivot_table(case.value, "date", place)
    x, y = np.tile(table.columns.to_list(), (len(table), 1, 1)), table.to_numpy()
    stream = rgpr.Batch(x, y, time=(dates := pd.to_datetime(table.index)))
    chosen = rgpr.choose(stream, lonlat=case.place is GLOBE, covariates=len(case.covariates))
    if transform := chosen.transform:
        stream = rgpr.Batch(x, transform.forward(y), time=dates)
    run = rgpr.simulate(chosen.model, stream, targets=sites[place], policy=chosen.policy)
    field = rgpr.Field(run.mean, run.variance + chosen.model.noise_variance)
    if transform:
        return np.array([transform.back(field).mean, *transform.interval(field)])
    reach = 1.96 * np.sqrt(field.variance)
    return np.array([run.mean, run.mean - reach, run.mean + reach])


def with_pykrige(case, given, sites):
    days, kind = [], "geographic" if case.place is GLOBE else "euclidean"
    for _, day in given.groupby("date"):
        values = day[case.value].to_numpy(float)
        mean, variance = np.full(len(sites), values[0]), np.zeros(len(sites))
        if np.ptp(values):
            place = (day[name] for name in case.place.values())
            kriging = OrdinaryKriging(*place, values, "spherical", coordinates_type=kind)
            mean, variance = kriging.execute("points", *(sites[n] for n in case.place.values()))
        reach = 1.96 * np.sqrt(np.maximum(variance, 0))
        days.append((mean, mean - reach, mean + reach))
    return np.moveaxis(days, 1, 0)


def scores(case, method, readings, fold=0):
    """RMSE and 95% coverage, at new sites and then in outages."""
    given, *held_back = split(readings, fold)
    columns = ["station", *case.place.values(), *case.covariates]
    sites = pd.concat(held_back)[columns].drop_duplicates("station")
    estimates, found = method(case, given, sites), []
    for rows in held_back:
        day = np.searchsorted(np.unique(given.date), rows.date)
        site = pd.Index(sites.station).get_indexer(rows.station)
        (mean, lower, upper), truth = (each[day, site] for each in estimates), rows[case.value]
        found.append((np.sqrt(np.mean((truth - mean) ** 2)), truth.between(lower, upper).mean()))
    return np.array(found)


def accuracy(arguments):
    rows, methods = [], (with_rgpr, with_library, with_pykrige)
    for case in CASES:
        readings, folds = pd.read_csv(arguments.data / case.file), range(arguments.folds)
        found = np.mean([[scores(case, m, readings, f) for m in methods] for f in folds], axis=0)
        for place, (errors, covered) in zip(
            ("New sites", "Outages"), np.moveaxis(found, 0, 2), strict=True
        ):
            rows.append((case.name, place, *(f"{each:.3f}" for each in (*errors, *covered[::2]))))
    header = "`rgpr run`", "The library", "PyKrige", "Coverage", "PyKrige's"
    harness.print_table(("RMSE", "At", *header), rows)


def check(arguments):
    rows = []
    for case in CASES:
        columns = {"time": "date", "value": case.value, "covariate": case.covariates, **case.place}
        found = tables.check(pd.read_csv(arguments.data / case.file), **columns).attrs
        figures = (f"{found[name][0]:.3f}" for name in ("rmse", "bias", "coverage"))
        rows.append((case.name, *figures))
    print("Each station left out in turn")
    harness.print_table(("Network", "RMSE", "Bias", "95% coverage"), rows)


def against_pykrige(title, ours, theirs, suffix, repeats, baselines):
    """Whole processes, each given a result's path last. The quickest of some rounds counts."""
    times, script = [], Path(__file__).with_name("stations_pykrige.py")
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            command, out = ("-m", "rgpr", "run", *ours, "--quiet", "--out"), f"{folder}/%s{suffix}"
            runs = [harness.process(*command, out % n, XDG_CACHE_HOME=folder) for n in "ab"]
            for backend, threads in baselines.values():
                given = script, backend, *theirs, out % "c"
                runs.append(harness.process(*given, OPENBLAS_NUM_THREADS=threads))
        times.append([seconds for seconds, _ in runs])
    best = np.min(times, axis=0)
    names = "rgpr, first run ever", "rgpr, later runs", *baselines
    rows = [(n, f"{s:.1f}", f"{s / best[2:].min():.3f}") for n, s in zip(names, best, strict=True)]
    harness.print_table((title, "Seconds", "Against PyKrige's best"), rows)


def speed(arguments):
    file = arguments.data / CASES[0].file
    flags = "--time date --lon lon --lat lat --value tmax_f --spacing 0.25 --bounds -100 32 -80 46"
    baselines = BACKENDS | {"PyKrige, C, with BLAS threads": ("C", str(os.cpu_count()))}
    against_pykrige("A winter of maps", (file, *flags.split()), (file,), ".nc", 2, baselines)


def hourly(arguments):
    file = arguments.data / "beijing_2016.csv.gz"
    with tempfile.NamedTemporaryFile(suffix=".csv") as sites:
        pd.read_csv(file)[["lon", "lat"]].drop_duplicates().to_csv(sites.name, index=False)
        ours = file, "--time=date", "--lon=lon", "--lat=lat", "--value=no2", "--at", sites.name
        against_pykrige("A year of hours", ours, (file, sites.name), ".csv", 1, BACKENDS)


def simulated(stations, days):
    random = np.random.default_rng(0)
    place = random.uniform(0, 1000, (stations, 2))
    waves = np.cos(place @ random.normal(0, 1 / 150, (2, 200)) + random.uniform(0, 7, 200)) / 10
    weather = random.normal(size=(days, 200))
    for day in range(1, days):
        weather[day] = 0.7 * weather[day - 1] + 0.71 * weather[day]
    value = (
        weather @ waves.T
        + random.normal(0, 0.2, stations)
        + random.normal(0, 0.2, (days, stations))
    )
    table = pd.DataFrame(np.tile(place, (days, 1)), columns=["x", "y"])
    return table.assign(day=np.repeat(np.arange(days), stations), value=value.ravel()).round(3)


def scaling(arguments):
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        for stations, days in ((12, 3650), (100, 365), (100, 3650), (2000, 10)):
            simulated(stations, days).to_csv(f"{folder}/in.csv", index=False)
            flags = ["--time=day", "--x=x", "--y=y", "--value=value", "--spacing=50", "--quiet"]
            command = ["-m", "rgpr", "run", f"{folder}/in.csv", *flags, "--out"]
            cache = f"{folder}/{stations}-{days}"
            seconds, gigabytes = harness.process(*command, f"{cache}.nc", XDG_CACHE_HOME=cache)
            rows.append((f"{stations:,}", f"{days:,}", f"{seconds:.0f}", f"{gigabytes:.2f}"))
    harness.print_table(("Stations", "Days", "Seconds, first run", "Peak GB"), rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("--folds", type=int, default=5, help="repeat with the stations shifted")
    harness.main(parser, {f.__name__: f for f in (accuracy, check, speed, hourly, scaling)}, {})
