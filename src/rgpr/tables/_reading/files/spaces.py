"""Rows whose cells are parted by spaces, where a blank cell or a second word shifts the rest."""

import itertools
import re
from collections.abc import Iterable, Iterator

import numpy as np

from rgpr.tables._reading.files.header import (
    GLUE,
    NUMBER_START,
    glue_units,
    is_data,
    split,
    uncomment,
)
from rgpr.tables._reading.files.rows import Row, has_row_names
from rgpr.tables._reading.headings import obvious

_BEFORE_CLOCK = re.compile(r" (?:(?<=\d )(?=\d\d?:\d\d)|(?<=:\d\d )(?=(?:[AP]M|UTC|GMT)\b))")
_SEVERAL_NUMBERS = re.compile(r"[-+.\d]*\d(?: +[-+.]*\d[.\d]*)+")
_WIDEST = 2000


def spaced_rows(
    header: list[str], top: str, lines: list[str], first: int
) -> tuple[list[str], Iterable[Row], list[int]]:
    """The header and the rows, and the lines that had too few cells to be placed.

    `top` is the header's own line, and `first` the number of the line after it.
    """
    width = len(header)
    counts = _counts(lines)
    if max(counts, default=0) > width and len(obvious(header, "time", "hour")) < 2:
        lines = [_BEFORE_CLOCK.sub(GLUE, line) for line in lines]
        counts = _counts(lines)
    rows = enumerate(_split(lines), first)
    if counts <= {width}:
        return header, rows, []
    if spans := _spans(top := glue_units(uncomment(top)), lines):
        cut = ([line[start:end].strip() for start, end in spans] for line in (top, *lines))
        return [cell.replace(GLUE, " ") for cell in next(cut)], enumerate(cut, first), []
    opening = [line for line in lines[:50] if line]
    if opening and has_row_names(list(_split(opening)), width, opening[0].startswith('"')):
        return header, ((line, row[1:]) for line, row in rows), []
    return header, *_by_kind(list(rows), width)


def _split(lines: Iterable[str]) -> Iterator[list[str]]:
    for line in lines:
        yield split(line, " ") if '"' in line else list(filter(None, line.split(" ")))


def _counts(lines: list[str]) -> set[int]:
    """The widths that rows of data have."""
    counts = set()
    for row in _split(lines):
        if len(row) not in counts and is_data(row, min(2, len(row) or 1)):
            counts.add(len(row))
    return counts


def _spans(top: str, lines: list[str]) -> list[tuple[int, int]] | None:
    """Where each column starts and ends, if all the lines are aligned under the header."""
    lines = [line for line in lines if re.search(r"\d.* .*\d", line)]
    length = max(map(len, (top, *lines)))
    if length > _WIDEST or '"' in top:
        return None
    filled = np.zeros(length + 2, bool)
    for start in range(0, len(lines) + 1, 5000):
        block = np.array([top, *lines[start : start + 5000]], f"U{length}")
        filled[1:-1] |= (block.view(np.uint32).reshape(-1, length) > ord(" ")).any(axis=0)
    runs = np.flatnonzero(np.diff(filled)).reshape(-1, 2).tolist()
    # A run with no heading is a further word of the column before it.
    starts = [start for start, end in runs if top[start:end].strip() or start == runs[0][0]]
    spans = list(zip(starts, [*starts[1:], length], strict=True))
    for start, end in spans:
        cells = [line[start:end].strip() for line in lines[:: len(lines) // 200 + 1]]
        words = len(top[start:end].replace(GLUE, "_").split())
        if any(_SEVERAL_NUMBERS.fullmatch(cell) for cell in cells) or (
            words > 1 and any(" " in cell and is_data(cell.split()[-1:]) for cell in cells)
        ):
            return None
    return spans if len(spans) > 1 else None


def _by_kind(rows: list[Row], width: int) -> tuple[list[Row], list[int]]:
    """Without alignment, only whether a cell is a number or a word shows where it belongs."""
    rows = [(line, _joined(row, len(row) - width)) for line, row in rows]
    whole = list(itertools.islice((r for _, r in rows if len(r) == width and is_data(r)), 200))
    numeric = [any(NUMBER_START.match(row[i]) for row in whole) for i in range(width)]

    def is_torn(row: list[str]) -> bool:
        if len(row) >= width or not whole or not is_data(row):
            return False
        return any(numeric[len(row) :]) or numeric[len(row) - 1] != is_data(row[-1:])

    torn = {line for line, row in rows if is_torn(row)}
    return [(line, ["NA"] * width if line in torn else row) for line, row in rows], sorted(torn)


def _joined(row: list[str], surplus: int) -> list[str]:
    """The surplus cells are words of one name, if that many words stand together."""
    for start in reversed(range(len(row) - surplus if surplus > 0 else 0)):
        end = start + surplus + 1
        if not is_data(row[start:end]):
            return [*row[:start], " ".join(row[start:end]), *row[end:]]
    return row
