"""Two periods of a record, side by side."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from rgpr import approx
from rgpr.tables._reading.record import Record, read_record
from rgpr.tables._records.faults import without_faults
from rgpr.tables._records.rows import Form, in_time_order, notes_on, rows_of, times_of
from rgpr.tables._writing import summary


def compare_records(
    before: Any, after: Any, flags: Mapping[str, Any], progress: bool
) -> tuple[approx.Change, summary.Rows]:
    """Compare two tables, or the two sides of `--split`, and return the change and a summary."""
    form = Form.named(flags)
    if (after is None) == (flags.get("split") is None):
        raise ValueError("give two tables, or one table and the time at which to --split it")
    records = [form.read(source, flags) for source in (before, after) if source is not None]
    periods = [in_time_order(record)[0] for record in records]
    if after is None:
        later = times_of(periods[0]) >= _moment(flags.get("split"), periods[0], form)
        if later.all() or not later.any():
            raise ValueError(f"--split {flags['split']} leaves no rows on one side")
        periods = [rows_of(periods[0], own) for own in (~later, later)]
    sound, faults = zip(*(without_faults(period, form) for period in periods), strict=True)
    first, second = ((form.encoded(p.values), p.values[:, -1]) for p in sound)
    options: dict[str, Any] = {"stops": not flags.get("keep_stops"), "progress": progress}
    change = approx.compare(*first, *second, **options)
    verdict = "no clear change" if change.lower <= 0 <= change.upper else "a real change"
    return change, [
        ("Before", f"{len(first[1]):,} rows"),
        *faults[0],
        ("After", f"{len(second[1]):,} rows, {change.rows:,} running in conditions met before"),
        *faults[1],
        *(line for record in records for line in notes_on(record)),
        ("Change", f"{form.value}: {change}, so {verdict}"),
    ]


def _moment(split: Any, record: Record, form: Form) -> float:
    """Read the time of `--split`, written as the table's times are, or else in ISO form."""
    iso_options = {key: form.spelling.get(key) for key in ("timezone", "date_order", "decimal")}
    for flags in (form.spelling, iso_options):
        try:
            read = read_record(pd.DataFrame({"split": [split], "_": 0}), ["_"], ["split"], flags)
        except ValueError:
            continue
        if read.dated == record.dated and np.isfinite(time := times_of(read)[0]):
            return time
    example = "a date such as 2024-01-31" if record.dated else "a number, as the times are"
    raise ValueError(f"--split needs {example}; got {split!r}")
