"""Writing maps to NetCDF one at a time."""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import netCDF4
import numpy as np

from rgpr._support.archive import replacing
from rgpr.tables._mapping.maps import Layout, Map, Output
from rgpr.tables._reading.clock import Clock
from rgpr.tables._writing.dataset import to_dataset, variables

BYTES_PER_NUMBER = 8
# The library's default cache would keep tens of megabytes of finished maps for each variable.
_CACHE_BYTES = 1 << 20


@contextlib.contextmanager
def writing(path: Path, layout: Layout, keep_before: float | None) -> Iterator[Output]:
    """The maps in `path` from before `keep_before` are kept."""
    empty = to_dataset(layout, [])
    encoding = {name: {"_FillValue": None} for name in empty.coords}
    with replacing(path) as scratch:
        empty.to_netcdf(scratch, engine="netcdf4", unlimited_dims=["time"], encoding=encoding)
        with netCDF4.Dataset(scratch, "a") as file:
            for variable in file.variables.values():
                variable.set_var_chunk_cache(size=_CACHE_BYTES)
            if keep_before is not None:
                _copy_earlier(path, file, keep_before)

            def write(latest: Map) -> None:
                row = len(file["time"])
                file["time"][row] = latest.time
                for name, (_, values, _) in variables(layout, [latest]).items():
                    file[name][row] = values[0]

            yield Output(write, file.setncatts)


def _copy_earlier(path: Path, new: netCDF4.Dataset, before: float) -> None:
    with netCDF4.Dataset(path) as old:
        if old.variables.keys() != new.variables.keys() or not all(
            "time" in variable.dimensions or np.array_equal(variable[:], old[name][:])
            for name, variable in new.variables.items()
        ):
            raise ValueError(f"{path} has other variables or places than this run: change --out")
        rows = int(np.searchsorted(old["time"][:], before))
        for name, variable in new.variables.items():
            if "time" in variable.dimensions:
                for row in range(rows):
                    variable[row] = old[name][row]


def stored(path: Path, clock: Clock) -> Iterator[tuple[float, np.ndarray]]:
    """The time of each map in a result file, and the means of its first value column."""
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        means = next(each for name, each in file.variables.items() if name.endswith("mean"))
        for row, time in enumerate(file["time"][:]):
            yield float(time), means[row]
