"""What is settled before any model is fitted: the method, the opening stretch and the sizes."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from rgpr._choose.cycles import find_cycles
from rgpr._choose.method import CROWDED_WINDOW, WINDOW, choose_method, is_network
from rgpr._choose.readings import Readings
from rgpr._choose.relations import are_related
from rgpr._choose.settings import Settings, gives_a_parameter
from rgpr._support.checks import whole_number
from rgpr._support.sphere import seam_of, wrap_longitudes
from rgpr.policies._stations.register import MAX_REGISTERED

MAX_WINDOW = 20_000
MOST_FITTED = 100_000
# These bound the cost of one window, and leave it enough to fit and to map.
_OPENING, _LEAST_WINDOW = (100, 2000), 256
_READINGS_PER_SITE = 4
_LARGEST_BATCH, _CONTINUOUS_BATCH = 256, 32
_FEW_TIMES = 500
# A step of a network costs the square of its variables, of which each layer has one for each
# station. Nothing optional takes it beyond this many, so that ten years of days smooth in 4 GB.
MOST_VARIABLES = 1600
SCENE = 20_000  # readings at one time


def plain_duration(length: float) -> str:
    return np.format_float_positional(length, 4, fractional=False, trim="-")


class Setup(NamedTuple):
    """What the user has said of the readings, and the terms in which to answer.

    Attributes:
        settings: With any `timescale` and `cycle` in numbers.
        lonlat: Are the places longitudes and latitudes?
        names: Those of the value columns.
        option: What the user calls the setting of this key.
        duration: Puts a length of time in words.
        time_unit: A duration to fall back on when the readings suggest none.
        usual_cycles: The periods of a day, a week and a year, and their names, if they are known.
        bounds: The least and the most that a value can be, if those are known.
    """

    settings: Settings
    lonlat: bool
    names: tuple[str, ...]
    option: Callable[[str], str] = str
    duration: Callable[[float], str] = plain_duration
    time_unit: float = 1.0
    usual_cycles: Mapping[float, str] = {}
    bounds: tuple[float | None, float | None] = (None, None)

    @property
    def tested_cycles(self) -> tuple[float, ...]:
        """The periods to look for."""
        is_settled = "cycle" in self.settings or gives_a_parameter(self.settings)
        return () if is_settled else tuple(self.usual_cycles)


@dataclasses.dataclass(frozen=True)
class Design:
    """How the readings are held.

    Attributes:
        method: Its name, and the `reason` for it.
        opening: How many of the first readings the model is fitted on.
        window, batch: The most readings in one window, and in one of its updates.
        axes, covariates: How many of each a point has.
        seam: The longitude at which the globe is cut open, or None in a plane.
        step: The usual interval between times.
        stations: How many there are, if the method is for stations.
        cycles: The periods that each value column showed at first.
        linked: Do the columns share one model, so that each informs the others?
        watched: How many stations a window or an atlas watches, if the readings come from such.
    """

    method: str
    reason: str
    opening: int
    window: int
    batch: int
    axes: int
    covariates: int
    seam: float | None
    step: float | None
    stations: int
    cycles: tuple[tuple[float, ...], ...] = ()
    linked: bool = False
    watched: int = 0

    def unwrap(self, place: Float[np.ndarray, "rows axes"]) -> Float[np.ndarray, "rows axes"]:
        """Coordinates with no jump among the readings, as a linear trend needs."""
        return place if self.seam is None else wrap_longitudes(place, self.seam)

    def points(
        self, place: np.ndarray, covariates: np.ndarray | None
    ) -> Float[np.ndarray, "n dim"]:
        """The points that a model is given."""
        place = self.unwrap(place)
        return place if covariates is None else np.column_stack([place, covariates])


def choose_design(setup: Setup, readings: Readings, by_period: bool = False) -> Design:
    """The design for readings in time order. `by_period` says that each map spans several times."""
    _check(setup)
    settings = setup.settings
    method, reason = choose_method(readings, settings, setup.option)
    opening = readings[: _opening_length(readings.time, settings.get("opening"), method)]
    times, per_time = np.unique(opening.time, return_counts=True)
    intervals = np.diff(times if len(times) > 1 else np.unique(readings.time)[:2])

    crowd, sites = int(per_time.max()), len(np.unique(opening.sites()))
    usual_window = int(np.clip(_READINGS_PER_SITE * sites, _LEAST_WINDOW, WINDOW))
    stations = len(np.unique(readings.sites())) if method == "stations" else 0
    linked = _can_link(setup, method, crowd, stations) and readings.error is None
    if linked := linked and are_related(opening):
        usual_window //= len(setup.names)  # Each value then takes a row of its own.
    window = settings.get("window", max(usual_window, min(crowd, CROWDED_WINDOW)))
    watched = len(np.unique(readings.sites())) if _has_stations(setup, method, opening) else 0
    if watched and not by_period and crowd > _LARGEST_BATCH:
        usual_batch = crowd  # A shift is only seen whole by a time's first batch.
    elif by_period or is_continuous(readings, len(opening)):
        usual_batch = min(max(crowd, _CONTINUOUS_BATCH), _LARGEST_BATCH)
    else:
        usual_batch = math.ceil(crowd / math.ceil(crowd / _LARGEST_BATCH))
    batch = settings.get("batch", min(usual_batch, window))
    if batch > window and method == "window":
        raise ValueError(
            f"{setup.option('batch')} {batch} is larger than the window of {window}: "
            f"raise {setup.option('window')}"
        )
    step = float(np.quantile(intervals, 0.5, method="lower")) if len(intervals) else None
    _check_cycles(setup, step)
    # A fit is held to what it can afford, but a test for cycles is cheap, and needs a long record.
    third = (
        0
        if "opening" in settings
        else np.searchsorted(readings.time, readings.time[len(readings) // 3])
    )
    return Design(
        method=method,
        reason=reason,
        opening=len(opening),
        window=int(window),
        batch=int(batch),
        axes=readings.place.shape[1],
        covariates=0 if readings.covariates is None else readings.covariates.shape[1],
        seam=seam_of(readings.place) if setup.lonlat else None,
        step=step,
        stations=stations,
        cycles=find_cycles(readings[: max(len(opening), third)], setup.tested_cycles),
        linked=linked,
        watched=watched,
    )


def is_continuous(readings: Readings, opening: int) -> bool:
    """Do the readings come at many times of their own, as along a satellite's track?"""
    times = len(np.unique(readings.time[:opening]))
    return 1 < times > opening / 2 and len(np.unique(readings.time)) > _FEW_TIMES


