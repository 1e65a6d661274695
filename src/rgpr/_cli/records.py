"""`rgpr fit`, `predict`, `watch` and `compare`."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from rgpr._cli.errors import plain_errors
from rgpr._cli.flags import panel, reading, with_flags

_column = panel("Columns")
_Record = Annotated[list[Path], Argument(help="Text, Excel, Parquet or NetCDF, packed or not.")]
_Model = Annotated[Path, Argument(help="The file that `rgpr fit` wrote.")]
_Rows = Annotated[Path, Option(help="A row for each of the record's: .csv.")]


def _columns(
    value: Annotated[str, _column("What to explain, such as power.", "COLUMN")],
    input: Annotated[list[str] | None, _column("What it depends on; repeatable.", "COLUMN")] = None,
    angle: Annotated[
        list[str] | None, _column("An input in degrees; repeatable.", "COLUMN")
    ] = None,
    time: Annotated[
        list[str] | None, _column("Dates or numbers. By default, the rows' order.", "COLUMN")
    ] = None,
    keep_stops: Annotated[
        bool, Option("--keep-stops", help="Use the rows that look stopped or curtailed too.")
    ] = False,
) -> None:
    """Which column holds what."""


def _rows(
    where: Annotated[
        list[str] | None, _column("Use only such rows; repeatable.", "COLUMN=TEXT")
    ] = None,
) -> None:
    """Which rows to use."""


def _quiet(quiet: Annotated[bool, Option("--quiet", help="Print only errors.")] = False) -> None:
    """What to print."""


def _run(name: str, flags: dict[str, Any]) -> None:
    from rgpr.tables._records import files

    with plain_errors():
        getattr(files, f"{name}_files")(flags | flags["flags"])


@with_flags(_columns, _rows, _quiet, reading.spelling)
def fit(
    record: _Record,
    out: Annotated[Path, Option(help="The model: .npz.")],
    figure: Annotated[Path | None, Option(help="The curve and its band: .png, .pdf, .svg.")] = None,
    lowest: Annotated[float | None, Option(help="The least that the value can be.")] = None,
    highest: Annotated[float | None, Option(help="The most, such as rated power.")] = None,
    **flags: Any,
) -> None:
    """Fit a curve, such as a turbine's power curve, to a long record."""
    _run("fit", locals())


@with_flags(_rows, _quiet, reading.spelling)
def predict(model: _Model, record: _Record, out: _Rows, **flags: Any) -> None:
    """Give a fitted curve, with its interval, at each row of a table."""
    _run("predict", locals())


@with_flags(_rows, _quiet, reading.spelling)
def watch(
    model: _Model,
    record: _Record,
    out: _Rows,
    state: Annotated[Path | None, Option(help="Resume from this if it exists; save to it.")] = None,
    false_alarm_rate: Annotated[float | None, Option(help="For each row; 2e-5 if unset.")] = None,
    **flags: Any,
) -> None:
    """Forecast each new row, and raise an alarm when output is lost or gained."""
    _run("watch", locals())


@with_flags(_columns, _rows, reading.spelling)
def compare(
    before: Annotated[Path, Argument(help="The earlier period, or the whole record.")],
    after: Annotated[Path | None, Argument(help="The later period.")] = None,
    split: Annotated[
        str | None, Option(help="When the later period begins.", metavar="TIME")
    ] = None,
    **flags: Any,
) -> None:
    """Say how much output changed between two periods, under the same conditions."""
    _run("compare", locals())
