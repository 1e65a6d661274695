"""Times in CF's notation, such as "days since 1899-12-30", in any of its calendars.

cftime knows the calendars. The units are parsed here, as it refuses many that providers write, such
as months in a real calendar, "day as %Y%m%d.%f" and MATLAB's day 0.
"""

import re

import numpy as np
from jaxtyping import Float

from rgpr.tables._reading.clock import duration_seconds
from rgpr.tables._reading.times.clocks import split_stamp, time_of_day
from rgpr.tables._reading.times.dates import DAY, parse_days
from rgpr.tables._reading.times.zones import stated_offset

Counts = Float[np.ndarray, " rows"]

_MONTHS = {"month": 1, "year": 12, "yr": 12}
_SHORT = {"hr": "h", "sec": "s", "min": "min", "week": "W", "w": "W", "msec": "ms", "usec": "us"}
_SHORT |= {"millisec": "ms", "microsec": "us"}
_FIRST_GREGORIAN_SECOND = -12219292800
_FARTHEST = 4e11  # Seconds from the origin, beyond which no count is a date.


def counts_time(units: str) -> bool:
    """Whether a NetCDF variable's units are those of times."""
    return " since " in units.lower() or units.startswith("day as ")


def from_counts(
    counts: Counts, units: str, calendar: str | None = None, tidy: bool = False
) -> tuple[Counts, bool]:
    """Convert counts to seconds since 1970, and say if `units` name a zone, so that they are UTC.

    `tidy` rounds away the error of writing whole seconds as fractions of a day.
    """
    wrong = ValueError(f"--time-units must be like 'days since 2016-01-01', got {units!r}")
    if units.strip() == "day as %Y%m%d.%f":
        days, index = np.unique(np.floor(counts), return_inverse=True)
        starts = parse_days([f"{day:.0f}" for day in days], "ymd", lambda _: units)[index]
        return _whole_seconds(starts / 1e6 + counts % 1 * 86400), False
    if not (found := re.fullmatch(r"\s*(.+?)\s+(?:since|after|from)\s+(.+?)\s*", units, re.I)):
        raise wrong
    unit = found[1].lower()
    # An offset east of Greenwich may have no sign.
    date, clock, zone = split_stamp(re.sub(r"(:[\d.]+) +(\d\d?(:?\d\d)?)$", r"\1 +\2", found[2]))
    offset = stated_offset(zone) if zone else 0
    # MATLAB counts from day 0 of the year 0, and astronomers from long before.
    if fields := re.fullmatch(r"(-?\d{1,4})(?:-(0?\d|1[0-2])(?:-([0-2]?\d|3[01]))?)?\s*", date):
        year, month, day = (int(field or 1) for field in fields.groups())
        month = max(month, 1)
    else:
        start = parse_days([date], None, lambda _: f"--time-units {units!r}")[0]
        if np.isnan(start):
            raise wrong
        year, month, day = np.datetime64(int(start / DAY), "D").item().timetuple()[:3]
    if offset is None or np.isnan(within := time_of_day(clock) / 1e6):
        raise wrong
    first_month = (year - 1970) * 12 + month - 1
    shift = (day - 1) * 86400 + within - offset

    if months := _MONTHS.get(unit.removesuffix("s").removeprefix("calendar_")):
        return _whole_seconds(_month_starts(first_month + counts * months) + shift), bool(zone)
    step = duration_seconds("--time-units", f"1 {_SHORT.get(unit.removesuffix('s'), unit)}")
    elapsed, tidy = counts * step, tidy and step >= 1
    start = _month_starts(np.array([first_month], float))[0] + shift
    calendar = (calendar or "proleptic_gregorian").lower()
    if calendar == "proleptic_gregorian" or (
        calendar in ("standard", "gregorian") and start >= _FIRST_GREGORIAN_SECOND
    ):
        seconds = np.round(start + elapsed, 6)
    else:
        seconds = _by_calendar(elapsed + within, f"{year:04}-{month}-{day}", calendar) - offset
    return _whole_seconds(seconds) if tidy or year < 1 else seconds, bool(zone)


def _month_starts(months: Counts) -> Counts:
    """Convert months since 1970 to seconds. A fraction is that part of its own month."""
    whole = np.floor(np.clip(np.nan_to_num(months), -1e6, 1e6)).astype(np.int64)
    start, end = ((whole + i).astype("M8[M]").astype("M8[s]").astype(np.int64) for i in (0, 1))
    return start + (months - whole) * (end - start)


def _whole_seconds(seconds: Counts) -> Counts:
    near = ~(np.abs(seconds - np.round(seconds)) > 0.005)
    return np.round(seconds) if near.all() else seconds


def _by_calendar(elapsed: Counts, origin: str, calendar: str) -> Counts:
    """Convert seconds since `origin` in another calendar to seconds since 1970.

    A climate model's date becomes the real date of the same name. Where its February is longer
    than the real one, the days from the 28th on are squeezed into what is left of the month.
    """
    import cftime

    usable = np.abs(elapsed) < _FARTHEST
    days, index = np.unique(np.where(usable, elapsed, 0) // 86400, return_inverse=True)
    try:
        dates = np.ravel(cftime.num2date(days, f"days since {origin}", calendar)).tolist()
    except (ValueError, OverflowError) as error:
        raise ValueError(f"--calendar {calendar} does not suit --time-units: {error}") from None
    within = np.where(usable, elapsed % 86400, np.where(np.isnan(elapsed), np.nan, np.inf))
    if calendar in ("standard", "gregorian", "julian"):
        # These are real calendars, whose days are numbered alike. 2440588 is 1 January 1970.
        return np.array([date.toordinal() - 2440588.0 for date in dates])[index] * 86400 + within
    year, month, day, length = np.array([(d.year, d.month, d.day, d.daysinmonth) for d in dates]).T
    months = (year - 1970) * 12.0 + month - 1
    start, end = _month_starts(months), _month_starts(months + 1)
    squeeze = np.minimum(((end - start) / 86400 - 27) / (length - 27), 1)[index]
    since = (day[index] - 1) * 86400 + within
    late = (squeeze < 1) & (since > 27 * 86400)
    return start[index] + np.where(
        late, np.round(27 * 86400 + (since - 27 * 86400) * squeeze, 3), since
    )
