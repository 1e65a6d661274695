"""A NetCDF variable on a grid that may have a time axis, read one time's slice at a time."""

import dataclasses
import math
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from rgpr.tables._reading.cells.codes import are_coded
from rgpr.tables._reading.covariates.steady import Axis, Points, gridded, interpolate, locate
from rgpr.tables._reading.files.limits import Refusal, check_cells
from rgpr.tables._reading.files.netcdf import declared_roles
from rgpr.tables._reading.headings import listing, matches, obvious
from rgpr.tables._reading.options import Columns
from rgpr.tables._reading.times.counts import counts_time, from_counts


@dataclasses.dataclass(frozen=True)
class Slices:
    """How a variable lies in its file.

    Attributes:
        dims: Those along x, y and time. The last is None if it does not change.
        nodes: For each node of the grid with the axes `xs` and `ys`, its x and y index in the file.
        times, order: The times, rising, and the index of each in the file.
    """

    name: str
    dims: tuple[str, str, str | None]
    xs: Axis
    ys: Axis
    nodes: Int[np.ndarray, "rows columns 2"]
    times: Float[np.ndarray, " slices"]
    order: Int[np.ndarray, " slices"]
    geographic: bool

    @classmethod
    def of(cls, file: Any, name: str, columns: Columns, dated: bool) -> "Slices":
        roles = ("lon", "lat") if columns.geographic else ("x", "y")
        x, y = (_axis(file, name, *each) for each in zip(roles, columns.place, strict=True))
        time = time_axis(file, name, columns)
        if x is None or y is None or x.dimensions == y.dimensions:
            raise Refusal(
                f"{name} needs an axis for each of {' and '.join(roles)}, with its coordinates; "
                f"its dimensions are {listing(file[name].dimensions)}"
            )
        dims = x.dimensions[0], y.dimensions[0], None if time is None else time.dimensions[0]
        for dim, size in zip(file[name].dimensions, file[name].shape, strict=True):
            if dim not in dims and size != 1:
                raise Refusal(f"{name} has {size:,} values along {dim!r}: keep one of them")
        check_cells(2 * x.size * y.size)
        index = np.indices((x.size, y.size)).reshape(2, -1).T
        places = np.column_stack([_numbers(x)[index[:, 0]], _numbers(y)[index[:, 1]]])
        # A global grid may have its first meridian again at the end.
        once = ~(np.abs(places[:, 0] - places[0, 0]) >= 360) | (not columns.geographic)
        try:
            xs, ys, nodes = gridded(places[once], index[once], columns.geographic)
            times = np.zeros(1) if time is None else _times(time, dated)
        except ValueError as error:
            raise Refusal(str(error)) from None
        order = np.argsort(times)
        return cls(name, dims, xs, ys, nodes.astype(int), times[order], order, columns.geographic)

    def at(
        self, file: Any, points: Points, time: Float[np.ndarray, " points"], codes: np.ndarray
    ) -> Float[np.ndarray, " points"]:
        """Interpolate in space and time. NaN outside the grid, and where the file has `codes`."""
        column, row = locate(self.xs, self.ys, points, self.geographic)
        position = self._position(time)
        inside = np.flatnonzero(~np.isnan(column + row + position))
        inside = inside[np.argsort(position[inside], kind="stable")]
        result, rising = np.full(len(points), np.nan), position[inside]
        result[inside] = 0
        for index in np.union1d(np.floor(rising), np.ceil(rising)).astype(int):
            own = inside[
                np.searchsorted(rising, index - 1, "right") : np.searchsorted(rising, index + 1)
            ]
            weight = 1 - np.abs(position[own] - index)
            result[own] += weight * self._in_slice(file, index, column[own], row[own], codes)
        return result

    def _position(self, time: Float[np.ndarray, " points"]) -> Float[np.ndarray, " points"]:
        """Each time as a fractional index. The first and last slices reach half a step outwards."""
        if len(times := self.times) == 1:
            return np.zeros(len(time))
        first, last = times[0] - (times[1] - times[0]) / 2, times[-1] + (times[-1] - times[-2]) / 2
        position = np.interp(time, times, np.arange(len(times)))
        return np.where((first <= time) & (time <= last), position, np.nan)

    def _in_slice(
        self, file: Any, index: int, column: np.ndarray, row: np.ndarray, codes: np.ndarray
    ) -> Float[np.ndarray, " points"]:
        """Interpolate in one slice, of which only the part under the points is read."""
        top, left = math.floor(row.min()), math.floor(column.min())
        nodes = self.nodes[top : math.ceil(row.max()) + 1, left : math.ceil(column.max()) + 1]
        low, high = nodes.min(axis=(0, 1)), nodes.max(axis=(0, 1)) + 1
        variable, (x, y, time) = file[self.name], self.dims
        parts = {x: slice(low[0], high[0]), y: slice(low[1], high[1]), time: self.order[index]}
        part = variable[tuple(parts.get(dim, 0) for dim in variable.dimensions)]
        part = np.ma.filled(np.ma.asarray(part, float), np.nan)
        part = part if variable.dimensions.index(x) < variable.dimensions.index(y) else part.T
        grid = part[nodes[..., 0] - low[0], nodes[..., 1] - low[1]]
        unknown = np.isinf(grid) | are_coded(grid.ravel(), codes).reshape(grid.shape)
        return interpolate(np.where(unknown, np.nan, grid)[..., None], column - left, row - top)[
            :, 0
        ]


def time_axis(file: Any, name: str, columns: Columns) -> Any:
    """The variable of times along which `name` changes, or None."""
    axes = _axes(file, name)
    counted = [key for key, axis in axes.items() if counts_time(str(getattr(axis, "units", "")))]
    time = axes[counted[0]] if counted else _axis(file, name, "time", columns.time)
    return time if time is not None and time.size > 1 else None


def _axes(file: Any, name: str) -> dict[str, Any]:
    """The variables that lie along one dimension of `name`, with coordinate variables first."""
    along = [(dim,) for dim in file[name].dimensions if len(file.dimensions[dim]) > 1]
    found = {key: each for key, each in file.variables.items() if each.dimensions in along}
    return dict(sorted(found.items(), key=lambda item: item[1].dimensions != (item[0],)))


def _axis(file: Any, name: str, role: str, heading: str) -> Any:
    """The axis that is named as in the readings, or declared to have the role, or obviously has."""
    header = list(axes := _axes(file, name))
    found = [header[i] for i in matches(header, heading)] + [declared_roles(axes).get(role)]
    return next((axes[key] for key in (*found, *obvious(header, role)) if key), None)


def _numbers(axis: Any) -> Axis:
    values = axis[:]
    if values.dtype.kind not in "iuf" or np.ma.is_masked(values) or not np.isfinite(values).all():
        raise Refusal(f"the axis {axis.name} must have a number at every place")
    # The shortest decimal is the number that was meant.
    return np.asarray(values).astype(str).astype(float)


def _times(axis: Any, dated: bool) -> Float[np.ndarray, " slices"]:
    times, units = _numbers(axis), str(getattr(axis, "units", ""))
    if dated != counts_time(units):
        raise Refusal(
            "of the grid and the readings, only one has dates for times: give the grid's units "
            "such as 'days since 2024-01-01', or the table's with --time-units"
        )
    if dated:
        times, _ = from_counts(times, units, str(getattr(axis, "calendar", "standard")), tidy=True)
    if len(np.unique(times)) < len(times):
        raise Refusal(f"the axis {axis.name} has a time twice: keep one slice for each")
    return times
