"""The choices that shape a run: how its readings are held, and when and where it maps."""

import dataclasses
import math

import numpy as np
from jaxtyping import Float

from rgpr._choose.design import Design, Setup, choose_design, is_continuous
from rgpr._choose.readings import Readings
from rgpr._choose.screening import too_negative
from rgpr._choose.settings import Settings, with_periods
from rgpr._support.options import flag, select
from rgpr.tables._mapping.planning.targets import Grid, choose_grid
from rgpr.tables._options import Options
from rgpr.tables._reading.cleaning import Table, describe_rows
from rgpr.tables._reading.clock import Clock, clock_for
from rgpr.tables._reading.options import Columns

_MAPS_IN_OPENING = 5


@dataclasses.dataclass(frozen=True)
class Plan:
    """What the first run settles. `period` is None for a map at each distinct time."""

    columns: Columns
    clock: Clock
    period: float | None
    grid: Grid
    design: Design

    def map_times(self, readings: Readings) -> Float[np.ndarray, " rows"]:
        """The time of the first map that may use each reading: the end of its period."""
        if self.period is None:
            return readings.time
        # The slack absorbs rounding, so that 0.3 belongs to the third period of 0.1.
        periods = readings.time / self.period
        ends = np.ceil(periods - 4 * np.spacing(np.abs(periods))) * self.period
        distinct, rows = np.unique(ends + 0.0, return_inverse=True)
        return np.array([float(f"{end:.15g}") for end in distinct])[rows]


def setup_of(columns: Columns, clock: Clock, options: Options) -> Setup:
    """The options as the library takes them. It then answers in flags and durations."""
    settings = select(Settings, options)
    if "timescale" in settings:
        settings["timescale"] = clock.duration("--timescale", settings["timescale"])
    settings = with_periods(settings, lambda given: clock.duration("--cycle", given), "--cycle")
    words = flag, clock.describe_duration, clock.unit, clock.cycles
    return Setup(settings, columns.geographic, columns.values, *words)


def make_plan(table: Table, readings: Readings, options: Options, each_time: bool = False) -> Plan:
    """Plan a first run. `readings` are the table's, in order. `each_time` chooses no period."""
    columns, clock, period = table.columns, Clock(table.dated), None
    design = choose_design(setup_of(columns, clock, options), readings, "every" in options)
    opening = readings.time[: design.opening]
    if "every" in options:
        if math.isinf(period := clock.duration("--every", options["every"])):
            raise ValueError("--every must be finite")
    elif not each_time and is_continuous(readings, design.opening):
        period = _period(opening, clock)
    where = options.get("spacing"), options.get("bounds")
    grid = choose_grid(readings.place, columns.geographic, *where)
    return Plan(columns, clock_for(opening, table.dated, period), period, grid, design)


def check_values(table: Table, options: Options) -> None:
    """Refuse options that do not suit the table."""
    for key in ("every", "ahead", "lag") if table.columns.survey else ():
        if key in options:
            raise ValueError(f"{flag(key)} needs times, and the table has none: see --time")
    transform = options.get("transform")
    if table.columns.covariates and options.get("trend") == "none":
        raise ValueError("a covariate is a term of the trend, so leave out --trend none")
    if transform in ("sqrt", "log") and (below := too_negative(table.readings.values)).any():
        rows = describe_rows(table.rows[below], "well below zero")
        raise ValueError(f"--transform {transform} cannot take {rows}: use --transform none")


def _period(time: Float[np.ndarray, " rows"], clock: Clock) -> float:
    # The median is not stretched by a pause, or by one stray early reading.
    spans = np.diff(np.quantile(time, np.linspace(0, 1, _MAPS_IN_OPENING + 1)))
    return clock.round_duration(float(np.median(spans[spans > 0])))
