"""Maps as an xarray Dataset that follows the CF conventions."""

import importlib.metadata
import re
import unicodedata
from collections.abc import Sequence

import numpy as np
import xarray as xr

from rgpr.tables._mapping.maps import ESTIMATES, Layout, Map, prefixes
from rgpr.tables._mapping.targets import Grid
from rgpr.tables._reading.clock import Clock

_DATES = {
    "standard_name": "time",
    "axis": "T",
    "units": "seconds since 1970-01-01 00:00:00",
    "calendar": "proleptic_gregorian",
}
_GEOGRAPHIC = {
    "lon": {"standard_name": "longitude", "units": "degrees_east"},
    "lat": {"standard_name": "latitude", "units": "degrees_north"},
}
_ALARM = {
    "long_name": "whether the readings showed a shift in the field",
    "flag_values": np.array([0, 1], np.int8),
    "flag_meanings": "quiet alarm",
}


def to_dataset(layout: Layout, maps: Sequence[Map]) -> xr.Dataset:
    """Times stay numbers, as they are stored in a file."""
    columns = layout.plan.columns
    time_attrs = {"long_name": columns.time} | (_DATES if layout.plan.clock.dated else {})
    coords = {"time": ("time", np.array([each.time for each in maps], float), time_attrs)}
    axes = _GEOGRAPHIC if columns.geographic else {"x": {}, "y": {}}
    for i, (axis, attrs) in enumerate(axes.items()):
        attrs = attrs | {"long_name": columns.place[i]}
        if isinstance(layout.targets, Grid):
            nodes = (layout.targets.xs, layout.targets.ys)[i]
            coords[axis] = (axis, nodes, attrs | {"axis": "XY"[i]})
        else:
            coords[axis] = ("site", layout.targets.points[:, i], attrs)
    attrs = {
        "Conventions": "CF-1.8",
        "title": f"Gaussian-process estimates of {', '.join(columns.values)}",
        "source": f"rgpr {importlib.metadata.version('rgpr')}",
    }
    return xr.Dataset(variables(layout, maps), coords, attrs)


def with_dates(dataset: xr.Dataset, clock: Clock) -> xr.Dataset:
    """Turn the stored numbers into dates, as opening the file would."""
    if not clock.dated:
        return dataset
    attrs = dict(dataset["time"].attrs)
    encoding = {key: attrs.pop(key) for key in ("units", "calendar")} | {"dtype": "float64"}
    dates = clock.values(dataset["time"].to_numpy())
    return dataset.assign_coords(time=xr.Variable("time", dates, attrs, encoding))


def variables(
    layout: Layout, maps: Sequence[Map]
) -> dict[str, tuple[tuple[str, ...], np.ndarray, dict]]:
    """The dimensions, values and attributes of everything that varies with time."""
    columns, shape = layout.plan.columns, layout.targets.shape
    across = ("site",) if len(shape) == 1 else ("lat", "lon") if columns.geographic else ("y", "x")
    units = {"units": layout.units} if layout.units else {}
    found = {}
    for i, prefix in enumerate(prefixes(_cf_names(columns.values))):
        for name, meaning in ESTIMATES.items():
            values = np.array([getattr(each, name)[:, i] for each in maps]).reshape(-1, *shape)
            attrs = {"long_name": meaning.format(columns.values[i])} | units
            if name == "mean":
                attrs["ancillary_variables"] = f"{prefix}sd {prefix}sd_reading"
            found[prefix + name] = (("time", *across), values, attrs)
        errors = np.array([each.forecast_rmse[i] for each in maps], float)
        attrs = {"long_name": f"one-step-ahead RMSE of {columns.values[i]}"} | units
        found[prefix + "forecast_rmse"] = (("time",), errors, attrs)
    for name, meaning, counts in (
        ("readings", "readings since the previous map", [len(each.readings) for each in maps]),
        ("window_size", "readings in the window", [each.window_size for each in maps]),
    ):
        found[name] = (("time",), np.array(counts, np.int32), {"long_name": meaning, "units": "1"})
    found["alarm"] = (("time",), np.array([each.alarm for each in maps], np.int8), _ALARM)
    return found


def _cf_names(names: Sequence[str]) -> list[str]:
    """Distinct names of ASCII letters, digits and underscores that start with a letter."""
    plain = [
        unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode() for name in names
    ]
    words = [re.sub(r"\W+", "_", name).strip("_")[:100] for name in plain]
    if len({word.lower() for word in words}) == len(words) and all(w[:1].isalpha() for w in words):
        return words
    return [f"value{i}_{word}".rstrip("_") for i, word in enumerate(words, start=1)]
