"""The scale on which one value column is modelled."""

import dataclasses
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from rgpr import transforms
from rgpr._model.field import Field

NORMAL_95 = 1.959964
# The standard deviation of a uniform direction, about which nothing is known.
_WIDEST_SD = 360 / 12**0.5


class Values(NamedTuple):
    """An estimate in the readings' units, with a new reading's central 95% interval and median."""

    mean: Float[np.ndarray, "points *outputs"]
    sd: Float[np.ndarray, "points *outputs"]
    sd_reading: Float[np.ndarray, "points *outputs"]
    lower: Float[np.ndarray, "points *outputs"]
    upper: Float[np.ndarray, "points *outputs"]
    median: Float[np.ndarray, "points *outputs"]


@dataclasses.dataclass(frozen=True)
class Scale:
    """A direction is modelled as two channels, its cosine and sine, and the others as one.

    A logarithm takes readings that are not positive to be at `floor`.
    """

    name: str = "none"
    floor: float = 0.0

    @property
    def channels(self) -> int:
        return 2 if self.name == "direction" else 1

    @property
    def transform(self) -> transforms.Transform | None:
        """The library's transform, for a square root or a logarithm."""
        return {"sqrt": transforms.Sqrt(), "log": transforms.Log(self.floor)}.get(self.name)

    def clamps(self, values: Float[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
        """Which readings lie outside the transform's range, and so are taken for its edge."""
        return values <= 0 if self.name == "log" else (values < 0) & (self.name == "sqrt")

    def _floored(self, values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, " rows"]:
        return np.where(self.clamps(values), self.floor, values)

    def forward(self, values: Float[np.ndarray, " rows"]) -> Float[np.ndarray, "rows channels"]:
        if self.name == "direction":
            return np.column_stack([np.cos(np.radians(values)), np.sin(np.radians(values))])
        function = {"sqrt": np.sqrt, "log": np.log}.get(self.name, np.asarray)
        return function(self._floored(values))[:, None]

    def error(self, values: np.ndarray, sd: np.ndarray) -> Float[np.ndarray, " rows"]:
        """A reading's own standard deviation, on this scale."""
        if self.name == "direction":
            return np.radians(sd) / 2**0.5
        if self.name == "sqrt":
            return sd / (2 * np.sqrt(np.maximum(values, sd / 2) + np.finfo(float).tiny))
        return sd / np.maximum(self._floored(values), sd) if self.name == "log" else sd

    def difference(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return (a - b + 180) % 360 - 180 if self.name == "direction" else a - b

    def mean(self, values: np.ndarray, weights: np.ndarray) -> float:
        """The weighted mean. That of directions is the direction of their mean vector."""
        if self.name != "direction":
            return float(weights @ values)
        return float(np.degrees(np.angle(weights @ np.exp(1j * np.radians(values)))) % 360)

    def covers(self, estimate: Values, values: np.ndarray) -> np.ndarray:
        if self.name == "direction":
            return np.abs(self.difference(values, estimate.mean)) <= NORMAL_95 * estimate.sd_reading
        return (estimate.lower <= values) & (values <= estimate.upper)

    def back(self, mean: np.ndarray, variance: np.ndarray, noise: np.ndarray) -> Values:
        """Take an estimate of shape (points, channels) back to the readings' units."""
        if self.name == "direction":
            return _direction(mean, variance, variance + noise)
        reading = Field(mean[:, 0], variance[:, 0] + noise[:, 0])  # pyright: ignore[reportArgumentType]
        if (transform := self.transform) is None:
            sd = np.sqrt(reading.variance)
            ends = mean[:, 0] - NORMAL_95 * sd, mean[:, 0] + NORMAL_95 * sd
            return Values(mean[:, 0], np.sqrt(variance[:, 0]), sd, *ends, mean[:, 0])
        field, (lower, upper) = (
            transform.back(reading),
            map(np.asarray, transform.interval(reading)),
        )
        # The field and the noise share the variance as they do on the model's scale.
        sd = np.sqrt(field.variance * variance[:, 0] / reading.variance)
        median = np.asarray(transform.inverse(reading.mean))
        return Values(np.asarray(field.mean), sd, np.sqrt(field.variance), lower, upper, median)


def _direction(mean: np.ndarray, variance: np.ndarray, reading_variance: np.ndarray) -> Values:
    angle = np.degrees(np.arctan2(mean[:, 1], mean[:, 0])) % 360 % 360
    length = np.maximum(np.sum(mean**2, axis=1), 1e-100)
    across = mean[:, ::-1] ** 2 / length[:, None]
    sd, sd_reading = (
        np.minimum(np.degrees(np.sqrt(np.sum(across * each, axis=1) / length)), _WIDEST_SD)
        for each in (variance, reading_variance)
    )
    reach = np.minimum(NORMAL_95 * sd_reading, 0.95 * 180)
    return Values(angle, sd, sd_reading, (angle - reach) % 360, (angle + reach) % 360, angle)
