"""From a wide table, with a column for each station or time, to a row for each reading."""

import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence

import numpy as np
import pandas as pd

from rgpr.tables._reading.cells.column import Column
from rgpr.tables._reading.files.limits import check_cells
from rgpr.tables._reading.files.sheet import Sheet
from rgpr.tables._reading.guessing import holds_numbers
from rgpr.tables._reading.headings import (
    DAY_OF_MONTH,
    TIME_ROLES,
    ZONE_ROLES,
    letters,
    listing,
    matches,
    obvious,
    split_units,
)
from rgpr.tables._reading.series import find_series, is_plain
from rgpr.tables._reading.stations import Stations

# For each value, the label of each of its columns, which are known by their positions.
Groups = Mapping[str, Mapping[int, str]]

_SEPARATOR = re.compile(r"[\s\-–_:;,./|@()\[\]]+")


def melt(sheet: Sheet, kept: Sequence[str], groups: Groups, label: str) -> Sheet:
    """A row for each row and label, with the columns `kept`, `label` and one for each value."""
    labels = list(dict.fromkeys(text for group in groups.values() for text in group.values()))
    count, units = len(sheet.cells), dict(sheet.units)
    check_cells(count * len(labels))
    columns = {label: np.tile(np.array(labels, object), count)}
    for value, group in groups.items():
        wide = sheet.cells.iloc[:, list(group)]
        stated = {sheet.units.get(name) or split_units(name)[1] or "" for name in wide.columns}
        if len(stated - {""}) > 1:
            sheet = sheet.noting(
                "Warning", f"the columns state the units {listing(sorted(stated))}"
            )
        units[value] = stated.pop() if len(stated) == 1 else ""
        wide = wide.set_axis(list(group.values()), axis=1).reindex(columns=labels)
        columns[value] = wide.to_numpy().ravel()
    kept = [name for name in kept if name not in columns]
    cells = sheet.cells.loc[:, kept].iloc[np.repeat(np.arange(count), len(labels))]
    cells = cells.assign(**columns)
    return dataclasses.replace(sheet, cells=cells, header=list(cells.columns), units=units)


def melt_times(sheet: Sheet, values: tuple[str, ...]) -> tuple[Sheet, tuple[str, ...], list[str]]:
    """Melt any columns for each hour, day, month or date.

    Returns the sheet, the names of its values, and that of the time's new part if it has one.
    """
    every = [] if any(map(sheet.has, values)) else find_series(sheet.held)
    found = {
        each.stem: each
        for each in every
        if not obvious(sheet.header, *(TIME_ROLES if each.part == "time" else [each.part]))
        if each.is_sure or each.stem in map(letters, values)
        if any(holds_numbers(sheet.column(name)) for name in each.labels)
    }
    if not found:
        return sheet, values, []
    # Numbered columns of flags often go with those of values.
    stems = obvious(list(found), "value") or list(found)
    chosen = {value: found[stem] for value, stem in _choose(list(found), values, stems).items()}
    first, position = next(iter(chosen.values())), list(sheet.cells.columns).index
    part = DAY_OF_MONTH if first.part == "day" else first.part
    groups = {v: {position(n): text for n, text in s.labels.items()} for v, s in chosen.items()}
    kept = [name for name in sheet.held if not any(name in each.labels for each in every)]
    ends = " to ".join(repr(list(first.labels)[i]) for i in (0, -1))
    sheet = melt(sheet, kept, groups, part).noting("Layout", f"{ends} each hold one {first.part}")
    if first.part == "day":
        # A short month's last columns are empty.
        blank = np.all([Column(sheet.column(value)).blank for value in groups], axis=0)
        padding = blank & sheet.column(part).isin(["29", "30", "31"]).to_numpy()
        sheet = dataclasses.replace(sheet, cells=sheet.cells.loc[~padding])
    return sheet, tuple(groups), [part]


def melt_stations(
    sheet: Sheet, stations: Stations, time: list[str], station: str, values: tuple[str, ...]
) -> tuple[Sheet, tuple[str, ...]]:
    """Melt the columns for each station, or for each station and quantity; and name the values."""
    kept = list(dict.fromkeys([*map(sheet.heading, time), *obvious(sheet.held, *ZONE_ROLES)]))
    others = {i: str(n) for i, n in enumerate(sheet.cells.columns) if n and n not in kept}
    splits = [(i, *split) for i, heading in others.items() for split in _splits(heading)]
    known = stations.lists([name for _, name, _ in splits])
    # The longest name is the station's, as in "Ashby North Temperature".
    splits = sorted((s for s, ok in zip(splits, known, strict=True) if ok), key=lambda s: len(s[1]))
    found = dict(sorted({i: (name, quantity) for i, name, quantity in splits}.items()))
    if not found:
        raise ValueError(
            f"no column is named {station!r}, and none is named after one of the stations: name "
            f"their column with --station; the columns are {listing(sheet.header)}"
        )
    if len({name for name, _ in found.values()}) == len(found):
        # One column to a station: what is in brackets can only be units.
        found = {i: (n, q * (n != split_units(others[i])[0])) for i, (n, q) in found.items()}
    quantities = list(dict.fromkeys(quantity for _, quantity in found.values()))
    chosen = _choose(quantities, values, [""] if "" in quantities else quantities)
    groups = {v: {i: n for i, (n, q) in found.items() if q == own} for v, own in chosen.items()}
    for group in groups.values():
        if (twice := pd.Index(group.values()).duplicated()).any():
            name = list(group.values())[np.argmax(twice)]
            raise ValueError(f"several columns are of {name!r}: add the quantity to each heading")
    if unknown := [heading for i, heading in others.items() if i not in found]:
        sheet = sheet.noting(
            "Warning", f"the columns {listing(unknown)} are not among the stations"
        )
    return melt(sheet, kept, groups, station), tuple(groups)


def _splits(heading: str) -> Iterator[tuple[str, str]]:
    """Each way in which a heading may be a station's name and a quantity, in either order."""
    yield heading, ""
    bare, units = split_units(heading)
    if units:
        yield from ((bare, units), (units, bare))
    for gap in _SEPARATOR.finditer(bare):
        before, after = bare[: gap.start()], bare[gap.end() :]
        yield from ((before, after), (after, before))


def _choose(quantities: list[str], values: tuple[str, ...], likeliest: list[str]) -> dict[str, str]:
    """The quantity that each value stands for. If the headings name none, any name will do."""
    found = {value: matches(quantities, split_units(value)[0]) for value in values}
    if values and all(len(positions) == 1 for positions in found.values()):
        return {value: quantities[positions[0]] for value, positions in found.items()}
    if len(likeliest) == 1 and len(values) <= 1:
        is_nameless = is_plain(letters(likeliest[0]))
        if is_nameless or not values:
            return {values[0] if values else "value" if is_nameless else likeliest[0]: likeliest[0]}
    if not any(quantities):
        raise ValueError("a table with a column for each station or time can have only one --value")
    raise ValueError(f"the headings hold {listing(quantities)}: choose with --value")
