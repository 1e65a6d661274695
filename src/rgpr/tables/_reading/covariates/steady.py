"""Covariates that do not change with time, interpolated from a file that has them on a grid."""

import math
import os
import warnings
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float

from rgpr.tables._options import ParseOptions
from rgpr.tables._reading.cells.column import naming
from rgpr.tables._reading.cells.conversion import Converter
from rgpr.tables._reading.covariates.cells import Terms, terms_of
from rgpr.tables._reading.files import limits
from rgpr.tables._reading.files.limits import Refusal, check_cells, damage
from rgpr.tables._reading.guessing import choose_place
from rgpr.tables._reading.headings import listing, matches
from rgpr.tables._reading.options import Columns, make_request
from rgpr.tables._reading.sources import Source, only_sheet
from rgpr.tables._reading.wanted import Wanted
from rgpr.tables._writing.geography.crs import parse_crs
from rgpr.tables._writing.geography.extra import need_gis

Points = Float[np.ndarray, "points 2"]
Axis = Float[np.ndarray, " nodes"]

_TIFF = (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")


def read_steady(
    path: Source,
    columns: Columns,
    names: Sequence[str],
    points: Points,
    parse_options: ParseOptions,
) -> Terms:
    """Interpolate the terms of some covariates: NaN outside the grid, and where it has no value."""
    if isinstance(path, str | os.PathLike):
        with open(path, "rb") as file:
            if file.read(4) in _TIFF:
                with naming(path):
                    return _from_raster(Path(path), columns, names, points)
    wanted = Wanted((*names, *columns.place), (("lon", "x"), ("lat", "y")))
    name, sheet = only_sheet(path, wanted, None)
    with naming(name):
        for covariate in names:
            sheet.heading(covariate)  # Without it, even the coordinates may not have been kept.
        place = columns.place
        if not all(map(sheet.has, place)):
            place, geographic = choose_place(sheet, make_request({}))
            if geographic != columns.geographic:
                raise ValueError("of the grid and the readings, only one has degrees for places")
        cells = sheet.select(list(dict.fromkeys([*place, *names])))
        convert = Converter(cells, {"missing": parse_options.get("missing", ())})
        nodes = convert.places(place, columns.geographic, sheet.units_of(place[0]))
        values = terms_of(convert, columns, gaps_allowed=True)[:, columns.positions(names)]
        xs, ys, grid = gridded(nodes, values, columns.geographic)
    return interpolate(grid, *locate(xs, ys, points, columns.geographic))


def locate(
    xs: Axis, ys: Axis, points: Points, geographic: bool
) -> tuple[Float[np.ndarray, " points"], Float[np.ndarray, " points"]]:
    """Each point's fractional column and row in a grid, or NaN if it is outside."""
    x = (points[:, 0] - xs[0] + 1e-9) % 360 + xs[0] - 1e-9 if geographic else points[:, 0]
    return _fractional(xs, x), _fractional(ys, points[:, 1])


def gridded(
    nodes: Points, values: Float[np.ndarray, "points covariates"], geographic: bool
) -> tuple[Axis, Axis, Float[np.ndarray, "rows columns covariates"]]:
    """Arrange a table of nodes as a grid, and return its two axes and its values."""
    table = pd.DataFrame(np.hstack([nodes, values])).dropna(subset=[0, 1]).drop_duplicates()
    if table.duplicated([0, 1]).any():
        raise ValueError(
            "a node has several values: keep one level of the covariates, and give those that "
            "change with time as a NetCDF file that is not packed"
        )
    x, y, values = table[0].to_numpy(), table[1].to_numpy(), table.to_numpy()[:, 2:]
    wraps_around = False
    if geographic:
        # The grid starts after its widest gap, wherever the file's longitudes wrap.
        lons = np.unique(x := np.round(x % 360, 9))
        gaps = np.diff(lons, prepend=lons[-1] - 360)
        x = np.where(x < lons[np.argmax(gaps)], x + 360, x)
        wraps_around = len(lons) > 2 and gaps.max() < 1.5 * np.median(gaps)
    (xs, column), (ys, row) = (np.unique(axis, return_inverse=True) for axis in (x, y))
    if min(len(xs), len(ys)) < 2 or len(xs) * len(ys) > min(
        20, max(len(xs), len(ys)) / 1.5 + 1
    ) * len(x):
        raise ValueError("the places do not form a grid, with rows and columns along the axes")
    check_cells(len(xs) * len(ys) * values.shape[1])
    grid = np.full((len(ys), len(xs), values.shape[1]), np.nan)
    grid[row, column] = values
    if wraps_around:
        xs, grid = np.append(xs, xs[0] + 360), np.hstack([grid, grid[:, :1]])
    return xs, ys, grid


def _fractional(
    axis: Axis, positions: Float[np.ndarray, " points"]
) -> Float[np.ndarray, " points"]:
    """Each position as a fractional index into `axis`, or NaN if it is outside."""
    slack = 1e-6 * np.diff(axis).min()
    inside = (positions >= axis[0] - slack) & (positions <= axis[-1] + slack)
    return np.where(inside, np.interp(positions, axis, np.arange(len(axis))), np.nan)


def interpolate(
    grid: Float[np.ndarray, "rows columns covariates"],
    column: Float[np.ndarray, " points"],
    row: Float[np.ndarray, " points"],
) -> Float[np.ndarray, "points covariates"]:
    """Interpolate bilinearly over the corners that have a value, or give NaN.

    Those corners must carry at least half of the weight.
    """
    from scipy.ndimage import map_coordinates

    outside = np.isnan(column + row)
    at = np.nan_to_num([row, column])
    result = np.full((len(row), grid.shape[2]), np.nan)
    for i, layer in enumerate(np.moveaxis(grid, 2, 0)):
        total, weight = (
            map_coordinates(part, at, output=float, order=1, mode="nearest")
            for part in (np.nan_to_num(layer), np.isfinite(layer).astype(np.float32))
        )
        np.divide(total, weight, out=result[:, i], where=~outside & (weight >= 0.5))
    return result


def _from_raster(
    path: Path, columns: Columns, names: Sequence[str], points: Points
) -> Float[np.ndarray, "points covariates"]:
    for name in filter(columns.levels, names):
        raise ValueError(
            f"{name} is a class, which a raster cannot name: give a table of the nodes"
        )
    need_gis("A GeoTIFF", "rasterio")
    import rasterio
    from rasterio import warp, windows

    crs = parse_crs(columns.crs, geographic=False)
    with damage("GeoTIFF"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        with rasterio.open(path.resolve(), driver="GTiff") as raster:
            if raster.transform.is_identity:
                raise Refusal("the TIFF does not say where on the map it lies")
            bands = _bands([text or "" for text in raster.descriptions], columns.covariates, names)
            x, y = points.T
            if columns.geographic and raster.crs and not raster.crs.is_geographic:
                x, y = np.array(warp.transform("EPSG:4326", raster.crs, x, y))
            elif columns.geographic:
                x = (x - raster.bounds.left) % 360 + raster.bounds.left
            elif raster.crs and crs:
                x, y = crs.convert(points, raster.crs.to_wkt()).T
            elif raster.crs and raster.crs.is_geographic:
                raise Refusal("the raster is in degrees, so give the --crs of --x and --y")
            column, row = ~raster.transform * (x, y)
            inside = (column >= 0) & (column <= raster.width) & (row >= 0) & (row <= raster.height)
            if not inside.any():
                return np.full((len(points), len(bands)), np.nan)
            # Only the part under the points is read, since a terrain model can be huge.
            (top, bottom), (left, right) = spans = [
                (
                    max(math.floor(at[inside].min()) - 1, 0),
                    min(math.ceil(at[inside].max()) + 1, size),
                )
                for at, size in ((row, raster.height), (column, raster.width))
            ]
            if (bottom - top) * (right - left) * len(bands) > limits.MAX_CELLS:
                raise Refusal(f"more than {limits.MAX_CELLS:,} cells lie under the map: coarsen it")
            grid = raster.read(bands, window=windows.Window.from_slices(*spans), masked=True)  # pyright: ignore[reportArgumentType]
            scales, offsets = (
                np.array(a)[np.array(bands) - 1] for a in (raster.scales, raster.offsets)
            )
    grid = np.moveaxis(grid.astype(float).filled(np.nan), 0, 2) * scales + offsets
    # A value belongs to the middle of its pixel.
    return interpolate(grid, np.where(inside, column - left - 0.5, np.nan), row - top - 0.5)


def _bands(descriptions: list[str], covariates: Sequence[str], names: Sequence[str]) -> list[int]:
    """The band number of each of the covariates `names`, by description or else in order."""
    found = [matches(descriptions, name) for name in names]
    if all(found):
        return [positions[0] + 1 for positions in found]
    order = covariates if len(descriptions) == len(covariates) else names
    if len(descriptions) != len(order) or any(matches(descriptions, name) for name in covariates):
        raise Refusal(
            f"the raster needs a band for each of {listing(names)}, in order or so described; "
            f"its bands are {listing(descriptions)}"
        )
    return [order.index(name) + 1 for name in names]
