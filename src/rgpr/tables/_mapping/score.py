"""How well the readings were forecast before they were used."""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float


@dataclasses.dataclass(frozen=True)
class Score:
    """Sums over forecasts, for each value column."""

    count: Float[np.ndarray, " outputs"]
    squared_error: Float[np.ndarray, " outputs"]
    squared_baseline_error: Float[np.ndarray, " outputs"]
    covered: Float[np.ndarray, " outputs"]

    @classmethod
    def zero(cls, outputs: int) -> "Score":
        return cls(*np.zeros((4, outputs)))

    @classmethod
    def of(
        cls,
        error: Float[np.ndarray, "rows outputs"],
        covered: Bool[np.ndarray, "rows outputs"],
        baseline_error: Float[np.ndarray, "rows outputs"],
    ) -> "Score":
        """Gaps, and readings that came too early to have a forecast, are left out."""
        judged = np.isfinite(error + baseline_error)
        terms = (judged, error**2, baseline_error**2, covered)
        return cls(*(np.sum(term, axis=0, dtype=float, where=judged) for term in terms))

    def __add__(self, other: "Score") -> "Score":
        return Score(*np.add(dataclasses.astuple(self), dataclasses.astuple(other)))

    @property
    def rmse(self) -> Float[np.ndarray, " outputs"]:
        return np.sqrt(self._average(self.squared_error))

    @property
    def baseline_rmse(self) -> Float[np.ndarray, " outputs"]:
        """That of forecasting every reading by the mean of the window."""
        return np.sqrt(self._average(self.squared_baseline_error))

    @property
    def coverage(self) -> Float[np.ndarray, " outputs"]:
        """The share of readings inside their 95% forecast interval."""
        return self._average(self.covered)

    def _average(self, total: np.ndarray) -> np.ndarray:
        return total / np.where(self.count > 0, self.count, np.nan)
