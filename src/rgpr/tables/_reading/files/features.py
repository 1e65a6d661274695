"""Points from a GIS, with their fields: GeoJSON, GeoPackage, shapefile, FlatGeobuf or KML."""

import dataclasses
import re
import tempfile
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from rgpr.tables._reading.files.limits import Refusal, check_cells, damage
from rgpr.tables._reading.files.sheet import Sheet, from_frame
from rgpr.tables._reading.headings import listing, matches
from rgpr.tables._writing.geography.extra import need_gis

SHAPEFILE = b"\0\0\x27\x0a"
SIDECARS = (".shx", ".dbf", ".prj", ".cpg")
# How each kind starts, by the suffix that GDAL knows it by.
_KINDS = {
    ".shp": re.escape(SHAPEFILE),
    ".gpkg": rb"SQLite format 3\0.{52}GP",
    ".fgb": rb"fgb\x03",
    ".geojson": rb'(\xef\xbb\xbf)?\s*\{.*("Feature(Collection)?"|"esriGeometry)',
    ".kml": rb"(\xef\xbb\xbf)?\s*(<\?xml.*)?<kml",
}


def features_suffix(content: bytes) -> str | None:
    """The suffix of a GIS file with this content, or None if it is not one."""
    start = content[:4096]
    return next((key for key, pattern in _KINDS.items() if re.match(pattern, start, re.S)), None)


def read_features(content: bytes, sidecars: Mapping[str, bytes], layer: str | None) -> Sheet:
    """Read a layer of points. A shapefile's `sidecars` are keyed by their suffixes."""
    need_gis("A file from a GIS", "pyogrio", "pyproj", "shapely")
    import pyogrio.raw
    import shapely

    suffix = features_suffix(content) or ""
    if suffix == ".shp" and (absent := [key for key in SIDECARS[:2] if key not in sidecars]):
        raise ValueError(f"a shapefile needs its {' and '.join(absent)} beside it")
    with (
        tempfile.TemporaryDirectory() as folder,
        damage("GIS file"),
        warnings.catch_warnings(action="ignore"),
    ):
        for key, part in {**sidecars, suffix: content}.items():
            Path(folder, f"points{key}").write_bytes(part)
        path = Path(folder, f"points{suffix}")
        layer = _layer(pyogrio.list_layers(path), layer)
        about, _, geometry, fields = pyogrio.raw.read(
            path, layer, force_2d=True, datetime_as_string=True
        )
        shapes = np.asarray(shapely.from_wkb(geometry))
    check_cells(len(shapes) * len(fields))
    rows = pd.RangeIndex(1, len(shapes) + 1)
    frame = pd.DataFrame(
        {n: list(f) if f.ndim > 1 else f for n, f in zip(about["fields"], fields, strict=True)},
        rows,
    )
    return _with_points(from_frame(frame), shapes, about["crs"])


def _layer(layers: np.ndarray, wanted: str | None) -> str:
    names = [name for name, kind in layers if kind and ("Point" in kind or "Unknown" in kind)]
    if not names:
        raise Refusal(
            "the file has no layer of points: export points, such as the shapes' centroids"
        )
    found = [names[i] for i in matches(names, wanted)] if wanted and len(names) > 1 else names
    if len(found) != 1:
        raise Refusal(f"the layers of points are {listing(names)}: choose one with --sheet")
    return found[0]


def _with_points(sheet: Sheet, shapes: np.ndarray, crs: Any) -> Sheet:
    """Add the points as x and y if they are planar, and as lon and lat if those are known."""
    import pyproj
    import shapely

    if (others := shapely.get_num_coordinates(shapes) > 1).any():
        raise ValueError(
            f"feature {np.argmax(others) + 1} is a {shapes[others][0].geom_type}, not a point: "
            "export points, such as the shapes' centroids"
        )
    x, y = shapely.bounds(shapes)[:, :2].T
    columns, system = {"x": x, "y": y}, crs and pyproj.CRS(crs)
    # GeoJSON claims to be in degrees whatever it holds.
    if system and system.is_geographic and not ((np.abs(x) > 360) | (np.abs(y) > 90)).any():
        columns = {"lon": x, "lat": y}
    elif system and system.is_projected:
        convert = pyproj.Transformer.from_crs(system, "EPSG:4326", always_xy=True).transform
        columns |= dict(zip(("lon", "lat"), convert(x, y), strict=True))
    # The geometry displaces fields of the same names, which do not follow a point that is moved.
    return dataclasses.replace(sheet.assign(columns), roles={name: name for name in columns})
