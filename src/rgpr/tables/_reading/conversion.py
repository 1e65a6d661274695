"""The named columns of a frame as floats, whether they hold text or are already typed."""

import functools
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from pandas.api.types import is_datetime64_any_dtype, is_float_dtype, is_integer_dtype

from rgpr.tables._reading import dates as _dates
from rgpr.tables._reading.cells import first, tidy
from rgpr.tables._reading.numbers import (
    DecimalMark,
    evident_mark,
    far_out,
    likely_codes,
    parse_numbers,
)
from rgpr.tables._reading.options import Columns, Spelling
from rgpr.tables._reading.text import locate

_FIRST_SECOND, _LAST_SECOND = -62135596800, 253402300799  # Of the years 1 and 9999.
# Anything larger would overflow when squared and summed.
_LARGEST = 1e100


class Converter:
    """Gives NaN for a cell with no usable value, and for rows that have been marked `ignored`.

    A numeric `missing` code always blanks a value, but a time or coordinate only where it cannot
    be real: -99 is a common code, and also a longitude.
    """

    def __init__(self, frame: pd.DataFrame, names: Sequence[str], spelling: Spelling):
        if not isinstance(frame, pd.DataFrame):
            raise TypeError(f"expected a pandas DataFrame, got {type(frame).__name__}")
        positions = locate(list(frame.columns), names)
        if len(frame) == 0:
            raise ValueError("the table has a header but no rows")
        self.cells = {n: frame.iloc[:, i].rename(n) for n, i in zip(names, positions, strict=True)}
        self.ignored = np.zeros(len(frame), bool)
        self._spelling = spelling
        missing = pd.Series(np.atleast_1d(np.array(spelling.get("missing", ()), object)))
        self._codes = parse_numbers(tidy(missing), evident_mark([tidy(missing)]) or "point")
        self._words = [str(word).strip().lower() for word in missing[np.isnan(self._codes)]]
        self._text = {
            name: tidy(column, self._words)
            for name, column in self.cells.items()
            if not (_is_numeric(column) or is_datetime64_any_dtype(column))
        }
        self._blank = {
            name: (self._text[name] == "" if name in self._text else column.isna()).to_numpy()
            for name, column in self.cells.items()
        }

    def blank(self, name: str) -> Bool[np.ndarray, " rows"]:
        """The cells of a converted column that say they have no value, unlike unreadable ones."""
        return self._blank[name]

    def times(self, name: str) -> tuple[Float[np.ndarray, " rows"], bool]:
        """The times, and whether they are dates."""
        column, timezone = self.cells[name], self._spelling.get("timezone")
        if is_datetime64_any_dtype(column):
            return _dates.to_seconds(column, timezone), True
        if units := self._spelling.get("time_units"):
            seconds = _dates.from_counts(self._positions(name), units)
            if (outside := (seconds < _FIRST_SECOND) | (seconds > _LAST_SECOND)).any():
                raise ValueError(
                    f"{first(column, outside)}, outside the years 1 to 9999: check --time-units"
                )
            return seconds, True
        text = (self._text[name] if name in self._text else tidy(column)).str.removesuffix(".0")
        mostly_numbers = 2 * np.isfinite(self._parse(name)).sum() >= (text != "").sum()
        if mostly_numbers and not _dates.are_compact_dates(text):
            return self._positions(name), False
        seconds = _dates.parse_dates(text, self._spelling.get("date_order"), timezone)
        advice = (
            "not a date: write dates like 2024-01-31 or 2024-01-31T14:00-05:00, "
            "with an offset or --timezone in place of a zone's abbreviation"
        )
        return self._mostly_readable(name, seconds, advice), True

    def places(self, columns: Columns) -> Float[np.ndarray, "rows 2"]:
        if not columns.geographic:
            return np.column_stack([self._positions(name) for name in columns.place])
        lon, lat = columns.place
        latitudes = self._degrees(lat, "latitude", 90)
        return np.column_stack([self._degrees(lon, "longitude", 720), latitudes])

    def values(self, name: str) -> Float[np.ndarray, " rows"]:
        numbers = self._numbers(name)
        return self._without_codes(name, numbers, np.isin(numbers, self._codes))

    def _positions(self, name: str) -> Float[np.ndarray, " rows"]:
        numbers = self._numbers(name)
        return self._without_codes(name, numbers, far_out(numbers, np.isin(numbers, self._codes)))

    def _degrees(self, name: str, kind: str, limit: int) -> Float[np.ndarray, " rows"]:
        numbers = self._numbers(name)
        beyond = np.abs(numbers) > limit
        if (wrong := beyond & ~np.isin(numbers, self._codes)).any():
            raise ValueError(
                f"{first(self.cells[name], wrong)}, a {kind} beyond {limit}: swap --lon and --lat "
                "if they are reversed, use --x and --y for planar coordinates, "
                f"or skip such rows with --missing {numbers[wrong][0]:.15g}"
            )
        return self._blanked(name, numbers, beyond)

    def _without_codes(
        self, name: str, numbers: Float[np.ndarray, " rows"], coded: Bool[np.ndarray, " rows"]
    ) -> Float[np.ndarray, " rows"]:
        numbers = self._blanked(name, numbers, coded)
        if "none" not in self._words and (suspect := likely_codes(numbers)).any():
            raise ValueError(
                f"{first(self.cells[name], suspect)}, which looks like a missing-value code: give "
                f"--missing {numbers[suspect][0]:.15g} to skip it, or --missing none if it is real"
            )
        return numbers

    def _blanked(
        self, name: str, numbers: Float[np.ndarray, " rows"], coded: Bool[np.ndarray, " rows"]
    ) -> Float[np.ndarray, " rows"]:
        self._blank[name] = self._blank[name] | coded
        numbers = np.where(coded, np.nan, numbers)
        if np.isnan(numbers).all():
            raise ValueError(f"the column {name!r} is empty")
        return numbers

    def _numbers(self, name: str) -> Float[np.ndarray, " rows"]:
        numbers = self._parse(name)
        numbers = np.where(self.ignored | (np.abs(numbers) > _LARGEST), np.nan, numbers)
        advice = "not a number such as -12.5: if it stands for no value, name it with --missing"
        return self._mostly_readable(name, numbers, advice)

    def _parse(self, name: str) -> Float[np.ndarray, " rows"]:
        if name in self._text:
            text = self._text[name]
            mark = self._spelling.get("decimal") or evident_mark([text])
            if mark is None and text.str.contains("[.,]").any():
                mark = self._table_mark
            return parse_numbers(text, mark)
        if not _is_numeric(self.cells[name]):
            raise ValueError(f"the column {name!r} holds dates, not numbers")
        return self.cells[name].to_numpy(dtype=float, na_value=np.nan)

    @functools.cached_property
    def _table_mark(self) -> DecimalMark | None:
        return evident_mark(self._text.values())

    def _mostly_readable(
        self, name: str, numbers: Float[np.ndarray, " rows"], advice: str
    ) -> Float[np.ndarray, " rows"]:
        """A few bad cells are typing slips, units or totals. Many mean a misread column."""
        bad = np.isnan(numbers) & ~self._blank[name] & ~self.ignored
        if bad.sum() > max(3, len(bad) / 10) or (bad.any() and np.isnan(numbers).all()):
            raise ValueError(
                f"{first(self.cells[name], bad)}, {advice} "
                f"({bad.sum():,} of {len(bad):,} cells are unreadable)"
            )
        return numbers


def _is_numeric(column: pd.Series) -> bool:
    return is_float_dtype(column) or is_integer_dtype(column)
