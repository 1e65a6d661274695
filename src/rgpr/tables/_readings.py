"""Usable readings as arrays, in an order that does not depend on the table's."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Float, UInt64


@dataclasses.dataclass(frozen=True)
class Readings:
    time: Float[np.ndarray, " rows"]
    place: Float[np.ndarray, "rows 2"]
    values: Float[np.ndarray, "rows outputs"]

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: slice | np.ndarray) -> "Readings":
        return Readings(self.time[rows], self.place[rows], self.values[rows])

    def __add__(self, other: "Readings") -> "Readings":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return Readings(*map(np.concatenate, pairs))

    def sites(self) -> UInt64[np.ndarray, " rows"]:
        """A hash of where each reading was made."""
        return _hash(self.place)

    def visits(self) -> UInt64[np.ndarray, " rows"]:
        """A hash of when and where each reading was made."""
        return _hash(self.time, self.place)

    def fingerprints(self) -> UInt64[np.ndarray, " rows"]:
        """A hash of each whole reading."""
        return _hash(self.time, self.place, self.values)

    def in_order(self) -> "Readings":
        """By time, and scattered within a time so that any part of it is a fair sample."""
        return self[np.lexsort((self.fingerprints(), self.visits(), self.time))]


def _hash(*columns: np.ndarray) -> UInt64[np.ndarray, " rows"]:
    # Hashes are of bits, so -0 and every NaN are first given one form.
    table = np.nan_to_num(np.column_stack(columns) + 0.0, nan=np.inf)
    return pd.util.hash_pandas_object(pd.DataFrame(table), index=False).to_numpy()  # pyright: ignore


def wrap_longitudes(
    place: Float[np.ndarray, "rows 2"], west: float = -180.0
) -> Float[np.ndarray, "rows 2"]:
    """Bring longitudes within 360° east of `west`. Rounding makes 278.1 and -81.9 the same bits."""
    return np.round(np.column_stack([(place[:, 0] - west) % 360 + west, place[:, 1]]), 9)
