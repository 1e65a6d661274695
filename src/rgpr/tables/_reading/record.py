"""A record: named columns of numbers, with every row kept in order."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import Float

from rgpr._support.options import select
from rgpr.tables._options import ParseOptions
from rgpr.tables._reading.cells.column import describe_rows, naming
from rgpr.tables._reading.cells.conversion import Converter
from rgpr.tables._reading.files.sheet import Sheet
from rgpr.tables._reading.headings import ZONE_ROLES, expand_names
from rgpr.tables._reading.layout import selected
from rgpr.tables._reading.options import conditions, listed
from rgpr.tables._reading.sources import Source, sheets_of
from rgpr.tables._reading.times.moments import read_times
from rgpr.tables._reading.times.stated import with_zone
from rgpr.tables._reading.wanted import Wanted


@dataclasses.dataclass(frozen=True)
class Record:
    """The values and times of a record's rows.

    NaN marks a gap, and `gaps` says why. Dated times are seconds since 1970.
    """

    values: Float[np.ndarray, "rows columns"]
    time: Float[np.ndarray, " rows"] | None
    dated: bool
    warnings: tuple[str, ...] = ()
    gaps: tuple[str, ...] = ()


def read_record(
    sources: Source | Sequence[Source],
    names: Sequence[str],
    time: Sequence[str],
    flags: Mapping[str, Any],
    lenient: bool = False,
) -> Record:
    """Read the columns `names` and `time` of one or more tables.

    If `lenient`, the last of `names` and the time may be absent. `flags` may give parse options,
    and `encoding`, `sheet` and `where`.
    """
    where = tuple(conditions(flags.get("where")))
    needed, optional = (names[:-1], (*time, names[-1])) if lenient else ((*time, *names), ())
    wanted = Wanted(tuple(dict.fromkeys([*needed, *dict(where)])), (), optional, ZONE_ROLES)
    parts = []
    for source in [sources] if isinstance(sources, pd.DataFrame) else listed(sources):
        sheets = sheets_of(source, wanted, flags.get("encoding"), flags.get("sheet"))
        for file, sheet in sheets.items():
            with naming(file):
                parts.append(_of_sheet(selected(sheet, where), names, time, flags, lenient))
    if len({(part.dated, part.time is None) for part in parts}) != 1:
        raise ValueError("the files give their times in different ways")
    times = [part.time for part in parts if part.time is not None]
    return Record(
        np.vstack([part.values for part in parts]),
        np.concatenate(times) if times else None,
        parts[0].dated,
        tuple(text for part in parts for text in part.warnings),
        tuple(text for part in parts for text in part.gaps),
    )


def _of_sheet(
    sheet: Sheet, names: Sequence[str], time: Sequence[str], flags: Mapping[str, Any], lenient: bool
) -> Record:
    time = expand_names(sheet.header, tuple(time))
    time = [] if lenient and not all(map(sheet.has, time)) else time
    sheet, time = with_zone(sheet, time, select(ParseOptions, flags))
    present = names[:-1] if lenient and not sheet.has(names[-1]) else names
    cells = sheet.select(list(dict.fromkeys([*time, *present])))
    convert = Converter(cells, select(ParseOptions, flags))
    seconds, dated, time_name = read_times(convert, time) if time else (None, False, "")
    columns = {name: convert.values(name, optional=name == names[-1]) for name in present}
    needed = {name: columns[name] for name in names[: len(names) - lenient]}
    needed |= {} if seconds is None or lenient else {time_name: seconds}
    gaps = [
        describe_rows(cells.index[np.isnan(column)], f"{name} is missing or unreadable")
        for name, column in needed.items()
        if np.isnan(column).any()
    ]
    values = np.column_stack([columns.get(name, np.full(len(cells), np.nan)) for name in names])
    doubts = [text for label, text in sheet.notes if label == "Warning"]
    return Record(values, seconds, dated, (*doubts, *convert.warnings), tuple(gaps))
