"""Tables of where to estimate: the sites of `--at`, and the dated rows of `--points`."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd

from rgpr.tables._options import Options
from rgpr.tables._reading.cells.column import labels, naming
from rgpr.tables._reading.cells.conversion import Converter
from rgpr.tables._reading.cleaning import Table
from rgpr.tables._reading.covariates.cells import terms_of
from rgpr.tables._reading.files.sheet import Sheet
from rgpr.tables._reading.guessing import choose_station, choose_time
from rgpr.tables._reading.headings import TIME_ROLES, ZONE_ROLES, listing, obvious, plainest
from rgpr.tables._reading.options import Columns
from rgpr.tables._reading.places import Places
from rgpr.tables._reading.sources import Source, only_sheet
from rgpr.tables._reading.times.moments import read_times
from rgpr.tables._reading.times.stated import with_zone
from rgpr.tables._reading.wanted import Wanted

_PLACE_ROLES = (("lon", "x"), ("lat", "y"))


def read_sites(
    source: Source, table: Table, options: Options, encoding: str | None = None
) -> Places:
    """The distinct sites, in the order and with the longitudes given."""
    columns = table.columns
    name, sheet = only_sheet(source, _wanted(columns, options), encoding)
    with naming(name):
        sites, _ = _rows(sheet, columns, options)
    times = [n for n in columns.times if sheet.has(n)] or obvious(sheet.header, "time")
    terms = [] if sites.covariates is None else [sites.covariates]
    described = pd.DataFrame(np.hstack([sites.points, *terms])).assign(name=sites.names)
    keep = ~described.duplicated().to_numpy()
    return Places(
        sites.points[keep],
        None if sites.covariates is None else sites.covariates[keep],
        None if sites.names is None else sites.names[keep],
        sites.name_column,
        unused_time=times[0] if times and not columns.survey else None,
    )


def read_points(
    source: Source, table: Table, options: Options, encoding: str | None = None
) -> Places:
    """Every row with its time, in the order given."""
    columns = table.columns
    wanted = dataclasses.replace(_wanted(columns, options), guessed=(*_PLACE_ROLES, TIME_ROLES))
    name, sheet = only_sheet(source, wanted, encoding)
    with naming(name):
        if columns.survey:
            points, _ = _rows(sheet, columns, options)
            return dataclasses.replace(points, time=np.zeros(len(points.points)))
        try:
            times = choose_time(sheet, columns.times if all(map(sheet.has, columns.times)) else ())
        except ValueError:
            times = []
        if not times:
            raise ValueError(
                f"the rows of --points need their time, under {listing(columns.times)} as in the "
                f"readings, and sites with none go to --at; the columns are {listing(sheet.header)}"
            )
        sheet, times = with_zone(sheet, times, options)
        points, convert = _rows(sheet, columns, options, times)
        time, dated, column = read_times(convert, times)
        if np.isnan(time).any():
            raise ValueError(f"{convert.columns[column].first(np.isnan(time))}, not a time")
        if dated != table.dated:
            raise ValueError("of the points and the readings, only one has dates for times")
    return dataclasses.replace(points, time=time)


def _wanted(columns: Columns, options: Options) -> Wanted:
    needed = () if "covariate_grid" in options else columns.covariates
    optional = (*columns.covariates, *columns.times)
    return Wanted((*columns.place, *needed), _PLACE_ROLES, optional, ("station", *ZONE_ROLES))


def _rows(
    sheet: Sheet, columns: Columns, options: Options, times: Sequence[str] = ()
) -> tuple[Places, Converter]:
    """Each row's place, covariates and name, and a converter that also has the columns `times`."""
    place = columns.place
    if not all(map(sheet.has, place)):
        guessed = [
            plainest(sheet.header, r) for r in (("lon", "lat") if columns.geographic else "xy")
        ]
        place = (guessed[0][0], guessed[1][0]) if list(map(len, guessed)) == [1, 1] else place
    for name in columns.covariates:
        if not sheet.has(name) and "covariate_grid" not in options:
            raise ValueError(
                f"the sites need the covariate {name!r} too, in a column or from --covariate-grid; "
                f"the columns are {listing(sheet.header)}"
            )
    names = list(dict.fromkeys([*place, *filter(sheet.has, columns.covariates), *times]))
    convert = Converter(sheet.select(names), options)
    points = convert.places(place, columns.geographic, sheet.units_of(place[0]))
    for name, numbers in zip(place, points.T, strict=True):
        if np.isnan(numbers).any():
            raise ValueError(f"{convert.columns[name].first(np.isnan(numbers))}, not a coordinate")
    covariates = terms_of(convert, columns) if columns.covariates else None
    label = choose_station(sheet, None, names)
    called = None if label is None else labels(sheet.column(label))
    return Places(points, covariates, called, label), convert
