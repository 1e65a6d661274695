"""A record: named columns of numbers, with every row kept in order."""

import dataclasses
import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
from jaxtyping import Float

from rgpr.tables._reading.conversion import Converter
from rgpr.tables._reading.options import Spelling
from rgpr.tables._reading.text import read_cells


@dataclasses.dataclass(frozen=True)
class Record:
    """NaN marks a gap. Dated times are seconds since 1970."""

    values: Float[np.ndarray, "rows columns"]
    time: Float[np.ndarray, " rows"] | None
    dated: bool
    rows: pd.Index


def read_record(
    source: str | os.PathLike[str] | pd.DataFrame,
    names: Sequence[str],
    time: str | Sequence[str] | None = None,
    spelling: Spelling | None = None,
    encoding: str | None = None,
    optional: Sequence[str] = (),
) -> Record:
    """The columns `names`, of which those in `optional` may be absent or empty."""
    times = [time] if isinstance(time, str) else list(time or ())
    wanted = [*times, *names]
    if not isinstance(source, pd.DataFrame):
        source = read_cells(Path(source), wanted, encoding)
    convert = Converter(source, wanted, spelling or {})
    seconds, dated = convert.times(times[0]) if times else (None, False)
    return Record(np.column_stack([convert.values(n) for n in names]), seconds, dated, source.index)
