"""Writing maps to CSV one at a time: a row for each time and target."""

import contextlib
import csv
import io
import itertools
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd

from rgpr._support.archive import replacing
from rgpr.tables._mapping.maps import ESTIMATES, Layout, Map, Output, prefixes
from rgpr.tables._reading.clock import Clock
from rgpr.tables._writing.text import inert

BYTES_PER_NUMBER = 30


@contextlib.contextmanager
def writing(path: Path, layout: Layout, keep_before: float | None) -> Iterator[Output]:
    """The maps in `path` from before `keep_before` are kept."""
    header, points = _header(layout), layout.targets.points
    with replacing(path) as scratch, open(scratch, "w", encoding="utf-8", newline="") as file:
        file.write(header)
        if keep_before is not None:
            _copy_earlier(path, file, header, layout, keep_before)

        def write(latest: Map) -> None:
            estimates = np.stack([getattr(latest, name) for name in ESTIMATES], axis=-1)
            numbers = np.column_stack([points, estimates.reshape(len(points), -1)])
            labels = pd.Index([layout.plan.clock.label(latest.time)] * len(points))
            pd.DataFrame(numbers, labels).to_csv(file, header=False, lineterminator="\n")

        yield Output(write)


def _header(layout: Layout) -> str:
    columns = layout.plan.columns
    results = [prefix + name for prefix in prefixes(columns.values) for name in ESTIMATES]
    names = [columns.time, *columns.place, *results]
    if clashes := set(names[:3]) & set(results):
        raise ValueError(f"the column {clashes.pop()!r} has the name of a result: rename it")
    line = io.StringIO()
    csv.writer(line, lineterminator="\n").writerow(map(inert, names))
    return line.getvalue()


def _copy_earlier(path: Path, new: TextIO, header: str, layout: Layout, before: float) -> None:
    with open(path, encoding="utf-8", errors="replace") as old:
        if old.readline() != header:
            raise ValueError(f"{path} has other columns than this run: change --out")
        for number, line in enumerate(old, start=2):
            try:
                time = layout.plan.clock.parse(line.partition(",")[0])
            except ValueError:
                raise ValueError(f"{path} was altered at line {number}: change --out") from None
            if time >= before:
                break
            new.write(line)


def stored(path: Path, clock: Clock) -> Iterator[tuple[float, np.ndarray]]:
    """The time of each map in a result file, and the means of its first value column."""
    with open(path, encoding="utf-8", errors="replace", newline="") as file:
        rows = csv.reader(file)
        header = next(rows)
        column = next(i for i in range(3, len(header)) if header[i].endswith("mean"))
        for label, group in itertools.groupby(rows, lambda row: row[0]):
            yield clock.parse(label), np.array([float(row[column] or "nan") for row in group])
