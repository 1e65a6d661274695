"""Writing CSV one map at a time: its targets, its regions or its alarms."""

import contextlib
import csv
import io
import itertools
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import TextIO

import numpy as np

from rgpr._support.archive import replacing
from rgpr.tables._mapping.maps import Layout, Map, Output, prefixes
from rgpr.tables._mapping.targets import Grid
from rgpr.tables._reading.clock import Clock
from rgpr.tables._writing.fields import estimates
from rgpr.tables._writing.geography.crs import Crs
from rgpr.tables._writing.journal import alarms_of
from rgpr.tables._writing.text import inert

BYTES_PER_NUMBER = 30
Writing = contextlib.AbstractContextManager[Output]


def writing(path: Path, layout: Layout, crs: Crs | None, keep_before: float | None) -> Writing:
    """A row for each time and target. The maps in `path` from before `keep_before` are kept."""
    columns, targets, fields = layout.plan.columns, layout.targets, list(estimates(layout))
    results = [prefix + name for prefix in prefixes(columns.values) for name in fields]
    header = [columns.time, *columns.place, *results]
    if clashes := set(header[:3]) & set(results):
        raise ValueError(f"the column {clashes.pop()!r} has the name of a result: rename it")
    ends = ["\n"] * len(targets.points)
    if not isinstance(targets, Grid) and targets.names is not None:
        # Last, so that the other columns are where they are without names.
        title = targets.name_column
        header.append(title if title and title not in header else "site_name")
        ends = [_line(["", name]) for name in targets.names]
    places = _numbers(targets.points)

    def lines(latest: Map) -> str:
        time, numbers = layout.plan.clock.label(latest.time), _estimates(latest, fields)
        rows = zip(places, numbers, ends, strict=True)
        return "".join(f"{time},{place},{cells}{end}" for place, cells, end in rows)

    return _table(path, layout, keep_before, _line(header), lines)


def writing_regions(path: Path, layout: Layout, keep_before: float | None) -> Writing:
    columns = layout.plan.columns
    results = [prefix + name for prefix in prefixes(columns.values) for name in ("mean", "sd")]

    def lines(latest: Map) -> str:
        time = layout.plan.clock.label(latest.time)
        rows = zip(layout.regions, _estimates(latest, ["region_mean", "region_sd"]), strict=True)
        return "".join(f"{time},{_line([region.name])[:-1]},{cells}\n" for region, cells in rows)

    return _table(path, layout, keep_before, _line([columns.time, "region", *results]), lines)


def writing_alarms(path: Path, layout: Layout, keep_before: float | None) -> Writing:
    header = alarm_header(layout)
    return _table(path, layout, keep_before, header, lambda latest: alarm_lines(layout, latest))


def alarm_header(layout: Layout) -> str:
    columns = layout.plan.columns
    return _line([columns.time, *columns.place, "reach_km" if columns.geographic else "reach"])


def alarm_lines(layout: Layout, latest: Map) -> str:
    if not (alarms := alarms_of(latest)):
        return ""
    time, numbers = layout.plan.clock.label(latest.time), [(a.x, a.y, a.reach) for a in alarms]
    return "".join(f"{time},{cells}\n" for cells in _numbers(np.round(numbers, 6)))


@contextlib.contextmanager
def _table(
    path: Path, layout: Layout, keep_before: float | None, header: str, lines: Callable[[Map], str]
) -> Iterator[Output]:
    with replacing(path) as scratch, open(scratch, "w", encoding="utf-8", newline="") as file:
        file.write(header)
        if keep_before is not None and path.exists():
            with open(path, encoding="utf-8-sig", errors="replace") as old:
                if old.readline() != header:
                    raise ValueError(f"{path} has other columns than this run: name a new file")
                old.seek(0)
                copy_earlier(path, old, file, layout, keep_before)
        yield Output(lambda latest: file.writelines([lines(latest)]))


def copy_earlier(path: Path, old: TextIO, new: TextIO, layout: Layout, before: float) -> None:
    """Copy the rows below the header whose time is before `before`."""
    clock = layout.plan.clock
    before = clock.parse(clock.label(before))
    old.readline()
    for label, lines in itertools.groupby(old, lambda line: line.partition(",")[0]):
        try:
            if clock.parse(label) >= before:
                break
        except ValueError:
            raise ValueError(f"{path} was altered at {label!r}: name a new file") from None
        new.writelines(lines)


def _estimates(latest: Map, fields: list[str]) -> list[str]:
    numbers = np.stack([getattr(latest, name) for name in fields], axis=-1)
    return _numbers(numbers.reshape(len(numbers), -1))


def _numbers(rows: np.ndarray) -> list[str]:
    return [",".join(map(repr, row)).replace("nan", "") for row in rows.tolist()]


def _line(cells: Iterable[object]) -> str:
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(map(inert, cells))
    return line.getvalue()


def stored(path: Path, clock: Clock) -> Iterator[tuple[float, np.ndarray]]:
    """The time of each map in a result file, and the means of its first value column."""
    with open(path, encoding="utf-8", errors="replace", newline="") as file:
        rows = csv.reader(file)
        header = next(rows)
        column = next(i for i in range(3, len(header)) if header[i].endswith("mean"))
        for label, group in itertools.groupby(filter(None, rows), lambda row: row[0]):
            yield clock.parse(label), np.array([float(row[column] or "nan") for row in group])


def names_sites(path: Path) -> bool:
    with open(path, encoding="utf-8", errors="replace") as file:
        return not file.readline().rstrip('"\n').endswith(("sd_reading", "upper"))
