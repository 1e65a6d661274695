"""The variables of a NetCDF file as columns: points, stations' series, ragged arrays or grids.

netCDF4 decodes the values. xarray would take cells that were never written, or that lie outside
their `valid_range`, for readings.
"""

import contextlib
import dataclasses
import math
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rgpr.tables._reading.files.limits import Refusal, check_bytes, check_cells, damage
from rgpr.tables._reading.files.sheet import Sheet, from_frame
from rgpr.tables._reading.headings import matches
from rgpr.tables._reading.times.counts import counts_time, from_counts
from rgpr.tables._reading.wanted import Wanted

NETCDF = (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
# What the units, standard name or CF role of a coordinate can be.
_ROLES = {
    "time": "time",
    "lon": "longitude|degrees?_?e(ast)?",
    "lat": "latitude|degrees?_?n(orth)?",
    "x": "projection_x_coordinate",
    "y": "projection_y_coordinate",
    "station": "(timeseries|trajectory)_id",
}


def read_netcdf(source: Path | bytes, wanted: Wanted) -> Sheet:
    with open_netcdf(source) as file:
        # Here, a further variable may add a dimension.
        return _flatten(file, dataclasses.replace(wanted, time=None))


@contextlib.contextmanager
def open_netcdf(source: Path | bytes) -> Iterator[Any]:
    """Open a file. Any error but a `Refusal`, while it is open, is reported as damage."""
    import netCDF4

    with damage("NetCDF file"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About attributes that it cannot use.
        if isinstance(source, Path):
            # An absolute path is never taken for a URL.
            file = netCDF4.Dataset(source.resolve())
        else:
            file = netCDF4.Dataset("unpacked.nc", memory=source)
        with file:
            # The library reads zeros from beyond the end of a classic file.
            size = source.stat().st_size if isinstance(source, Path) else len(source)
            if file.data_model.startswith("NETCDF3") and size < sum(
                map(_bytes, file.variables.values())
            ):
                raise Refusal("the NetCDF file is cut short")
            yield file


def _flatten(file: Any, wanted: Wanted) -> Sheet:
    """Broadcast the wanted variables against each other, to make the columns of one table."""
    variables = dict(file.variables)
    links = _ragged_links(file)
    for variable in file.variables.values():
        variables.pop(getattr(variable, "bounds", None), None)
        variables.pop(getattr(variable, "grid_mapping", None), None)
        if {"sample_dimension", "instance_dimension"} & set(variable.ncattrs()):
            variables.pop(variable.name, None)
    header = list(variables)
    roles = declared_roles(variables)
    kept = dict.fromkeys([*(header[i] for i in wanted.keeps(header)), *roles.values()])
    named = [header[i] for name in wanted.names for i in matches(header, name)]

    def axes(name: str) -> list[str]:
        return [links[axis][0] if axis in links else axis for axis in _axes(variables[name])]

    def size(names: list[str]) -> int:
        return math.prod(len(file.dimensions[axis]) for axis in names)

    # The table has the axes of its largest variable, and any more that the named ones need.
    largest = max(kept, key=lambda name: size(axes(name)), default=None)
    leading = [*([largest] if largest else []), *named]
    order = list(dict.fromkeys(axis for name in leading for axis in axes(name)))
    kept = [name for name in kept if set(axes(name)) <= set(order)]
    check_cells(size(order) * len(kept))
    check_bytes(sum(_bytes(variables[name]) for name in kept))

    shape = [len(file.dimensions[axis]) for axis in order]
    along = dict(zip(order, np.indices(shape, sparse=True), strict=True))
    along |= {axis: index[along[to]] for axis, (to, index) in links.items() if to in along}
    columns = {}
    for name in kept:
        variable = variables[name]
        where = tuple(along[axis] for axis in _axes(variable))
        values = _values(variable)
        flat = np.arange(values.size).reshape(values.shape)[where]
        column = _decoded(pd.Series(values.ravel()), variable)
        columns[name] = column.array.take(np.broadcast_to(flat, shape).ravel())
    sheet = from_frame(pd.DataFrame(columns))
    header = [name for name in header if name in kept or not wanted.keeps([name])]
    units = {name: str(getattr(variables[name], "units", "")) for name in kept}
    roles = {role: name for role, name in roles.items() if name in kept}
    return dataclasses.replace(sheet, header=header, units=units, roles=roles)


def declared_roles(variables: dict[str, Any]) -> dict[str, str]:
    """The name of the variable that the attributes mark as the time, the longitude, and so on."""
    counted = [n for n, each in variables.items() if counts_time(str(getattr(each, "units", "")))]
    return ({"time": counted[0]} if len(counted) == 1 else {}) | {
        role: name
        for key in ("units", "standard_name", "cf_role")
        for name, variable in variables.items()
        for role, pattern in _ROLES.items()
        if re.fullmatch(pattern, str(getattr(variable, key, "")).strip(), re.IGNORECASE)
    }


def _ragged_links(file: Any) -> dict[str, tuple[str, np.ndarray]]:
    """Map each ragged array's axis of stations to its readings' axis and each reading's station."""
    links = {}
    for variable in file.variables.values():
        if hasattr(variable, "instance_dimension"):
            check_cells(_bytes(variable) // variable.dtype.itemsize)
            links[variable.instance_dimension] = variable.dimensions[0], np.asarray(variable[:])
        elif hasattr(variable, "sample_dimension"):
            check_cells(_bytes(variable) // variable.dtype.itemsize)
            counts = np.ma.filled(variable[:], 0)
            check_cells(int(counts.sum()))
            stations = np.repeat(np.arange(len(counts)), counts)
            links[variable.dimensions[0]] = variable.sample_dimension, stations
    # Profiles belong to stations, and readings to profiles.
    return {
        axis: (links[to][0], index[links[to][1]]) if to in links else (to, index)
        for axis, (to, index) in links.items()
    }


def _bytes(variable: Any) -> int:
    return math.prod(variable.shape) * getattr(variable.dtype, "itemsize", 8)


def _axes(variable: Any) -> tuple[str, ...]:
    """A variable's dimensions, without the last if that runs along the characters of a text."""
    return variable.dimensions[:-1] if variable.dtype == "S1" else variable.dimensions


def _values(variable: Any) -> np.ndarray:
    variable.set_auto_chartostring(False)
    values = np.ma.asarray(variable[...])
    if variable.dtype == "S1":
        characters = np.ascontiguousarray(np.atleast_1d(values.filled(b"")))
        text = characters.view(f"S{characters.shape[-1]}")[..., 0]
        return np.asarray(np.char.decode(text, "utf-8", "replace"), object)
    if values.dtype.kind in "iu" and np.ma.is_masked(values):
        values = values.astype(float)
    return np.ma.filled(values, np.nan) if values.dtype.kind == "f" else np.asarray(values)


def _decoded(column: pd.Series, variable: Any) -> pd.Series:
    units = str(getattr(variable, "units", ""))
    if not counts_time(units) or column.dtype.kind not in "iuf":
        return column
    calendar = str(getattr(variable, "calendar", "standard"))
    try:
        seconds, _ = from_counts(column.to_numpy(float), units, calendar, tidy=True)
    except ValueError:
        return column  # As numbers, which --time-units can still make dates.
    seconds = np.where(np.abs(seconds) < 2.5e11, seconds, np.nan)
    return pd.Series(np.round(seconds * 1e6).astype("datetime64[us]")).dt.tz_localize("UTC")
