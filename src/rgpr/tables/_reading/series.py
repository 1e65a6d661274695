"""Finding the headings that run through the hours, the days, the months, or dates."""

import collections
import re
from collections.abc import Sequence
from typing import NamedTuple

from rgpr._support.names import words
from rgpr.tables._reading.headings import letters, split_units
from rgpr.tables._reading.times.dates import MONTHS

_NUMBERED = re.compile(r"(.*\D)??(\d\d?)(?::?00){0,2}(\D*)").fullmatch
_DATED = re.compile(
    r"(\D*?)((?:1[89]|20)\d\d(?:[-/.]?\d\d){0,2}(?:[T ]\d\d:[\d:]+Z?)?|\d\d?[-/.]\d\d?[-/.]\d{2,4})"
).fullmatch
# What may stand beside the number without naming a quantity.
_STEMS = {
    "month": "m|mo|mon|month|mes|mois|monat|maand",
    "day": "d|day|dia|día|tag|jour|dag|giorno",
    "hour": "h|hr|he|hour|hora|heure|stunde|uhr|uur|ore|ora",
    "": "|x|v|val|value|valor|valeur|wert",
}
_LEAST_DATES = 3


class Series(NamedTuple):
    """Columns that hold one quantity at several times.

    Attributes:
        part: "hour", "day", "month", or "time" for whole dates.
        stem: What the headings share, such as "rain" in "rain_01".
        labels: Each heading's hour, day, month or date.
        is_sure: Whether nothing else is likely to be numbered so.
    """

    part: str
    stem: str
    labels: dict[str, str]
    is_sure: bool


def find_series(header: Sequence[str]) -> list[Series]:
    groups: dict[tuple[str, str], dict[str, str]] = collections.defaultdict(dict)
    for heading in header:
        bare = split_units(heading)[0]
        months = [word for word in words(bare) if word in MONTHS]
        if found := _DATED(bare):
            groups["time", letters(found[1])][heading] = found[2]
        elif found := _NUMBERED(bare):
            stem = letters((found[1] or "") + found[3])
            stem = "" if stem in ("st", "nd", "rd", "th") else stem
            groups["", stem][heading] = str(int(found[2]))
        elif months:
            stem = letters(bare).replace(months[-1], "", 1)
            groups["month", stem][heading] = str(MONTHS[months[-1]])
    return list(filter(None, (_series(*key, labels) for key, labels in groups.items())))


def is_plain(stem: str) -> bool:
    """Whether a stem names no quantity."""
    return any(re.fullmatch(stems, stem) for stems in _STEMS.values())


def _series(part: str, stem: str, labels: dict[str, str]) -> Series | None:
    said = next((key for key, stems in _STEMS.items() if re.fullmatch(stems, stem)), None)
    if part == "time":
        return Series(part, stem, labels, True) if len(labels) >= _LEAST_DATES else None
    numbers = sorted(map(int, labels.values()))
    first, count = numbers[0], len(numbers)
    if first > 1 or numbers != list(range(first, first + count)):
        return None
    fits = {"month": first == 1 and count == 12, "day": first == 1 and 28 <= count <= 31}
    found = "hour" if count == 24 else next((key for key, fit in fits.items() if fit), None)
    if found is None or (said or found) != found:
        return None
    return Series(found, stem, labels, said is not None or bool(part) or count == 31)
