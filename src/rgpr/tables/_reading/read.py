"""Reading a file of readings or of sites."""

import contextlib
import dataclasses
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, Unpack

import pandas as pd

from rgpr.tables._keywords import reject_unknown, select
from rgpr.tables._reading.cleaning import Table, clean, clean_sites
from rgpr.tables._reading.clock import Clock
from rgpr.tables._reading.options import Columns, Spelling, name_columns
from rgpr.tables._reading.readings import Places
from rgpr.tables._reading.text import read_cells


def read(
    path: str | os.PathLike[str],
    *,
    time: str,
    value: str | Sequence[str],
    lon: str | None = None,
    lat: str | None = None,
    x: str | None = None,
    y: str | None = None,
    encoding: str | None = None,
    **spelling: Unpack[Spelling],
) -> pd.DataFrame:
    """Read the named columns of a delimited file, however it was saved.

    Args:
        path: The file, which may be compressed.
        time: The column of dates or numbers.
        value: The column of readings, or several.
        lon, lat: The coordinate columns, in degrees.
        x, y: The coordinate columns, if they are planar.
        encoding: The text encoding, if it is not detected.
        **spelling: `date_order`, `timezone`, `time_units`, `decimal` and `missing`, as the flags
            of `rgpr run`.

    Returns:
        The usable rows, indexed by line, with dates in UTC and longitudes from -180 to 180.
        `attrs["skipped"]` says which rows were left out, and why.

    Raises:
        ValueError: The file is unreadable or ambiguous. The message names the line and the cure.
    """
    reject_unknown(Spelling, spelling)
    columns = name_columns(time, value, lon, lat, x, y)
    table = read_table(Path(path), columns, select(Spelling, spelling), encoding)
    readings = table.readings
    times = pd.Index(Clock(table.dated).values(readings.time))
    if isinstance(times, pd.DatetimeIndex):
        times = times.tz_localize("UTC")
    data = zip(columns.names, (times, *readings.place.T, *readings.values.T), strict=True)
    frame = pd.DataFrame(dict(data), index=table.rows)
    frame.attrs["skipped"] = list(table.skipped)
    return frame


def read_table(path: Path, columns: Columns, spelling: Spelling, encoding: str | None) -> Table:
    with _naming(path):
        return clean(read_cells(path, columns.names, encoding), columns, spelling)


def input_paths(flags: Mapping[str, Any]) -> list[Path]:
    """Every file that the reading flags name."""
    named = (flags.get(key) for key in ("readings", "stations", "covariate_grid"))
    return [Path(path) for paths in named for path in _listed(paths)]


def _listed(given: Any) -> list[Any]:
    return [] if given is None else list(given) if isinstance(given, list | tuple) else [given]


def read_files(flags: Mapping[str, Any], saved: Columns | None = None) -> Table:
    """The readings that the command's flags describe. `saved` stands in for absent flags."""
    columns = dataclasses.replace(
        name_columns(*(flags[name] for name in ("time", "value", "lon", "lat", "x", "y"))),
        covariates=tuple(_listed(flags.get("covariate"))),
        error=flags.get("error"),
    )
    path, station = flags["readings"], flags.get("station")
    names = [*columns.names, *columns.covariates, *_listed(columns.error), *_listed(station)]
    with _naming(path):
        cells = read_cells(path, names, flags.get("encoding"))
        return clean(cells, columns, select(Spelling, flags), station)


def read_sites(path: Path, columns: Columns, spelling: Spelling, encoding: str | None) -> Places:
    with _naming(path):
        cells = read_cells(path, (*columns.place, *columns.covariates), encoding)
        return clean_sites(cells, columns, spelling)


@contextlib.contextmanager
def _naming(path: Path) -> Iterator[None]:
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
