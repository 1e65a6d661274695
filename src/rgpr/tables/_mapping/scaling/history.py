"""The latest rows of a run, in bounded memory."""

import dataclasses
from typing import Generic, TypeVar

import numpy as np

from rgpr.tables._mapping.scaling.observed import Observed
from rgpr.tables._reading.readings import Readings

Rows = TypeVar("Rows", Observed, Readings)

_MOST_PARTS = 64


@dataclasses.dataclass(frozen=True)
class History(Generic[Rows]):
    """The last `most` rows, in parts so that adding some does not copy the rest."""

    most: int
    parts: tuple[Rows, ...] = ()

    def __add__(self, rows: Rows) -> "History[Rows]":
        parts = (self.rows(),) if len(self.parts) >= _MOST_PARTS else self.parts
        return History(self.most, (*parts, rows))

    def rows(self) -> Rows:
        columns = zip(*(vars(part).values() for part in self.parts), strict=True)
        joined = (None if c[0] is None else np.concatenate(c)[-self.most :] for c in columns)
        return type(self.parts[0])(*joined)  # pyright: ignore[reportArgumentType]
