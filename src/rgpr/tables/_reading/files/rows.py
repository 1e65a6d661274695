"""Gathering the wanted cells of the rows under a header."""

import itertools
import operator
import re
from collections.abc import Callable, Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from rgpr.tables._reading.cells.column import tidy
from rgpr.tables._reading.files.header import NUMBER_START, is_data, uncomment
from rgpr.tables._reading.files.sheet import Sheet
from rgpr.tables._reading.headings import matches, obvious
from rgpr.tables._reading.strings import TEXT
from rgpr.tables._reading.wanted import Wanted

Row = tuple[int, list[str]]  # with the line on which it starts

_HAS_NUMBER = re.compile(rf"(?:^|\0){NUMBER_START.pattern}").search
# A rule under the header, or the widths and types of an RDB file.
_DECORATION = re.compile(r":?[-=_+]{3,}:?|\d+[sdn]|")
_DATE = re.compile(r"\d+[-/.]\w+[-/.]\d").match
_CHUNK_CELLS = 200_000


def gather(header: list[str], rows: Iterable[Row], wanted: Wanted, delimiter: str = ",") -> Sheet:
    header = [cell.strip() for cell in header]
    kept = wanted.keeps(header)
    below, rows = _subheadings(iter(rows))
    found = kept and wanted.score(header)
    picked = _picked(header, kept, rows, wanted, delimiter) if found else iter(())
    chunks = [pd.DataFrame(index=np.array([], int), columns=kept, dtype=TEXT)]
    while chunk := list(itertools.islice(picked, _CHUNK_CELLS // (len(kept) + 1) + 1)):
        numbers, cells = zip(*chunk, strict=True)
        cells = np.array(cells, object).reshape(len(chunk), -1)
        chunks.append(pd.DataFrame(cells, np.array(numbers), kept, TEXT))
    cells = pd.concat(chunks[1:] or chunks).rename_axis("line")
    units = dict(zip(header, below, strict=False))
    if wanted.everything and len(set(zip(header, below, strict=False))) == len(header):
        # The second row tells equal headings apart, as with a station over each of its quantities.
        pairs = zip(header, below, strict=False)
        header = [f"{a} ({b})" if a and b and header.count(a) > 1 else a for a, b in pairs]
    return Sheet(cells.set_axis(pd.Index([header[i] for i in kept], object), axis=1), header, units)


def _subheadings(rows: Iterator[Row]) -> tuple[list[str], Iterator[Row]]:
    """The units, if a row of them stands under the header, and the rows after such rows."""
    units = []
    for line, row in rows:
        if all(_DECORATION.fullmatch(cell.strip()) for cell in row):
            continue
        if units or is_data(row) or not any(map(tidy, row)):
            return units, itertools.chain([(line, row)], rows)
        units = [cell.strip(" #()[]") for cell in row]
    return units, rows


def _picked(
    header: list[str], kept: list[int], rows: Iterator[Row], wanted: Wanted, delimiter: str
) -> Iterator[tuple[int, object]]:
    """The line number and `kept` cells of each row, skipping comments and repeated headers."""
    score, width, pick = wanted.score(header), len(header), operator.itemgetter(*kept)
    names = {cell for cell in header if cell and not is_data([cell])}
    for line, row in rows:
        if len(row) == width and names.isdisjoint(row) and _HAS_NUMBER("\0".join(row)):
            yield line, pick(row)
            continue
        cells = [cell.strip().lstrip("\ufeff") for cell in row]
        if not any(cells) or ["", *cells] == header:
            continue
        numeric = is_data(cells)
        again = [uncomment(cells[0]).strip(), *cells[1:]]
        if (not numeric or names.intersection(again)) and wanted.score(again) >= score:
            # Files joined end to end repeat the header, perhaps in another order.
            width, pick = len(again), _repick(header, kept, again, line, wanted)
        elif cells[0].startswith("#") and not numeric and tidy(cells[0]):
            continue
        elif any(cells[width:]) and is_data(cells, min(2, width)):
            raise ValueError(
                f"line {line} has {len(row)} cells but the header has {width}: "
                f"put quotes round cells that contain {delimiter!r}"
            )
        else:
            yield line, pick(row + [""] * (width - len(row)))


def _repick(
    header: list[str], kept: list[int], again: list[str], line: int, wanted: Wanted
) -> Callable[[Sequence[str]], object]:
    """A function that picks the `kept` columns from rows under the repeated header `again`."""
    if again == header:
        return operator.itemgetter(*kept)
    found = [matches(again, header[i]) for i in kept]
    if wanted.everything and any(cell and not matches(header, cell) for cell in again):
        raise ValueError(f"line {line} starts a table with other columns: give it as its own file")
    positions = operator.itemgetter(*(at[0] if at else -1 for at in found))
    return lambda row: positions([*row, ""])


def has_row_names(rows: Sequence[Sequence[str]], header: list[str], quoted: bool) -> bool:
    """Whether these first rows start with a cell that has no heading, as R writes them."""
    if any(len(row) != len(header) + 1 for row in rows) or not any(row[-1] for row in rows):
        return False
    names = [row[0] for row in rows]
    times = [header.index(name) for name in obvious(header, "time")]
    dates_moved = any(_DATE(rows[0][i + 1]) and not _DATE(rows[0][i]) for i in times)
    if quoted or dates_moved:
        return len(set(names)) == len(names) and not re.match(r"\d+[-/.:]\d|\d{8}", names[0])
    return names in ([str(i) for i in range(start, start + len(rows))] for start in (0, 1))
