"""The one form that every source takes before its cells are converted."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from rgpr.tables._reading.headings import has_coordinates, listing, matches, obvious, split_units

_WKT_POINT = r"(?i)^\s*(?:SRID=\d+;)?POINT ?[ZM]* ?\( ?(-?\d+\.?\d*) (-?\d+\.?\d*)[ )]"


@dataclasses.dataclass(frozen=True)
class Sheet:
    """A table as it was found.

    `cells` has the wanted columns out of those in `header`, indexed by line or row.
    """

    cells: pd.DataFrame
    header: list[str]
    units: Mapping[str, str] = dataclasses.field(default_factory=dict)
    roles: Mapping[str, str] = dataclasses.field(default_factory=dict)  # that the file declares
    notes: tuple[tuple[str, str], ...] = ()  # a label and a text, for the summary
    listed: "Sheet | None" = None  # the stations, if the file lists them above its header

    @property
    def held(self) -> list[str]:
        """The headings whose cells are here, and that no other column shares."""
        return [str(name) for name in self.cells.columns if self.header.count(name) == 1]

    def headings(self, names: Iterable[str]) -> list[str]:
        """Those that match any of the names."""
        return [self.header[i] for name in names for i in matches(self.header, name)]

    def assign(self, columns: Mapping[str, Any]) -> "Sheet":
        header = [*self.header, *(name for name in columns if name not in self.header)]
        return dataclasses.replace(self, cells=self.cells.assign(**columns), header=header)

    def noting(self, label: str, text: str) -> "Sheet":
        return dataclasses.replace(self, notes=(*self.notes, (label, text)))

    def has(self, name: str) -> bool:
        return bool(matches(self.header, name))

    def heading(self, name: str) -> str:
        found = matches(self.header, name)
        if len(found) != 1:
            problem = "several columns are" if found else "no column is"
            raise ValueError(f"{problem} named {name!r}; the columns are {listing(self.header)}")
        return self.header[found[0]]

    def column(self, name: str) -> pd.Series:
        cells = self.cells[self.heading(name)]
        assert isinstance(cells, pd.Series)
        return cells.rename(name)

    def select(self, names: list[str]) -> pd.DataFrame:
        """These columns, under the names given."""
        headings = [self.heading(name) for name in names]
        for i, name in enumerate(names):
            if headings[i] in headings[:i]:
                raise ValueError(f"the column {name!r} is asked for twice")
        if len(self.cells) == 0:
            raise ValueError("the table has a header but no rows")
        return self.cells.loc[:, headings].set_axis(names, axis=1)

    def units_of(self, name: str) -> str | None:
        heading = self.heading(name)
        return self.units.get(heading) or split_units(heading)[1]

    def with_points(self) -> "Sheet":
        """The sheet with coordinates from cells such as "POINT (6.8 52.9)", if it has no others."""
        if has_coordinates(self.header) or self.cells.empty:
            return self
        for name in obvious(self.held, "geometry"):
            cells = self.cells[name].astype(object)
            if cells.iloc[:100].map(str).str.match(_WKT_POINT).any():
                points = cells.map(str).str.extract(_WKT_POINT).astype(float)
                roles = "xy" if (points.abs().to_numpy() > (360, 90)).any() else ("lon", "lat")
                return self.assign(dict(zip(roles, points.to_numpy().T, strict=True)))
        return self

    def with_hemispheres(self) -> "Sheet":
        """The sheet with the letters of a column such as "EW" appended to their degrees."""
        cells, held = self.cells, self.held
        for side in obvious(held, "side"):
            marks = cells[side].astype("string").fillna("").str.strip().str.upper()
            for role, sides in (("lon", {"E", "W"}), ("lat", {"N", "S"})):
                if set(marks.unique()) - {""} <= sides and marks.isin(["W", "S"]).any():
                    for name in obvious(held, role):
                        degrees = cells[name].astype("string").fillna("").str.strip()
                        bare = degrees.str.fullmatch(r"[\d.,]+")
                        cells = cells.assign(**{name: degrees.mask(bare, degrees + marks)})
        return dataclasses.replace(self, cells=cells)


def from_frame(frame: pd.DataFrame) -> Sheet:
    """A DataFrame as a sheet. A named index, or one of dates, counts as columns."""
    if not isinstance(frame, pd.DataFrame):
        raise TypeError(f"expected a pandas DataFrame, got {type(frame).__name__}")
    header = [str(name).strip() for name in frame.columns]
    columns = [frame.iloc[:, i] for i in range(len(header))]
    rows = frame.index
    for level, name in enumerate(frame.index.names):
        labels = frame.index.get_level_values(level)
        if name is None and isinstance(labels, pd.DatetimeIndex | pd.PeriodIndex):
            name = "time"
        if name not in (None, "line", "file") and not matches(header, str(name)):
            header.append(str(name))
            columns.append(labels.to_series())
            rows = pd.RangeIndex(len(frame))
    if rows.nlevels > 1 and rows.names[0] != "file":
        rows = pd.RangeIndex(len(frame))
    cells = pd.DataFrame({i: _plain(c.reset_index(drop=True)) for i, c in enumerate(columns)})
    return Sheet(cells.reindex(range(len(rows))).set_axis(header, axis=1).set_axis(rows), header)


def _plain(column: pd.Series) -> pd.Series:
    """A column with a NumPy dtype in place of a categorical, period, Arrow or narrow float one."""
    kind = column.dtype
    if isinstance(kind, pd.CategoricalDtype):
        return column.astype(object).infer_objects()
    if isinstance(kind, pd.PeriodDtype):
        return column.dt.to_timestamp()
    if isinstance(kind, pd.ArrowDtype):
        return _plain(column.array.__arrow_array__().to_pandas())  # pyright: ignore
    if kind.kind == "f" and (size := getattr(kind, "itemsize", 8)) < 8:
        # The shortest decimal is the number that was meant: -999.9, not -999.900024.
        codes, distinct = pd.factorize(column.to_numpy(f"f{size}", na_value=np.nan))
        meant = distinct.astype(f"f{size}").astype(str).astype(float)
        return pd.Series(np.append(meant, np.nan)[codes])
    return column.astype(float) if kind.kind == "b" else column
