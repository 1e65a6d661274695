"""From the bytes of a text file to a sheet."""

import codecs
import csv
import dataclasses
import io
import itertools
import re
from collections.abc import Iterable, Iterator

import pandas as pd

from rgpr.tables._reading.cells.column import describe_rows
from rgpr.tables._reading.files.header import Header, find_header, headings, is_data, split
from rgpr.tables._reading.files.rows import Row, gather, has_row_names
from rgpr.tables._reading.files.sheet import Sheet
from rgpr.tables._reading.files.spaces import spaced_rows
from rgpr.tables._reading.headings import Wanted, listing

_OPENING_BYTES = 2_000_000
_COMMENT = re.compile(r"\ufeff?(?:#|%|//)(?:[#%]|\s|$)").match
# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}


def read_text(content: bytes, wanted: Wanted, encoding: str | None) -> Sheet:
    encoding, header = _find_encoding(content, wanted, encoding)
    if not header.score:
        if any(re.search("[\0-\x08]", cell) for cell in header.cells):
            raise ValueError("this is not text: save the table as CSV, Excel, Parquet or NetCDF")
        if is_data(header.cells, 2):
            raise ValueError(
                f"line {header.above + 1} has {listing(header.cells)}, and no line names "
                "the columns: add a header above it"
            )
        return gather(header.cells, [], wanted)
    first, delimiter = header.above + 2, header.delimiter

    if delimiter == " ":
        top = next(itertools.islice(_lines(content, encoding), header.above, None))
        lines = [line.expandtabs().rstrip() for line in _body(content, encoding, header, wanted)]
        cells, rows, torn = spaced_rows(header.cells, top.expandtabs().rstrip(), lines, first)
        sheet = gather(cells, rows, wanted, delimiter)
        reason = "too few cells to tell which is blank, so none is used"
        warnings = (describe_rows(pd.Index(torn, name="line"), reason),) if torn else ()
        return dataclasses.replace(sheet, warnings=warnings)

    opening = list(
        filter(str.strip, itertools.islice(_body(content, encoding, header, wanted), 50))
    )
    cells = header.cells
    quoted = all(line.startswith('"') for line in opening)
    if has_row_names([split(line, delimiter) for line in opening], len(cells), quoted):
        cells = ["", *cells]
    try:
        rows = _rows(_body(content, encoding, header, wanted), delimiter, first, len(cells))
        return gather(cells, rows, wanted, delimiter)
    except csv.Error:
        rows = _single_rows(_body(content, encoding, header, wanted), delimiter, first, len(cells))
        return gather(cells, rows, wanted, delimiter)


def _encodings(content: bytes, wanted: Wanted) -> Iterator[str]:
    for encoding, marks in _MARKS.items():
        if content.startswith(marks):
            yield encoding
            return
    # Without a mark, UTF-16 shows in the zero half of each digit and comma.
    even, odd = content[:4096:2].count(0), content[1:4096:2].count(0)
    if max(even, odd) > len(content[:4096]) / 4:
        yield "utf-16-be" if even > odd else "utf-16-le"
        return
    text = content[:_OPENING_BYTES].decode("utf-8", "replace")
    beyond_ascii = len(text) - len(text.encode("ascii", "ignore"))
    usual = ("cp1252", "utf-8") if 2 * text.count("\ufffd") > beyond_ascii else ("utf-8", "cp1252")
    yield usual[0]
    if beyond_ascii:
        yield usual[1]
    if beyond_ascii and not all(name.isascii() for name in wanted.names):
        import charset_normalizer

        yield from (match.encoding for match in charset_normalizer.from_bytes(content[:65536]))
        yield from ("cp1250", "cp1251", "cp932", "gb18030", "mac-roman")


def _find_encoding(content: bytes, wanted: Wanted, encoding: str | None) -> tuple[str, Header]:
    """Code pages agree on digits, so any that spells the names correctly gives the same readings."""
    if encoding is not None:
        try:
            "".encode(encoding)
        except LookupError:
            raise ValueError(f"--encoding {encoding!r} is not a known text encoding") from None
    found = []
    for candidate in [encoding] if encoding else _encodings(content, wanted):
        found.append((candidate, find_header(_lines(content[:_OPENING_BYTES], candidate), wanted)))
        if found[-1][1].score == wanted.full_score:
            break
    return max(found, key=lambda pair: pair[1].score)


def _lines(content: bytes, encoding: str) -> io.TextIOWrapper:
    # A stray byte matters only in a wanted cell, which is then reported as unreadable.
    return io.TextIOWrapper(io.BytesIO(content), encoding, errors="replace")


def _body(content: bytes, encoding: str, header: Header, wanted: Wanted) -> Iterator[str]:
    """The lines under the header, with comments and repeated titles made blank."""
    lines = _lines(content, encoding)
    titles = {
        line
        for line in itertools.islice(lines, header.above)
        if not is_data(split(line, header.delimiter), 2)
    }
    next(lines)
    for line in lines:
        if line[0] in "#%/\ufeff":
            line = line.lstrip("\ufeff")
            cells = headings(line, header.delimiter)
            if header.commented and line not in titles and wanted.score(cells) >= header.score:
                line = header.delimiter.join(cells) + "\n"
            elif _COMMENT(line) or (line.startswith("#") and len(cells) != len(header.cells)):
                line = "\n"
        # pandas compares text only as far as its first zero byte.
        yield "\n" if line in titles else line.replace("\0", "\ufffd")


def _rows(lines: Iterable[str], delimiter: str, first: int, width: int) -> Iterator[Row]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = first
    for row in reader:
        following = first + reader.line_num
        if following > line + 1 and any(
            "\n" in cell
            and cell.count(delimiter) >= width - 1
            and is_data(cell.split(delimiter), 2)
            for cell in row
        ):
            raise csv.Error("two stray quotes enclose other rows")
        yield line, row
        line = following


def _single_rows(lines: Iterable[str], delimiter: str, first: int, width: int) -> Iterator[Row]:
    """A row for each line, for files whose quotes are part of the text."""
    for number, line in enumerate(lines, first):
        if len(line) > csv.field_size_limit():
            raise ValueError(f"line {number} is too long to be a row of a table")
        unpaired = line.count('"') % 2
        row = split(line, delimiter)
        if unpaired and len(row) != width:
            row = line.rstrip("\n").split(delimiter)
            # Only where commas part the cells is a quote likely to have been meant as one.
            if delimiter == "," or len(row) != width:
                raise ValueError(f"line {number} has a stray quote: remove it, or close it")
        yield number, row
