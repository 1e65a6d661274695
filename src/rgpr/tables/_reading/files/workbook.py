"""The sheet of an Excel workbook that has the wanted columns."""

import datetime
import io
import re

import pandas as pd

from rgpr.tables._reading.files.header import best_row
from rgpr.tables._reading.files.limits import ZIP, Refusal, check_cells, damage, zip_archive
from rgpr.tables._reading.files.preamble import read_preamble
from rgpr.tables._reading.files.rows import gather
from rgpr.tables._reading.files.sheet import Sheet
from rgpr.tables._reading.headings import listing, matches
from rgpr.tables._reading.strings import as_series
from rgpr.tables._reading.wanted import Wanted

_ADDRESS = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]*)(\d+)""")


def read_workbook(content: bytes, wanted: Wanted, tab: str | None) -> Sheet:
    from python_calamine import CalamineWorkbook

    if content.startswith(ZIP):
        _check_extent(content)
    with damage("workbook"):
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names
        if tab is not None and not matches(names, tab):
            raise Refusal(f"no sheet is named {tab!r}; the sheets are {listing(names)}")
        grids = {
            name: book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            for name in (names if tab is None else [names[matches(names, tab)[0]]])
        }
    tabs = {name: [list(map(_text, row)) for row in grid] for name, grid in grids.items() if grid}
    if not tabs:
        raise ValueError("the workbook is empty")
    found = {name: best_row(rows, wanted) for name, rows in tabs.items()}
    ranks = {
        name: (has_data and wanted.has_time(tabs[name][above]), score, has_data)
        for name, ((score, has_data), above) in found.items()
    }
    _, score, has_data = best = max(ranks.values())
    name, *rivals = (name for name, rank in ranks.items() if rank == best)
    if rivals and (score == wanted.full_score or (score and has_data)):
        raise ValueError(
            f"the sheets {listing([name, *rivals])} all have the columns: choose one with --sheet"
        )
    rows, above = tabs[name], found[name][1]
    lines = as_series(
        ["\t".join(row) for row in rows], pd.RangeIndex(1, len(rows) + 1, name="line")
    )
    preamble = read_preamble(lines, above, [cell.strip() for cell in rows[above]], "\t", wanted)
    return preamble.added_to(gather(rows[above], enumerate(rows[above + 1 :], above + 2), wanted))


def _check_extent(content: bytes) -> None:
    """Refuse a workbook whose sheets span too many cells.

    A sheet is held as a full rectangle, so one far-off cell can take all the memory.
    """
    cells = 0
    with zip_archive(content) as archive:
        for entry in archive.infolist():
            with archive.open(entry) as file:
                part = file.read(entry.file_size + 1)
            width = height = 0
            for start in range(0, len(part) if b"sheetData" in part else 0, 2**22):
                if addresses := _ADDRESS.findall(part, start, start + 2**22 + 64):
                    columns, rows = map(set, zip(*addresses, strict=True))
                    width = max(width, *map(_column_number, columns))
                    height = max(height, *map(int, rows))
            check_cells(cells := cells + width * height)


def _column_number(name: bytes) -> int:
    return sum((letter - 64) * 26**i for i, letter in enumerate(name.upper()[:8][::-1]))


def _text(cell: object) -> str:
    if isinstance(cell, float):
        return repr(cell).removesuffix(".0")
    # Times are stored as fractions of a day, which leaves some a millisecond off.
    if isinstance(cell, datetime.datetime) and (cell.microsecond + 1000) % 10**6 <= 2000:
        return str((cell + datetime.timedelta(milliseconds=1)).replace(microsecond=0))
    return str(cell)
