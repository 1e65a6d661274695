"""From delimited lines to cells: Arrow splits the plain lines, and the rest are read singly."""

import csv
import dataclasses
import re
from collections.abc import Iterator

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
from jaxtyping import Bool

from rgpr.tables._reading.files.header import NUMBER_START, headings, is_data, split
from rgpr.tables._reading.files.rows import Row, gather
from rgpr.tables._reading.files.sheet import Sheet
from rgpr.tables._reading.strings import TEXT, as_list, counting, matching
from rgpr.tables._reading.wanted import Wanted

_OPENING = 50  # Lines that are always looked at singly, since units may stand among them.
_CHUNK = 100_000


def read_delimited(
    header: list[str], lines: pd.Series, wanted: Wanted, delimiter: str, written: str
) -> Sheet:
    """Read the lines under a header into a sheet.

    `lines` are indexed by their numbers. `written` is the file's own delimiter, for messages.
    """
    plain = _plain(header, lines, wanted, delimiter)
    others, width = lines.loc[~plain], len(header)
    try:
        sheet = gather(header, _rows(others, delimiter, width), wanted, written)
    except csv.Error:
        sheet = gather(header, _single_rows(others, delimiter, width), wanted, written)
    if not plain.any() or not (kept := wanted.keeps(sheet.header)):
        return sheet
    parts = [sheet.cells.set_axis(kept, axis=1), *_parted(lines.loc[plain], delimiter, kept)]
    cells = pd.concat(parts).sort_index().set_axis(sheet.cells.columns, axis=1)
    return dataclasses.replace(sheet, cells=cells)


def _plain(
    header: list[str], lines: pd.Series, wanted: Wanted, delimiter: str
) -> Bool[np.ndarray, " lines"]:
    """The lines that are whole rows of data, with their cells in the header's order."""
    if len(lines) <= _OPENING:
        return np.zeros(len(lines), bool)
    mark = re.escape(delimiter)
    names = [re.escape(name) for name in header if name and not is_data([name])][:20]
    wordy = ~matching(lines, rf'(^|{mark})"?{NUMBER_START.pattern}')
    if names:
        wordy |= matching(lines, rf'(^|{mark})"?({"|".join(names)})"?({mark}|$)')
    plain = ~wordy & (lines.str.len().to_numpy(int) < csv.field_size_limit())

    bare, quotes = lines, counting(lines, '"')
    if quotes.any():
        cell = f'("([^"]|"")*"|[^"{mark}]*)'
        plain &= matching(lines, f"^{cell}({mark}{cell})*$")
        if matching(lines, f'^[^"]*("[^"]*"[^"]*)*"[^"]*{mark}').any():
            bare = lines.str.replace('"[^"]*"', "", regex=True)
        if len(unpaired := np.flatnonzero(quotes % 2)):
            plain[unpaired[0] : unpaired[-1]] = False  # A cell may span these lines.
    # Some programs end every row with further delimiters.
    widths = counting(bare, delimiter) + 1
    usual = max(len(header), np.bincount(widths[plain], minlength=1).argmax())
    plain &= widths == usual
    if usual > len(header):
        plain &= lines.str.endswith(delimiter * (usual - len(header))).to_numpy(bool)

    score = wanted.score(header)
    for number, line in lines.loc[wordy].drop_duplicates().items():
        if (cells := headings(line, delimiter)) != header and wanted.score(cells) >= score:
            plain &= lines.index < number  # Another table starts here, in its own order.
            break
    plain[np.flatnonzero(plain)[:_OPENING]] = False
    return plain


def _parted(lines: pd.Series, delimiter: str, kept: list[int]) -> Iterator[pd.DataFrame]:
    types = {f"f{i}": pa.large_string() for i in kept}
    for start in range(0, len(lines), _CHUNK):
        chunk = lines.iloc[start : start + _CHUNK]
        table = pyarrow.csv.read_csv(
            pa.BufferReader("\n".join(as_list(chunk)).encode()),
            pyarrow.csv.ReadOptions(use_threads=False, autogenerate_column_names=True),
            pyarrow.csv.ParseOptions(delimiter=delimiter),
            pyarrow.csv.ConvertOptions(column_types=types, include_columns=list(types)),
        )
        cells = table.to_pandas(types_mapper=lambda _: TEXT, use_threads=False)
        yield cells.set_axis(kept, axis=1).set_axis(chunk.index)


def _numbered(lines: pd.Series) -> Iterator[tuple[int, str]]:
    for start in range(0, len(lines), _CHUNK):
        chunk = lines.iloc[start : start + _CHUNK]
        yield from zip(chunk.index.tolist(), as_list(chunk), strict=True)


def _rows(lines: pd.Series, delimiter: str, width: int) -> Iterator[Row]:
    text = (line + "\n" for _, line in _numbered(lines))
    reader = csv.reader(text, delimiter=delimiter, skipinitialspace=True, strict=True)
    numbers, done = lines.index.to_numpy(), 0
    for row in reader:
        if reader.line_num > done + 1 and any(
            "\n" in cell
            and cell.count(delimiter) >= width - 1
            and is_data(cell.split(delimiter), 2)
            for cell in row
        ):
            raise csv.Error("two stray quotes enclose other rows")
        yield numbers[done], row
        done = reader.line_num


def _single_rows(lines: pd.Series, delimiter: str, width: int) -> Iterator[Row]:
    """A row for each line, for files whose quotes are part of the text."""
    for number, line in _numbered(lines):
        if len(line) > csv.field_size_limit():
            raise ValueError(f"line {number} is too long to be a row of a table")
        row = split(line, delimiter)
        if line.count('"') % 2 and len(row) != width:
            row = line.split(delimiter)
            # Only where commas part the cells is a quote likely to have been meant as one.
            if delimiter == "," or len(row) != width:
                raise ValueError(f"line {number} has a stray quote: remove it, or close it")
        yield number, row
