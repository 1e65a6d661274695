"""Choosing how to map a table, from where and when its readings were made."""

import numpy as np

from rgpr.tables._mapping.options import Settings, describes_one_window
from rgpr.tables._reading.readings import Readings

MAX_STATIONS = 2500
# Places count as stations if they give this many readings each, and report this share of times.
_LEAST_VISITS, _LEAST_SHARE = 2.5, 0.15


def choose_method(readings: Readings, settings: Settings) -> tuple[str, str]:
    """The method's name, and why."""
    places, times = len(np.unique(readings.sites())), len(np.unique(readings.time))
    if (wanted := settings.get("method", "auto")) != "auto":
        if wanted == "stations" and places > MAX_STATIONS:
            raise ValueError(
                f"{places:,} places is over the limit of {MAX_STATIONS:,} stations: "
                "use --method nearby"
            )
        return wanted, "as asked"
    if describes_one_window(settings):
        return "window", "as its size or parameters were given"
    return "window", f"as the readings are few, at {times} times"
