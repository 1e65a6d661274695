"""Writing maps to CSV one at a time: a row for each time and target."""

import contextlib
import csv
import io
from collections.abc import Iterator
from pathlib import Path
from typing import TextIO

import numpy as np
import pandas as pd

from rgpr._support.archive import replacing
from rgpr.tables._mapping.maps import ESTIMATES, Layout, Map, Output, prefixes

BYTES_PER_NUMBER = 30


@contextlib.contextmanager
def writing(path: Path, layout: Layout, extend: bool) -> Iterator[Output]:
    """With `extend`, the maps in `path` from before the first of `layout` are kept."""
    header, points = _header(layout), layout.targets.points
    with replacing(path) as scratch, open(scratch, "w", encoding="utf-8", newline="") as file:
        file.write(header)
        if extend:
            _copy_earlier(path, file, header, layout)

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
    csv.writer(line, lineterminator="\n").writerow(map(_inert, names))
    return line.getvalue()


def _inert(name: str) -> str:
    """Keep a spreadsheet from taking the name for a formula."""
    name = " ".join(name.split())
    return "'" + name if name.startswith(("=", "+", "-", "@")) else name


def _copy_earlier(path: Path, new: TextIO, header: str, layout: Layout) -> None:
    with open(path, encoding="utf-8", errors="replace") as old:
        if old.readline() != header:
            raise ValueError(f"{path} has other columns than this run: change --out")
        for number, line in enumerate(old, start=2):
            try:
                time = layout.plan.clock.parse(line.partition(",")[0])
            except ValueError:
                raise ValueError(f"{path} was altered at line {number}: change --out") from None
            if time >= layout.times[0]:
                break
            new.write(line)
