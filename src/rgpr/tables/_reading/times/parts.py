"""A time that is spread over several columns."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from rgpr.tables._reading.cells.column import Column
from rgpr.tables._reading.cells.numbers import parse_numbers
from rgpr.tables._reading.headings import TIME_PARTS, letters, obvious
from rgpr.tables._reading.times.clocks import split_stamp, time_of_day
from rgpr.tables._reading.times.dates import MONTHS

_MICROSECONDS = {"hour": 36e8, "minute": 6e7, "second": 1e6}
_LARGEST = {"hour": 24, "minute": 59.999999, "second": 60.999999}
_END_OF_DAY = ("1 day, 0:00:00", "1 days 00:00:00", "1900-01-01", "1900-01-01 00:00:00")
# As in "0600 UTC", "6Z" and "18 h".
_ZONED_DIGITS = re.compile(
    r"(\d{1,4}) ?(?:h|hrs?|Uhr|(?:h )?(Z|utc|(?:UTC|GMT)[-+:\d]*|[A-Z]{3,4}))"
)


def assign_parts(columns: Sequence[Column]) -> dict[str, Column]:
    """Give each column its role: "date", or "year", "month" and "day"; "hour", "zone" and so on.

    Cells and headings decide where they can. Otherwise the parts run from the largest down.
    """
    parts: dict[str, Column] = {}
    unnamed = []
    for column in columns:
        role = _evident(column)
        taken = {*parts, *(TIME_PARTS[:3] if "date" in parts else ())}
        named = (r for r in TIME_PARTS if r not in taken and obvious([column.name], r))
        role = role or next(named, None)
        if role is None or role in parts:
            unnamed.append(column)
        else:
            parts[role] = column
    free = [r for r in TIME_PARTS[3 if "date" in parts else 0 :] if r not in parts]
    parts |= dict(zip(free, unnamed, strict=False))
    dates = [role for role in TIME_PARTS[:3] if role in parts]
    complete = not dates if "date" in parts else "year" in parts and len(dates) > 1
    if len(parts) < len(columns) or not complete:
        names = ", ".join(repr(column.name) for column in columns)
        raise ValueError(
            f"the columns {names} do not make a time: give --time for a date and its time of day, "
            "or for each of year, month, day, hour and minute"
        )
    return parts


def _evident(column: Column) -> str | None:
    """The part of a time that a column's cells show it to be, if they do."""
    if column.is_dated:
        return "date"
    sample = [cell for cell in column.text[:200] if cell]

    def mostly(test: list[bool]) -> bool:
        return 2 * sum(test) > len(test)

    if is_clock(column):
        return "hour"
    if mostly([letters(cell) in MONTHS for cell in sample]):
        return "month"
    if mostly([not c[0].isdigit() and split_stamp(f"0:00 {c}")[2] == c for c in sample]):
        return "zone"
    if obvious([column.name], "hour", "second"):
        return None
    if letters(column.name) in ("time", "hhmmss") and mostly([len(c) <= 6 for c in sample]):
        return "hour"
    return "date" if mostly(list(~(parse_numbers(sample, "point") < 10_000))) else None


def is_clock(column: Column) -> bool:
    """Whether the cells are like "18:00", with no date."""
    if column.is_dated or column.is_numeric:
        return False
    stamps = [split_stamp(_clock_text(cell)) for cell in column.text[:200] if cell]
    return 2 * sum(bool(clock) and not date.strip() for date, clock, _ in stamps) > len(stamps)


def _clock_text(cell: str) -> str:
    """A time of day without the nominal day that spreadsheets and pandas put before it."""
    for nominal in ("0 days ", "1899-12-30 ", "1899-12-31 "):
        cell = cell.removeprefix(nominal)
    if found := _ZONED_DIGITS.fullmatch(cell):
        digits = found[1].zfill(4) if len(found[1]) > 2 else found[1].zfill(2) + "00"
        return f"{digits[:2]}:{digits[2:]} {found[2] or ''}".strip()
    return "24:00" if cell in _END_OF_DAY else cell


def joined_date(parts: dict[str, Column]) -> Column:
    """The year, month and day as one column of text. Without a month, days count from New Year."""
    roles = [role for role in TIME_PARTS[:3] if role in parts]
    key = np.zeros(len(parts["year"].codes), np.int64)
    for role in roles:
        key = pd.factorize(key * len(parts[role].text) + parts[role].codes)[0]
    text = []
    for row in np.unique(key, return_index=True)[1]:
        year, *rest = (parts[r].text[parts[r].codes[row]].removesuffix(".0") for r in roles)
        if year.isdigit() and len(year) <= 2:
            year = ("19" if year.zfill(2) >= "69" else "20") + year.zfill(2)
        if not all([year, *rest]):
            text.append("")
        elif "month" in parts:
            text.append("-".join([year, *rest]) if "." not in "".join(rest) else f"{year} {rest}")
        else:
            text.append(f"{year}-{rest[0].zfill(3)}" if rest[0].isdigit() else f"{year} {rest}")
    name = "-".join(parts[role].name for role in roles)
    return Column(pd.Series(np.array(text, object)[key], parts["year"].cells.index, object, name))


def since_midnight(role: str, column: Column) -> tuple[Float[np.ndarray, " rows"], np.ndarray]:
    """What an hour, minute or second adds, in microseconds; and any zone that its cells name."""
    if role == "hour" and is_clock(column):
        stamps = [split_stamp(_clock_text(cell)) for cell in column.text]
        added = [time_of_day(c) if c and not date.strip() else np.nan for date, c, _ in stamps]
        return column.rows(added), column.rows(np.array([s[2] for s in stamps], object))
    numbers = parse_numbers([cell.replace(",", ".") for cell in column.text], "point")
    digits = [len(cell) for cell in column.text if cell.isdigit()]
    added = np.where((numbers >= 0) & (numbers <= _LARGEST[role]), numbers, np.nan)
    added = np.round(added * _MICROSECONDS[role])
    if role == "hour" and 2 * sum(length > 2 for length in digits) >= max(len(digits), 1):
        width = 6 if 2 * sum(length > 4 for length in digits) >= len(digits) else 4
        added = [time_of_day(c.zfill(width)) if c.isdigit() else np.nan for c in column.text]
    elif role == "hour" and not (numbers >= 1).any() and not obvious([column.name], "hour"):
        added = np.round(numbers * 86400) * 1e6  # A spreadsheet's fraction of a day.
    return column.rows(added), np.full(len(column.codes), "", object)
