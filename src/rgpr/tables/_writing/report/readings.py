"""A run's readings and what became of each, packed to a size that does not grow with the run."""

from typing import Any

import numpy as np
from jaxtyping import Float, Int

from rgpr._choose.readings import Readings
from rgpr.tables._reading.cleaning import Table
from rgpr.tables._writing.journal import Journal
from rgpr.tables._writing.pictures.view import View
from rgpr.tables._writing.report.contents import LONGEST_NAME, packed

_READING_BYTES = 4_000_000  # before Base64 adds a third
_MOST_READINGS, _MOST_SET_ASIDE = 600_000, 20_000
_SET_ASIDE, _EXTREME = 1, 2  # as data.js has them


def reading_contents(
    view: View, table: Table, journal: Journal, since: float, map_times: np.ndarray
) -> tuple[dict[str, Any], str | None]:
    """The readings in time order, packed for the page, and a note if only some of them fit.

    They start with the map at `since`. Stations are left out whole, unless there are fewer than
    100, but the latest readings that were set aside always stay.
    """
    plan = view.layout.plan
    readings, names, flags = _with_flags(table, journal)
    order = np.argsort(readings.time, kind="stable")
    order = order[plan.map_times(readings[order]) >= since]
    readings, names, flags = readings[order], names[order], flags[order]
    draw = readings.sites() / 2.0**64
    if len(np.unique(draw)) < 100:
        draw = readings.fingerprints() / 2.0**64
    draw[np.flatnonzero(flags.any(axis=1))[-max(_MOST_SET_ASIDE // flags.shape[1], 1) :]] = 0
    share = min(1, _MOST_READINGS / len(readings))
    while True:
        keep = draw <= share
        found = _readings(view, readings[keep], names[keep], flags[keep])
        size = 3 / 4 * sum(map(len, found.values()))
        if size <= _READING_BYTES or not draw[keep].any():
            break
        share *= 0.9 * _READING_BYTES / size
    counts = {
        "ends": np.searchsorted(plan.map_times(readings[keep]), map_times, "right").tolist(),
        "count": len(readings),
        "setAsideCounts": np.sum(flags >= _SET_ASIDE, axis=0).tolist(),
        "extremeCounts": np.sum(flags == _EXTREME, axis=0).tolist(),
    }
    return found | counts, None if keep.all() else f"{keep.sum():,} of the {len(keep):,} readings"


def _with_flags(
    table: Table, journal: Journal
) -> tuple[Readings, np.ndarray, Int[np.ndarray, "rows outputs"]]:
    """The readings, their stations' names, and which values were set aside or may be real.

    Those that an earlier run set aside are added, if this run's table lacks them.
    """
    readings = Readings(table.readings.time, table.readings.place, table.readings.values)
    names = np.full(len(readings), "", object) if table.names is None else table.names
    aside, extremes = np.reshape(journal.set_aside, (-1, 6)), np.reshape(journal.extremes, (-1, 5))
    codes = np.where(np.isin(_hashes(aside[:, :5]), _hashes(extremes)), _EXTREME, _SET_ASIDE)
    is_column = aside[:, 3:4] == np.arange(readings.values.shape[1])
    listed = Readings(aside[:, 5], aside[:, 1:3], np.where(is_column, aside[:, 4:5], np.nan))
    flags, lacking = np.zeros(readings.values.shape, "u1"), np.zeros(len(aside), bool)
    for column, own in enumerate(is_column.T):
        held, wanted = (
            _hashes(np.column_stack([each.time, each.place, each.values[:, column]]))
            for each in (readings, listed)
        )
        for code in (_SET_ASIDE, _EXTREME):
            flags[np.isin(held, wanted[own & (codes == code)]), column] = code
        lacking |= own & ~np.isin(wanted, held)
    if not lacking.any():
        return readings, names, flags
    name_at = journal.names | dict(zip(map(tuple, readings.place.tolist()), names, strict=True))
    more = [name_at.get((x, y), "") for x, y in listed.place[lacking].tolist()]
    flags = np.r_[flags, (is_column * codes[:, None])[lacking]]
    return readings + listed[lacking], np.r_[names, np.array(more, object)], flags


def _hashes(rows: Float[np.ndarray, "rows numbers"]) -> np.ndarray:
    return Readings(rows[:, 0], rows[:, 1:3], rows[:, 3:]).fingerprints()


def _readings(
    view: View, readings: Readings, names: np.ndarray, flags: Int[np.ndarray, "rows outputs"]
) -> dict[str, str]:
    _, first, place = np.unique(readings.sites(), return_index=True, return_inverse=True)
    labels, station = np.array([""]), np.zeros(len(readings))
    if any(names):
        labels, station = np.unique(names.astype(f"U{LONGEST_NAME}"), return_inverse=True)
    text = "\0".join(label.replace("\0", " ") for label in labels.tolist())
    return {
        "places": packed(view.on_map(readings.place[first]), "<f8"),
        "names": packed(text.encode(errors="replace")),
        "place": packed(place, "<u4"),
        "station": packed(station, "<u4"),
        "time": packed(readings.time, "<f8"),
        "values": packed(readings.values),
        "flags": packed(flags, "u1"),
    }
