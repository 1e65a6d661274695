"""What the lines above a header say of the readings: their place, or a list of their stations."""

import dataclasses
import itertools
import math
import re
from collections.abc import Mapping

import pandas as pd

from rgpr.tables._reading.cells.column import tidy
from rgpr.tables._reading.cells.numbers import parse_degrees
from rgpr.tables._reading.files.header import DELIMITERS, headings, is_data, split
from rgpr.tables._reading.files.lines import read_lines
from rgpr.tables._reading.files.sheet import Sheet
from rgpr.tables._reading.headings import TIME_ROLES, has_coordinates, matches, obvious, plainest
from rgpr.tables._reading.strings import as_list, as_series, matching
from rgpr.tables._reading.times.zones import zones_in
from rgpr.tables._reading.wanted import Wanted

_MARKER = re.compile(r"^\ufeff?[#%!/*]+")
_PAIR = re.compile(r'[\s;,|]*"?([^:=;,\t|"]+)"?\s*[:=;,\t|][\s:=;,|]*"?(.*?)"?[\s;,|]*').fullmatch
# A coordinate within a sentence, as in "Lat 51.76 Lon 1.26 W", and unlike "Lat 40.0 to 50.0".
_IN_SENTENCE = re.compile(
    r"\b(lat|latitude?|long?|longitude?)\.?[\s:=,;]*([-+−]?\d+(?:[.,]\d++|°[\d.'′\"″ ]*+))"
    r"(?! ?°? ?(?:to|-|\.\.) ?-?\d) ?°?(?: ?deg\w*)? ?(?:([NSEW])(?:[a-z]{1,2}(?:th|st))?\b)?",
    re.IGNORECASE,
)
_TIMES_IN = re.compile(r"(?i)\btime(?:s|stamps?)?(?: are| is| given| shown)* in (.*)").search
_PLACE_ROLES = ("lon", "lat", "x", "y")
_NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?").fullmatch
_ONE_EACH = "give each station a file of its own, or list them in --stations"


@dataclasses.dataclass(frozen=True)
class Preamble:
    """The `facts` that hold for every row of a table, by heading, and any `listed` stations."""

    facts: Mapping[str, str | float] = dataclasses.field(default_factory=dict)
    listed: Sheet | None = None

    def added_to(self, sheet: Sheet) -> Sheet:
        return dataclasses.replace(sheet.assign(self.facts), listed=self.listed)


def read_preamble(
    lines: pd.Series, above: int, header: list[str], delimiter: str, wanted: Wanted
) -> Preamble:
    """What the first `above` of a file's `lines` state, that is wanted and not in the `header`."""
    if wanted.time is None:
        return Preamble()
    notes = [_MARKER.sub(lambda m: " " * len(m[0]), line) for line in as_list(lines.iloc[:above])]
    pairs = [(found[1].strip(), tidy(found[2])) for line in notes if (found := _PAIR(line[:500]))]
    facts = {key: cell for key, cell in pairs if not obvious([key], *_PLACE_ROLES, *TIME_ROLES)}
    for found in filter(None, map(_TIMES_IN, notes)):
        if any(zone in found[1] for zone in zones_in(found[1])):  # Unlike "in the west".
            facts.setdefault("time zone", found[1])
    needs_place = ("lon", "x") in wanted.guessed or has_coordinates(wanted.names)
    listed, place = None, {}
    if needs_place and not has_coordinates(header) and wanted.score(header) < wanted.full_score:
        listed = _list(notes) or _transposed_list(notes, header, delimiter)
        place = {} if listed else _place(notes, pairs)
    if not has_coordinates(keys := listed.header if listed else list(place)):
        # The station that --station names may still be given here, for --stations to place.
        keys = obvious([key for key in facts if not matches(header, key)], "station")
        named = {keys[i]: facts[keys[i]] for name in wanted.names for i in matches(keys, name)}
        return Preamble(named | _zone(facts, header))
    key, body = obvious(keys, "lat", "y")[0], lines.iloc[above + 1 :]
    if (again := matching(body, rf"(^|\W){re.escape(key)}(\W|$)")).any():
        raise ValueError(f"line {body.index[again][0]} gives the {key} again: {_ONE_EACH}")
    if listed and (len(listed.cells) > 1 or obvious(header, "station")):
        return Preamble(_zone(facts, header), listed)
    facts |= {key: tidy(str(listed.cells[key].iloc[0])) for key in listed.held} if listed else place
    return Preamble(_of_station(facts, header, wanted) | _zone(facts, header))


