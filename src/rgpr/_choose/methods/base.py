"""What each method has to say. All of it is in standardised units."""

import abc
import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from rgpr import kernels
from rgpr._choose.design import Design, Setup
from rgpr._choose.scaling import Scaling, Standardised
from rgpr._fit.entry import fit_sample
from rgpr._fit.search import Fit
from rgpr._model.batch import Batch
from rgpr._model.model import Model, find
from rgpr._model.sample import Sample, round_starts, station_numbers
from rgpr._run.chunks import Batching, split
from rgpr._run.step import State, grown, start, station_places, with_window
from rgpr._run.updates import append, init
from rgpr._support.sphere import KM_PER_DEGREE
from rgpr._support.tracing import power_of_two
from rgpr.policies._abstract import AbstractPolicy
from rgpr.policies._monitor import FALSE_ALARM_RATE
from rgpr.policies._stations.register import MAX_REGISTERED

KERNELS = {
    "matern12": kernels.Matern12,
    "matern32": kernels.Matern32,
    "matern52": kernels.Matern52,
    "squared-exponential": kernels.SquaredExponential,
}

Lines = list[tuple[str, str]]


class Context(NamedTuple):
    """All that has been said or settled when a model is made."""

    setup: Setup
    design: Design
    scaling: Scaling

    @property
    def settings(self) -> Any:
        return self.setup.settings

    @property
    def false_alarm_rate(self) -> float | None:
        """None if every reading is to be believed."""
        if self.settings.get("policy") == "fixed":
            return None
        return self.settings.get("false_alarm_rate", FALSE_ALARM_RATE)

    @property
    def step(self) -> float:
        """The usual interval between times, or a stand-in for it."""
        return self.design.step or self.setup.time_unit

    def groups(self) -> list[slice]:
        """The channels of each network or atlas."""
        count = len(self.scaling.centre)
        return [slice(0, count)] if self.design.linked else [slice(c, c + 1) for c in range(count)]

    def columns(self, channels: slice) -> list[int]:
        """The value columns that these channels are of."""
        column = [i for i, scale in enumerate(self.scaling.scales) for _ in range(scale.channels)]
        return sorted(set(column[channels]))

    def cycles(self, channels: slice) -> tuple[float, ...]:
        """The periods that were asked for, or else those that any of these channels showed."""
        found = self.design.cycles
        shown = {period for i in self.columns(channels) for period in found[i]} if found else ()
        return self.settings.get("cycle", tuple(sorted(shown)))

    def given(self) -> dict[str, float]:
        """The parameters that the user gave, standardised and under the model's names."""
        settings, spread = self.settings, float(self.scaling.spread[0])
        given = {key: settings[key] for key in ("lengthscale", "timescale") if key in settings}
        for key, name in (("field_sd", "variance"), ("noise_sd", "noise_variance")):
            if key in settings:
                given[name] = (settings[key] / spread) ** 2
        return given

    def fixed(self) -> list[str]:
        """The parameters that a fit leaves alone."""
        return ["mean", *(name for name, value in self.given().items() if math.isfinite(value))]

    def places(self, rows: Standardised | Sample) -> np.ndarray:
        return rows.x[:, : self.design.axes]

    @property
    def watched(self) -> int | None:
        """The room for stations that the policy of a window or an atlas is given."""
        # Given parameters pin the whole model, and so the test that takes it at its word.
        if not self.design.watched or self.false_alarm_rate is None or self.given():
            return None
        return _room_to_watch(self.design.watched)

    def stations_after(self, state: State, rows: Standardised) -> int:
        """How many stations a state will know once it has the rows."""
        known = station_places(state)[:, : self.design.axes]
        return int(station_numbers(np.vstack([known, self.places(rows)])).max(initial=0)) + 1

    def extent(self, rows: Standardised | Sample) -> float:
        """How far the readings lie from their centre, in the units of a lengthscale."""
        extent = math.hypot(*self.places(rows).std(axis=0))
        return extent * (KM_PER_DEGREE if self.setup.lonlat else 1) or 2.0

    def placed(self, kernel: Any) -> Any:
        """The kernel, on the globe if the places are."""
        return kernels.LonLat(kernel) if self.setup.lonlat else kernel

    def model(self, kernel: Any, noise_variance: Any, timescale: float = math.inf) -> Model:
        """A model with the trend and covariates that were asked for."""
        trend = self.settings.get("trend", "constant")
        return Model(
            kernel,
            noise_variance,
            timescale=None if math.isinf(timescale) else timescale,
            trend=None if trend == "none" else trend,
            covariates=self.design.covariates,
        )

    def fit(self, guess: Model, sample: Sample, policy: AbstractPolicy, max_steps: int) -> Fit:
        """Improve a guess, if there are two readings or more."""
        if np.sum(~np.isnan(sample.y)) < 2:
            return Fit(guess)
        fixed = self.fixed() + ["centre"] * bool(find(guess.kernel, kernels.Slope))
        if self.setup.usual_cycles:
            # The calendar tells how fast a cycle drifts better than a few weeks of weather can.
            fixed += _drifts(guess)
        if find(guess.kernel, kernels.Cycle, kernels.Slope, kernels.Coregionalised):
            max_steps *= 2  # There are then at least twice as many parameters.
        return fit_sample(guess, sample, policy, fixed, max_steps)

    def empty(self, model: Model, policy: AbstractPolicy, outputs: int | None = None) -> State:
        """A state that holds nothing yet."""
        dim = self.design.axes + self.design.covariates
        outputs = len(self.scaling.centre) if self.design.linked else outputs
        return start(init(model, None, dim=dim, outputs=outputs, policy=policy), policy)

    def tagged(self, words: str, key: str) -> str:
        """Some words, and the setting that overrides what they say."""
        return f"{words} ({self.setup.option(key)})"

    def length(self, length: Any) -> str:
        return f"{float(length):.4g}{' km' * self.setup.lonlat}"

    def sd(self, variance: Any, channels: slice = slice(None)) -> str:
        """A standardised variance as a standard deviation, on the scale that is modelled."""
        sds = math.sqrt(float(variance)) * self.scaling.spread[channels]
        return ", ".join(f"{sd:.4g}" for sd in sds)


