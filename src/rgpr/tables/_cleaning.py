"""From cells to readings: skip and report what is unusable, refuse what is ambiguous."""

import dataclasses
import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from pandas.api.types import is_datetime64_any_dtype, is_float_dtype, is_integer_dtype

from rgpr.tables import _dates
from rgpr.tables._cells import first, row_word, tidy
from rgpr.tables._numbers import DecimalMark, evident_mark, likely_codes, parse_numbers
from rgpr.tables._options import Columns, Spelling
from rgpr.tables._readings import Readings, wrap_longitudes
from rgpr.tables._text import locate

_YEARS_1_TO_9999 = (-62135596800, 253402300800)
_LARGEST = 1e100


@dataclasses.dataclass(frozen=True)
class Table:
    """Readings in the table's order, the row that each came from, and notes on the other rows."""

    columns: Columns
    readings: Readings
    rows: pd.Index
    dated: bool
    skipped: tuple[str, ...]


def describe_rows(rows: pd.Index, reason: str) -> str:
    plural = "s" * (len(rows) > 1)
    listed = ", ".join(map(str, rows[:5])) + ", ..." * (len(rows) > 5)
    return f"{len(rows):,} row{plural}: {reason} ({row_word(rows)}{plural} {listed})"


def clean(frame: pd.DataFrame, columns: Columns, spelling: Spelling) -> Table:
    cells = _Cells(frame, columns.names, spelling)
    time, dated = cells.times(columns.time)
    if np.isnan(time).all():
        raise ValueError(f"the column {columns.time!r} has no times")
    # Rows without a time, such as totals, are skipped whatever else they hold.
    cells.ignored = np.isnan(time)
    place = cells.places(columns)
    values = np.column_stack([cells.measurements(name) for name in columns.values])
    readings = Readings(time, wrap_longitudes(place) if columns.geographic else place, values)

    keep = np.ones(len(frame), bool)
    notes = []

    def note(rows: Bool[np.ndarray, " rows"], reason: str) -> None:
        if (rows & keep).any():
            notes.append(describe_rows(frame.index[rows & keep], reason))

    for name, numbers in zip(columns.names, (time, *place.T, *values.T), strict=True):
        # A gap in one of several values leaves the row's others in use.
        spared = name in columns.values and len(columns.values) > 1
        suffix = ", so only that value is left out" * spared
        note(cells.blank(name, numbers), f"{name} is missing{suffix}")
        note(np.isnan(numbers) & ~cells.blank(name, numbers), f"{name} is unreadable{suffix}")
        keep &= spared | ~np.isnan(numbers)
    keep &= ~np.isnan(values).all(axis=1)
    repeated = pd.Index(readings.fingerprints()).duplicated()
    note(repeated, "same time, place and value as an earlier row")
    keep &= ~repeated
    if not keep.any():
        raise ValueError("no row has a time, a place and a value: " + "; ".join(notes))
    return Table(columns, readings[keep], frame.index[keep], dated, tuple(notes))


def clean_sites(
    frame: pd.DataFrame, columns: Columns, spelling: Spelling
) -> Float[np.ndarray, "sites 2"]:
    """The distinct sites, in the order and with the longitudes given."""
    cells = _Cells(frame, columns.place, spelling)
    place = cells.places(columns)
    for name, numbers in zip(columns.place, place.T, strict=True):
        if np.isnan(numbers).any():
            raise ValueError(f"{first(cells.frame[name], np.isnan(numbers))}, not a coordinate")
    return pd.DataFrame(place).drop_duplicates().to_numpy()


