"""The time zone that a table states apart from its times: in a heading, or in a column."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from rgpr._support.names import words
from rgpr.tables._options import ParseOptions
from rgpr.tables._reading.cells.column import Column
from rgpr.tables._reading.files.sheet import Sheet
from rgpr.tables._reading.headings import DAY_OF_MONTH, ZONE, ZONE_ROLES, letters, obvious
from rgpr.tables._reading.times.clocks import split_stamp
from rgpr.tables._reading.times.zones import is_zone, stated_offset, zones_in

_ABBREVIATION = re.compile("[A-Z]{1,5}").fullmatch
_LOCAL = {"local", "locale", "lokal", "lokaal", "ortszeit", "lst", "lt"}


def with_zone(
    sheet: Sheet, time: Sequence[str], parse_options: ParseOptions
) -> tuple[Sheet, list[str]]:
    """The sheet with a column `ZONE` if it states one for the columns `time`, and all their names.

    A heading comes before a column, which may only say where a station is. --timezone overrules
    both, except that it only explains a column of abbreviations. Dates without a time of day are
    left as the days that they name.
    """
    time, timezone = list(time), parse_options.get("timezone")
    named = obvious(time[1:], "zone")
    if not (named or (time and _is_wall_time(sheet, time, parse_options))):
        return sheet, time
    headings = [f"{sheet.heading(name)} ({sheet.units_of(name) or ''})" for name in time]
    headed = [] if named else list(dict.fromkeys(z for text in headings for z in zones_in(text)))
    if headed:
        if timezone is not None or [stated_offset(zone) for zone in headed] == [0]:
            return sheet, time
        if len(headed) > 1 or ("/" not in headed[0] and stated_offset(headed[0]) is None):
            raise ValueError(
                f"the heading of the times names {' and '.join(headed)}, which is not one known "
                "offset: give their --timezone, such as Europe/Paris or UTC+1"
            )
        note = f"converted to UTC from {headed[0]}, as their heading says; --timezone overrides it"
        return sheet.assign({ZONE: headed[0]}).noting("Times", note), [*time, ZONE]
    for name in named or obvious(sheet.held, *ZONE_ROLES):
        zones = _zones_of(column := Column(sheet.column(name)))
        filled = [zone for zone in zones if zone]
        if not (filled and (named or obvious([name], "zone") or all(map(is_zone, filled)))):
            continue
        if timezone is not None and not (named or any(map(_ABBREVIATION, column.text))):
            break
        sheet = sheet.assign({ZONE: column.rows(np.array(zones, object))})
        if not named:
            sheet = sheet.noting("Times", f"in the zone that {name!r} gives, unless they name one")
        return sheet, [*time, ZONE]
    is_local = timezone is None and any(_LOCAL.intersection(words(text)) for text in headings)
    if is_local and not any(split_stamp(c)[2] for name in time for c in _sample(sheet, name).text):
        note = "the times are headed as local, but are read as UTC: give their --timezone"
        sheet = sheet.noting("Warning", note)
    return sheet, time


def _sample(sheet: Sheet, name: str) -> Column:
    cells = sheet.column(name)
    return Column(cells.iloc[:: len(cells) // 200 + 1])


def _is_wall_time(sheet: Sheet, time: list[str], parse_options: ParseOptions) -> bool:
    """Whether the times are read off a clock, unlike whole days and Unix times."""
    time = [name for name in time if name != DAY_OF_MONTH] or time
    if len(time) > 1:
        return len(obvious(time, "year", "month", "day")) < len(time)
    if (column := _sample(sheet, time[0])).is_dated:
        stamps = column.cells.dropna()
        return stamps.dt.tz is None and bool((stamps != stamps.dt.normalize()).any())
    if units := parse_options.get("time_units", "").lower():
        whole_days = units.startswith("d") and not re.search("[.,]", "".join(column.text))
        return "1970" not in units and not whole_days
    if layout := parse_options.get("date_format"):
        return "%H" in layout or "%I" in layout
    return any(split_stamp(cell)[1] or re.fullmatch(r"\d{10,14}", cell) for cell in column.text)


def _zones_of(column: Column) -> list[str]:
    """Each distinct cell as a zone. Plain numbers are offsets only where the heading says so."""
    heading = letters(column.name)
    if heading.endswith("cd"):  # USGS writes CST for US Central time only.
        return ["-06:00" if cell == "CST" else cell for cell in column.text]
    if not obvious([column.name], "zone"):
        return column.text
    numbers = pd.Series(pd.to_numeric([c.replace(",", ".") for c in column.text], errors="coerce"))
    minutes = numbers * (1 / 60 if "sec" in heading else 1 if "min" in heading else 60)
    return [
        f"{'-' if m < 0 else '+'}{abs(m) // 60:02.0f}:{abs(m) % 60:02.0f}" if abs(m) <= 840 else c
        for c, m in zip(column.text, minutes, strict=True)
    ]
