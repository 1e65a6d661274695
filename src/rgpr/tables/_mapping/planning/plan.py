"""The choices that shape a run. All but the grid and the map period follow from its opening."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from rgpr._support.checks import whole_number
from rgpr.tables._keywords import flag
from rgpr.tables._mapping.planning.method import choose_method
from rgpr.tables._mapping.planning.options import Settings
from rgpr.tables._mapping.planning.targets import Grid, choose_grid, seam
from rgpr.tables._reading.cleaning import Table, describe_rows
from rgpr.tables._reading.clock import Clock, clock_for
from rgpr.tables._reading.options import Columns
from rgpr.tables._reading.readings import Readings, wrap_longitudes

MAX_WINDOW = 20_000
MOST_FITTED = 100_000
_OPENING = (100, 2000)
_WINDOW = (256, 1500)
_CROWDED_WINDOW = 4000
_READINGS_PER_SITE = 4
_LARGEST_BATCH = 256
_CONTINUOUS_BATCH = 32
_MAPS_IN_OPENING = 5
_FEW_TIMES = 500


@dataclasses.dataclass(frozen=True)
class Plan:
    """`period` is None for a map at each distinct time. `opening` counts readings.

    `step` is the usual interval between times, and `reason` says why the `method` was chosen.
    """

    columns: Columns
    clock: Clock
    period: float | None
    batch: int
    window: int
    opening: int
    seam: float | None
    grid: Grid
    method: str = "window"
    reason: str = "as the state was saved with one"
    step: float | None = None
    stations: int = 0

    def unwrap(self, place: Float[np.ndarray, "rows 2"]) -> Float[np.ndarray, "rows 2"]:
        """Coordinates with no jump among the readings, as a linear trend needs."""
        return place if self.seam is None else wrap_longitudes(place, self.seam)

    def map_times(self, readings: Readings) -> Float[np.ndarray, " rows"]:
        """The time of the first map that may use each reading: the end of its period."""
        if self.period is None:
            return readings.time
        # The slack absorbs rounding, so that 0.3 belongs to the third period of 0.1.
        periods = readings.time / self.period
        ends = np.ceil(periods - 4 * np.spacing(np.abs(periods))) * self.period
        distinct, rows = np.unique(ends + 0.0, return_inverse=True)
        return np.array([float(f"{end:.15g}") for end in distinct])[rows]

    def by_map(self, readings: Readings) -> Iterator[tuple[float, Readings]]:
        times, starts = np.unique(self.map_times(readings), return_index=True)
        for time, start, stop in zip(times, starts, [*starts[1:], len(readings)], strict=True):
            yield float(time), readings[start:stop]


def make_plan(table: Table, readings: Readings, settings: Settings) -> Plan:
    """`readings` are the table's, in order."""
    _check(settings)
    geographic = table.columns.geographic
    method, reason = choose_method(readings, settings)
    opening = readings[: _opening_length(readings.time, settings.get("opening"), method)]
    times, per_time = np.unique(opening.time, return_counts=True)
    intervals = np.diff(times if len(times) > 1 else np.unique(readings.time)[:2])
    shared_times = per_time.mean() >= 2

    clock = Clock(table.dated)
    if "every" in settings:
        period = clock.duration("--every", settings["every"])
        if math.isinf(period):
            raise ValueError("--every must be finite")
    elif shared_times or len(per_time) == 1 or len(np.unique(readings.time)) <= _FEW_TIMES:
        period = None
    else:
        period = _period(opening.time, clock)

    crowd = int(per_time.max())
    sites = len(np.unique(opening.sites()))
    usual_window = int(np.clip(_READINGS_PER_SITE * sites, *_WINDOW))
    window = settings.get("window", max(usual_window, min(crowd, _CROWDED_WINDOW)))
    if period is None:
        usual_batch = math.ceil(crowd / math.ceil(crowd / _LARGEST_BATCH))
    else:
        usual_batch = min(max(crowd, _CONTINUOUS_BATCH), _LARGEST_BATCH)
    batch = settings.get("batch", min(usual_batch, window))
    if batch > window and method == "window":
        raise ValueError(f"--batch {batch} is larger than the window of {window}: raise --window")

    return Plan(
        columns=table.columns,
        clock=clock_for(opening.time, table.dated, period),
        period=period,
        batch=int(batch),
        window=int(window),
        opening=len(opening),
        seam=seam(readings.place) if geographic else None,
        grid=choose_grid(
            readings.place, geographic, settings.get("spacing"), settings.get("bounds")
        ),
        method=method,
        reason=reason,
        step=float(np.quantile(intervals, 0.5, method="lower")) if len(intervals) else None,
        stations=len(np.unique(readings.sites())) if method == "stations" else 0,
    )


def _check(settings: Settings) -> None:
    for key in ("batch", "window", "opening"):
        whole_number(flag(key), settings.get(key, 1))
    if settings.get("window", 1) > MAX_WINDOW and settings.get("method") != "nearby":
        raise ValueError(
            f"a window of {settings.get('window'):,} is over the limit of {MAX_WINDOW:,}, "
            "set to fit in memory: lower --window"
        )
    for key in ("spacing", "lengthscale", "field_sd", "noise_sd"):
        if not 0 < (value := settings.get(key, 1.0)) < math.inf:
            raise ValueError(f"{flag(key)} must be positive and finite, got {value}")
    if not 0 < (rate := settings.get("false_alarm_rate", 0.5)) < 1:
        raise ValueError(f"--false-alarm-rate must be between 0 and 1, got {rate}")


def check_values(table: Table, settings: Settings) -> None:
    """A transform that was asked for has to suit the readings."""
    transform, values = settings.get("transform"), table.readings.values
    if table.columns.covariates and settings.get("trend") == "none":
        raise ValueError("a covariate is a term of the trend, so leave out --trend none")
    # A sensor's small undershoots count as zero.
    least = -0.2 * np.nansum(np.abs(values), axis=0) / len(values)
    if transform in ("sqrt", "log") and (below := np.any(values < least, axis=1)).any():
        rows = describe_rows(table.rows[below], "well below zero")
        raise ValueError(f"--transform {transform} cannot take {rows}: use --transform none")


def _opening_length(time: Float[np.ndarray, " rows"], given: int | None, method: str) -> int:
    """Whole times only, and by default enough of them to show how fast the field changes."""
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


def _period(time: Float[np.ndarray, " rows"], clock: Clock) -> float:
    # The median is not stretched by a pause, or by one stray early reading.
    spans = np.diff(np.quantile(time, np.linspace(0, 1, _MAPS_IN_OPENING + 1)))
    return clock.round_duration(float(np.median(spans[spans > 0])))
