"""What a user can say about a table and a run. Each key is also a flag of `rgpr run`."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, Literal, TypedDict, get_args, get_origin, get_type_hints

from rgpr.tables._dates import DateOrder
from rgpr.tables._numbers import DecimalMark

KernelName = Literal["matern12", "matern32", "matern52", "squared-exponential"]
PolicyName = Literal["adaptive", "fixed"]
TrendName = Literal["constant", "linear", "none"]


class Spelling(TypedDict, total=False):
    """Settles what the cells leave ambiguous."""

    date_order: DateOrder
    timezone: str
    time_units: str
    decimal: DecimalMark
    missing: Sequence[str | float] | str | float


class Settings(TypedDict, total=False):
    """Overrides what would be chosen from the readings."""

    every: str | float
    batch: int
    window: int
    spacing: float
    bounds: tuple[float, float, float, float]
    opening: int
    kernel: KernelName
    trend: TrendName
    lengthscale: float
    timescale: str | float
    field_sd: float
    noise_sd: float
    policy: PolicyName
    false_alarm_rate: float


class Options(Spelling, Settings, total=False):
    pass


def flag(key: str) -> str:
    return "--" + key.replace("_", "-")


def select(kind: type, given: Mapping[str, Any]) -> Any:
    """The options of one kind that were given, with named choices checked."""
    hints = get_type_hints(kind)
    chosen = {key: given[key] for key in hints if given.get(key) is not None}
    for key, value in chosen.items():
        if get_origin(hints[key]) is Literal and value not in get_args(hints[key]):
            raise ValueError(f"{key} must be one of {get_args(hints[key])}, got {value!r}")
    return chosen


def reject_unknown(kind: type, given: Mapping[str, Any]) -> None:
    known = get_type_hints(kind)
    if unknown := given.keys() - known.keys():
        raise TypeError(f"unknown option {min(unknown)!r}; the options are {', '.join(known)}")


@dataclasses.dataclass(frozen=True)
class Columns:
    """Which column holds what."""

    time: str
    place: tuple[str, str]
    values: tuple[str, ...]
    geographic: bool

    @property
    def names(self) -> tuple[str, ...]:
        return (self.time, *self.place, *self.values)


def name_columns(
    time: str,
    value: str | Sequence[str],
    lon: str | None,
    lat: str | None,
    x: str | None,
    y: str | None,
) -> Columns:
    values = (value,) if isinstance(value, str) else tuple(value)
    if not values:
        raise ValueError("name at least one column with --value")
    if lon is not None and lat is not None and x is None and y is None:
        return Columns(time, (lon, lat), values, geographic=True)
    if x is not None and y is not None and lon is None and lat is None:
        return Columns(time, (x, y), values, geographic=False)
    raise ValueError("name the coordinate columns with either --lon and --lat, or --x and --y")
