"""A record: named columns of numbers, with every row kept in order."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float

from rgpr.tables._reading.cells.column import naming
from rgpr.tables._reading.cells.conversion import Converter
from rgpr.tables._reading.headings import Wanted, spread
from rgpr.tables._reading.options import Spelling, listed
from rgpr.tables._reading.read import Source, only_sheet
from rgpr.tables._reading.times.moments import read_times


@dataclasses.dataclass(frozen=True)
class Record:
    """NaN marks a gap. Dated times are seconds since 1970."""

    values: Float[np.ndarray, "rows columns"]
    time: Float[np.ndarray, " rows"] | None
    dated: bool
    rows: pd.Index
    warnings: tuple[str, ...] = ()


def read_record(
    source: Source,
    names: Sequence[str],
    time: str | Sequence[str] | None = None,
    spelling: Spelling | None = None,
    encoding: str | None = None,
    optional: Sequence[str] = (),
    sheet: str | None = None,
) -> Record:
    """The columns `names`, of which those in `optional` may be absent or empty."""
    needed = [name for name in names if name not in optional]
    wanted = Wanted((*listed(time), *needed), optional=tuple(optional))
    file, found = only_sheet(source, wanted, encoding, sheet)
    with naming(file):
        times = spread(found.header, listed(time))
        present = [name for name in names if name in needed or found.has(name)]
        cells = found.select(list(dict.fromkeys([*times, *present])))
        convert = Converter(cells, spelling or {})
        seconds, dated, _ = read_times(convert, times) if times else (None, False, "")
        values = np.full((len(cells), len(names)), np.nan)
        for i, name in enumerate(names):
            if name in present:
                values[:, i] = convert.values(name, optional=name in optional)
    return Record(values, seconds, dated, cells.index, (*found.warnings, *convert.warnings))
