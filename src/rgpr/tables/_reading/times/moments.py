"""From the column or columns of times to seconds since 1970 in UTC, or to plain numbers."""

import datetime
import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd

from rgpr.tables._options import DateOrder
from rgpr.tables._reading.cells.column import Column
from rgpr.tables._reading.cells.conversion import Converter, Mask, Numbers
from rgpr.tables._reading.cells.numbers import are_numbers
from rgpr.tables._reading.headings import DAY_OF_MONTH, ZONE, obvious
from rgpr.tables._reading.strings import as_list, as_series, matching
from rgpr.tables._reading.times import digits, zones
from rgpr.tables._reading.times.clocks import split_stamps, time_of_day
from rgpr.tables._reading.times.counts import from_counts
from rgpr.tables._reading.times.dates import DAY, parse_days
from rgpr.tables._reading.times.parts import assign_parts, is_clock, joined_date, since_midnight

_FIRST_SECOND, _LAST_SECOND = -62135596800, 253402300799  # Of the years 1 and 9999.
_ISO = r"^[12]\d{3}-\d\d-\d\d[T ]\d\d:\d\d:\d\d(\.\d+)?Z?$"
_NOT_A_DATE = (
    "not a date: write dates like 2024-01-31 or 2024-01-31T14:00-05:00, or give their --date-format"
)
_REPEATED_HOUR = "is in the hour that the clocks repeat, and the rows' order does not show which"


def read_times(
    convert: Converter, names: Sequence[str], place: Sequence[str] = ()
) -> tuple[Numbers, bool, str]:
    """The times, whether they are dates, and the name under which `convert` has their gaps.

    The columns `place` say which rows form a series, whose order settles the hour that repeats.
    """
    zone, day = convert.columns.get(ZONE), convert.columns.get(DAY_OF_MONTH)
    apart = (ZONE, DAY_OF_MONTH, *obvious(names, "zone"))
    columns = [convert.columns[name] for name in names if name not in apart]
    columns = columns or [convert.columns[names[0]]]
    parts = assign_parts(columns) if len(columns) > 1 else {"date": columns[0]}
    date = parts.get("date") or joined_date(parts)
    convert.columns[date.name] = date
    timezone = convert.parse_options.get("timezone")
    if (found := _wall_times(convert, date)) is None:
        if len(columns) > 1 or day:
            raise ValueError(f"{date.first(~date.blank)}, {_NOT_A_DATE}, or --time-units")
        return convert.positions(date.name), False, date.name
    wall, stated = found
    advice = _NOT_A_DATE
    if is_clock(date):
        advice = "not a date but a time of day: give --time for the date's column too"
    wall = convert.readable(date.name, wall, advice)
    if day:
        wall = _on_days(convert, date, wall, day)

    for role in ("hour", "minute", "second"):
        if column := parts.get(role):
            added, named = since_midnight(role, column)
            added = convert.readable(column.name, added, f"not a time of day's {role}")
            wall, stated = wall + added, np.where(named == "", stated, named)
            convert.gaps[date.name][f"has no {column.name}"] = column.blank
    if column := zone or parts.get("zone"):
        stated = np.where(stated == "", column.rows(np.array(column.text, object)), stated)
    return _in_utc(convert, date, wall, stated, timezone, place) / 1e6, True, date.name


def _on_days(convert: Converter, month: Column, wall: Numbers, day: Column) -> Numbers:
    """Move the start of each row's month on to its day, or to NaN if the month is too short."""
    months = wall.astype("datetime64[us]").astype("datetime64[M]")
    start, end = ((months + i).astype("datetime64[us]").astype(np.int64) for i in (0, 1))
    if (late := wall >= np.where(np.isnan(wall), np.inf, start + DAY)).any():
        raise ValueError(
            f"{month.first(late)}, but with a column for each day a row's date must be a month, "
            "or the first of one: check --date-order"
        )
    wall = wall + (convert.parse(day.name) - 1) * DAY
    convert.gaps[month.name]["has no such day"] = beyond = wall >= end
    return np.where(beyond, np.nan, wall)


