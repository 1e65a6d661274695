"""How the time and memory of `rgpr run` grow with the length of a simulated record.

Usage: python benchmarks/tables_scaling.py [DAYS ...]
"""

import sys
import tempfile
from pathlib import Path

import harness
import numpy as np
import pandas as pd
from tables_command import measure

STATIONS = 50


def record(days):
    """A travelling wave, seen daily at fixed stations."""
    random = np.random.default_rng(0)
    x, y = np.tile(random.uniform(0, 100, (2, STATIONS)), days)
    day = np.repeat(np.arange(days), STATIONS)
    level = np.sin(x / 20 + day / 5) * np.cos(y / 25 - day / 7) + random.normal(0, 0.1, len(day))
    return pd.DataFrame({"day": day, "x": x, "y": y, "level": level}).round(4)


def row(days, folder):
    readings, out = folder / "readings.csv", folder / "maps.nc"
    record(days).to_csv(readings, index=False)
    seconds, gigabytes = measure(
        readings, "--time=day", "--x=x", "--y=y", "--value=level", "--out", out
    )
    written = out.stat().st_size / 1e9
    return f"{days * STATIONS:,}", f"{seconds:.1f}", f"{gigabytes:.2f}", f"{written:.2f}"


if __name__ == "__main__":
    harness.describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        rows = [row(int(days), Path(folder)) for days in sys.argv[1:] or (300, 3000)]
    harness.print_table(("Rows", "Seconds", "Peak GB", "Written GB"), rows)
