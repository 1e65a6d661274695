"""From the bytes of a delimited file to the text of the wanted columns, indexed by line."""

import bz2
import codecs
import csv
import gzip
import io
import itertools
import lzma
import unicodedata
import zlib
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import charset_normalizer
import pandas as pd

MAX_BYTES = 500_000_000
_HEADER_LINES = 200
_DELIMITERS = ",;\t| "
_UNPACKERS = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ": lzma.open}
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# UTF-32 comes first because its little-endian mark starts with UTF-16's.
_MARKS = {
    "utf-32": (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE),
    "utf-16": (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE),
    "utf-8-sig": (codecs.BOM_UTF8,),
}


def read_cells(path: Path, names: Sequence[str], encoding: str | None = None) -> pd.DataFrame:
    """The columns `names` as text, without blank rows or what stands above the header."""
    content = _unpack(path)
    encoding, delimiter, above = _find_header(content, names, encoding)
    rows = _rows(content, encoding, delimiter, above)
    _, header = next(rows)
    positions = locate(header, names)
    lines: list[int] = []
    columns: list[list[str]] = [[] for _ in names]
    for line, row in rows:
        if "".join(row[len(header) :]).strip():
            raise ValueError(
                f"line {line} has {len(row)} cells but the header has {len(header)}: "
                f"put quotes round cells that contain {delimiter!r}"
            )
        lines.append(line)
        for column, position in zip(columns, positions, strict=True):
            column.append(row[position] if position < len(row) else "")
    cells = dict(zip(names, columns, strict=True))
    return pd.DataFrame(cells, index=pd.Index(lines, name="line"), dtype=object)


def locate(header: Sequence[object], names: Sequence[str]) -> list[int]:
    """The position of each name, ignoring case, spaces and punctuation if it has no exact match."""
    positions = []
    for name in names:
        matches = _matches(header, name)
        if len(matches) != 1:
            listed = ", ".join(repr(str(cell)[:40]) for cell in header[:30])
            problem = "several columns are" if matches else "no column is"
            raise ValueError(f"{problem} named {name!r}; the columns are {listed}")
        if matches[0] in positions:
            raise ValueError(f"the column {name!r} is asked for twice")
        positions += matches
    return positions


def _matches(header: Sequence[object], name: str) -> list[int]:
    exact = [i for i, cell in enumerate(header) if str(cell).strip() == name.strip()]
    key = _letters(name)
    return exact or [i for i, cell in enumerate(header) if key and _letters(str(cell)) == key]


def _letters(name: str) -> str:
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))


def _unpack(path: Path) -> bytes:
    too_large = ValueError(
        f"the file holds more than {MAX_BYTES // 10**6} MB of text: split it by time, "
        "and run the parts in order with --state"
    )
    if path.stat().st_size > MAX_BYTES:
        raise too_large
    with open(path, "rb") as file:
        content = file.read(MAX_BYTES + 1)
    if content.startswith(_WORKBOOKS):
        raise ValueError("this is a workbook or a zip archive: save the table as CSV")
    for magic, unpacker in _UNPACKERS.items():
        if content.startswith(magic):
            try:
                with unpacker(io.BytesIO(content)) as file:
                    content = file.read(MAX_BYTES + 1)
            except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
                raise ValueError(f"the compressed file is damaged or cut short ({error})") from None
            break
    if len(content) > MAX_BYTES:
        raise too_large
    return content


def _encodings(content: bytes) -> Iterator[str]:
    for encoding, marks in _MARKS.items():
        if content.startswith(marks):
            yield encoding
            return
    # Without a mark, UTF-16 shows in the zero half of each digit and comma.
    even, odd = content[:4096:2].count(0), content[1:4096:2].count(0)
    if max(even, odd) > len(content[:4096]) / 4:
        yield "utf-16-be" if even > odd else "utf-16-le"
        return
    yield from ("utf-8", "cp1252")
    yield from (match.encoding for match in charset_normalizer.from_bytes(content[:65536]))
    yield from ("cp1250", "cp1251", "cp932", "gb18030", "mac-roman")


def _lines(content: bytes, encoding: str) -> io.TextIOWrapper:
    # A stray byte matters only in a wanted cell, which is then reported as unreadable.
    return io.TextIOWrapper(io.BytesIO(content), encoding, errors="replace")


def _find_header(
    content: bytes, names: Sequence[str], encoding: str | None
) -> tuple[str, str, int]:
    """The encoding, delimiter and number of lines above the header that reveal the most names.

    Code pages agree on digits, so any that spells the names correctly gives the same readings.
    """
    if encoding is not None:
        try:
            "".encode(encoding)
        except LookupError:
            raise ValueError(f"--encoding {encoding!r} is not a known text encoding") from None
    best, best_score = ("utf-8", ",", 0), (0, 0)
    for candidate in [encoding] if encoding else _encodings(content):
        opening = itertools.islice(_lines(content[:1_000_000], candidate), _HEADER_LINES)
        for (above, line), delimiter in itertools.product(enumerate(opening), _DELIMITERS):
            cells = next(_reader([line[: csv.field_size_limit()]], delimiter), [])
            found = sum(bool(_matches(cells, name)) for name in names)
            # A title may list the names between spaces, so real delimiters rank higher.
            score = (found, delimiter != " ")
            if found and score > best_score:
                best, best_score = (candidate, delimiter, above), score
            if best_score == (len(names), True):
                return best
        if best_score[0] == len(names):
            break
    return best


def _reader(lines: Iterable[str], delimiter: str, strict: bool = False):
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)


def _rows(
    content: bytes, encoding: str, delimiter: str, above: int
) -> Iterator[tuple[int, list[str]]]:
    """The header and the rows that are not blank, each with the line on which it starts."""
    reader = _reader(itertools.islice(_lines(content, encoding), above, None), delimiter, True)
    line, empty = above + 1, True
    try:
        for row in reader:
            if "".join(row).strip():
                empty = False
                yield line, row
            line = above + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line} has a stray quote or is not text ({error})") from None
    if empty:
        raise ValueError("the file is empty")
