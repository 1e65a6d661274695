"""Choosing the columns that the user did not name, where only one choice is plausible."""

import re
from collections.abc import Sequence

import pandas as pd

from rgpr.tables._reading.cells.column import Column
from rgpr.tables._reading.cells.numbers import are_numbers, split_suffix
from rgpr.tables._reading.files.sheet import Sheet
from rgpr.tables._reading.headings import (
    TIME_PARTS,
    expand_names,
    letters,
    listing,
    matches,
    obvious,
    plainest,
    split_units,
)
from rgpr.tables._reading.options import Request
from rgpr.tables._reading.survey import CURE, column_of_times, is_written_date
from rgpr.tables._reading.times.clocks import split_stamp, time_of_day
from rgpr.tables._reading.times.parts import is_clock

_SAMPLE = 5000
_TIME_FLAG = "--time, repeated if it has parts"


def _candidates(sheet: Sheet, role: str) -> list[str]:
    if role in sheet.roles:
        return [sheet.roles[role]]
    return (plainest if role in ("lon", "lat") else obvious)(sheet.header, role)


def _short(sheet: Sheet, heading: str) -> str:
    """A heading without its units, unless they are needed to tell it from another."""
    bare = split_units(heading)[0]
    return bare if [sheet.header[i] for i in matches(sheet.header, bare)] == [heading] else heading


def _doubt(sheet: Sheet, what: str, flags: str, candidates: list[str]) -> ValueError:
    if candidates:
        return ValueError(f"{what} could be any of {listing(candidates)}: choose with {flags}")
    return ValueError(
        f"no column is plainly {what}: name it with {flags}; "
        f"the columns are {listing(sheet.header)}"
    )


def choose_time(sheet: Sheet, given: tuple[str, ...], taken: Sequence[str] = ()) -> list[str]:
    """The columns that make the time, which are none in a survey. Those `taken` have other uses."""
    if given:
        return expand_names(sheet.header, given)
    used = sheet.headings(taken)
    found = _guess_time(sheet, used)
    # A lone "hour" or "day" may well go with a date under some heading that is not known.
    if not found or (len(found) == 1 and obvious(found, *TIME_PARTS[1:])):
        used += [*found, *obvious(sheet.header, "lon", "lat", "x", "y", "station", "aside")]
        if name := column_of_times(sheet, used, by_heading=not found):
            raise ValueError(f"no column is plainly the time, but {name!r} looks like it: {CURE}")
    return [_short(sheet, name) for name in found]


def _guess_time(sheet: Sheet, used: list[str]) -> list[str]:
    header = [name for name in sheet.header if name not in used]
    found = [name for name in _candidates(sheet, "time") if name not in used]
    # In several languages the date is "data".
    data = [name for name in obvious(sheet.held, "data") if name not in used]
    found += [name for name in data if is_written_date(sheet.column(name))]
    universal = [name for name in found if "utc" in letters(name) or "gmt" in letters(name)]
    columns = [Column(sheet.column(name).iloc[:_SAMPLE]) for name in found]
    beside_date = len(found) > 1 or bool(obvious(sheet.header, "year"))
    clocks = [c.name for c in columns if is_clock(c) or (beside_date and _is_hhmm(c))]
    if set(universal) - set(clocks):
        found, clocks = universal, [name for name in clocks if name in universal]
    dates = [name for name in found if name not in clocks]
    parts: dict[str, str] = {}
    for role in TIME_PARTS:
        # "MM" is the month if one is still needed, and otherwise the minute.
        free = [name for name in obvious(header, role) if name not in parts.values()]
        if role in ("month", "day") and "year" not in parts:
            free = [name for name in free if not _is_measured(sheet, name)]
        # Without an hour, "min" is more likely a minimum.
        if free and {"minute": "hour", "second": "minute"}.get(role) in (None, *parts):
            parts[role] = free[0]
    within_day = clocks or [parts[role] for role in TIME_PARTS[3:] if role in parts]
    days = [parts[role] for role in TIME_PARTS[:3] if role in parts]
    in_parts = "year" in parts and len(days) > 1
    if len(dates) == 1 and len(clocks) <= 1:
        # Beside a year and a month, a "date" or "time" of 13 is only one more part.
        if in_parts and all(len(cell) <= 2 for cell in columns[0].text):
            raise _doubt(sheet, "the time", _TIME_FLAG, days + dates)
        return dates + within_day * (not _has_clock(sheet.column(dates[0])))
    if not dates and in_parts and len(clocks) <= 1:
        return days + within_day
    if not found and len(lone := [*parts.values(), *obvious(header, "step")]) <= 1:
        return lone
    raise _doubt(sheet, "the time", _TIME_FLAG, found if dates else [])


