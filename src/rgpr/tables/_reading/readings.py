"""Usable readings as arrays, in an order that does not depend on the table's."""

import dataclasses

import numpy as np
import pandas as pd
from jaxtyping import Float, Shaped, UInt64


@dataclasses.dataclass(frozen=True)
class Readings:
    time: Float[np.ndarray, " rows"]
    place: Float[np.ndarray, "rows 2"]
    values: Float[np.ndarray, "rows outputs"]
    covariates: Float[np.ndarray, "rows covariates"] | None = None
    error: Float[np.ndarray, " rows"] | None = None  # a standard deviation; NaN if not known

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: slice | np.ndarray) -> "Readings":
        return Readings(**{name: column[rows] for name, column in self._columns.items()})

    def __add__(self, other: "Readings") -> "Readings":
        more = other._columns
        return Readings(**{n: np.concatenate([c, more[n]]) for n, c in self._columns.items()})

    @property
    def _columns(self) -> dict[str, np.ndarray]:
        return {name: column for name, column in vars(self).items() if column is not None}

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
        return self[self.order()]

    def order(self) -> np.ndarray:
        """By time, and scattered within a time so that any part of it is a fair sample."""
        return np.lexsort((self.fingerprints(), self.visits(), self.time))


def _hash(*columns: np.ndarray) -> UInt64[np.ndarray, " rows"]:
    # Hashes are of bits, so -0 and every NaN are first given one form.
    table = np.nan_to_num(np.column_stack(columns) + 0.0, nan=np.inf)
    return pd.util.hash_pandas_object(pd.DataFrame(table), index=False).to_numpy()  # pyright: ignore


def wrap_longitudes(
    place: Float[np.ndarray, "rows 2"], west: float = -180.0
) -> Float[np.ndarray, "rows 2"]:
    """Bring longitudes within 360° east of `west`. Rounding makes 278.1 and -81.9 the same bits."""
    return np.round(np.column_stack([(place[:, 0] - west) % 360 + west, place[:, 1]]), 9)


@dataclasses.dataclass(frozen=True)
class Places:
    """A table of sites to estimate at."""

    points: Float[np.ndarray, "sites 2"]
    covariates: Float[np.ndarray, "sites covariates"] | None = None
    names: Shaped[np.ndarray, " sites"] | None = None
    name_column: str | None = None
