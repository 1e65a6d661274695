"""The scale on which one value column is modelled."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
import scipy.special
from jaxtyping import Bool, Float

from rgpr import transforms
from rgpr._choose.intermittency import latent
from rgpr._model.field import Field

NORMAL_95 = 1.959964
# The standard deviation of a uniform direction, about which nothing is known.
_WIDEST_SD = 360 / 12**0.5
_WIDEST_REACH = 0.95 * 180
_FURTHEST, _QUADRATURE = 7.0, np.polynomial.legendre.leggauss(32)
# Means over deviations, at which a squared normal variable's variation is tabulated.
_RATIOS = np.sinh(np.linspace(-2.3, 16, 4000))


class Values(NamedTuple):
    """An estimate in the readings' units, with a new reading's central 95% interval and median.

    The last three are on the model's scale: the mean, a reading's deviation and the field's.
    """

    mean: Float[np.ndarray, "points *outputs"]
    sd: Float[np.ndarray, "points *outputs"]
    sd_reading: Float[np.ndarray, "points *outputs"]
    lower: Float[np.ndarray, "points *outputs"]
    upper: Float[np.ndarray, "points *outputs"]
    median: Float[np.ndarray, "points *outputs"]
    centre: Float[np.ndarray, "points *outputs"]
    spread: Float[np.ndarray, "points *outputs"]
    field_spread: Float[np.ndarray, "points *outputs"]

    def column(self, i: int) -> "Values":
        return Values(*(part[:, i] for part in self))


@dataclasses.dataclass(frozen=True)
class Scale:
    """A direction is modelled as two channels, its cosine and sine, and the others as one.

    A logarithm takes readings that are not positive to be at `floor`. An estimate beyond
    `lowest` or `highest` is taken to be at that bound. `intermittency` is the share of readings
    above zero and the deviation of their roots, for an amount that is often zero.
    """

    name: str = "none"
    floor: float = 0.0
    lowest: float | None = None
    highest: float | None = None
    intermittency: tuple[float, float] | None = None

    @property
    def channels(self) -> int:
        return 2 if self.name == "direction" else 1

    @property
    def transform(self) -> transforms.Transform | None:
        """The library's transform, for a square root or a logarithm."""
        return {"sqrt": transforms.Sqrt(), "log": transforms.Log(self.floor)}.get(self.name)

    @property
    def range(self) -> tuple[float, float]:
        """The least and the most that an estimate can be."""
        lowest = -math.inf if self.lowest is None else self.lowest
        highest = math.inf if self.highest is None else self.highest
        return lowest if self.transform is None else max(lowest, 0.0), highest

    def possible(self, values: np.ndarray) -> np.ndarray:
        return np.clip(values, *self.range)

    def image(self, value: float) -> float:
        """Where a value within the `range` lies on the model's scale."""
        if self.name == "log":
            return math.log(value) if value else -math.inf
        return math.sqrt(value) if self.name == "sqrt" else value

    def inverse(self, z: np.ndarray) -> np.ndarray:
        return self.possible(z if self.transform is None else np.asarray(self.transform.inverse(z)))

    def moments(self, mean: np.ndarray, variance: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The mean and variance of the `inverse` of a normal variable."""
        found = Field(mean, variance)  # pyright: ignore[reportArgumentType]
        found = found if self.transform is None else self.transform.back(found)
        found = np.array([found.mean, found.variance])
        if self.lowest is not None or self.highest is not None:
            sd = np.sqrt(np.maximum(variance, 1e-200))
            # A logarithm's moments come from further out, the wider it is.
            furthest = _FURTHEST + 2 * sd * (self.name == "log")
            low, high = ((self.image(end) - mean) / sd for end in self.range)
            cut = (low > -_FURTHEST) | (high < furthest)
            ends = (np.clip(end, -_FURTHEST, furthest)[cut] for end in (low, high))
            found[:, cut] = self._censored(mean[cut], sd[cut], *ends)
        return self.possible(found[0]), found[1]

    def _censored(
        self, mean: np.ndarray, sd: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> list:
        """The moments by quadrature between `low` and `high` deviations, where the bounds lie."""
        half, middle, sums = (high - low) / 2, self.inverse(mean), np.zeros((2, len(mean)))

        def add(z: np.ndarray, chance: np.ndarray) -> None:
            away = self.inverse(mean + sd * z) - middle
            sums[:] += chance * away, chance * away**2

        add(low, scipy.special.ndtr(low))
        add(high, scipy.special.ndtr(-high))
        for node, weight in zip(*_QUADRATURE, strict=True):
            z = low + half * (node + 1)
            add(z, weight * half * np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi))
        return [middle + sums[0], np.maximum(sums[1] - sums[0] ** 2, 0)]

    def matching(self, mean: np.ndarray, sd: np.ndarray) -> Values:
        """A distribution of this scale's family with a given mean and deviation, and no noise."""
        centre, spread = mean, sd
        if self.transform is not None:
            positive = np.maximum(mean, 1e-100)
            variation = sd / positive
            if self.name == "log":
                spread = np.sqrt(np.log1p(variation**2))
                centre = np.log(positive) - spread**2 / 2
            else:
                unit = Scale("sqrt").moments(_RATIOS, np.ones_like(_RATIOS))
                ratio = np.interp(-variation, -np.sqrt(unit[1]) / unit[0], _RATIOS)
                spread = np.sqrt(positive / Scale("sqrt").moments(ratio, np.ones_like(ratio))[0])
                centre = ratio * spread
        return Values(mean, sd, sd, *self._interval(centre, spread), centre, spread, spread)

    def _interval(
        self, centre: np.ndarray, spread: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The ends of the central 95% interval, and the median."""
        reach = NORMAL_95 * spread
        if self.name == "direction":
            reach = np.minimum(reach, _WIDEST_REACH)
            return (centre - reach) % 360, (centre + reach) % 360, centre
        return self.inverse(centre - reach), self.inverse(centre + reach), self.inverse(centre)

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
        centre, field, reading = mean[:, 0], variance[:, 0], variance[:, 0] + noise[:, 0]
        if self.intermittency is not None:
            centre, factor = latent(centre, reading, *self.intermittency)
            field, reading = factor * field, factor * reading
        return self.of_normal(centre, field, reading)

    def of_normal(self, centre: np.ndarray, field: np.ndarray, reading: np.ndarray) -> Values:
        """The values that a mean, and the variances of the field and a reading, stand for."""
        own, spread = self.moments(centre, reading), np.sqrt(reading)
        # The field and the noise share the variance as they do on the model's scale.
        sd = np.sqrt(own[1] * (field / np.where(reading > 0, reading, 1)))
        ends = self._interval(centre, spread)
        return Values(own[0], sd, np.sqrt(own[1]), *ends, centre, spread, np.sqrt(field))


def _direction(mean: np.ndarray, variance: np.ndarray, reading_variance: np.ndarray) -> Values:
    angle = np.degrees(np.arctan2(mean[:, 1], mean[:, 0])) % 360 % 360
    length = np.maximum(np.sum(mean**2, axis=1), 1e-100)
    across = mean[:, ::-1] ** 2 / length[:, None]
    sd, sd_reading = (
        np.minimum(np.degrees(np.sqrt(np.sum(across * each, axis=1) / length)), _WIDEST_SD)
        for each in (variance, reading_variance)
    )
    ends = Scale("direction")._interval(angle, sd_reading)
    return Values(angle, sd, sd_reading, *ends, angle, sd_reading, sd)
