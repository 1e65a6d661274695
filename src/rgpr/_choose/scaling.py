"""Readings as the models see them: transformed, standardised, and counted from the first time."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from rgpr._choose.design import Design, Setup
from rgpr._choose.readings import Readings
from rgpr._choose.scales import Scale, Values
from rgpr._choose.screening import (
    alike,
    choose_scale,
    gross_outliers,
    is_intermittent,
    neighbours_of,
    stray_negatives,
)
from rgpr._choose.settings import describes_one_window, gives_a_size
from rgpr._model.sample import Sample
from rgpr._run.chunks import HostRows

# Both were chosen by judgement, not fitted.
# Readings whose own error is this many times the usual one are left out of fits.
_VAGUE = 3.0
_LEAST_SHARED_NOISE = 0.05  # of the fitted noise, below which no reading's own is taken


@dataclasses.dataclass(frozen=True)
class Standardised:
    """Standardised readings. `x` holds the coordinates, then the covariates.

    `excess` is each reading's own error variance less the usual one, which fitted noise includes.
    """

    time: Float[np.ndarray, " rows"]
    x: Float[np.ndarray, "rows dim"]
    y: Float[np.ndarray, "rows channels"]
    excess: Float[np.ndarray, " rows"] | None = None

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: slice | np.ndarray) -> "Standardised":
        excess = None if self.excess is None else self.excess[rows]
        return Standardised(self.time[rows], self.x[rows], self.y[rows], excess)

    def __add__(self, later: "Standardised") -> "Standardised":
        excess = None if self.excess is None else np.r_[self.excess, later.excess]
        return Standardised(
            np.r_[self.time, later.time], np.r_[self.x, later.x], np.r_[self.y, later.y], excess
        )

    def for_model(self, channels: int | slice, noise_variance: Any) -> HostRows:
        """Some channels' readings, each with its noise if the model's is `noise_variance`."""
        noise = None
        if self.excess is not None:
            usual = float(noise_variance)
            noise = np.maximum(usual + self.excess, _LEAST_SHARED_NOISE * usual)
        return HostRows(self.x, self.y[:, channels], self.time, noise)

    def sample(self, channels: slice) -> Sample:
        """The rows that have a reading in some channels, to fit a model to."""
        y, zeros = self.y[:, channels], np.zeros(len(self), int)
        return Sample(self.x, y, self.time, 0.0 * zeros, zeros)[~np.all(np.isnan(y), axis=1)]

    def screened(self, axes: int) -> "Standardised":
        """The readings with gaps in place of gross outliers. Points have this many coordinates."""
        neighbours = neighbours_of(self.time, self.x[:, :axes])
        unfit = np.column_stack([gross_outliers(channel, neighbours) for channel in self.y.T])
        return dataclasses.replace(self, y=np.where(unfit, np.nan, self.y))


@dataclasses.dataclass(frozen=True)
class Scaling:
    """How readings are transformed and standardised.

    `centre` and `spread` are of each channel, and `intermittent` of each column.
    """

    origin: float
    scales: tuple[Scale, ...]
    centre: Float[np.ndarray, " channels"]
    spread: Float[np.ndarray, " channels"]
    intermittent: tuple[bool, ...]
    usual_error: float = 0.0  # as a standardised variance
    transformed: bool = False  # at the start of the run, which settles the results' columns

    def apply(self, design: Design, readings: Readings) -> Standardised:
        x = design.points(readings.place, readings.covariates)
        y = (_channels(self.scales, readings.values) - self.centre) / self.spread
        excess = None
        if readings.error is not None:
            excess = np.nan_to_num(self._own_variance(readings) - self.usual_error)
        return Standardised(readings.time - self.origin, x, y, excess)

    def clamped(
        self, values: Float[np.ndarray, "rows outputs"]
    ) -> Bool[np.ndarray, "rows outputs"]:
        """Which readings lie outside the range of their column's transform."""
        return np.column_stack([s.clamps(v) for s, v in zip(self.scales, values.T, strict=True)])

    def _own_variance(self, readings: Readings) -> Float[np.ndarray, " rows"]:
        assert readings.error is not None
        return (self.scales[0].error(readings.values[:, 0], readings.error) / self.spread[0]) ** 2

    def back(self, mean: np.ndarray, variance: np.ndarray, noise: np.ndarray) -> Values:
        """Take an estimate of shape (points, channels) back. An infinite variance gives NaN."""
        variance = np.where(np.isfinite(variance), variance, np.nan)
        mean = np.where(np.isnan(variance), np.nan, self.centre + self.spread * mean)
        parts = np.broadcast_arrays(mean, self.spread**2 * variance, self.spread**2 * noise)
        columns = [
            scale.back(*(part[:, own] for part in parts))
            for scale, own in zip(self.scales, self.channels, strict=True)
        ]
        return Values(*(np.column_stack(each) for each in zip(*columns, strict=True)))

    def compare(
        self, estimate: Values, values: Float[np.ndarray, "rows outputs"]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each reading less its estimate, and whether it lies in the 95% interval."""
        error, covered = np.empty_like(values), np.empty(values.shape, bool)
        for i, scale in enumerate(self.scales):
            own = estimate.column(i)
            error[:, i] = scale.difference(values[:, i], own.mean)
            covered[:, i] = scale.covers(own, values[:, i])
        return error, covered

    @property
    def channels(self) -> list[slice]:
        """The channels of each column."""
        ends = np.cumsum([scale.channels for scale in self.scales])
        return [slice(end - s.channels, end) for s, end in zip(self.scales, ends, strict=True)]


def _channels(scales: tuple[Scale, ...], values: np.ndarray) -> Float[np.ndarray, "rows channels"]:
    return np.hstack([scale.forward(v) for scale, v in zip(scales, values.T, strict=True)])


def _bounded(scale: Scale, lowest: float | None, highest: float | None) -> Scale:
    """A direction has no bounds, and a transform cannot be kept below zero."""
    if scale.name == "direction":
        return scale
    scale = Scale() if highest is not None and highest <= 0 else scale
    return dataclasses.replace(scale, lowest=lowest, highest=highest)


def _with_intermittency(scale: Scale, values: np.ndarray, is_intermittent: bool) -> Scale:
    known = values[~np.isnan(values)]
    if scale.name != "sqrt" or not is_intermittent or not known.any():
        return scale
    found = float(np.mean(known > 0)), float(np.std(np.sqrt(known)))
    return dataclasses.replace(scale, intermittency=found)


def choose_scaling(
    setup: Setup,
    design: Design,
    opening: Readings,
    signed: Bool[np.ndarray, " outputs"] | None = None,
) -> tuple[Scaling, Standardised]:
    """Choose each column's scale. Returns that, and the opening screened and standardised.

    A few negative readings have no say in it, except in the columns known to be `signed`.
    """
    settings, names, values = setup.settings, setup.names, opening.values
    if (absent := np.isnan(values).all(axis=0)).any():
        name = names[int(np.argmax(absent))]
        raise ValueError(
            f"{name} has no reading in the opening stretch: raise {setup.option('opening')}"
        )
    neighbours = neighbours_of(opening.time, design.unwrap(opening.place))
    wanted = settings.get("transform", "none" if describes_one_window(settings) else "auto")
    strays = stray_negatives(values) & (True if signed is None else ~signed)
    believed = np.where(strays, np.nan, values)
    scales = tuple(
        choose_scale(name, column, neighbours, wanted, opening.covariates)
        for name, column in zip(names, believed.T, strict=True)
    )
    scales = alike(scales, believed) if design.linked else scales
    scales = tuple(_bounded(scale, *setup.bounds) for scale in scales)
    y = _channels(scales, values)
    unfit = np.column_stack([gross_outliers(channel, neighbours) for channel in y.T])
    y = np.where(unfit, np.nan, y)
    spread = np.where(np.nanmax(y, axis=0) > np.nanmin(y, axis=0), np.nanstd(y, axis=0), 1.0)
    if gives_a_size(settings):
        # A standard deviation in the readings' units has to mean the same for every column.
        spread = np.full_like(spread, spread.mean())
    intermittent = tuple(is_intermittent(column) for column in believed.T)
    if wanted == "auto":
        scales = tuple(map(_with_intermittency, scales, believed.T, intermittent))
    transformed = setup.bounds != (None, None) or any(scale.name != "none" for scale in scales)
    origin, centre = float(opening.time[0]), np.nanmean(y, axis=0)
    scaling = Scaling(origin, scales, centre, spread, intermittent, transformed=transformed)

    if opening.error is not None and np.isfinite(own := scaling._own_variance(opening)).any():
        vague = own > _VAGUE**2 * np.nanquantile(own, 0.5) if np.nanmedian(own) else own < 0
        unfit |= vague[:, None]
        usual = 0.0 if "noise_sd" in settings else float(np.nanmean(own[~vague]))
        scaling = dataclasses.replace(scaling, usual_error=usual)
    rows = scaling.apply(design, opening)
    rows = dataclasses.replace(rows, y=np.where(unfit, np.nan, rows.y))
    return scaling, rows[~np.all(np.isnan(rows.y), axis=1)]
