"""Readings as the models see them: transformed, standardised, and counted from the first time."""

import dataclasses

import numpy as np
from jaxtyping import Float

import rgpr
from rgpr.tables._mapping.planning.options import Settings, describes_one_window
from rgpr.tables._mapping.planning.plan import Plan
from rgpr.tables._mapping.scaling.choosing import choose_scale, is_intermittent, neighbours_of, wild
from rgpr.tables._mapping.scaling.scales import Scale, Values
from rgpr.tables._reading.readings import Readings

# Readings whose own error is this many times the usual one are left out of fits.
_VAGUE = 3.0
_LEAST_SHARED_NOISE = 0.05


@dataclasses.dataclass(frozen=True)
class Observed:
    """`x` holds two coordinates, then the covariates.

    `excess` is each reading's own error variance less the usual one, which fitted noise includes.
    """

    time: Float[np.ndarray, " rows"]
    x: Float[np.ndarray, "rows dim"]
    y: Float[np.ndarray, "rows channels"]
    excess: Float[np.ndarray, " rows"] | None = None

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: slice | np.ndarray) -> "Observed":
        return Observed(*(None if part is None else part[rows] for part in vars(self).values()))  # pyright: ignore[reportArgumentType]

    def batch(self, size: int, noise_variance: float) -> rgpr.Batch:
        """Padded to `size` rows, so that one compilation serves every batch."""
        rows = self[np.minimum(np.arange(size), len(self) - 1)]
        live = np.arange(size) < len(self)
        return rgpr.Batch(rows.x, rows.y, live, rows.time, rows.noise(noise_variance))

    def noise(self, usual: float) -> Float[np.ndarray, " rows"] | None:
        if self.excess is None:
            return None
        return np.maximum(usual + self.excess, _LEAST_SHARED_NOISE * usual)

    def for_fitting(self) -> "Observed":
        """With gaps in place of the readings that must not set a model's parameters."""
        neighbours = neighbours_of(self.time, self.x[:, :2])
        unfit = np.column_stack([wild(channel, neighbours) for channel in self.y.T])
        return dataclasses.replace(self, y=np.where(unfit, np.nan, self.y))


@dataclasses.dataclass(frozen=True)
class Scaling:
    """`centre` and `spread` are of each channel, and `intermittent` of each column."""

    origin: float
    scales: tuple[Scale, ...]
    centre: Float[np.ndarray, " channels"]
    spread: Float[np.ndarray, " channels"]
    intermittent: tuple[bool, ...]
    usual_error: float = 0.0  # as a standardised variance
    transformed: bool = False  # at the start of the run, which settles the results' columns

    def observe(self, plan: Plan, readings: Readings) -> Observed:
        x = points(plan, readings.place, readings.covariates)
        y = (_channels(self.scales, readings.values) - self.centre) / self.spread
        excess = None
        if readings.error is not None:
            excess = np.nan_to_num(self._own_variance(readings) - self.usual_error)
        return Observed(readings.time - self.origin, x, y, excess)

    def _own_variance(self, readings: Readings) -> Float[np.ndarray, " rows"]:
        assert readings.error is not None
        return (self.scales[0].error(readings.values[:, 0], readings.error) / self.spread[0]) ** 2

    def back(self, mean: np.ndarray, variance: np.ndarray, noise: np.ndarray) -> Values:
        """From arrays of shape (points, channels). An infinite variance gives NaN."""
        variance = np.where(np.isfinite(variance), variance, np.nan)
        mean = np.where(np.isnan(variance), np.nan, self.centre + self.spread * mean)
        parts = np.broadcast_arrays(mean, self.spread**2 * variance, self.spread**2 * noise)
        columns = [
            scale.back(*(part[:, own] for part in parts))
            for scale, own in zip(self.scales, self.channels, strict=True)
        ]
        return Values(*(np.column_stack(each) for each in zip(*columns, strict=True)))

    @property
    def channels(self) -> list[slice]:
        """Those of each column."""
        ends = np.cumsum([scale.channels for scale in self.scales])
        return [slice(end - s.channels, end) for s, end in zip(self.scales, ends, strict=True)]


def points(plan: Plan, place: np.ndarray, covariates: np.ndarray | None) -> np.ndarray:
    place = plan.unwrap(place)
    return place if covariates is None else np.column_stack([place, covariates])


def _channels(scales: tuple[Scale, ...], values: np.ndarray) -> Float[np.ndarray, "rows channels"]:
    return np.hstack([scale.forward(v) for scale, v in zip(scales, values.T, strict=True)])


def choose_scaling(plan: Plan, opening: Readings, settings: Settings) -> tuple[Scaling, Observed]:
    """Also the opening as a model should be fitted to it."""
    names, values = plan.columns.values, opening.values
    if (absent := np.isnan(values).all(axis=0)).any():
        name = names[int(np.argmax(absent))]
        raise ValueError(f"{name} has no reading in the opening stretch: raise --opening")
    neighbours = neighbours_of(opening.time, plan.unwrap(opening.place))
    wanted = settings.get("transform", "none" if describes_one_window(settings) else "auto")
    scales = tuple(
        choose_scale(name, column, neighbours, wanted)
        for name, column in zip(names, values.T, strict=True)
    )
    y = _channels(scales, values)
    unfit = np.column_stack([wild(channel, neighbours) for channel in y.T])
    y = np.where(unfit, np.nan, y)
    spread = np.where(np.nanmax(y, axis=0) > np.nanmin(y, axis=0), np.nanstd(y, axis=0), 1.0)
    if "field_sd" in settings or "noise_sd" in settings:
        # A standard deviation in the readings' units has to mean the same for every column.
        spread = np.full_like(spread, spread.mean())
    comes_and_goes = tuple(is_intermittent(column) for column in values.T)
    transformed = any(scale.name != "none" for scale in scales)
    origin, centre = float(opening.time[0]), np.nanmean(y, axis=0)
    scaling = Scaling(origin, scales, centre, spread, comes_and_goes, transformed=transformed)

    if opening.error is not None and np.isfinite(own := scaling._own_variance(opening)).any():
        vague = own > _VAGUE**2 * np.nanquantile(own, 0.5) if np.nanmedian(own) else own < 0
        unfit |= vague[:, None]
        usual = 0.0 if "noise_sd" in settings else float(np.nanmean(own[~vague]))
        scaling = dataclasses.replace(scaling, usual_error=usual)
    observed = scaling.observe(plan, opening)
    observed = dataclasses.replace(observed, y=np.where(unfit, np.nan, observed.y))
    return scaling, observed[~np.all(np.isnan(observed.y), axis=1)]
