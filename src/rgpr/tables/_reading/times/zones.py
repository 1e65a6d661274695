"""Time zones as people type them, and the hours that clocks skip or repeat."""

import datetime
import re
import zoneinfo

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from rgpr._support.names import words

_OFFSET = re.compile(
    r"(?:UTC?|GMT)? ?([-+]) ?(\d\d?(?:\.5|\.75)?)(?::?(\d\d))?(?::00)?h?", re.IGNORECASE
)
_IN_TEXT = re.compile(
    r"(?i:UTC?|GMT) ?[-+] ?\d[\d:.]*|(?<![\w:])[-+]\d\d:?\d\d|[A-Z][a-z]+/[A-Z][\w/]+"
    r"|(?<=[(\[])(?!LS?T|UT)[A-Z]{2,4}T(?=[)\]])"
)
# Hours east of UTC. Those that have several meanings, as in `_UNCLEAR`, need --timezone.
_ABBREVIATIONS = {
    name: hours
    for hours, names in {
        -10: "HST",
        -9: "AKST",
        -8: "PST AKDT",
        -7: "MST PDT",
        -6: "MDT",
        -5: "EST CDT",
        -4: "EDT",
        0: "Z UT UTC GMT WET",
        1: "CET MEZ WEST",
        2: "CEST MESZ EET SAST",
        3: "EEST MSK",
        8: "AWST HKT SGT",
        9: "JST KST",
        9.5: "ACST",
        10: "AEST",
        10.5: "ACDT",
        11: "AEDT",
        12: "NZST",
        13: "NZDT",
    }.items()
    for name in names.split()
}
_UNCLEAR = ("ADT", "AMT", "AST", "BRT", "BST", "CLT", "CST", "GST", "ICT", "IST", "SST", "WIB")


def find_zone(name: str) -> datetime.tzinfo:
    name = name.strip("() ").replace("−", "-")
    if (offset := _offset(name)) is not None:
        return datetime.timezone(datetime.timedelta(seconds=offset))
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, OSError, ValueError):
        pass
    key = name.lower().replace(" ", "_")
    known = sorted(zoneinfo.available_timezones())
    found = [z for z in known if z.lower() == key] or [
        z for z in known if z.lower().endswith(f"/{key}")
    ]
    if found:
        return zoneinfo.ZoneInfo(found[0])
    if name.upper() in _ABBREVIATIONS:
        return datetime.timezone(datetime.timedelta(hours=_ABBREVIATIONS[name.upper()]))
    raise ValueError(f"--timezone {name!r} is not a zone such as Europe/Paris, UTC or UTC+1")


def is_zone(text: str) -> bool:
    """Whether a text is surely a zone, although it may have several meanings."""
    if re.match(
        "(Africa|America|Antarctica|Asia|Atlantic|Australia|Etc|Europe|Indian|Pacific|US)/", text
    ):
        return True
    if text.isalpha():
        return len(text) > 2 and (text in _ABBREVIATIONS or text in _UNCLEAR)
    return bool(re.search(r"[:A-Za-z]|^[-+]\d{4}$", text)) and _offset(text) is not None


def zones_in(text: str) -> list[str]:
    """The zones that a heading or a sentence names."""
    spelled = [zone for zone in _IN_TEXT.findall(text) if zone.isalpha() or is_zone(zone)]
    return spelled or [word.upper() for word in words(text) if is_zone(word.upper())]


def _offset(text: str) -> float | None:
    if not (found := _OFFSET.fullmatch(text)):
        return None
    hours, minutes = float(found[2]), int(found[3] or 0)
    if hours > 23 or minutes > 59:
        return None
    return (hours * 3600 + minutes * 60) * (-1 if found[1] == "-" else 1)


def stated_offset(text: str, zone: datetime.tzinfo | None = None, year: int = 2020) -> float | None:
    """The seconds east of UTC of "+01:00" or "EST". What `zone` means by the letters prevails."""
    text = text.upper()
    if text not in ("Z", "UTC", "GMT") and text.isalpha() and zone is not None:
        for month in (1, 7):
            moment = datetime.datetime(year, month, 15, tzinfo=zone)
            if moment.tzname() == text and (offset := moment.utcoffset()) is not None:
                return offset.total_seconds()
    return _ABBREVIATIONS[text] * 3600 if text in _ABBREVIATIONS else _offset(text)


def to_utc(
    wall: Float[np.ndarray, " rows"], zone: datetime.tzinfo, series: Int[np.ndarray, " rows"]
) -> tuple[Float[np.ndarray, " rows"], Bool[np.ndarray, " rows"], Bool[np.ndarray, " rows"]]:
    """The times in UTC; which never happened; and which happened twice, in an unknown order.

    `series` says which rows come from one place.
    """
    stamps = pd.DatetimeIndex(wall.astype("datetime64[us]"))

    def localize(summer: bool) -> Float[np.ndarray, " rows"]:
        zoned = stamps.tz_localize(zone, ambiguous=np.full(len(wall), summer), nonexistent="NaT")
        return microseconds(pd.Series(zoned))

    one, other = localize(True), localize(False)
    early, late = np.minimum(one, other), np.maximum(one, other)
    twice = early < late
    utc = np.where(twice, np.nan, early)
    if twice.any():
        second = _second_pass(wall, series, twice)
        utc = np.where(second == 1, late, np.where(second == 0, early, utc))
    return utc, np.isnan(early) & ~np.isnan(wall), twice & np.isnan(utc)


def _second_pass(
    wall: Float[np.ndarray, " rows"],
    series: Int[np.ndarray, " rows"],
    twice: Bool[np.ndarray, " rows"],
) -> Float[np.ndarray, " rows"]:
    """Which pass through the repeated hour each row is in: 0 for the first, 1 for the second.

    It is NaN for other rows, and where the order of a place's rows does not show it.
    """
    table = pd.DataFrame({"wall": wall, "series": series, "night": np.round(wall / 864e8)})
    steps = table[~twice].groupby("series")["wall"].diff().dropna().to_numpy()
    second = np.full(len(wall), np.nan)
    for direction in (1, -1):
        if len(steps) and np.mean(direction * steps > 0) > 0.95:
            for _, hour in table[twice].groupby(["series", "night"]):
                # The clock goes back once, and only then does a time fail to advance.
                back = np.diff(direction * np.asarray(hour["wall"]), prepend=-np.inf) <= 0
                if back.sum() == 1:
                    second[hour.index] = np.cumsum(back) if direction > 0 else 1 - np.cumsum(back)
    return second


def microseconds(stamps: pd.Series) -> Float[np.ndarray, " rows"]:
    """The microseconds since 1970: in UTC if the stamps have a zone, else on their own clock."""
    if stamps.dt.tz is not None:
        stamps = stamps.dt.tz_convert(None)
    counts = stamps.to_numpy().astype("datetime64[us]").astype(np.int64)
    return np.where(stamps.isna(), np.nan, counts)
