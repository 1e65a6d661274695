"""How long a million rows take to read, in each form, and how much memory that takes.

Usage: python benchmarks/reading.py [ROWS [FORM ...]]
"""

import json
import sys
import tempfile
import time
from pathlib import Path

import harness
import numpy as np
import pandas as pd

STATIONS = 500


def network(rows):
    """Hourly readings at fixed stations, so that most cells repeat."""
    random, station = np.random.default_rng(0), np.arange(rows) % STATIONS
    lon, lat = random.uniform([-100, 32], [-80, 46], (STATIONS, 2)).round(4)[station].T
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(rows) // STATIONS, "h")
    names = np.array([f"S{i:03}" for i in range(STATIONS)])[station]
    value = random.normal(10, 5, rows).round(2)
    return pd.DataFrame({"time": times, "station": names, "lon": lon, "lat": lat, "value": value})


def track(rows):
    """A moving instrument, so that no cell repeats."""
    random = np.random.default_rng(0)
    lon, lat, value = random.uniform([-180, -66, 0], [180, 66, 25], (rows, 3)).T
    times = pd.Timestamp("2024-01-01") + pd.to_timedelta(np.arange(rows) * 1_021, "ms")
    return pd.DataFrame({"time": times, "lon": lon, "lat": lat, "value": value})


def as_csv(**options):
    return lambda frame, path: frame.to_csv(path, index=False, **options)


def as_aligned(frame, path):
    line = "{:%Y-%m-%d %H:%M:%S}  {:>8}" if "station" in frame else "{:%Y-%m-%d %H:%M:%S}"
    line += " {:12.6f}" * 3 + "\n"
    header = "time".ljust(19) + "   station" * ("station" in frame)
    header += "".join(name.rjust(13) for name in frame.columns[-3:]) + "\n"
    path.write_text(header + "".join(line.format(*row) for row in frame.itertuples(index=False)))


FORMS = {
    "csv": as_csv(),
    "gzip": as_csv(compression={"method": "gzip", "compresslevel": 1}),
    "european": as_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M:%S"),
    "aligned": as_aligned,
    "parquet": lambda frame, path: frame.to_parquet(path),
    "netcdf": lambda frame, path: frame.to_xarray().to_netcdf(path),
}


def measure(path):
    from rgpr.tables import read

    start = time.perf_counter()
    frame = read(path, time="time", lon="lon", lat="lat", value="value", date_order="dmy")
    return len(frame), time.perf_counter() - start, harness.peak_gigabytes()


def cells(frame, form, path):
    FORMS[form](frame, path)
    rows, seconds, gigabytes = harness.in_fresh_process(__file__, "--measure", path)
    assert rows == len(frame)
    return f"{seconds:.1f} s, {gigabytes:.2f} GB"


if __name__ == "__main__":
    if sys.argv[1:2] == ["--measure"]:
        print(json.dumps(measure(sys.argv[2])))
        sys.exit()
    harness.describe_machine()
    frames = [make(int(sys.argv[1]) if sys.argv[1:] else 10**6) for make in (network, track)]
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            (form, *(cells(frame, form, Path(folder, form)) for frame in frames))
            for form in sys.argv[2:] or FORMS
        ]
    harness.print_table(("Form", "Stations", "Track"), rows)
