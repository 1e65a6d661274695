"""What a run's maps hold, and under which names."""

from rgpr.tables._mapping.maps import ESTIMATES, Layout

_INTERVAL = {
    "lower": "lower end of the 95% interval of a new reading of {}",
    "upper": "upper end of the 95% interval of a new reading of {}",
}


def estimates(layout: Layout) -> dict[str, str]:
    """The fields of a `Map` that have a value at each target, and their meanings."""
    return ESTIMATES | (_INTERVAL if layout.has_interval else {})