class _Cells:
    """Converts the named columns of a frame, whether they hold text or are already typed."""

    def __init__(self, frame: pd.DataFrame, names: Sequence[str], spelling: Spelling):
        if not isinstance(frame, pd.DataFrame):
            raise TypeError(f"expected a pandas DataFrame, got {type(frame).__name__}")
        chosen = frame.iloc[:, locate(list(frame.columns), names)]
        self.frame = dict(chosen.set_axis(list(names), axis=1).items())
        if len(frame) == 0:
            raise ValueError("the table has a header but no rows")
        self.spelling = spelling
        missing = spelling.get("missing", ())
        self.missing = [str(code) for code in np.atleast_1d(np.array(missing, dtype=object))]
        self.codes = parse_numbers(tidy(pd.Series(self.missing, dtype=object)), "point")
        self.text = {
            name: tidy(column, self.missing)
            for name, column in self.frame.items()
            if not (_is_numeric(column) or is_datetime64_any_dtype(column))
        }
        self.coded: dict[str, np.ndarray] = {}
        self.ignored = np.zeros(len(frame), bool)

    @functools.cached_property
    def table_mark(self) -> DecimalMark | None:
        return evident_mark(self.text.values())

    def blank(self, name: str, numbers: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
        empty = self.text[name] == "" if name in self.text else self.frame[name].isna()
        return np.isnan(numbers) & (empty.to_numpy() | self.coded.get(name, False))

    def times(self, name: str) -> tuple[Float[np.ndarray, " rows"], bool]:
        """The times, and whether they are dates."""
        column, timezone = self.frame[name], self.spelling.get("timezone")
        if is_datetime64_any_dtype(column):
            return _dates.to_seconds(column, timezone), True
        if units := self.spelling.get("time_units"):
            seconds = _dates.from_counts(self.numbers(name), units)
            if (
                outside := (seconds < _YEARS_1_TO_9999[0]) | (seconds >= _YEARS_1_TO_9999[1])
            ).any():
                raise ValueError(
                    f"{first(column, outside)}, outside the years 1 to 9999: check --time-units"
                )
            return seconds, True
        text = self.text[name] if name in self.text else tidy(column, self.missing)
        text = text.str.removesuffix(".0")
        counted = np.isfinite(self._parse(name)).sum() * 2 >= (text != "").sum()
        if counted and not _dates.are_compact_dates(text):
            return self.numbers(name), False
        seconds = _dates.parse_dates(text, self.spelling.get("date_order"), timezone)
        advice = (
            "not a date: write dates like 2024-01-31 or 2024-01-31T14:00-05:00, "
            "with an offset or --timezone in place of a zone's abbreviation"
        )
        return self._mostly_readable(name, seconds, advice), True

    def places(self, columns: Columns) -> Float[np.ndarray, "rows 2"]:
        if not columns.geographic:
            return np.column_stack([self.measurements(name) for name in columns.place])
        lon, lat = (self.numbers(name) for name in columns.place)
        for name, wrong, problem in (
            (columns.place[1], np.abs(lat) > 90, "a latitude beyond 90"),
            (columns.place[0], np.abs(lon) > 720, "a longitude beyond 720"),
        ):
            if wrong.any():
                code = (lon if name == columns.place[0] else lat)[wrong][0]
                raise ValueError(
                    f"{first(self.frame[name], wrong)}, {problem}: swap --lon and --lat if they "
                    "are reversed, use --x and --y for planar coordinates, "
                    f"or skip such rows with --missing {code:.15g}"
                )
        return np.column_stack([lon, lat])

    def measurements(self, name: str) -> Float[np.ndarray, " rows"]:
        numbers = self.numbers(name)
        if np.isnan(numbers).all():
            raise ValueError(f"the column {name!r} has no numbers")
        if "none" not in self.missing and (suspect := likely_codes(numbers)).any():
            raise ValueError(
                f"{first(self.frame[name], suspect)}, which looks like a missing-value code: give "
                f"--missing {numbers[suspect][0]:.15g} to skip it, or --missing none if it is real"
            )
        return numbers

    def numbers(self, name: str) -> Float[np.ndarray, " rows"]:
        numbers = self._parse(name)
        self.coded[name] = np.isin(numbers, self.codes)
        unusable = self.coded[name] | self.ignored | (np.abs(numbers) > _LARGEST)
        numbers = np.where(unusable, np.nan, numbers)
        advice = "not a number: name codes for no value with --missing, or check --decimal"
        return self._mostly_readable(name, numbers, advice)

    def _parse(self, name: str) -> Float[np.ndarray, " rows"]:
        if name in self.text:
            text = self.text[name]
            mark = self.spelling.get("decimal") or evident_mark([text])
            if mark is None and text.str.contains("[.,]").any():
                mark = self.table_mark
            return parse_numbers(text, mark)
        if not _is_numeric(self.frame[name]):
            raise ValueError(f"the column {name!r} holds dates, not numbers")
        return self.frame[name].to_numpy(dtype=float, na_value=np.nan)

    def _mostly_readable(
        self, name: str, numbers: Float[np.ndarray, " rows"], advice: str
    ) -> Float[np.ndarray, " rows"]:
        """A few bad cells are typing slips, units or totals. Many mean a misread column."""
        bad = np.isnan(numbers) & ~self.blank(name, numbers) & ~self.ignored
        if bad.sum() > max(3, len(bad) / 10) or bad.all():
            raise ValueError(
                f"{first(self.frame[name], bad)}, {advice} "
                f"({bad.sum():,} of {len(bad):,} cells are unreadable)"
            )
        return numbers


def _is_numeric(column: pd.Series) -> bool:
    return is_float_dtype(column) or is_integer_dtype(column)