class Method(abc.ABC):
    """A way of holding readings. It has one state for all the channels, or one for each."""

    words: str  # what a summary calls it
    refits = False  # is its model fitted again as the record grows?
    scores_first_map = True  # do forecasts count before there is any map?

    def guess(self, context: Context, opening: Standardised) -> tuple[State, ...] | None:
        """Empty states of the form that `fit` will give, if that is known beforehand."""
        return None

    @abc.abstractmethod
    def fit(self, context: Context, opening: Standardised) -> tuple[tuple[State, ...], bool]:
        """Empty states with fitted models, and whether every fit converged."""

    def refit(
        self,
        context: Context,
        states: tuple[State, ...],
        rows: Standardised,
        cycles: list[set[float]],
    ) -> tuple[tuple[State, ...], bool]:
        """The states under models fitted to `rows`, and whether every fit converged.

        A model keeps its cycles, and gains any others among its channels' `cycles`.
        """
        raise NotImplementedError

    @abc.abstractmethod
    def batching(
        self, context: Context, state: State, rows: Standardised, ends: Int[np.ndarray, " maps"]
    ) -> Batching:
        """Cut the rows up to each of `ends` into steps."""

    def with_room(
        self, context: Context, state: State, rows: Standardised, first: int
    ) -> tuple[State, int]:
        """The state with room for the `first` rows at least, and how many it has room for."""
        if room := state.policy._registered:
            wanted = _room_to_watch(context.stations_after(state, rows))
            state = grown(state, stations=wanted) if wanted > room else state
        return state, len(rows)

    def preload(
        self, context: Context, states: tuple[State, ...], rows: Standardised
    ) -> tuple[tuple[State, ...], np.ndarray]:
        """Take in any first rows that need no steps. Returns the states and the outliers."""
        return states, np.zeros((0, rows.y.shape[1]), bool)

    @abc.abstractmethod
    def describe(self, context: Context, states: tuple[State, ...], fitted_on: str) -> Lines:
        """The models in plain words, as labelled lines. `fitted_on` is the text of one of them."""

    @abc.abstractmethod
    def memory(self, design: Design, columns: int) -> int:
        """About the most bytes that it needs for this many value columns, apart from the maps."""


def _room_to_watch(stations: int) -> int:
    return min(power_of_two(stations), MAX_REGISTERED)


def in_steps(
    context: Context, state: State, rows: Standardised, ends: np.ndarray, size: int
) -> Batching:
    """Cut rows into steps of at most `size`, in which no station that is watched reports twice."""
    stops = ends
    if state.policy._registered:
        starts = round_starts(rows.time, station_numbers(context.places(rows)), ends)
        stops = np.append(starts, len(rows))[1:]
    return Batching(size, split(stops, size), ends)


def _drifts(model: Model) -> list[str]:
    """The paths of the timescales of a model's cycles."""
    parts = jax.tree.leaves_with_path(model, lambda part: isinstance(part, kernels.Component))
    paths = (path for path, part in parts if find(part, kernels.Cycle))
    return [jax.tree_util.keystr(path, simple=True, separator=".") + ".timescale" for path in paths]


def first_time(rows: Standardised) -> Standardised:
    """The rows that share the earliest time."""
    return rows[: np.searchsorted(rows.time, rows.time[:1].max(initial=-np.inf), "right")]


def loaded(state: State, rows: Standardised, channels: int | slice) -> State:
    """The state with some channels of the rows, which its policy has not judged."""
    x, y, time, noise = rows.for_model(channels, state.window.model.noise_variance)
    return with_window(state, append(state.window, Batch(x, y, None, time, noise)))


def channels_of(states: tuple[State, ...]) -> list[int | slice]:
    """Which channels each state takes."""
    return [slice(None)] if states[0].window._layout.outputs else list(range(len(states)))
