"""The table of stations, to which readings refer by name."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Int

from rgpr.tables._options import ParseOptions
from rgpr.tables._reading.cells.column import labels, name_rows
from rgpr.tables._reading.cells.conversion import Converter
from rgpr.tables._reading.covariates.cells import class_labels, is_class, refuse_gaps
from rgpr.tables._reading.files.sheet import Sheet
from rgpr.tables._reading.guessing import choose_place, choose_station
from rgpr.tables._reading.headings import listing, split_units
from rgpr.tables._reading.options import Request


@dataclasses.dataclass(frozen=True)
class Stations:
    """A table with a row for each station. `key` is its column of names."""

    name: str  # for messages
    sheet: Sheet
    key: str

    @classmethod
    def of(cls, name: str, sheet: Sheet, station: str | None) -> "Stations":
        key = choose_station(sheet, station if station and sheet.has(station) else None, [])
        if key is None:
            raise ValueError(
                "no column plainly names the stations: give it the name that --station has; "
                f"the columns are {listing(sheet.header)}"
            )
        return cls(name, sheet, key)

    def find(self, names: np.ndarray) -> Int[np.ndarray, " names"]:
        """Each name's first row, or -1. "007" and "7" are one station, unless both are listed."""
        listed = list(enumerate(labels(self.sheet.column(self.key))))[::-1]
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
        called = labels(self.sheet.column(self.key))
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

    def stacked(self, sheet: Sheet, time: list[str], station: str, value: str) -> Sheet:
        """Melt a sheet with a column for each station into one with a row for each reading."""
        used = [sheet.heading(name) for name in time]
        others = [i for i, name in enumerate(sheet.header) if name and name not in used]
        names = np.array([split_units(sheet.header[i])[0] for i in others], object)
        known = self.find(names) >= 0
        if not known.any():
            raise ValueError(
                f"no column is named {station!r}, and none is named after one of the stations; "
                f"the columns are {listing(sheet.header)}"
            )
        rows = np.repeat(np.arange(len(sheet.cells)), known.sum())
        cells = sheet.select(time).iloc[rows]
        values = sheet.cells.iloc[:, np.array(others)[known]].to_numpy().ravel()
        cells = cells.assign(**{station: np.tile(names[known], len(sheet.cells)), value: values})
        return Sheet(cells, [*time, station, value], notes=sheet.notes)


def _loose(name: str) -> str:
    return name.casefold().removesuffix(".0").lstrip("0")
