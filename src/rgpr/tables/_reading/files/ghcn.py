"""NOAA's GHCN files, whose fields have fixed places and no header."""

import re

import pandas as pd

from rgpr.tables._reading.files.limits import check_cells
from rgpr.tables._reading.files.sheet import Sheet
from rgpr.tables._reading.strings import as_series, matching, rewritten

_ID, _SLOT = r"[A-Z]{2}[-\w]{9}", 8
# How a line starts; where each field ends; and how many values follow, each with three flags.
_LAYOUTS = [
    (
        _ID + r"\d{6}[A-Z][\w*]{3}[- \d]{4}\d",
        {"station": 11, "year": 15, "month": 17, "element": 21},
        31,
    ),
    (_ID + r"\d{4}[A-Z]{4}[- \d]{4}\d", {"station": 11, "year": 15, "element": 19}, 12),
    (
        _ID + r" [- \d]{3}\.\d{4} [- \d]{4}\.\d{4} [- \d]{4}\.\d",
        {"station": 11, "latitude": 20, "longitude": 30, "elevation": 37},
        0,
    ),
]


def read_ghcn(content: bytes) -> Sheet | None:
    """Daily or monthly readings, or the list of stations. None for any other file."""
    start = content[:200].decode("utf-8-sig", "replace").lstrip()
    for pattern, ends, slots in _LAYOUTS:
        if re.match(pattern, start):
            return _read(content.decode("utf-8-sig", "replace").splitlines(), pattern, ends, slots)
    return None


def _read(text: list[str], pattern: str, ends: dict[str, int], slots: int) -> Sheet:
    check_cells(len(text) * (len(ends) + slots))
    lines = as_series(text, pd.RangeIndex(1, len(text) + 1, name="line"))
    lines = lines.loc[matching(lines, r"\S")]
    starts = [0, *ends.values()]
    whole = lines.str.len().to_numpy(int) >= starts[-1] + slots * _SLOT - 3
    if (unlike := ~(matching(lines, f"^{pattern}") & whole)).any():
        raise ValueError(f"line {lines.index[unlike][0]} is cut short, or is not in GHCN's layout")
    cells = {name: lines.str.slice(starts[i], end) for i, (name, end) in enumerate(ends.items())}
    for slot in range(slots):
        at = starts[-1] + slot * _SLOT
        value = lines.str.slice(at, at + 5)
        # The second flag marks a value that failed NOAA's checks.
        failed = matching(lines.str.slice(at + 6, at + 7), r"\S")
        value = rewritten(value.str.replace("-9999", ""), failed, lambda cell: cell and f"{cell}*")
        cells[f"value{slot + 1}"] = value
    return Sheet(pd.DataFrame(cells), list(cells))
