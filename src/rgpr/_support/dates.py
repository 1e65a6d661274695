"""Dates as days since 1970 in UTC, and durations as days."""

import datetime
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from rgpr._support.containers import is_missing
from rgpr._support.internals import is_traced

# The year is the Gregorian calendar's mean.
CYCLES_IN_DAYS = {1.0: "daily", 7.0: "weekly", 365.2425: "yearly"}
_EPOCH, _DAY = np.datetime64(0, "us"), np.timedelta64(1, "D")
_DATES = datetime.date, np.datetime64  # pandas's Timestamp and NaT are of the first
# Rounding may move a date by this share of the usual interval, which hourly readings stay within.
_MOST_ROUNDING = 0.05
_CURE = (
    'call jax.config.update("jax_enable_x64", True) and work in float64, or give numbers from a '
    "near origin, as in (times - origin) / np.timedelta64(1, 'D')"
)


def days_since_1970(name: str, value: Any) -> Float[np.ndarray, "..."] | None:
    """Dates as numbers, with NaN for missing ones; None if `value` holds no dates."""
    if isinstance(value, float | int | jax.Array) or is_traced(value):
        return None
    if isinstance(value, np.ma.MaskedArray):
        days = days_since_1970(name, value.data)
        return None if days is None else np.where(np.ma.getmaskarray(value), np.nan, days)
    # Asked for this type, a column that has a zone gives UTC and not an object for each date.
    is_dated = getattr(getattr(value, "dtype", None), "kind", None) == "M"
    try:
        array = np.asarray(value, _EPOCH.dtype if is_dated else None)
    except (TypeError, ValueError):
        return None
    if array.dtype == object and any(isinstance(item, _DATES) for item in array.flat):
        array = np.reshape([_in_utc(name, item) for item in array.flat], array.shape)
    if array.dtype.kind != "M":
        return None
    return np.asarray((array.astype(_EPOCH.dtype) - _EPOCH) / _DAY)


def _in_utc(name: str, item: Any) -> Any:
    if is_missing(item) or item != item:
        return np.datetime64("NaT", "us")
    if not isinstance(item, _DATES):
        raise TypeError(f"{name} mixes dates with {item!r}")
    if isinstance(item, datetime.datetime) and item.utcoffset() is not None:
        item = item.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.array(item, _EPOCH.dtype)[()]


def duration_in_days(name: str, value: Any, dated: bool) -> Any:
    """One duration as a number, if the times are `dated`. Anything else is left as it is."""
    if not isinstance(value, datetime.timedelta | np.timedelta64):
        return value
    if not dated:
        raise TypeError(
            f"{name} is a duration, but the times are not dates: give a number in their units"
        )
    if isinstance(value, datetime.timedelta):
        return value / datetime.timedelta(days=1)
    if np.datetime_data(value.dtype)[0] in ("Y", "M", "generic"):
        raise TypeError(f"{name} has no fixed length: give {value!r} in days")
    return float(value / _DAY)


def check_rounding(days: Any, dtype: Any) -> None:
    """Warn if this precision moves a date, and raise if that upsets the intervals between them."""
    if dtype != np.float32:
        return
    days = np.unique(np.asarray(days, float))
    days = days[np.isfinite(days)]
    if not (rounding := np.abs(days.astype(np.float32) - days).max(initial=0)):
        return
    if len(days) > 1 and rounding > _MOST_ROUNDING * (usual := np.median(np.diff(days))):
        raise ValueError(
            f"float32 moves these dates by up to {86400 * rounding:.3g} seconds, and they are "
            f"{86400 * usual:.4g} seconds apart: {_CURE}"
        )
    spacing = 1440 * np.spacing(np.float32(np.abs(days).max()))
    warnings.warn(
        f"float32 rounds these dates to steps of {spacing:.2g} minutes: {_CURE}", stacklevel=4
    )