def _zone(facts: Mapping[str, str], header: list[str]) -> dict[str, str | float]:
    """The first stated zone, without any words around it."""
    for key in [] if obvious(header, "zone") else obvious(list(facts), "zone"):
        if text := facts[key]:
            return {key: found[0] if len(found := zones_in(text)) == 1 else text}
    return {}


def _of_station(
    facts: Mapping[str, str], header: list[str], wanted: Wanted
) -> dict[str, str | float]:
    """The facts that give the station's place and name, or that are wanted by their own names."""
    keys = [key for key, cell in facts.items() if cell and not matches(header, key)]
    chosen = [keys[i] for name in (*wanted.names, *wanted.optional) for i in matches(keys, name)]
    chosen += [key for role in _PLACE_ROLES for key in plainest(keys, role)]
    chosen += [] if obvious(header, "station") else obvious(keys, "station")[:1]
    # In degrees a comma marks decimals, whatever it does in the table.
    degrees = [key for key in obvious(chosen, "lon", "lat") if _NUMBER(facts[key])]
    return {k: float(facts[k].replace(",", ".")) if k in degrees else facts[k] for k in chosen}


def _place(notes: list[str], pairs: list[tuple[str, str]]) -> dict[str, str]:
    """The coordinates that stand on lines of their own, or else within a sentence."""
    found = [
        (key, cell)
        for key, cell in pairs
        if obvious([key], *_PLACE_ROLES)
        if not math.isnan(parse_degrees(cell)[0]) or _NUMBER(cell)
    ]
    if not has_coordinates([key for key, _ in found]):
        within = (m for line in notes for m in _IN_SENTENCE.findall(line))
        found = [(key, tidy(number + side.upper())) for key, number, side in within]
    for role in ("lon", "lat"):
        if len({cell for key, cell in found if obvious([key], role)}) > 1:
            raise ValueError(f"the lines above the header give several places: {_ONE_EACH}")
    return dict(found)


def _list(notes: list[str]) -> Sheet | None:
    """The first table among these lines that has coordinates."""
    for (above, top), delimiter in itertools.product(enumerate(notes), DELIMITERS):
        if not has_coordinates(cells := headings(top, delimiter)) or is_data(cells):
            continue
        rows = {}
        for number, line in enumerate(notes[above + 1 :], above + 2):
            if is_data(split(line, delimiter)[: len(cells)], 2):
                rows[number] = line
            elif rows or re.search(r"\w", line):
                break
        if rows:
            lines = as_series(list(rows.values()), pd.Index(list(rows), name="line"))
            if delimiter == " " and obvious(cells[-1:], "station"):
                # A name at the end may have several words, and need not be aligned.
                parted = ["\t".join(row.split(None, len(cells) - 1)) for row in rows.values()]
                lines, delimiter = as_series(parted, lines.index), "\t"
            sheet = read_lines(
                cells, top, lines, delimiter, Wanted((), (_PLACE_ROLES,), everything=True)
            )
            return sheet if len(sheet.cells) else None
    return None


def _transposed_list(notes: list[str], header: list[str], delimiter: str) -> Sheet | None:
    """The stations of a table that has a column for each, under rows of their coordinates."""
    rows = [[cell.strip() for cell in split(line, delimiter)] for line in notes]
    rows = [row for row in rows if len(row) == len(header) and is_data(row, 2)]
    columns = {next(filter(None, row)): row for row in rows}
    if not has_coordinates(list(columns)):
        return None
    cells = pd.DataFrame(columns | {"station": header})
    cells = cells.loc[[is_data([cell]) for cell in columns[obvious(list(columns), "lat", "y")[0]]]]
    return Sheet(cells, list(cells.columns))
