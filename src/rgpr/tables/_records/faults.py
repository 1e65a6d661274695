"""Leaving a record's faulty rows out, and naming them."""

import numpy as np
import pandas as pd
from jaxtyping import Shaped

from rgpr.approx._data.faults import Fault, Faults, find_faults
from rgpr.tables._reading.record import Record
from rgpr.tables._records.rows import Form, clock_of, rows_of, times_of
from rgpr.tables._writing import summary

_WORDS = {
    Fault.NONE: "",
    Fault.DEAD_LINK: "dead link",
    Fault.FROZEN: "frozen {}",
    Fault.SPIKE: "spike in {}",
}


def without_faults(record: Record, form: Form) -> tuple[Record, summary.Rows]:
    """The sound rows of a record in time order and without gaps, and lines on the others."""
    if form.keep_faults:
        return record, []
    names = name_faults(find_faults(form.encoded(record.values), record.values[:, -1]), form)
    return rows_of(record, names == ""), describe_faults(names, record)


def name_faults(faults: Faults, form: Form) -> Shaped[np.ndarray, " rows"]:
    """Each row's fault in words, which are empty for a sound row."""
    columns = *form.conditions, *form.angles, form.value  # An angle has a sine and a cosine.
    words = [[_WORDS[kind].format(name) for name in columns] for kind in Fault]
    return np.array(words, object)[faults[:, 0], faults[:, 1]]


def describe_faults(names: Shaped[np.ndarray, " rows"], record: Record) -> summary.Rows:
    """A summary line for each fault, with how many rows had it and when."""
    lines, label = [], clock_of(record).label
    for name in pd.unique(names[names != ""]):
        time = times_of(record)[names == name]
        first, last = label(time.min()), label(time.max())
        rows = f"{len(time):,} rows left out, between {first} and {last}"
        rows = rows if len(time) > 1 else f"1 row left out, at {first}"
        note = "; they repeat the row before" * (name == _WORDS[Fault.DEAD_LINK])
        lines.append(("Fault", f"{name}: {rows}{note}"))
    return lines
