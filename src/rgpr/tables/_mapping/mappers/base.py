"""What a run asks of a way of making maps. All of it is in standardised units."""

import abc
import dataclasses
import math
import warnings
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import Float

import rgpr
from rgpr import kernels
from rgpr.tables._mapping.planning.options import Settings
from rgpr.tables._mapping.planning.plan import Plan
from rgpr.tables._mapping.scaling.observed import Observed, Scaling

KERNELS = {
    "matern12": kernels.Matern12,
    "matern32": kernels.Matern32,
    "matern52": kernels.Matern52,
    "squared-exponential": kernels.SquaredExponential,
}
WHOLE_FIELD = (math.nan, math.nan, math.inf)
_KM_PER_DEGREE = 111.2

Lines = list[tuple[str, str]]


class Brief(NamedTuple):
    plan: Plan
    settings: Settings
    scaling: Scaling

    def given(self) -> dict[str, float]:
        """The parameters that flags gave, standardised and under the model's names."""
        settings, spread, given = self.settings, float(self.scaling.spread[0]), {}
        if "field_sd" in settings:
            given["variance"] = (settings["field_sd"] / spread) ** 2
        if "lengthscale" in settings:
            given["lengthscale"] = settings["lengthscale"]
        if "timescale" in settings:
            given["timescale"] = self.plan.clock.duration("--timescale", settings["timescale"])
        if "noise_sd" in settings:
            given["noise_variance"] = (settings["noise_sd"] / spread) ** 2
        return given

    def extent(self, rows: Observed) -> float:
        """How far the readings lie from their centre, in the units of a lengthscale."""
        extent = math.hypot(*rows.x[:, :2].std(axis=0))
        return extent * (_KM_PER_DEGREE if self.plan.columns.geographic else 1) or 2.0

    def model(self, kernel: Any, noise_variance: float, timescale: float = math.inf) -> rgpr.Model:
        """With the trend and covariates that were asked for."""
        trend = self.settings.get("trend", "constant")
        return rgpr.Model(
            kernel,
            noise_variance,
            timescale=None if math.isinf(timescale) else timescale,
            trend=None if trend == "none" else trend,
            covariates=len(self.plan.columns.covariates),
        )

    def length(self, length: Any) -> str:
        return f"{float(length):.4g}{' km' * self.plan.columns.geographic}"

    def sd(self, variance: Any, channels: slice = slice(None)) -> str:
        """A standardised variance as a standard deviation, on the scale that is modelled."""
        sds = math.sqrt(float(variance)) * self.scaling.spread[channels]
        return ", ".join(f"{sd:.4g}" for sd in sds)


class Estimate(NamedTuple):
    """`variance` is that of the field, and `noise` what a reading adds to it."""

    mean: Float[np.ndarray, "points channels"]
    variance: Float[np.ndarray, "points channels"]
    noise: Float[np.ndarray, "#points #channels"]


class Findings(NamedTuple):
    """What one map's readings showed.

    Attributes:
        mean, variance: Each reading's forecast, noise included; NaN where it is not to be scored.
        baseline: The mean of the readings held before each, to compare that forecast with.
        size: The readings behind the map.
        alarms, suspects: As in `Map`.
    """

    mean: Float[np.ndarray, "rows channels"]
    variance: Float[np.ndarray, "rows channels"]
    baseline: Float[np.ndarray, "rows channels"]
    size: int
    outliers: int = 0
    alarms: tuple[tuple[float, float, float], ...] = ()
    suspects: tuple[tuple[float, float], ...] = ()


@dataclasses.dataclass(frozen=True)
class Mapper(abc.ABC):
    """A model with its state. Its fields are saved, any `rgpr.State` among them included."""

    # The dataclasses that its fields hold, apart from the library's.
    saves: ClassVar[tuple[type, ...]] = ()

    @classmethod
    @abc.abstractmethod
    def begin(cls, brief: Brief, opening: Observed) -> Self:
        """Fit to the opening stretch, whose wild readings are gone, and hold nothing yet."""

    @abc.abstractmethod
    def take(self, brief: Brief, rows: Observed) -> tuple[Self, Findings]:
        """Take in one map's readings, in time order. `self` must stay usable."""

    @abc.abstractmethod
    def estimate(self, points: Float[np.ndarray, "points dim"], time: float) -> Estimate:
        """At a time no earlier than the readings taken."""

    @abc.abstractmethod
    def covariance(self, points: np.ndarray, time: float) -> Float[np.ndarray, "n n channels"]:
        """Of the field, at up to a few hundred points."""

    @abc.abstractmethod
    def describe(self, brief: Brief) -> Lines:
        """The model in plain words, as labelled lines that name the flags which override it."""

    @classmethod
    @abc.abstractmethod
    def memory(cls, plan: Plan, readings: int) -> int:
        """About the most bytes that it needs for this many readings, apart from the maps."""


def fitted(model: rgpr.Model, stream: rgpr.Batch, **options: Any) -> tuple[rgpr.Model, bool]:
    """`rgpr.fit`, and whether it converged in place of the warning."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", rgpr.ConvergenceWarning)
        model = rgpr.fit(model, stream, **options)
    return model, not any(each.category is rgpr.ConvergenceWarning for each in caught)


def check_status(brief: Brief, status: Any, time: float) -> None:
    if status:
        when = brief.plan.clock.label(time + brief.scaling.origin)
        raise ValueError(
            f"the readings at {when} cannot be used, and a larger --noise-sd may help: "
            f"{rgpr.Status(int(status)).message}"
        )


def alarm_place(brief: Brief, monitor: Any) -> tuple[float, float, float]:
    reach = float(getattr(monitor, "reach", math.inf))
    if math.isinf(reach):
        return WHOLE_FIELD
    return float(monitor.place[0]), float(monitor.place[1]), reach
