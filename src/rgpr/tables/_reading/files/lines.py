"""From the lines under a header to a sheet, whatever parts their cells."""

import pandas as pd

from rgpr.tables._reading.cells.column import describe_rows
from rgpr.tables._reading.files.delimited import read_delimited
from rgpr.tables._reading.files.header import split
from rgpr.tables._reading.files.rows import has_row_names
from rgpr.tables._reading.files.sheet import Sheet
from rgpr.tables._reading.files.spaces import with_tabs
from rgpr.tables._reading.strings import as_list
from rgpr.tables._reading.wanted import Wanted


def read_lines(
    cells: list[str], top: str, lines: pd.Series, delimiter: str, wanted: Wanted
) -> Sheet:
    """Read `lines`, which are indexed by their numbers. The header `top` has the `cells`."""
    if delimiter == " ":
        cells, lines, torn = with_tabs(cells, top, lines)
        sheet = read_delimited(cells, lines, wanted, "\t", delimiter)
        reason = "too few cells to tell which is blank, so none is used"
        return sheet.noting("Warning", describe_rows(torn, reason)) if len(torn) else sheet

    opening = list(filter(str.strip, as_list(lines.iloc[:50])))
    quoted = all(line.startswith('"') for line in opening)
    if has_row_names([split(line, delimiter) for line in opening], cells, quoted):
        cells = ["", *cells]
    return read_delimited(cells, lines, wanted, delimiter, delimiter)
