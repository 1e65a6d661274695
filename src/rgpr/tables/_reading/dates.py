"""Dates as people write them, to seconds since 1970 in UTC."""

import re
import warnings
import zoneinfo
from typing import Literal, get_args

import numpy as np
import pandas as pd
from jaxtyping import Float

from rgpr.tables._reading.cells import first
from rgpr.tables._reading.clock import duration_seconds

DateOrder = Literal["dmy", "mdy", "ymd"]

_EPOCH = pd.Timestamp(0, unit="s", tz="UTC").as_unit("us")
_COMPACT = r"(?:1[89]|2[01])\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01])(?:\d\d){0,3}"
_THREE_FIELDS = r"^(\d{1,2})[-/. ] ?(\d{1,2})[-/. ] ?(\d{4}|\d{1,2})(?![\d:]),?(.*)$"
# The general parser fills in what is absent, so it sees only cells that have a year.
_HAS_YEAR = r"^\d{8}|\d{4}\D+\d|\w\W+\d{4}\b|\d[- /][A-Za-z]{3,}[- /]\d\d"
_HAS_ZONE = r"\d:?\d\d(?:\.\d+)?\s*(?:[AaPp][Mm]\s*)?(?:Z|UTC|GMT|[+-]\d\d?(?::?\d\d)?)$"


def are_compact_dates(text: pd.Series) -> bool:
    """Whether the cells are like 19901031, which as numbers would leap at each month's end."""
    digits = text[text.str.fullmatch(r"\d+").astype(bool)]
    return len(digits) > 0 and digits.str.fullmatch(_COMPACT).mean() > 0.9


def parse_dates(
    text: pd.Series, order: DateOrder | None, timezone: str | None
) -> Float[np.ndarray, " rows"]:
    """NaN where a cell is not a date."""
    distinct = text.drop_duplicates()
    spelled = distinct.str.replace(r"^(\d{4})[年.](\d\d?)[月.](\d\d?)日?", r"\1-\2-\3", regex=True)
    spelled = spelled.str.replace(r"^(\d{8})(\d{2,6})$", r"\1T\2", regex=True)
    # dateutil would read the sign of "UTC+2" the POSIX way round.
    spelled = spelled.str.replace(r"(?:UTC|GMT)(?=[+-]\d)", "", regex=True)
    spelled = _year_first(spelled, order)
    spelled = spelled.where(spelled.str.contains(_HAS_YEAR), "")
    stamps = _timestamps(spelled)

    zoned = (spelled.str.contains(_HAS_ZONE) & spelled.str.contains(r":|\dT\d")).to_numpy(bool)
    local = ~zoned & stamps.notna().to_numpy()
    if timezone is None and local.any() and zoned.any():
        raise ValueError(
            f"{first(distinct, local)}, which has no time zone while other rows have one: "
            "give its zone with --timezone, such as --timezone UTC"
        )
    seconds = to_seconds(stamps)
    seconds[local] = to_seconds(stamps[local].dt.tz_localize(None), timezone)
    return seconds[pd.Index(distinct).get_indexer(pd.Index(text))]


def to_seconds(stamps: pd.Series, timezone: str | None = None) -> Float[np.ndarray, " rows"]:
    """Timestamps without a zone are in `timezone`, or else UTC."""
    if stamps.dt.tz is None:
        zoned = stamps.dt.tz_localize(_zone(timezone), ambiguous="NaT", nonexistent="NaT")
        if (unclear := zoned.isna() & stamps.notna()).any():
            raise ValueError(
                f"{first(stamps, unclear)}, which the clocks of {timezone} skip or repeat: "
                "write its UTC offset, or give a --timezone without daylight saving"
            )
        stamps = zoned
    return np.array((stamps.dt.as_unit("us") - _EPOCH).dt.total_seconds(), dtype=float)


def from_counts(counts: Float[np.ndarray, " rows"], units: str) -> Float[np.ndarray, " rows"]:
    """Read numbers in CF's notation, such as "days since 1899-12-30"."""
    unit, _, origin = units.partition(" since ")
    start = to_seconds(_timestamps(pd.Series([origin], dtype=object)))[0]
    if np.isnan(start):
        raise ValueError(f"--time-units must be like 'days since 2016-01-01', got {units!r}")
    return np.round(start + counts * duration_seconds("--time-units", f"1 {unit}"), 6)


def _zone(name: str | None) -> zoneinfo.ZoneInfo:
    try:
        return zoneinfo.ZoneInfo(name or "UTC")
    except (zoneinfo.ZoneInfoNotFoundError, OSError, ValueError):
        raise ValueError(f"--timezone {name!r} is not a zone such as Europe/Paris or UTC") from None


def _timestamps(text: pd.Series) -> pd.Series:
    def parse(cells: pd.Series, layout: str) -> pd.Series:
        return pd.to_datetime(cells, format=layout, utc=True, errors="coerce").dt.as_unit("us")

    with warnings.catch_warnings():
        # What cannot be parsed is reported by line instead.
        warnings.simplefilter("ignore")
        stamps = parse(text, "ISO8601")
        rest = stamps.isna().to_numpy()
        stamps.iloc[rest] = parse(text[rest], "mixed").array
    return stamps


def _year_first(text: pd.Series, order: DateOrder | None) -> pd.Series:
    """Rewrite dates such as 01/02/2024 as ISO, in the one order that fits them all."""
    numeric = text.str.match(_THREE_FIELDS).to_numpy(bool)
    if not numeric.any():
        return text
    cells = text[numeric]
    orders = [order] if order else get_args(DateOrder)
    rewritten = {name: _reorder(cells, name) for name in orders}
    valid = {name: (dates != "").to_numpy() for name, dates in rewritten.items()}
    readable = np.any(list(valid.values()), axis=0)
    fitting = [rewritten[name] for name in orders if valid[name][readable].all()]
    flags = "give --date-order dmy (day first), mdy (month first) or ymd"
    if not fitting:
        commonest = max(valid.values(), key=np.sum)
        raise ValueError(
            f"{first(cells, readable & ~commonest)}, but other dates have day and month "
            f"the other way round: correct it, or {flags}"
        )
    for other in fitting[1:]:
        if (unclear := other != fitting[0]).any():
            raise ValueError(f"{first(cells, unclear)}, where day or month may be first: {flags}")
    text = text.copy()
    text.iloc[numeric] = fitting[0].to_numpy()
    return text


def _reorder(cells: pd.Series, order: str) -> pd.Series:
    def rewrite(match: re.Match[str]) -> str:
        year, month, day = (match[order.index(letter) + 1] for letter in "ymd")
        if len(year) == 2:
            year = ("19" if year >= "69" else "20") + year  # The POSIX pivot.
        if len(year) != 4 or not (1 <= int(month) <= 12 and 1 <= int(day) <= 31):
            return ""
        return f"{year}-{month:0>2}-{day:0>2}{match[4]}"

    return cells.str.replace(_THREE_FIELDS, rewrite, regex=True)
