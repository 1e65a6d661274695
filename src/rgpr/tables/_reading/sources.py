"""The sheets of a source, which is a file or a DataFrame."""

import os
from pathlib import Path

import pandas as pd

from rgpr.tables._reading.cells.column import naming
from rgpr.tables._reading.files.opening import open_sheets
from rgpr.tables._reading.files.sheet import Sheet, from_frame
from rgpr.tables._reading.headings import listing
from rgpr.tables._reading.wanted import Wanted

Source = str | os.PathLike[str] | pd.DataFrame


def sheets_of(
    source: Source, wanted: Wanted, encoding: str | None, tab: str | None = None
) -> dict[str, Sheet]:
    """The sheets of a file or DataFrame, keyed by the name that messages give each."""
    if not isinstance(source, str | os.PathLike):
        return {"": from_frame(source).with_points().with_hemispheres()}
    with naming(source):
        sheets = open_sheets(Path(source), wanted, encoding, tab)
    return {
        os.path.join(source, name) if name else str(source): sheet.with_points().with_hemispheres()
        for name, sheet in sheets.items()
    }


def only_sheet(
    source: Source, wanted: Wanted, encoding: str | None, tab: str | None = None
) -> tuple[str, Sheet]:
    sheets = sheets_of(source, wanted, encoding, tab)
    if len(sheets) > 1:
        names = listing([Path(name).name for name in sheets])
        raise ValueError(f"{source}: {names} all have the columns: unzip the one to use")
    return next(iter(sheets.items()))
