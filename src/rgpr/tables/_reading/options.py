"""Which columns a user asked for, and which they turned out to be."""

import dataclasses
from collections.abc import Iterable, Mapping
from typing import Any


@dataclasses.dataclass(frozen=True)
class Columns:
    """Which column holds what. A time that is joined from `time_parts` is named "time".

    `classes` has the name and the levels of each covariate that is text. In the trend such a one
    has an indicator for each level but the first, where a number has one term.
    A `survey` has no column of times, and all its readings are at the time 0. `crs` is the system
    of planar coordinates, if it is given.
    """

    time: str
    place: tuple[str, str]
    values: tuple[str, ...]
    geographic: bool
    covariates: tuple[str, ...] = ()
    error: str | None = None
    time_parts: tuple[str, ...] = ()
    classes: tuple[tuple[str, tuple[str, ...]], ...] = ()
    survey: bool = False
    crs: str | None = dataclasses.field(default=None, compare=False)

    @property
    def names(self) -> tuple[str, ...]:
        return (self.time, *self.place, *self.values)

    @property
    def times(self) -> tuple[str, ...]:
        return self.time_parts or (self.time,)

    @property
    def terms(self) -> list[str]:
        """What to call each of the covariates' terms."""
        return [term for name in self.covariates for term in self._terms_of(name)]

    def positions(self, names: Iterable[str]) -> list[int]:
        """Where the terms of these covariates stand among all."""
        owners = [name for name in self.covariates for _ in self._terms_of(name)]
        return [i for name in names for i, owner in enumerate(owners) if owner == name]

    def levels(self, name: str) -> tuple[str, ...]:
        """A covariate's levels, of which a number has none."""
        return dict(self.classes).get(name, ())

    def _terms_of(self, name: str) -> list[str]:
        levels = self.levels(name)
        return [f"{name}={level}" for level in levels[1:]] if levels else [name]


@dataclasses.dataclass(frozen=True)
class Request:
    """The columns that the user named. Those that are needed and left out are guessed."""

    time: tuple[str, ...]
    place: tuple[str | None, str | None]
    geographic: bool | None
    values: tuple[str, ...]
    covariates: tuple[str, ...]
    error: str | None
    station: str | None
    where: tuple[tuple[str, str], ...]
    covariate_grid: Any = None  # the file that supplies any covariate which the tables lack
    crs: str | None = None
    survey: bool = False  # that the table is to be read as one time, whatever it holds
    key: str | None = None  # what the table of stations calls the column `station`


def make_request(flags: Mapping[str, Any], saved: Columns | None = None) -> Request:
    """The columns that the flags name. `saved` stands in for the flags that were not given."""
    lon, lat, x, y = map(flags.get, ("lon", "lat", "x", "y"))
    geographic, planar = (lon, lat) != (None, None), (x, y) != (None, None)
    if geographic and planar:
        raise ValueError("name the coordinate columns with either --lon and --lat, or --x and --y")
    time, values, covariates = (tuple(listed(flags.get(k))) for k in ("time", "value", "covariate"))
    station, _, key = (flags.get("station") or "").partition("=")
    if flags.get("stations") is None:
        station, key = flags.get("station"), None
    survey = [name.lower() for name in time] == ["none"]
    request = Request(
        () if survey else time,
        (x, y) if planar else (lon, lat),
        geographic if geographic or planar else None,
        values,
        covariates,
        flags.get("error"),
        station or None,
        tuple(conditions(flags.get("where"))),
        flags.get("covariate_grid"),
        flags.get("crs"),
        survey,
        key or None,
    )
    if saved is None:
        return request
    if request.geographic is None:
        request = dataclasses.replace(request, place=saved.place, geographic=saved.geographic)
    return dataclasses.replace(
        request,
        time=request.time or (() if survey or saved.survey else saved.times),
        survey=survey or (saved.survey and not time),
        crs=request.crs or saved.crs,
        values=values or saved.values,
        covariates=covariates or saved.covariates,
        error=request.error or saved.error,
    )


def conditions(given: Any) -> Iterable[tuple[str, str]]:
    """The column and the value of each `--where` condition."""
    if isinstance(given, Mapping):
        given = [f"{name}={cell}" for name, cells in given.items() for cell in listed(cells)]
    for condition in listed(given):
        name, equals, cell = condition.partition("=")
        if not equals:
            raise ValueError(f"--where must be like parameter=pm25, got {condition!r}")
        yield name.strip(), cell.strip()


def listed(given: Any) -> list[Any]:
    """None, one or several, as a list."""
    if given is None:
        return []
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
