"""`rgpr run` with its defaults on satellite winds and float temperatures.

Its one-step-ahead forecasts are set against forecasting each reading by the window's mean.

Usage: python benchmarks/tables_oceans.py DATA_FOLDER
"""

import sys
import tempfile
from pathlib import Path

import harness
import numpy as np
import xarray as xr
from tables_command import measure

DATA_SETS = {
    "Jason-3": ("jason3_wind_2016.csv.gz", "time_s", ["windspeed"]),
    "Argo": ("argo_temp_2016.csv.gz", "day", ["temp100", "temp150", "temp200"]),
}
SCORES = ("forecast_rmse", "window_mean_rmse", "forecast_coverage")


def rows(data, out):
    for name, (file, time, values) in DATA_SETS.items():
        columns = [f"--time={time}", "--lon=lon", "--lat=lat", *(f"--value={v}" for v in values)]
        seconds, gigabytes = measure(data / file, *columns, "--out", out)
        with xr.open_dataset(out) as maps:
            scores = np.column_stack([maps.attrs[score] for score in SCORES])
        for value, row in zip(values, scores, strict=True):
            yield name, value, *(f"{s:.3f}" for s in row), f"{seconds:.0f}", f"{gigabytes:.2f}"


if __name__ == "__main__":
    harness.describe_machine()
    header = ("Data", "Value", "RMSE", "Window's mean", "95% coverage", "Seconds", "Peak GB")
    with tempfile.TemporaryDirectory() as folder:
        harness.print_table(header, list(rows(Path(sys.argv[1]), Path(folder, "maps.nc"))))