def _is_measured(sheet: Sheet, name: str) -> bool:
    """Whether a heading such as "Mo" or "mm" stands over amounts, which months and days are not."""
    if len(letters(split_units(name)[0])) > 2 or name not in sheet.held:
        return False
    text = Column(sheet.column(name).iloc[:_SAMPLE]).text
    return any(re.search(r"[.,]\d*[1-9]|^[<0]$|^<", cell) for cell in text)


def _is_hhmm(column: Column) -> bool:
    """Whether the cells are times of day such as 630 or 1800."""
    cells = [] if column.is_dated else [cell for cell in column.text if cell]
    width = max(map(len, cells), default=0)
    valid = (c.isdecimal() and time_of_day(c.zfill(width + width % 2)) >= 0 for c in cells)
    return 3 <= width <= 6 and not re.search("dat|mm", letters(column.name)) and all(valid)


def _has_clock(cells: pd.Series) -> bool:
    text = Column(cells.iloc[:_SAMPLE]).text
    return any(split_stamp(cell)[1].strip("0:.") for cell in text)


def choose_place(sheet: Sheet, request: Request) -> tuple[tuple[str, str], bool]:
    """The two coordinate columns, and whether they are in degrees."""
    geographic = request.geographic
    if geographic is None:
        is_plain = all(r in sheet.roles or plainest(sheet.header, r, 1) for r in ("lon", "lat"))
        geographic = is_plain or not all(_candidates(sheet, role) for role in ("x", "y"))
    names = []
    for name, role in zip(request.place, ("lon", "lat") if geographic else "xy", strict=True):
        if name is None:
            if len(found := _candidates(sheet, role)) != 1:
                flags = "--lon and --lat, or --x and --y, or give a file of --stations"
                raise _doubt(sheet, f"the coordinate {role}", flags, found)
            name = _short(sheet, found[0])
        names.append(name)
    return (names[0], names[1]), geographic


def has_place(sheet: Sheet, request: Request) -> bool:
    try:
        return all(map(sheet.has, choose_place(sheet, request)[0]))
    except ValueError:
        return False


def choose_station(sheet: Sheet, given: str | None, taken: list[str]) -> str | None:
    used = sheet.headings(taken)
    free = (
        n for n in _candidates(sheet, "station") if n not in used and sheet.header.count(n) == 1
    )
    return given or next(free, None)


def choose_value(sheet: Sheet, taken: list[str], site: list[str]) -> str:
    """The one column of numbers that is left. The columns `site` say where a row was measured."""
    roles = "station", "aside", "quantity", "time", "zone", "lon", "lat"
    used = {*sheet.headings(taken), *obvious(sheet.header, *roles), *sheet.roles.values()}
    found = [n for n in sheet.held if n not in used and holds_numbers(sheet.column(n))]
    if len(found) > 1:
        # A column that is constant at each site, such as its number or altitude, is not a reading.
        sites = pd.DataFrame({name: sheet.column(name).array for name in [*site, *found]})
        sites = sites.groupby(site, sort=False)
        if 2 * sites.ngroups <= len(sheet.cells):
            changes = sites.nunique().max()
            found = [name for name in found if changes[name] > 1] or found  # pyright: ignore[reportGeneralTypeIssues]
    found = obvious(found, "value") or found
    if len(found) != 1:
        raise _doubt(sheet, "the value to map", "--value", found)
    return _short(sheet, found[0])


def holds_numbers(cells: pd.Series) -> bool:
    column = Column(cells.iloc[:: len(cells) // _SAMPLE + 1])
    if column.is_dated:
        return False
    text = [split_suffix(cell)[0] or cell for cell in column.text if cell]
    return 2 * are_numbers(text).sum() >= max(len(text), 1)
