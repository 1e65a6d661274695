"""Maps as variables that follow the CF conventions, for a NetCDF file and a Dataset alike."""

import importlib.metadata
import re
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from rgpr.tables._mapping.maps import Layout, Map, prefixes
from rgpr.tables._mapping.planning.targets import Grid, Points
from rgpr.tables._writing.fields import answers, by_value, estimates, region_results, units_of
from rgpr.tables._writing.geography.crs import Crs
from rgpr.tables._writing.journal import Alarm, alarms_of

_DATES = {
    "standard_name": "time",
    "axis": "T",
    "units": "seconds since 1970-01-01 00:00:00",
    "calendar": "proleptic_gregorian",
}
_ALARM = {
    "long_name": "whether the readings showed a shift in the field",
    "flag_values": np.array([0, 1], np.int8),
    "flag_meanings": "quiet alarm",
}


class Variable(NamedTuple):
    dims: tuple[str, ...]
    values: np.ndarray
    attrs: dict[str, Any]


def attributes(layout: Layout) -> dict[str, str]:
    source = f"rgpr {importlib.metadata.version('rgpr')}"
    return {
        "Conventions": "CF-1.8",
        "title": f"Gaussian-process estimates of {', '.join(layout.plan.columns.values)}",
        "source": source,
        "history": f"Made by {source}",
    }


def coordinates(layout: Layout, crs: Crs | None, maps: Sequence[Map]) -> dict[str, Variable]:
    """The coordinate variables. Times stay numbers, as they are stored in a file."""
    columns, targets = layout.plan.columns, layout.targets
    attrs = {"long_name": columns.time} | (_DATES if layout.plan.clock.dated else {})
    found = {"time": Variable(("time",), np.array([each.time for each in maps], float), attrs)}
    for i, (axis, attrs) in enumerate(_axes(layout.in_degrees, crs).items()):
        attrs = attrs | {"long_name": axis if layout.projection else columns.place[i]}
        if isinstance(targets, Grid):
            nodes = (targets.xs, targets.ys)[i]
            found[axis] = Variable((axis,), nodes, attrs | {"axis": "XY"[i]})
        else:
            found[axis] = Variable(("site",), targets.points[:, i], attrs)
    if layout.projection:
        for i, (axis, attrs) in enumerate(_axes(True, None).items()):
            found[axis] = Variable(("y", "x"), targets.points[:, i].reshape(targets.shape), attrs)
    if not isinstance(targets, Grid) and targets.names is not None:
        found["site_name"] = _labels("site", targets.names, targets.name_column or "site")
    if layout.regions:
        found["region_name"] = _labels("region", [each.name for each in layout.regions], "region")
    if crs is not None:
        found["crs"] = Variable((), np.array(0, np.int32), crs.grid_mapping)
    return found


def _labels(dim: str, names: Any, meaning: str) -> Variable:
    return Variable((dim,), np.array(list(map(str, names)), object), {"long_name": meaning})


def _axes(in_degrees: bool, crs: Crs | None) -> dict[str, dict[str, Any]]:
    if in_degrees:
        return {
            "lon": {"standard_name": "longitude", "units": "degrees_east"},
            "lat": {"standard_name": "latitude", "units": "degrees_north"},
        }
    if crs is None:
        return {"x": {}, "y": {}}
    return {a: {"standard_name": f"projection_{a}_coordinate", "units": crs.units} for a in "xy"}


