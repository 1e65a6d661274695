"""`rgpr run`, `rgpr fill` and `rgpr check`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from rgpr._choose.settings import Settings
from rgpr._cli.errors import plain_errors
from rgpr._cli.flags import READING, Panel, with_flags
from rgpr._support.options import declared
from rgpr.tables import _options as options

_Readings = Annotated[
    list[Path], Argument(help="Text, Excel, Parquet or NetCDF files, packed or not.")
]
_COLUMNS = Panel("Columns", (options.FieldColumns, options.RowFilter))
_RESULTS = (options.TargetOptions, options.ResultFiles, options.Resuming)
_ANSWERS = Panel("Chances, bounds and draws", (options.Answers,))
_CHOICES = Panel("Overriding what is chosen", (Settings, options.MapOptions))
# Accepted so that a command line works with `check` or `fill` in place of `run`.
_OF_RUN = Panel(None, (*_RESULTS, options.GeographyOptions))
_UNUSED = [key for kind in _OF_RUN.kinds for key in declared(kind)]


@with_flags(
    _COLUMNS,
    Panel("Results", (*_RESULTS, options.Quiet)),
    _ANSWERS,
    Panel("Geography", (options.GeographyOptions,)),
    READING,
    _CHOICES,
)
def run(
    readings: _Readings,
    out: Annotated[Path, Option(help="The maps: .nc, .csv or .tif.")],
    **flags: Any,
) -> None:
    """Map a table of readings through time. Columns with obvious names need no flag."""
    from rgpr.tables._files import run_files
    from rgpr.tables._points import run_points_files

    carry_out = run_files if flags["points"] is None else run_points_files
    with plain_errors():
        carry_out(flags | {"readings": readings, "out": out})


@with_flags(_COLUMNS, Panel("Results", (options.Quiet,)), _ANSWERS, READING, _CHOICES, _OF_RUN)
def fill(
    readings: _Readings,
    out: Annotated[Path, Option(help="A row for each time and station: .csv.")],
    **flags: Any,
) -> None:
    """Give back a table of stations with its gaps filled and marked."""
    from rgpr.tables._filling import fill_files

    with plain_errors():
        fill_files(flags | {"readings": readings, "out": out}, _UNUSED)


@with_flags(_COLUMNS, Panel("Results", (options.Quiet,)), _ANSWERS, READING, _CHOICES, _OF_RUN)
def check(
    readings: _Readings,
    out: Annotated[Path | None, Option(help="Each reading and its estimate: .csv.")] = None,
    **flags: Any,
) -> None:
    """Leave each station out in turn, to see how far a map can be trusted."""
    from rgpr.tables._checking import check_files

    with plain_errors():
        check_files(flags | {"readings": readings, "out": out}, _UNUSED)
