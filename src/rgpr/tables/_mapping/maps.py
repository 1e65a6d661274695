"""One time's result, and what every output needs to know about them all."""

import contextlib
import dataclasses
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from rgpr._choose.questions import Questions
from rgpr._choose.readings import Readings
from rgpr.tables._mapping.planning.plan import Plan
from rgpr.tables._mapping.planning.targets import Grid, Targets
from rgpr.tables._writing.geography.crs import Crs

_BLOCK_NUMBERS, _BLOCK_MAPS = 2**18, 1024
ESTIMATES = {
    "mean": "estimate of {}",
    "sd": "standard deviation of the field of {}",
    "sd_reading": "standard deviation of a new reading of {}",
}
QUANTILES = {
    "lower": "lower end of the 95% interval of a new reading of {}",
    "upper": "upper end of the 95% interval of a new reading of {}",
    "median": "median of a new reading of {}",
}


@dataclasses.dataclass(frozen=True)
class Map:
    """The result for one time. `readings` are those that came since the previous map."""

    time: float
    mean: Float[np.ndarray, "targets outputs"]
    sd: Float[np.ndarray, "targets outputs"]
    sd_reading: Float[np.ndarray, "targets outputs"]
    readings: Readings
    forecast_rmse: Float[np.ndarray, " outputs"]
    alarm: bool
    window_size: int
    # Under a transform, the central 95% interval of a new reading.
    lower: Float[np.ndarray, "targets outputs"] | None = None
    upper: Float[np.ndarray, "targets outputs"] | None = None
    # For each alarm, its two coordinates and its reach, in km or planar units. A change of the
    # whole field has NaN coordinates and an infinite reach.
    alarm_places: tuple[tuple[float, float, float], ...] = ()
    suspects: tuple[tuple[float, float], ...] = ()  # where the stations that are kept out stand
    region_mean: Float[np.ndarray, "regions outputs"] | None = None
    region_sd: Float[np.ndarray, "regions outputs"] | None = None
    median: Float[np.ndarray, "targets outputs"] | None = None  # comes with `lower` and `upper`
    # The readings that were set aside but may be real, which the intervals near them admit.
    extreme: Bool[np.ndarray, "rows outputs"] | None = None
    set_aside: Bool[np.ndarray, "rows outputs"] | None = None  # the readings that it did not use
    answers: Mapping[str, Float[np.ndarray, "places outputs"]] = dataclasses.field(
        default_factory=dict
    )
    draws: Float[np.ndarray, "draws targets outputs"] | None = None

    def result(self, name: str) -> Float[np.ndarray, "places outputs"]:
        """A field, one of the `answers`, which may be a region's, or a draw such as `draw_0`."""
        if name.startswith("draw_") and self.draws is not None:
            return self.draws[int(name.removeprefix("draw_"))]
        return self.answers[name] if name in self.answers else getattr(self, name)


@dataclasses.dataclass(frozen=True)
class Region:
    """A region, whose mean is the sum of `weights` times the field at these `targets`."""

    name: str
    targets: Int[np.ndarray, " inside"]
    weights: Float[np.ndarray, " inside"]


@dataclasses.dataclass(frozen=True)
class Layout:
    """What all of a run's maps share. `times` are those of the maps to come."""

    plan: Plan
    targets: Targets
    times: Float[np.ndarray, " maps"]
    units: str | None = None
    has_interval: bool = False  # do the maps have the `QUANTILES`?
    regions: tuple[Region, ...] = ()
    last_read: float = math.inf  # the time of the last map that has readings
    omits_median: bool = False  # as a result file does that an earlier release began
    questions: Questions = Questions()

    @property
    def projection(self) -> Crs | None:
        """That of a grid for longitudes and latitudes, unless it is in degrees."""
        return self.targets.crs if isinstance(self.targets, Grid) else None

    @property
    def in_degrees(self) -> bool:
        """Are the maps laid out by longitude and latitude?"""
        return self.plan.columns.geographic and self.projection is None

    def is_forecast(self, time: float) -> bool:
        return bool(time > self.last_read)

    @property
    def numbers_per_map(self) -> int:
        fields = len(ESTIMATES) + len(self.questions.meanings) + self.questions.draws
        return fields * math.prod(self.targets.shape) * len(self.plan.columns.values)

    @property
    def maps_per_block(self) -> int:
        """How many maps to write at once, as each write has a cost of its own."""
        return int(np.clip(_BLOCK_NUMBERS // self.numbers_per_map, 1, _BLOCK_MAPS))


@dataclasses.dataclass(frozen=True)
class Output:
    """A result file that is being written. `annotate` sets attributes, if the format has them."""

    add: Callable[[Map], None]
    annotate: Callable[[dict[str, Any]], None] = lambda attributes: None


@contextlib.contextmanager
def in_blocks(layout: Layout, write: Callable[[list[Map]], Any]) -> Iterator[Callable[[Map], None]]:
    """A function that takes maps one by one, and hands them to `write` in blocks."""
    waiting: list[Map] = []

    def add(latest: Map) -> None:
        if len(waiting) == layout.maps_per_block:
            write(waiting)
            waiting.clear()
        waiting.append(latest)

    yield add
    if waiting:
        write(waiting)


def prefixes(names: Sequence[str]) -> list[str]:
    """What tells the results of several value columns apart."""
    return [""] if len(names) == 1 else [f"{name}_" for name in names]
