"""One time's result, and what every output needs to know about them all."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from rgpr.tables._plan import Plan
from rgpr.tables._readings import Readings
from rgpr.tables._targets import Targets

ESTIMATES = {
    "mean": "estimate of {}",
    "sd": "standard deviation of the field of {}",
    "sd_reading": "standard deviation of a new reading of {}",
}


@dataclasses.dataclass(frozen=True)
class Map:
    """`readings` are those that came since the previous map."""

    time: float
    mean: Float[np.ndarray, "targets outputs"]
    sd: Float[np.ndarray, "targets outputs"]
    sd_reading: Float[np.ndarray, "targets outputs"]
    readings: Readings
    forecast_rmse: Float[np.ndarray, " outputs"]
    alarm: bool
    window_size: int


@dataclasses.dataclass(frozen=True)
class Layout:
    """`times` are those of the maps to come."""

    plan: Plan
    targets: Targets
    times: Float[np.ndarray, " maps"]
    units: str | None = None

    @property
    def numbers_per_map(self) -> int:
        return len(ESTIMATES) * math.prod(self.targets.shape) * len(self.plan.columns.values)


@dataclasses.dataclass(frozen=True)
class Output:
    """A result file that is being written. `annotate` sets attributes, if the format has them."""

    add: Callable[[Map], None]
    annotate: Callable[[dict[str, Any]], None] = lambda attributes: None


def prefixes(names: Sequence[str]) -> list[str]:
    """What tells the results of several value columns apart."""
    return [""] if len(names) == 1 else [f"{name}_" for name in names]
