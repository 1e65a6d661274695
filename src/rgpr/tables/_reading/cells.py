"""What all kinds of cell share: tidying their text, and pointing at one in a message."""

from collections.abc import Collection

import numpy as np
import pandas as pd
from jaxtyping import Bool

_BLANKS = {"", "-", "--", ".", "?", "na", "n/a", "#n/a", "<na>", "nan", "nat", "none", "null"}


def tidy(column: pd.Series, missing: Collection[str] = ()) -> pd.Series:
    """The cells as plain text, empty where they say "NA" or a lower-case word of `missing`."""
    text = column.astype(object).where(column.notna(), "").map(str).astype(object)
    text = text.str.normalize("NFKC").str.replace("[−–]", "-", regex=True).str.strip()
    # Spreadsheets can write a negative number as (1.5) or 1.5-.
    text = text.str.replace(r"^\((\d[\d.,]*)\)$|^(\d[\d.,]*)-$", r"-\1\2", regex=True)
    return text.mask(text.str.lower().isin({*_BLANKS, *missing}), "")


def first(column: pd.Series, where: Bool[np.ndarray, " rows"] | pd.Series) -> str:
    """Name the first marked cell, as in "line 7: tmax is '-9999'"."""
    position = int(np.argmax(np.asarray(where)))
    cell = str(column.iloc[position]).strip()[:40]
    return f"{row_word(column.index)} {column.index[position]}: {column.name} is {cell!r}"


def row_word(index: pd.Index) -> str:
    return "line" if index.name == "line" else "row"
