"""A run's joint draws: which readings stand behind each map, and so shape its errors."""

import dataclasses
import math
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float, Int

from rgpr._choose.design import Design
from rgpr._choose.questions import Questions, field_draws
from rgpr._choose.readings import Readings
from rgpr._choose.scales import Values
from rgpr._choose.tracking import Tracker
from rgpr._model.geometry import Geometry
from rgpr._model.sample import station_numbers
from rgpr._model.spectrum import PriorDraws
from rgpr._run import kriging_errors
from rgpr._states.base import AbstractState
from rgpr._states.stacked import Stacked, innermost
from rgpr.tables._mapping.driver import Advance

# A network's errors are those of so many readings, shared among its stations, of so many more.
_OF_A_NETWORK, _LEAST_PER_STATION, _SEARCHED = 1024, 2, 50_000


@dataclasses.dataclass
class _Channel:
    """One channel's readings in time order. `excess` is as in `Standardised`."""

    x: Float[np.ndarray, "rows dim"]
    time: Float[np.ndarray, " rows"]
    excess: Float[np.ndarray, " rows"]
    used: np.ndarray


class Ensemble:
    """Draws for the maps of a run that takes `readings` into the states of `start`."""

    def __init__(
        self, questions: Questions, design: Design, start: Tracker, readings: Readings, lag: float
    ):
        self.questions, self.design, self.lag, self._times = questions, design, lag, readings.time
        rows, self._channels = start.scaling.apply(design, readings), []
        excess = np.zeros(len(rows)) if rows.excess is None else rows.excess
        for held in (state.window.readings for state in start.states):
            live, y = np.asarray(held.mask), np.asarray(held.y).reshape(len(held.x), -1)
            x, noise = np.asarray(held.x)[live], np.asarray(held.noise_variance)[live]
            time = np.asarray(held.time)[live] + start.scaling.origin
            usual = np.median(noise) if len(noise) and rows.excess is not None else noise
            for old in y[live].T:
                used = ~np.isnan(np.append(old, rows.y[:, len(self._channels)]))
                both = np.vstack([x, rows.x]), np.append(time, readings.time)
                self._channels.append(_Channel(*both, np.append(noise - usual, excess), used))
        first = self._channels[0]
        extent = np.abs(Geometry(design.axes, design.seam is not None).embed(first.x)).max()
        self._size = _magnitude(extent), _magnitude(np.abs(first.time).max())

    def _leave_out(self, readings: Readings, set_aside: np.ndarray) -> None:
        """Note which of some whole times' readings were set aside, in each channel."""
        if len(readings):
            back = len(self._times) - int(np.searchsorted(self._times, readings.time[0]))
            for channel, own in zip(self._channels, set_aside.T, strict=True):
                channel.used[len(channel.used) - back :][: len(own)] &= ~own

    def draws(
        self,
        advance: Advance,
        terms: list[int],
        windows: Sequence[AbstractState],
        field: Values,
        points: Float[np.ndarray, "points dim"],
        times: tuple[float, Float[np.ndarray, "*points"] | float],
    ) -> Float[np.ndarray, "draws points outputs"]:
        """Draws about a `field` of this advance, whose models have some `terms` of the covariates.

        `times` are those of its map and of the points.
        """
        self._leave_out(advance.readings, advance.forecasts.set_aside)
        scaling, found = (
            advance.tracker.scaling,
            np.full((self.questions.draws, *field.mean.shape), np.nan),
        )
        if not (known := np.isfinite(field.sd).any(axis=1) & np.isfinite(points).all(axis=1)).any():
            return found
        columns = [*range(self.design.axes), *(self.design.axes + term for term in terms)]
        x, time = points[known], np.broadcast_to(times[1], len(points))[known]
        errors: list[np.ndarray] = []
        for window in windows:
            outputs = math.prod(window._layout.outputs)
            together = outputs if isinstance(window, Stacked) else 1
            for _ in range(outputs // together):
                own = range(len(errors), len(errors) + together)
                errors += self._errors(window, own, columns, times[0], x, time)
        for i, (scale, own) in enumerate(zip(scaling.scales, scaling.channels, strict=True)):
            values = Values(*(part[known, i] for part in field))
            found[:, known, i] = field_draws(scale, values, errors[own.start].T)
        return found

    def _errors(
        self,
        window: AbstractState,
        channels: range,
        columns: list[int],
        now: float,
        x: np.ndarray,
        time: np.ndarray,
    ) -> list[Float[np.ndarray, "points draws"]]:
        """The standard errors of some channels that one model draws together."""
        model, parts = innermost(window).model, []
        noises = np.atleast_1d(model.noise_variance)

        def of_output(x: np.ndarray, output: int) -> np.ndarray:
            return np.column_stack([x, np.full(len(x), output)]) if model._outputs else x

        for output, channel in enumerate(self._channels[c] for c in channels):
            rows = self._behind(channel, now, int(window.size) // len(channels), len(channels))
            usual = noises[output % len(noises)]
            noise = np.maximum(usual + channel.excess[rows], usual / 20)
            parts.append(
                (of_output(channel.x[rows][:, columns], output), channel.time[rows], noise)
            )
        read = kriging_errors.Samples(*map(np.concatenate, zip(*parts, strict=True)))
        x = np.vstack([of_output(x, output) for output in range(len(channels))])
        seed = self.questions.seed, channels.start
        prior = PriorDraws(model, x.shape[1], self.questions.draws, seed, self._size)
        errors = kriging_errors.standard_errors(prior, read, x, np.tile(time, len(channels)))
        return np.split(errors, len(channels))

    def _behind(
        self, channel: _Channel, now: float, held: int, sharing: int
    ) -> Int[np.ndarray, " rows"]:
        """The rows that tell most of the map of this time, whose state holds so many."""
        is_network = self.design.method == "stations"
        count = _SEARCHED if is_network else held
        end, last = np.searchsorted(channel.time, [now, now + self.lag * (1 + 1e-9)], "right")
        stop = min(last, max(end + count // 2, count))
        rows = np.flatnonzero(channel.used[:stop])[-count:]
        if not is_network or not len(rows):
            return rows
        station = station_numbers(channel.x[rows, : self.design.axes])
        order = np.lexsort((np.abs(channel.time[rows] - now), station))
        rank = np.arange(len(rows)) - np.searchsorted(station[order], station[order])
        each = max(_OF_A_NETWORK // (sharing * (station.max() + 1)), _LEAST_PER_STATION)
        return rows[order[rank < each]]


def _magnitude(size: float) -> float:
    """The next power of ten, so that a resumed run most likely has the same."""
    return 10.0 ** math.ceil(math.log10(size or 1))
