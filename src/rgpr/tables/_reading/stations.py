"""The table of stations, to which readings refer by name."""

import dataclasses
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from rgpr.tables._options import ParseOptions
from rgpr.tables._reading.cells.column import Column, labels, name_rows
from rgpr.tables._reading.cells.conversion import Converter
from rgpr.tables._reading.covariates.cells import class_labels, is_class, refuse_gaps
from rgpr.tables._reading.files.sheet import Sheet
from rgpr.tables._reading.guessing import choose_place
from rgpr.tables._reading.headings import letters, listing, matches, obvious
from rgpr.tables._reading.options import Request


@dataclasses.dataclass(frozen=True)
class Stations:
    """A table with a row for each station. `key` is its column of names, if the user gave it."""

    name: str  # for messages
    sheet: Sheet
    key: str | None = None

    def _keys(self) -> list[str]:
        """The columns that may hold the names, with the likeliest first."""
        if self.key:
            return [self.sheet.heading(self.key)]
        held = self.sheet.held
        others = [n for n in held if not re.fullmatch(r"|unnamed\d+|index|row", letters(n))]
        places = obvious(held, "lon", "lat", "x", "y")
        return [n for n in dict.fromkeys([*obvious(held, "station"), *others]) if n not in places]

    def lists(self, names: Sequence[str]) -> Bool[np.ndarray, " names"]:
        """Mark the names that are in a column of names, or else in the first column."""
        keys = self._keys()
        keys = obvious(keys, "station") or keys[:1]
        found = [self._rows(key, np.array(names, object)) >= 0 for key in keys]
        return np.any([np.zeros(len(names), bool), *found], axis=0)

    def keyed(self, column: pd.Series) -> "Stations":
        """The table with `key` set to the column that holds the names in a column of readings."""
        if not len(names := pd.unique(labels(column))):
            raise ValueError("the table has a header but no rows")
        rows = {key: self._rows(key, names) for key in self._keys()}
        counts = {key: int((found >= 0).sum()) for key, found in rows.items()}
        listing_any = [key for key in rows if counts[key]]
        alike = [listing_any[i] for i in matches(listing_any, str(column.name))]
        plain = alike or obvious(listing_any, "station")
        # Under any other heading, a few equal numbers may be chance.
        keys = plain or [key for key in listing_any if self.key or 2 * counts[key] >= len(names)]
        if not keys:
            raise ValueError(
                f"{Column(column).first(np.ones(len(column), bool))}, and neither it nor any other "
                f"is in {self.name}, whose columns are {listing(self.sheet.header)}"
            )
        key = max(keys, key=counts.__getitem__)
        rivals = [k for k in keys if counts[k] == counts[key] and (rows[k] != rows[key]).any()]
        if rivals and not plain:
            raise ValueError(
                f"the stations could be any of {listing([key, *rivals])} in {self.name}: "
                f"choose with --station {f'{column.name}={key}'!r}"
            )
        return dataclasses.replace(self, key=key)

    def find(self, names: np.ndarray) -> Int[np.ndarray, " names"]:
        return self._rows(self._keys()[0], names)

    def _rows(self, key: str, names: np.ndarray) -> Int[np.ndarray, " names"]:
        """Each name's first row, or -1. "007" and "7" are one station, unless both are listed."""
        listed = list(enumerate(labels(self.sheet.column(key))))[::-1]
        exact, loose = {name: i for i, name in listed}, {_loose(name): i for i, name in listed}
        codes, distinct = pd.factorize(names)
        rows = [exact.get(name, loose.get(_loose(name), -1)) if name else -1 for name in distinct]
        return np.array(rows, int)[codes]

    def describe(
        self,
        rows: Int[np.ndarray, " readings"],
        request: Request,
        with_place: bool,
        covariates: tuple[str, ...],
        parse_options: ParseOptions,
    ) -> dict[str, np.ndarray]:
        """The coordinates and covariates of each reading's station, by column name.

        `rows` has each reading's row in this table. The cells are NaN where that is -1.
        """
        place, geographic = choose_place(self.sheet, request) if with_place else ((), False)
        names = [*place, *(name for name in covariates if name not in place)]
        convert = Converter(self.sheet.select(names), parse_options)
        called = labels(self.sheet.column(self._keys()[0]))
        # A provider's list has many stations, and faults in the others do not matter.
        convert.ignored = ~pd.Series(called).isin(called[rows[rows >= 0]]).to_numpy()
        found = {}
        if place:
            points = convert.places(place, geographic, self.sheet.units_of(place[0]))
            found |= dict(zip(place, points.T, strict=True))
        for name in (name for name in covariates if name not in place):
            if is_class(column := convert.columns[name]):
                found[name] = class_labels(column)
            else:
                found[name] = convert.values(name, measured=False, optional=True)
            refuse_gaps(convert, name, pd.isna(found[name]) | (found[name] == ""))
        used = pd.DataFrame(dict(enumerate([called, *found.values()])))[~convert.ignored]
        versions = used.drop_duplicates()
        if (twice := versions.duplicated(subset=[0])).any():  # pyright: ignore[reportCallIssue]
            name = versions[0][twice].iloc[0]  # pyright: ignore[reportAttributeAccessIssue]
            lines = name_rows(self.sheet.cells.index[called == name])
            raise ValueError(f"{lines}: the station {name!r} is listed in different ways: keep one")
        return {name: np.append(cells, np.nan)[rows] for name, cells in found.items()}


def _loose(name: str) -> str:
    return name.casefold().removesuffix(":").removesuffix(".0").lstrip("0")
