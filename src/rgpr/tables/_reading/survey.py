"""Telling a survey, which has no times, from a table whose times went unrecognised."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd
from jaxtyping import Int

from rgpr._support.names import words
from rgpr.tables._reading.cells.column import Column
from rgpr.tables._reading.cells.numbers import are_numbers
from rgpr.tables._reading.files.sheet import Sheet
from rgpr.tables._reading.headings import letters
from rgpr.tables._reading.times.dates import MONTHS

CURE = "name the times with --time, or give --time none to read all the rows as one time"
# A survey may take a second sample at a few of its places. The share was chosen by judgement.
_MOST_REPEATS = 0.1
_SAMPLE = 200
_TIME_WORD = re.compile(
    r".*(?:date|time|timestamp|datum|zeit|tijd)(?<!candidate)|fecha|epoch|period|season|week"
    r"|year|month|day|hour"
).fullmatch
_TIME_CELL = re.compile(
    r"\d{1,4}([-/. ])(?:\d\d?|[^\W\d]{3,9})\1\d{1,4}(?:\D.*)?|.*\d:\d\d(?!\d).*"  # a date or clock
    r"|(?:19|20)\d\d(?:[-/ ]?[QWM]?\d{1,3})?|\d\d?/(?:19|20)\d\d"  # a year, or part of one
    r"|(?:19|20)\d\d[01]\d[0-3]\d(?:\D?\d{2,6}Z?)?|1\d{9}(?:\d{3})?"  # digits, or a Unix time
).fullmatch


def column_of_times(sheet: Sheet, taken: Collection[str], by_heading: bool) -> str | None:
    """The first column, apart from those `taken`, whose cells or heading look like times."""
    for name in (name for name in sheet.held if name not in taken):
        cells = sheet.column(name)
        if _are_times(cells):
            return name
        # A column that never changes tells no times apart. A "geodetic datum" is such a one.
        if by_heading and any(map(_TIME_WORD, words(name))) and cells.nunique() > 1:
            return name
    return None


def is_written_date(cells: pd.Series) -> bool:
    """Whether the cells are times that could not be numbers."""
    return _are_times(cells) and not are_numbers(Column(cells.iloc[:_SAMPLE]).text).any()


def _are_times(whole: pd.Series) -> bool:
    column = Column(whole.iloc[:: len(whole) // _SAMPLE + 1])
    cells = [column.text[code] for code in column.codes[~column.blank]]
    return sum(bool(_TIME_CELL(cell)) or _has_month(cell) for cell in cells) > 0.9 * len(cells)


def _has_month(cell: str) -> bool:
    named = [word in MONTHS for word in words(cell)]
    return any(named) and (letters(cell) in MONTHS or bool(re.search(r"\d\d", cell)))


def check_places(sites: Int[np.ndarray, " rows"]) -> None:
    """Refuse a supposed survey that returns to its places, as readings through time do."""
    if (repeats := len(sites) - len(np.unique(sites))) > _MOST_REPEATS * len(sites):
        raise ValueError(
            f"no column is plainly the time, yet {repeats:,} of {len(sites):,} rows repeat an "
            f"earlier row's place: {CURE}"
        )
