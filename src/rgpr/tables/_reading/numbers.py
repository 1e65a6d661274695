"""Numbers as people write them, and the codes that stand for none."""

import re
from collections.abc import Iterable
from typing import Literal

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float

from rgpr.tables._reading.cells import first

DecimalMark = Literal["point", "comma"]

_SIGNS = {"point": (".", ","), "comma": (",", ".")}
_NINES = (99, 99.9, 99.99, 999, 999.9, 999.99, 9999, 9999.9, 9999.99, 99999, 999999, 9999999)
_CODES = (*_NINES, 8888, 32767, 32768, 65535)
_HUGE_FILL = 1e20


def _is_number(text: pd.Series, mark: DecimalMark) -> pd.Series:
    decimal, thousands = map(re.escape, _SIGNS[mark])
    whole = rf"[0-9]+|[1-9][0-9]{{0,2}}(?:[{thousands} '’][0-9]{{3}})+"
    digits = rf"(?:{whole})(?:{decimal}[0-9]*)?|{decimal}[0-9]+"
    return text.str.fullmatch(rf"[+-]?(?:{digits})(?:[eE][+-]?[0-9]+)?").astype(bool)


def evident_mark(columns: Iterable[pd.Series]) -> DecimalMark | None:
    """The mark that reads more of the cells, if one does."""
    lead = sum(
        _is_number(text, "point").sum() - _is_number(text, "comma").sum() for text in columns
    )
    return None if lead == 0 else "point" if lead > 0 else "comma"


def parse_numbers(text: pd.Series, mark: DecimalMark | None) -> Float[np.ndarray, " rows"]:
    """NaN where a cell is not a finite number."""
    readable = _is_number(text, mark or "point")
    if mark is None and (unclear := readable & text.str.contains(",")).any():
        raise ValueError(
            f"{first(text, unclear)}, where the comma may mark decimals or thousands: "
            "give --decimal comma or --decimal point"
        )
    decimal, thousands = _SIGNS[mark or "point"]
    plain = text.where(readable, "nan").str.translate(
        str.maketrans(decimal, ".", thousands + " '’")
    )
    numbers = plain.to_numpy(dtype=float)
    return np.where(np.isfinite(numbers), numbers, np.nan)


def likely_codes(numbers: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
    """Mark customary missing-value codes that lie far from all the other numbers."""
    return far_out(numbers, np.isin(np.abs(numbers), _CODES) | (np.abs(numbers) >= _HUGE_FILL))


def far_out(
    numbers: Float[np.ndarray, " rows"], marked: Bool[np.ndarray, " rows"]
) -> Bool[np.ndarray, " rows"]:
    """Those of the marked numbers that are well outside the range of the others."""
    others = numbers[~marked & ~np.isnan(numbers)]
    if len(others) == 0:
        return marked
    # Real readings more often have a long tail above than below.
    low, high = others.min() - np.ptp(others) / 2, others.max() + np.ptp(others)
    return marked & ((numbers < low) | (numbers > high))