def _wall_times(convert: Converter, column: Column) -> tuple[Numbers, np.ndarray] | None:
    """Each row's wall time and the zone that it states, or "". None for plain numbers."""
    parse_options, rows = convert.parse_options, len(column.cells)
    layout, order = parse_options.get("date_format"), parse_options.get("date_order")

    def zoned(wall: Numbers, is_utc: bool) -> tuple[Numbers, np.ndarray]:
        return wall, np.full(rows, "Z" * is_utc, object)

    if column.is_dated:
        return zoned(zones.microseconds(column.cells), column.cells.dt.tz is not None)
    if units := parse_options.get("time_units"):
        return zoned(*_counted(convert, column, units))
    if layout == "none":
        return None
    if layout is not None:
        return zoned(
            column.rows(_formatted(pd.Series(column.text), layout)), "%z" in layout.lower()
        )
    cells = column.text
    sample = [cells[code] for code in column.codes[:: rows // 2000 + 1] if cells[code]]
    numeric = 2 * are_numbers(sample).sum() >= len(sample)
    if numeric and (cells := digits.spell_out(column, order)) is None:
        return None
    wall, stated = _written(column, cells, order)
    return column.rows(wall), column.rows(stated)


def _counted(convert: Converter, column: Column, units: str) -> tuple[Numbers, bool]:
    local = convert.parse_options.get("timezone") is not None
    counts = convert.positions(column.name)
    seconds, is_utc = from_counts(counts, units, convert.parse_options.get("calendar"), tidy=local)
    if (outside := (seconds < _FIRST_SECOND) | (seconds > _LAST_SECOND)).any():
        raise ValueError(
            f"{column.first(outside)}, outside the years 1 to 9999: check --time-units"
        )
    if local and not is_utc and "1970-01-01" in units and not units.lower().startswith(("d", "h")):
        convert.warnings.append("Unix times are in UTC, so --timezone was not applied to them")
        is_utc = True
    return np.round(seconds * 1e6), is_utc


def _formatted(cells: pd.Series, layout: str) -> Numbers:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            stamps = pd.to_datetime(cells.astype(object), format=layout, utc=True, errors="coerce")
    except Exception as error:  # A repeated field is an error of the `re` module's.
        raise ValueError(f"--date-format {layout!r} is not like %d/%m/%Y: {error}") from None
    if not any(year in layout for year in ("%Y", "%y", "%G", "ISO8601")):
        raise ValueError(f"--date-format {layout!r} needs a year, as in %d/%m/%Y")
    return zones.microseconds(stamps)


def _written(
    column: Column, cells: list[str], order: DateOrder | None
) -> tuple[Numbers, np.ndarray]:
    """The wall time and stated zone of each distinct cell."""
    wall, stated = np.full(len(cells), np.nan), np.full(len(cells), "", object)
    text = as_series(cells)
    iso = matching(text, _ISO)
    wall[iso] = _formatted(text.loc[iso].str.rstrip("Z").str.slice(0, 26), "ISO8601")
    stated[iso & matching(text, "Z$")] = "Z"

    rest = np.isnan(wall)
    *stamps, named = (np.array(part, object) for part in split_stamps(as_list(text.loc[rest])))
    (date_of, dates), (clock_of, clocks) = map(pd.factorize, stamps)

    def first(marked: Mask) -> str:
        return column.first(np.isin(column.codes, np.flatnonzero(rest)[marked[date_of]]))

    days = parse_days(list(dates), order, first)
    wall[rest] = days[date_of] + np.array(list(map(time_of_day, clocks)))[clock_of]
    stated[rest] = named
    return wall, stated


def _in_utc(
    convert: Converter,
    column: Column,
    wall: Numbers,
    stated: np.ndarray,
    timezone: str | None,
    place: Sequence[str],
) -> Numbers:
    """Convert wall times to UTC, by the zone that each row states or else by `timezone`."""
    given = None if timezone is None else zones.find_zone(timezone)
    known = ~np.isnan(wall)
    codes, names = pd.factorize(np.where(known, stated, ""))
    local = known & (stated == "")
    if given is None and local.any() and (known & ~local).any():
        raise ValueError(
            f"{column.first(local)}, which has no time zone while other rows have one: "
            "give its zone with --timezone, such as --timezone UTC"
        )

    def localize(rows: Mask, zone: datetime.tzinfo) -> Numbers:
        series = np.zeros(len(wall), np.int64)
        for name in place:
            series = series * len(convert.columns[name].text) + convert.columns[name].codes
        utc, skipped, unclear = zones.to_utc(np.where(rows, wall, np.nan), zone, series)
        if skipped.any():
            raise ValueError(
                f"{column.first(skipped)}, which the clocks of {zone} skip: if the readings keep "
                "standard time all year, give its offset, such as --timezone UTC+1"
            )
        gaps = convert.gaps[column.name]
        gaps[_REPEATED_HOUR] = gaps.get(_REPEATED_HOUR, False) | unclear
        return utc[rows]

    # If `timezone` is a fixed offset, it also gives the meaning of a single unknown abbreviation.
    utc, is_fixed = wall.copy(), isinstance(given, datetime.timezone)
    for code, name in enumerate(names):
        rows = known & (codes == code)
        if not rows.any() or (not name and given is None):
            continue
        year = int(np.clip(1970 + np.median(wall[rows]) / 315576e8, 1, 9999))
        if name and (offset := zones.stated_offset(name, given, year)) is not None:
            utc[rows] -= offset * 1e6
        elif "/" in name:
            utc[rows] = localize(rows, zones.find_zone(name))
        elif given and (not name or (is_fixed and name.isalpha() and sum(names != "") == 1)):
            utc[rows] = localize(rows, given)
        else:
            raise ValueError(
                f"{column.first(rows)}, whose zone {name!r} is unknown or has several meanings: "
                "give the zone that uses it, such as --timezone America/Chicago"
            )
    return utc
