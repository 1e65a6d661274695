"""Writing maps to NetCDF, a few megabytes at a time."""

import contextlib
import math
from collections.abc import Iterator
from pathlib import Path

import netCDF4
import numpy as np

from rgpr.tables._mapping.maps import Layout, Map, Output, in_blocks
from rgpr.tables._reading.clock import Clock
from rgpr.tables._writing.formats import cf
from rgpr.tables._writing.geography.crs import Crs

BYTES_PER_NUMBER = 8
# The library's default cache would keep tens of megabytes of finished maps for each variable.
_CACHE_BYTES = 1 << 20
# A call to the library costs more than a small map's numbers, so maps are read in blocks.
_BLOCK_NUMBERS = 1 << 20


@contextlib.contextmanager
def writing(
    path: Path, scratch: Path, layout: Layout, crs: Crs | None, keep_before: float | None
) -> Iterator[Output]:
    with netCDF4.Dataset(scratch, "w") as file:
        _define(file, layout, crs)
        if keep_before is not None:
            with netCDF4.Dataset(path) as old:
                _check_alike(path, old, file)
                _copy_earlier(old, file, keep_before, layout.maps_per_block)

        def write(maps: list[Map]) -> None:
            rows = slice(len(file["time"]), len(file["time"]) + len(maps))
            file["time"][rows] = [each.time for each in maps]
            for name, variable in cf.variables(layout, crs, maps).items():
                file[name][rows] = variable.values

        with in_blocks(layout, write) as add:
            yield Output(add, file.setncatts)


def _define(file: netCDF4.Dataset, layout: Layout, crs: Crs | None) -> None:
    file.setncatts(cf.attributes(layout))
    coordinates = cf.coordinates(layout, crs, [])
    labels = {name: set(each.dims) for name, each in coordinates.items() if name not in each.dims}
    for name, (dims, values, attrs) in (coordinates | cf.variables(layout, crs, [])).items():
        for dim, size in zip(dims, values.shape, strict=True):
            if dim not in file.dimensions:
                file.createDimension(dim, None if dim == "time" else size)
        is_data = name not in coordinates
        fill = np.nan if is_data and values.dtype == float else None
        kind = str if values.dtype == object else values.dtype
        variable = file.createVariable(name, kind, dims, fill_value=fill)
        variable.setncatts(attrs)
        variable.set_var_chunk_cache(size=_CACHE_BYTES)
        if is_data and (own := [key for key, on in labels.items() if on and on <= set(dims)]):
            variable.coordinates = " ".join(own)
        if "time" not in dims:
            variable[...] = values
    if crs is not None:
        file.coordinates = "crs"  # For xarray, which would otherwise list it among the results.
    file.set_auto_mask(False)


def _check_alike(path: Path, old: netCDF4.Dataset, new: netCDF4.Dataset) -> None:
    """Refuse an old file of other places or units. The new one may have more variables."""
    for name, was in old.variables.items():
        if name not in new.variables or not (
            "time" in was.dimensions or np.array_equal(was[...], new[name][...])
        ):
            raise ValueError(
                f"{path} has other variables or places than this run ({name}): "
                "give --at and --regions as before, or change --out"
            )
        if (units := getattr(was, "units", None)) != getattr(new[name], "units", units) and units:
            raise ValueError(f"{path} has {name} in {units}: keep --units, or change --out")


def _copy_earlier(old: netCDF4.Dataset, new: netCDF4.Dataset, before: float, block: int) -> None:
    old.set_auto_mask(False)
    count = int(np.searchsorted(old["time"][:], before))
    for name, was in old.variables.items():
        if "units" in was.ncattrs():  # A state of format 1 does not hold the units.
            new[name].units = was.units
        if "time" in was.dimensions:
            was.set_var_chunk_cache(size=_CACHE_BYTES)
            for first in range(0, count, block):
                rows = slice(first, min(first + block, count))
                new[name][rows] = was[rows]


def stored(path: Path, clock: Clock, count: int = 1) -> Iterator[tuple[float, np.ndarray]]:
    """The time of each map in a result file, and its first `count` estimates at each target."""
    with netCDF4.Dataset(path) as file:
        file.set_auto_mask(False)
        maps = [v for v in file.variables.values() if v.ndim > 1 and "time" in v.dimensions]
        maps = [v for v in maps if "region" not in v.dimensions]
        if not maps[0].name.endswith("mean"):
            raise ValueError("no means")
        times = file["time"][:].tolist()
        block = max(_BLOCK_NUMBERS // (count * math.prod(maps[0].shape[1:])), 1)
        for first in range(0, len(times), block):
            rows = np.stack([each[first : first + block] for each in maps[:count]], axis=1)
            rows = rows.reshape(len(rows), count, -1)
            yield from zip(times[first : first + block], rows, strict=True)


def names_sites(path: Path) -> bool:
    with netCDF4.Dataset(path) as file:
        return "site_name" in file.variables


def has_median(path: Path) -> bool:
    with netCDF4.Dataset(path) as file:
        return any(name.endswith("median") for name in file.variables)
