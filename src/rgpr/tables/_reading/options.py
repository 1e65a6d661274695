"""What a user can say about a table. Each key is also a flag of the command."""

import dataclasses
from collections.abc import Sequence
from typing import TypedDict

from rgpr.tables._reading.dates import DateOrder
from rgpr.tables._reading.numbers import DecimalMark


class Spelling(TypedDict, total=False):
    """Settles what the cells leave ambiguous."""

    date_order: DateOrder
    timezone: str
    time_units: str
    decimal: DecimalMark
    missing: Sequence[str | float] | str | float


@dataclasses.dataclass(frozen=True)
class Columns:
    """Which column holds what."""

    time: str
    place: tuple[str, str]
    values: tuple[str, ...]
    geographic: bool
    covariates: tuple[str, ...] = ()
    error: str | None = None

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