def variables(layout: Layout, crs: Crs | None, maps: Sequence[Map]) -> dict[str, Variable]:
    """The data variables, all of which vary with time."""
    columns, shape = layout.plan.columns, layout.targets.shape
    across = ("site",) if len(shape) == 1 else ("lat", "lon") if layout.in_degrees else ("y", "x")
    units = {"units": layout.units} if layout.units else {}
    placed = {} if crs is None else {"grid_mapping": "crs"}
    found, asked = {}, _asked(layout)

    def gather(field: str, i: int, *shape: int) -> np.ndarray:
        return np.array([each.result(field)[..., i] for each in maps], float).reshape(-1, *shape)

    for i, prefix in enumerate(prefixes(_cf_names(columns.values))):
        value = columns.values[i]
        for name, meaning in estimates(layout).items():
            attrs = {"long_name": meaning.format(value)} | units | placed
            if name == "mean":
                others = [prefix + other for other in estimates(layout) if other != name]
                attrs["ancillary_variables"] = " ".join(others)
            found[prefix + name] = Variable(("time", *across), gather(name, i, *shape), attrs)
        attrs = {"long_name": f"one-step-ahead RMSE of {value}"} | units
        found[prefix + "forecast_rmse"] = Variable(("time",), gather("forecast_rmse", i), attrs)
        if layout.regions:
            for name, meaning in (("mean", "mean"), ("sd", "standard deviation of the mean")):
                values = gather(f"region_{name}", i, len(layout.regions))
                attrs = {"long_name": f"{meaning} of {value} over each region"} | units
                found[f"{prefix}region_{name}"] = Variable(("time", "region"), values, attrs)
    for name, (field, i) in by_value(_cf_names(columns.values), asked).items():
        attrs = _described(layout, field, asked[field].format(columns.values[i])) | placed
        more = (layout.questions.draws,) * (field == "draws")
        dims = ("time", *["draw"] * len(more), *across)
        found[name] = Variable(dims, gather(field, i, *more, *shape), attrs)
    of_regions = region_results(layout) if layout.regions else {}
    for name, (field, i) in by_value(
        _cf_names(columns.values), [f"region_{f}" for f in of_regions]
    ).items():
        meaning = of_regions[field.removeprefix("region_")].format(columns.values[i])
        values = gather(field, i, len(layout.regions))
        found[name] = Variable(("time", "region"), values, _described(layout, field, meaning))
    for name, meaning, counts in (
        ("readings", "readings since the previous map", [len(each.readings) for each in maps]),
        ("window_size", "readings in the window", [each.window_size for each in maps]),
    ):
        attrs = {"long_name": meaning, "units": "1"}
        found[name] = Variable(("time",), np.array(counts, np.int32), attrs)
    return found | _alarms(layout, crs, maps)


def _asked(layout: Layout) -> dict[str, str]:
    draws = {"draws": "joint draw of the field of {}"} if layout.questions.draws else {}
    return answers(layout) | draws


def _described(layout: Layout, field: str, meaning: str) -> dict[str, Any]:
    units = units_of(layout, field)
    return {"long_name": meaning} | ({"units": units} if units else {})


def at_points(
    layout: Layout, crs: Crs | None, values: Mapping[str, np.ndarray]
) -> tuple[dict[str, Variable], dict[str, Variable]]:
    """The data variables and the coordinates of estimates at points, all along one dimension."""
    columns, targets, found = layout.plan.columns, layout.targets, {}
    assert isinstance(targets, Points)
    meanings, placed = estimates(layout) | _asked(layout), {"grid_mapping": "crs"} if crs else {}
    for name, (field, i) in by_value(_cf_names(columns.values), meanings).items():
        attrs = _described(layout, field, meanings[field].format(columns.values[i])) | placed
        dims = ("draw", "point") if field == "draws" else ("point",)
        found[name] = Variable(dims, values[field][..., i], attrs)
    coords = coordinates(layout, crs, [])
    coords["time"] = coords["time"]._replace(values=targets.times)
    return found, {
        name: each._replace(dims=("point",) * len(each.dims)) for name, each in coords.items()
    }


def _alarms(layout: Layout, crs: Crs | None, maps: Sequence[Map]) -> dict[str, Variable]:
    found = {"alarm": Variable(("time",), np.array([m.alarm for m in maps], np.int8), _ALARM)}
    quiet = Alarm(np.nan, reach=np.nan)
    widest = [max(alarms_of(each), key=lambda alarm: alarm.reach, default=quiet) for each in maps]
    length = "km" if layout.plan.columns.geographic else crs and crs.units
    # With degrees_east for units, these would be taken for the coordinates of the maps.
    units = "degree" if layout.plan.columns.geographic else length
    x, y = _axes(layout.plan.columns.geographic, crs)
    for name, field, unit in ((x, "x", units), (y, "y", units), ("reach", "reach", length)):
        attrs = {"long_name": f"{name} of the widest alarm"} | ({"units": unit} if unit else {})
        values = np.array([getattr(alarm, field) for alarm in widest], float)
        found[f"alarm_{name}"] = Variable(("time",), values, attrs)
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
