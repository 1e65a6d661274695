"""From the bytes of a text file to a sheet."""

import codecs
import functools
import io
import re
from collections.abc import Iterator

import pandas as pd

from rgpr.tables._reading.files.header import Header, find_header, headings, is_data, split
from rgpr.tables._reading.files.limits import check_cells
from rgpr.tables._reading.files.lines import read_lines
from rgpr.tables._reading.files.preamble import read_preamble
from rgpr.tables._reading.files.rows import gather
from rgpr.tables._reading.files.sheet import Sheet
from rgpr.tables._reading.headings import listing
from rgpr.tables._reading.strings import as_arrow, as_list, as_series, compute, matching, rewritten
from rgpr.tables._reading.wanted import Wanted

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
    if header.score < max(wanted.full_score, 1):
        start = _lines(content[:4096], encoding).read()
        if len(re.findall("[\0-\x08\x0e-\x19]", start)) > len(start) / 50:
            raise ValueError("this is not text: save the table as CSV, Excel, Parquet or NetCDF")
    if not header.score:
        if is_data(header.cells, 2):
            raise ValueError(
                f"line {header.above + 1} has {listing(header.cells)}, and no line names "
                "the columns: add a header above it"
            )
        return gather(header.cells, [], wanted)
    lines = _numbered_lines(content, encoding)
    top, body = _body(lines, header, wanted)
    preamble = read_preamble(lines, header.above, header.cells, header.delimiter, wanted)
    return preamble.added_to(read_lines(header.cells, top, body, header.delimiter, wanted))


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
    """The first encoding under which the header has the most wanted names, and that header.

    Code pages agree on digits, so any that spells the names right gives the same readings.
    """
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


def _numbered_lines(content: bytes, encoding: str) -> pd.Series:
    # pandas compares text only as far as its first zero byte.
    text = _lines(content, encoding).read().replace("\0", "\ufffd")
    check_cells(count := text.count("\n") + 1)
    numbers = pd.RangeIndex(1, count + 1, name="line")
    return as_series(compute.split_pattern(as_arrow([text]), "\n").values, numbers)


def _body(lines: pd.Series, header: Header, wanted: Wanted) -> tuple[str, pd.Series]:
    """The header's line, and those under it, with comments and titles made blank."""
    *above, top = as_list(lines.iloc[: header.above + 1])
    titles = {line for line in above if not is_data(split(line, header.delimiter), 2)}

    def tidied(line: str) -> str:
        if (line := line.lstrip("\ufeff")) in titles:
            return ""
        cells = headings(line, header.delimiter)
        if header.commented and wanted.score(cells) >= header.score:
            return header.delimiter.join(cells)
        is_comment = _COMMENT(line) or (line.startswith("#") and len(cells) != len(header.cells))
        return "" if is_comment else line

    lines = lines.iloc[header.above + 1 :]
    marked = matching(lines, "^[#%/\ufeff]") | lines.isin(titles).to_numpy(bool)
    return top, rewritten(lines, marked, functools.lru_cache(1024)(tidied))
