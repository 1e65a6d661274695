"""The coordinate reference system of a table. Plain longitudes and latitudes need no library."""

import dataclasses
import re
import warnings
from typing import Any

import numpy as np
from jaxtyping import Float

from rgpr.tables._writing.geography.extra import need_gis

Points = Float[np.ndarray, "points 2"]


@dataclasses.dataclass(frozen=True)
class Crs:
    """A coordinate reference system.

    A coordinate of the table, times `scale`, is one of the system that `wkt` describes.
    """

    name: str
    wkt: str
    grid_mapping: dict[str, Any]  # CF attributes, for the table's own coordinates
    units: str | None = None  # of planar coordinates
    scale: float = 1.0

    def convert(self, points: Points, other: str, inverse: bool = False) -> Points:
        """Convert points from the table's system to `other`, or back if `inverse`."""
        import pyproj

        transform = pyproj.Transformer.from_crs(self.wkt, other, always_xy=True).transform
        if inverse:
            return np.column_stack(transform(*points.T, direction="INVERSE")) / self.scale
        return np.column_stack(transform(*(self.scale * points).T))


_WGS84_WKT = (
    'GEOGCS["WGS 84",DATUM["WGS_1984",SPHEROID["WGS 84",6378137,298.257223563]],'
    'PRIMEM["Greenwich",0],UNIT["degree",0.0174532925199433],'
    'AXIS["Latitude",NORTH],AXIS["Longitude",EAST],AUTHORITY["EPSG","4326"]]'
)
WGS84 = Crs(
    "WGS 84",
    _WGS84_WKT,
    {
        "grid_mapping_name": "latitude_longitude",
        "semi_major_axis": 6378137.0,
        "inverse_flattening": 298.257223563,
        "longitude_of_prime_meridian": 0.0,
        "crs_wkt": _WGS84_WKT,
    },
)
_METRES = {"m": 1.0, "km": 1000.0, "ft": 0.3048, "US_survey_foot": 1200 / 3937}


def usual_crs(geographic: bool) -> Crs | None:
    return WGS84 if geographic else None


def parse_crs(text: str | None, geographic: bool, for_grid: bool = False) -> Crs | None:
    """The system that `--crs` names.

    `text` is anything that PROJ knows, and may end in the table's unit: `EPSG:32632 km`. Only
    `for_grid` can a projection go with longitudes and latitudes.
    """
    if text is None:
        return usual_crs(geographic)
    need_gis("--crs", "pyproj")
    import pyproj

    name, unit = text, None
    if ending := re.fullmatch(r"(.+?)[\s,:](km|m|ft)\s*", text, re.DOTALL):
        name, unit = ending.groups()
    try:
        system = pyproj.CRS(name.strip(", ")).to_2d()
    except pyproj.exceptions.CRSError:  # pyright: ignore[reportAttributeAccessIssue]
        raise ValueError(
            f"--crs {text!r} is not known: give a code such as EPSG:32632, with ' km' after it "
            "for coordinates in kilometres, or a PROJ or WKT text"
        ) from None
    system = (system.source_crs if system.is_bound else None) or system
    if geographic and system.is_geographic and unit is None:
        return Crs(system.name, system.to_wkt(), _to_cf(system))
    if (geographic and not for_grid) or not system.is_projected:
        raise ValueError(
            f"--crs {text} does not suit the columns: --x and --y need a projected system, "
            "and --lon and --lat one in degrees, unless the maps are on a grid"
        )
    own = system.axis_info[0].unit_conversion_factor
    metres = own if unit is None else _METRES[unit]
    unit = next((key for key, m in _METRES.items() if abs(m / metres - 1) < 1e-9), f"{metres} m")
    mapping = _in_unit(system, unit, metres) if metres != own else _to_cf(system)
    return Crs(f"{system.name}, in {unit}", system.to_wkt(), mapping, unit, metres / own)


def _to_cf(system: Any) -> dict[str, Any]:
    # pyproj warns of parameters that CF has no name for, but the attribute crs_wkt has them all.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return system.to_cf()


def _in_unit(system: Any, unit: str, metres: float) -> dict[str, Any]:
    """The CF attributes of the same projection with another unit on its axes."""
    definition = system.to_json_dict()
    definition.pop("id", None)  # A reader would trust the code over the unit.
    name = {"km": "kilometre", "m": "metre", "ft": "foot"}[unit]
    for axis in definition["coordinate_system"]["axis"]:
        axis["unit"] = {"type": "LinearUnit", "name": name, "conversion_factor": metres}
    definition["name"] += f" ({unit})"
    mapping = _to_cf(system.from_json_dict(definition))
    for key in {"false_easting", "false_northing"} & mapping.keys():
        mapping[key] *= system.axis_info[0].unit_conversion_factor / metres
    return mapping


def describe_crs(crs: Crs, place: Points) -> str:
    """Name the system and where it puts the readings, which shows up a wrong zone or unit."""
    import pyproj

    lon, lat = crs.convert(np.median(place, axis=0, keepdims=True), WGS84.wkt)[0]
    if not np.isfinite(lon + lat):
        raise ValueError(f"the coordinates lie off the Earth in {crs.name}: check --crs")
    text = f"{crs.name}; the readings lie around longitude {lon:.2f}, latitude {lat:.2f}"
    if (area := pyproj.CRS(crs.wkt).area_of_use) is not None:
        width = (area.east - area.west) % 360 or 360
        if not ((lon - area.west) % 360 <= width and area.south <= lat <= area.north):
            text += ". That is outside its area of use: for kilometres, end the flag in ' km'"
    return text + " (--crs)"
