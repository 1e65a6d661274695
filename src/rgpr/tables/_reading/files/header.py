"""Finding the header among titles and comments."""

import csv
import dataclasses
import re
from collections.abc import Iterable, Sequence

from rgpr.tables._reading.headings import has_coordinates
from rgpr.tables._reading.series import find_series
from rgpr.tables._reading.wanted import Wanted

DELIMITERS = ",;\t| "
# Stands for a space within a cell, so that the cell is not split there. Tidying restores it.
GLUE = "\N{NO-BREAK SPACE}"
NUMBER_START = re.compile(r"\s*[-+−(<]?[.,]?\d")
_MARKER = re.compile(r"\ufeff?\s*(?:#+|%+|!+|//)(?:[A-Za-z ]{1,30}:(?=\s)|(?=\s|\w|\"|$))")
_DIGITS = re.compile(r"[-+.,:/ ]*\d[-\d.,:/ ]*").fullmatch
_LINES = 1000  # The most lines to search for a header, not counting comments.
_LINES_TO_DATA = 12


@dataclasses.dataclass(frozen=True)
class Header:
    """A line that names the columns, and its `score` for the wanted names.

    `above` counts the lines before it; `delimiter` is that of the rows under it.
    """

    cells: list[str]
    above: int
    delimiter: str
    commented: bool
    score: int


def split(line: str, delimiter: str) -> list[str]:
    if delimiter == " ":
        line = line.replace("\t", " ").strip()
    line = line[: csv.field_size_limit()].rstrip("\n")
    return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])


def uncomment(line: str) -> str:
    """Replace a leading "#", "# Columns:" or the like by spaces, so that columns stay aligned."""
    marker = _MARKER.match(line)
    return " " * marker.end() + line[marker.end() :] if marker else line


def headings(line: str, delimiter: str) -> list[str]:
    line = uncomment(line.lstrip("\ufeff"))
    if delimiter == " ":
        line = glue_units(line)
    return [cell.replace(GLUE, " ").strip() for cell in split(line, delimiter)]


def glue_units(line: str) -> str:
    return re.sub(r"(?<=\S) [(\[][^()\[\]]*[)\]]", lambda m: m[0].replace(" ", GLUE), line)


def is_data(cells: Sequence[str], least: int = 1) -> bool:
    return sum(NUMBER_START.match(cell) is not None for cell in cells) >= least


def find_header(lines: Iterable[str], wanted: Wanted) -> Header:
    """Find the line with the most wanted names. Of equals, take the one nearest above the data."""
    lines = list(lines)
    plain = [i for i, line in enumerate(lines) if line.strip() and not _MARKER.match(line)]
    if not any(line.strip() for line in lines):
        raise ValueError("the file is empty")
    best = _best_line(lines, plain, wanted)
    if best and _may_be_preamble(best.cells, wanted):
        best = _best_line(lines, plain, wanted, best.above) or best
    return best or _likeliest(lines, plain)


def _may_be_preamble(cells: Sequence[str], wanted: Wanted) -> bool:
    """Whether the best line may only give a place, or head a list of stations, above the header."""
    filled = [cell for cell in cells if cell]
    is_pair = is_data(cells) and (len(filled) <= 2 or any(cell[-1] in ":=" for cell in filled))
    return wanted.time is not None and (is_pair or not wanted.has_time(cells))


def _heads_readings(cells: Sequence[str], wanted: Wanted) -> bool:
    if _may_be_preamble(cells, wanted):
        return False
    return not any(map(_DIGITS, cells)) or bool(find_series(cells))


def _best_line(
    lines: list[str], plain: list[int], wanted: Wanted, preamble: int | None = None
) -> Header | None:
    """The best header. Under a line of the `preamble`, it needs the time, and data below."""
    best, best_rank, first_row, passed = None, (0,) * 5, 0, 0
    for above, line in enumerate(lines):
        commented = passed == len(plain) or plain[passed] != above
        passed += not commented
        settled = best_rank[:4] == (wanted.full_score, True, True, True) and above >= first_row
        if (
            settled
            or passed > _LINES
            or (best_rank[:2] == (wanted.full_score, True) and passed > 200)
        ):
            break
        for delimiter in DELIMITERS:
            if delimiter not in line and delimiter != ",":
                continue
            cells = headings(line, delimiter)
            if not (score := wanted.score(cells)):
                continue
            if preamble is not None and (above <= preamble or not _heads_readings(cells, wanted)):
                continue
            below = {i: lines[i] for i in plain[passed : passed + _LINES_TO_DATA]}
            row, parted_by, width = _first_row(below, delimiter, len(cells))
            # A title may list the names between spaces, so real delimiters rank higher.
            rank = (score, row > 0, not commented, delimiter != " ", width == len(cells))
            if preamble is not None and not row:
                continue
            # Between a header and its data, a row of quantities or units may have a wanted name.
            is_under = best and above < first_row and best_rank[4] and wanted.has_time(best.cells)
            if (
                is_under
                and wanted.everything
                and not (wanted.has_time(cells) or has_coordinates(cells))
            ):
                continue
            if rank > best_rank or (rank == best_rank and above < first_row):
                best = Header(cells, above, parted_by, commented, score)
                best_rank, first_row = rank, row
            if width == len(cells) > 2:
                break  # Its spaces lie within headings, whatever names they would part.
    return best


def _first_row(lines: dict[int, str], delimiter: str, width: int) -> tuple[int, str, int]:
    """The position of the first row of data, or 0 if there is none; its delimiter; its width."""
    # Programs that write the header as a comment often part its names by spaces regardless.
    for parted_by in (" ", *DELIMITERS[:-1]) if delimiter == " " else delimiter:
        for position, line in lines.items():
            cells = split(line, parted_by)
            wide = 2 * len(cells) > width if parted_by == delimiter else len(cells) == width
            if wide and is_data(cells):
                return position, parted_by, len(cells)
    return 0, delimiter, 0


def _likeliest(lines: list[str], plain: list[int]) -> Header:
    """Guess the header when no wanted name is found, so that a message can list the columns."""
    opening = plain[:50] or [next(i for i, line in enumerate(lines) if line.strip())]
    last = lines[opening[-1]]
    delimiter = max(DELIMITERS[:-1], key=last.count)
    delimiter = delimiter if delimiter in last else " "
    width = len(split(last, delimiter))
    above = next(i for i in opening if len(split(lines[i], delimiter)) >= width)
    if above and is_data(split(lines[above], delimiter)):
        above -= len(headings(lines[above - 1], delimiter)) == width
    return Header(headings(lines[above], delimiter), above, delimiter, False, 0)


def best_row(
    rows: Sequence[Sequence[str]], wanted: Wanted, preamble: int | None = None
) -> tuple[tuple[int, bool], int]:
    """The rank and position of the header in a grid of cells."""
    best = (0, False), next((i for i, row in enumerate(rows) if any(row)), 0)
    for above, row in enumerate(rows[:_LINES]):
        cells = [cell.strip() for cell in row]
        if preamble is not None and (above <= preamble or not _heads_readings(cells, wanted)):
            continue
        if score := wanted.score(cells):
            rank = score, any(map(is_data, rows[above + 1 : above + _LINES_TO_DATA]))
            best = max(best, (rank, above), key=lambda found: found[0])
            if rank == (wanted.full_score, True):
                break
    if preamble is None and best[0][0] and _may_be_preamble(rows[best[1]], wanted):
        rank, above = best_row(rows, wanted, best[1])
        return (max(rank, best[0]), above) if all(rank) else best
    return best
