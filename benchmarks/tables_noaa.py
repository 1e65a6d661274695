"""`rgpr run` with its defaults on a winter of daily temperatures, beside PyKrige.

Every fifth station is held out, and predicted on each day after the first 28.

Usage: python benchmarks/tables_noaa.py DATA_FOLDER
"""

import subprocess
import sys
import tempfile
import time
from pathlib import Path

import harness
import numpy as np
import pandas as pd
from pykrige.ok import OrdinaryKriging

COLUMNS = ["--time", "date", "--lon", "lon", "--lat", "lat", "--value", "tmax_f"]


def with_rgpr(train, sites):
    with tempfile.TemporaryDirectory() as folder:
        train.to_csv(Path(folder, "train.csv"), index=False)
        sites.to_csv(Path(folder, "sites.csv"), index=False)
        command = ["run", "train.csv", *COLUMNS, "--at", "sites.csv", "--out", "out.csv", "--quiet"]
        subprocess.run([sys.executable, "-m", "rgpr", *command], cwd=folder, check=True)
        return pd.read_csv(Path(folder, "out.csv"))


def with_pykrige(train, sites, variogram):
    days = []
    for date, day in train.groupby("date"):
        kriging = OrdinaryKriging(
            day.lon, day.lat, day.tmax_f, variogram_model=variogram, coordinates_type="geographic"
        )
        mean, variance = kriging.execute("points", sites.lon, sites.lat)
        days.append(sites.assign(date=date, mean=mean, sd_reading=np.sqrt(variance)))
    return pd.concat(days)


def scores(test, predicted):
    both = test.merge(predicted, on=["date", "lon", "lat"])
    assert len(both) == len(test)
    error = both["tmax_f"] - both["mean"]
    z = error / both["sd_reading"]
    nlpd = np.mean(z**2 / 2 + np.log(np.sqrt(2 * np.pi) * both["sd_reading"]))
    return f"{np.sqrt(np.mean(error**2)):.3f}", f"{nlpd:.3f}", f"{np.mean(abs(z) < 1.96):.3f}"


def main(data):
    harness.describe_machine()
    readings = pd.read_csv(data / "noaa_tmax_winter_1990_91.csv.gz")
    held_out = readings.station.isin(np.unique(readings.station)[::5])
    train = readings[~held_out]
    test = readings[held_out & (readings.date >= np.unique(readings.date)[28])]
    sites = test[["lon", "lat"]].drop_duplicates()
    methods = [("`rgpr run`, with start-up and fitting", with_rgpr, ())]
    for variogram in ("linear", "spherical", "exponential"):
        methods.append((f"PyKrige, {variogram}, refitted each day", with_pykrige, (variogram,)))
    rows = []
    for name, method, arguments in methods:
        start = time.perf_counter()
        predicted = method(train, sites, *arguments)
        elapsed = time.perf_counter() - start
        rows.append((name, *scores(test, predicted), f"{elapsed:.1f}"))
    harness.print_table(("Method", "RMSE, °F", "NLPD", "95% coverage", "Seconds"), rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
