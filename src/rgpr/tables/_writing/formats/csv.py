"""Results as CSV: the targets or the regions, the alarms, and the suspects."""

import contextlib
import csv
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TextIO

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from rgpr.tables._mapping.maps import Layout, Map, Output, in_blocks
from rgpr.tables._mapping.planning.targets import Grid
from rgpr.tables._reading.clock import Clock
from rgpr.tables._writing.fields import answers, by_value, draw_names, estimates, region_results
from rgpr.tables._writing.geography.crs import Crs
from rgpr.tables._writing.journal import Journal
from rgpr.tables._writing.text import csv_line

BYTES_PER_NUMBER = 30
_LAST_RESULT = re.compile(r"(sd_reading|upper|median|(^|_)(exceed_-?|q|draw_)\d[-+.e\d]*)$")
Writing = contextlib.AbstractContextManager[Output]


def writing(
    path: Path, scratch: Path, layout: Layout, crs: Crs | None, keep_before: float | None
) -> Writing:
    """Write a row for each time and target."""
    columns, targets = layout.plan.columns, layout.targets
    results = by_value(columns.values, estimates(layout), answers(layout), draw_names(layout))
    header = [columns.time, *columns.place, *results]
    if clashes := set(header[:3]) & set(results):
        raise ValueError(f"the column {clashes.pop()!r} has the name of a result: rename it")
    names = None
    if layout.projection and isinstance(targets, Grid):
        header += [f"grid_{axis}" if axis in header else axis for axis in "xy"]
        names = _joined(*(pa.array(map(repr, axis)) for axis in targets.nodes.T.tolist()))
    if not isinstance(targets, Grid) and targets.names is not None:
        # Last, so that the other columns are where they are without names.
        title = targets.name_column
        header.append(title if title and title not in header else "site_name")
        names = pa.array([csv_line([name])[:-1] for name in targets.names], pa.large_string())
    places = _joined(*(pa.array(map(repr, axis)) for axis in targets.points.T.tolist()))

    def lines(maps: list[Map]) -> str:
        return _lines(layout, maps, places, results.values(), names)

    return _table(path, scratch, layout, keep_before, csv_line(header), lines)


def writing_regions(
    path: Path, scratch: Path, layout: Layout, keep_before: float | None
) -> Writing:
    columns = layout.plan.columns
    results = by_value(columns.values, ("mean", "sd"), region_results(layout))
    fields = [(f"region_{field}", i) for field, i in results.values()]
    names = pa.array([csv_line([region.name])[:-1] for region in layout.regions])

    def lines(maps: list[Map]) -> str:
        return _lines(layout, maps, names, fields)

    return _table(
        path, scratch, layout, keep_before, csv_line([columns.time, "region", *results]), lines
    )


def findings(journal: Journal) -> dict[str, str]:
    """The tables of the alarms, and of the stations that each map kept out."""
    columns, label = journal.layout.plan.columns, journal.layout.plan.clock.label
    entries, start = journal.entries(), [columns.time, *columns.place]

    def cells(time: float, *numbers: float) -> str:
        return ",".join([label(time), *(repr(round(n, 9)).replace("nan", "") for n in numbers)])

    alarms = [csv_line([*start, "reach_km" if columns.geographic else "reach"])]
    alarms += [cells(*row) + "\n" for row in entries.alarms.tolist()]
    ends = {place: csv_line(["", name]) for place, name in journal.names.items()}
    suspects = [csv_line([*start, "station"])]
    suspects += [cells(time, x, y) + ends[x, y] for time, x, y in entries.suspects.tolist()]
    return {"alarms": "".join(alarms), "suspects": "".join(suspects)}


@contextlib.contextmanager
def _table(
    path: Path,
    scratch: Path,
    layout: Layout,
    keep_before: float | None,
    header: str,
    lines: Callable[[list[Map]], str],
) -> Iterator[Output]:
    with open(scratch, "w", encoding="utf-8", newline="") as file:
        file.write(header)
        if keep_before is not None and path.exists():
            with open(path, encoding="utf-8-sig", errors="replace") as old:
                if old.readline() != header:
                    raise ValueError(f"{path} has other columns than this run: name a new file")
                _copy_earlier(path, old, file, layout, keep_before)
        with in_blocks(layout, lambda maps: file.write(lines(maps))) as add:
            yield Output(add)


def _copy_earlier(path: Path, old: TextIO, new: TextIO, layout: Layout, before: float) -> None:
    clock = layout.plan.clock
    before = clock.parse(clock.label(before))
    for label, lines in itertools.groupby(old, lambda line: line.partition(",")[0]):
        try:
            if clock.parse(label) >= before:
                break
        except ValueError:
            raise ValueError(f"{path} was altered at {label!r}: name a new file") from None
        new.writelines(lines)


def _joined(*columns: Any) -> Any:
    *texts, comma = (pc.cast(each, pa.large_string()) for each in (*columns, ","))
    return pc.binary_join_element_wise(*texts, comma, null_handling="replace")  # pyright: ignore


def _lines(
    layout: Layout, maps: list[Map], keys: Any, fields: Iterable[tuple[str, int]], last: Any = None
) -> str:
    """A line for each map and key: the time, the key, the fields of value columns, and `last`.

    Arrow writes numbers six times as fast as Python does.
    """
    which, key = np.divmod(np.arange(len(maps) * len(keys)), len(keys))
    times = pa.array([layout.plan.clock.label(each.time) for each in maps])
    numbers = (np.concatenate([m.result(name)[:, i] for m in maps]) for name, i in fields)
    columns = [pa.array(column, from_pandas=True) for column in numbers]
    columns += [] if last is None else [last.take(key)]
    return "\n".join(_joined(times.take(which), keys.take(key), *columns).to_pylist()) + "\n"


def stored(path: Path, clock: Clock, count: int = 1) -> Iterator[tuple[float, np.ndarray]]:
    """The time of each map in a result file, and its first `count` estimates at each target."""
    with open(path, encoding="utf-8", errors="replace", newline="") as file:
        rows = csv.reader(file)
        if not next(rows, [])[3].endswith("mean"):
            raise ValueError("no means")
        for label, group in itertools.groupby(filter(None, rows), lambda row: row[0]):
            cells = [float(row[i] or "nan") for row in group for i in range(3, 3 + count)]
            yield clock.parse(label), np.reshape(cells, (-1, count)).T


def names_sites(path: Path) -> bool:
    """Whether a result file has a column of site names."""
    return not _LAST_RESULT.search(_header(path)[-1])


def has_median(path: Path) -> bool:
    return any(name.endswith("median") for name in _header(path)[3:])


def _header(path: Path) -> list[str]:
    with open(path, encoding="utf-8", errors="replace", newline="") as file:
        return next(csv.reader(file))