def _check(setup: Setup) -> None:
    settings, option = setup.settings, setup.option
    for key in ("batch", "window", "opening"):
        whole_number(option(key), settings.get(key, 1))
    if settings.get("window", 1) > MAX_WINDOW and settings.get("method") != "nearby":
        raise ValueError(
            f"a window of {settings.get('window'):,} is over the limit of {MAX_WINDOW:,}, "
            f"set to fit in memory: lower {option('window')}"
        )
    for key in ("lengthscale", "field_sd", "noise_sd"):
        if not 0 < (value := settings.get(key, 1.0)) < math.inf:
            raise ValueError(f"{option(key)} must be positive and finite, got {value}")
    if not 0 < (rate := settings.get("false_alarm_rate", 0.5)) < 1:
        raise ValueError(f"{option('false_alarm_rate')} must be between 0 and 1, got {rate}")


def _has_stations(setup: Setup, method: str, opening: Readings) -> bool:
    """Is a network held in another way?"""
    is_small = len(np.unique(opening.sites())) <= MAX_REGISTERED
    return method != "stations" and is_small and is_network(opening)


def _can_link(setup: Setup, method: str, crowd: int, stations: int) -> bool:
    """Is the model left open, and would one for all the columns be of a size that can be run?"""
    columns = len(setup.names)
    fits = {
        "window": columns * max(crowd, setup.settings.get("window", 0)) <= CROWDED_WINDOW,
        "stations": 2 * columns * stations <= MOST_VARIABLES,
        "nearby": crowd <= SCENE,
    }
    return columns > 1 and fits[method] and not gives_a_parameter(setup.settings)


def _check_cycles(setup: Setup, step: float | None) -> None:
    settings: Any = setup.settings
    for period in settings.get("cycle", ()):
        if step is not None and 1.05 * period < 2 * step:
            raise ValueError(
                f"readings every {setup.duration(step)} cannot show a cycle of "
                f"{setup.duration(period)}: {setup.option('cycle')} needs two in each period"
            )


def _opening_length(time: Float[np.ndarray, " rows"], given: int | None, method: str) -> int:
    """Count the opening: whole times, and by default enough to show how fast the field changes."""
    if given is None and method != "window":
        third = min(len(time) // 3, MOST_FITTED)
        first = np.searchsorted(time, time[0], side="right")
        return int(max(np.searchsorted(time, time[third]), first))
    count = given or int(np.clip(len(time) // 3, *_OPENING))
    last = time[min(count, len(time)) - 1]
    if given is None:
        distinct = np.unique(time)
        last = max(last, distinct[: 3 if len(distinct) >= 6 else 2][-1])
    return int(np.searchsorted(time, last, side="right"))
