"""Finding columns in a header, by the names given or by obvious ones."""

import functools
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence

_UNITS = re.compile(r"(?<=\S)\s*[(\[](?:units?=)?\"?([^()\[\]\"]*)\"?[)\]]$")
_UTC = r"(?:(?:utc|gmt)\d{0,4}|locale?|lst|[a-z]{1,3}[sd]t|[cew]et|mes?z)?"
_OF_SITE = "(?:site|station|stn|sta|gps|geo|loc|location|well|point|sample|wgs84)"
_DEGREES = "(?:dd|deg|degrees|dec|decimal|measure|wgs84|nad83)?"
# Each role's headings, as patterns for what `letters` leaves. Where order matters, the best is
# first.
_ROLES = {
    "time": [
        f"(?:utc|local|obs|observation|valid|sample)?(?:date|time|datetime|timestamp){_UTC}",
        "times|(?:mess)?datum|zeit|uhrzeit|fecha|juld|[ya]{4}mm(?:dd|jj)?(?:hh)?(?:mm|mn)?",
        "(?:obs|lev|sample)(?:dt|tm)|(?:data|fecha)h?ora|datamedi[cç][aã]o|(?:datum)?tijd",
    ],
    "data": ["data"],
    "year": ["year|yr|yy|yyyy|aaaa|jahr|annee|année|ano|año|anno|jaar"],
    "month": ["month|mon|mo|mm|monat|mois|mes|mês|mese|maand"],
    "day": ["day|dy|dd|da|tag|jour|dia|día|giorno|dag|doy|yday|jday|dayofyear|julianday"],
    "hour": [f"(?:hour|hr|hh|hhmm|stunde|heure|hora|uur){_UTC}"],
    "minute": ["minute|min|mn|mi|mm"],
    "second": ["second|sec|ss"],
    "step": ["t|step|timestep"],
    "zone": [
        "(?:utc|gmt|tz|timezone)(?:offset|diff)(?:h|hours|min|minutes|sec|seconds)?|offsetutc",
        ".*tzcd|.*timedatum(?:cd)?|(?:.*timezone|tz)(?:code|name|id|abbr|abbreviation)?",
        "zeitzone|tijdzone|fuseau(?:horaire)?|fuso(?:h?or[aá]rio)|husohorario|zonahoraria",
    ],
    "maybe zone": [".*tz|tz.*|(?:time|utc|gmt)?(?:zon[ae]|offset)(?:cd|code)?|[fh]uso"],
    "lon": [
        "(?:dec|decimal|nav|x)?(?:lon|long|lng|longitude|longitud)(?:dd|deg|va|e)?|geolaenge",
        f"(?:.*longitud(?:e|ine)?|{_OF_SITE}?(?:lon|long|lng)){_DEGREES}",
        "(?:geo[a-z]*)?l(?:ä|ae)nge(?:ngrad)?|lengtegraad",
    ],
    "lat": [
        "(?:dec|decimal|nav|x)?(?:lat|latitude|latitud)(?:dd|deg|va|n)?|geobreite",
        f"(?:.*latitud(?:e|ine)?|{_OF_SITE}?lat){_DEGREES}",
        "(?:geo[a-z]*)?breite(?:ngrad)?|breedtegraad",
    ],
    "geometry": ["(?:the)?geom(?:etry)?|wkt(?:geom)?|shape|point|location"],
    "side": ["(?:long?|longitude|lat|latitude)(?:ew|ns|hem.*|dir.*|ref)|ew|ns|hemisphere"],
    "x": ["(?:utm|point)?(?:x|easting)(?:m|km|coord)?"],
    "y": ["(?:utm|point)?(?:y|northing)(?:m|km|coord)?"],
    "station": [
        "(?:stations?|site|stn|location|sensor|buoy|gauge)(?:id|no|num|number|code)|numposte|staid",
        "station|site|stn",
        "(?:station|site|location)name|location|name",
        "id|label",
        "numersta|stationsnummer|estaci[oó]n|esta[cç][aã]o|codigo(?:wmo|estacao)?|indicativo",
    ],
    "value": ["value|val|reading|measurement|samplemeasurement|obsvalue|wert|valeur|valor"],
    "quantity": [
        "(?:parameter|variable|pollutant|characteristic)(?:name|code)?|param|element|datatype",
        "quantity|species|units?(?:ofmeasure)?",
    ],
    "aside": [
        r"|unnamed\d+|index|row|no|n|count|(?:alt|alti|altitude|elev|elevation|height|depth)m?",
        r"sd|std|sigma|err|error|uncertainty|.*(?:flag|qc|quality|attributes)|qn\d*|poc",
    ],
}
TIME_PARTS = ("year", "month", "day", "hour", "minute", "second")
TIME_ROLES = ("time", *TIME_PARTS, "step")
ZONE_ROLES = ("zone", "maybe zone")
# Columns that the reader adds: a table's stated zone, and the day that a heading gave.
ZONE, DAY_OF_MONTH = "zone of the times", "day of the month"


@functools.lru_cache(4096)
def letters(name: str) -> str:
    """A name reduced to its lower-case letters and digits."""
    return "".join(filter(str.isalnum, unicodedata.normalize("NFKC", name).casefold()))


@functools.lru_cache(4096)
def split_units(heading: str) -> tuple[str, str | None]:
    """Split a heading from its units: "sst (degC)" gives "sst" and "degC"."""
    found = _UNITS.search(heading) if heading.endswith((")", "]")) else None
    return (heading[: found.start()], found[1].strip()) if found else (heading, None)


def matches(header: Sequence[str], name: str) -> list[int]:
    """The positions of the headings that match a name.

    Exact matches come first; failing those, case and punctuation are ignored, and then units too.
    """
    key = letters(name)
    return (
        [i for i, cell in enumerate(header) if cell == name.strip()]
        or [i for i, cell in enumerate(header) if key and letters(cell) == key]
        or [i for i, cell in enumerate(header) if key and letters(split_units(cell)[0]) == key]
    )


def _fitting(header: Sequence[str], patterns: Iterable[str]) -> Iterator[list[str]]:
    """For each pattern in turn, the headings that fit it."""
    keys = {cell: letters(split_units(cell)[0]) for cell in header}
    for pattern in map(re.compile, patterns):
        yield [cell for cell, key in keys.items() if pattern.fullmatch(key)]


def obvious(header: Sequence[str], *roles: str) -> list[str]:
    """The headings that plainly stand for one of the roles."""
    found = _fitting(header, (pattern for role in roles for pattern in _ROLES[role]))
    return list(dict.fromkeys(cell for cells in found for cell in cells))


def plainest(header: Sequence[str], role: str, most: int | None = None) -> list[str]:
    """The headings that fit the best of a role's patterns that any fits, of the first `most`."""
    return next(filter(None, _fitting(header, _ROLES[role][:most])), [])


def has_coordinates(header: Sequence[str]) -> bool:
    return any(all(obvious(header, role) for role in pair) for pair in (("lon", "lat"), "xy"))


def expand_names(header: Sequence[str], names: Sequence[str]) -> list[str]:
    """Split a name such as "year,month,day" into three, if those are columns and it is not."""
    result = []
    for name in names:
        parts = re.split(r"\s*[,+]\s*" if re.search("[,+]", name) else r"\s+", name.strip())
        several = not matches(header, name) and all(matches(header, part) for part in parts)
        result += parts if several else [name]
    return result


def listing(header: Sequence[str]) -> str:
    return ", ".join(repr(cell[:40]) for cell in header[:30]) + ", ..." * (len(header) > 30)
