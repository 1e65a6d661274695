"""`rgpr check`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from rgpr._cli.errors import plain_errors
from rgpr._cli.flags import hidden, mapping, reading, with_flags, writing

# Accepted so that a command line works with `check` in place of `run`.
_of_run = hidden(writing.results, writing.geography, but=("out", "quiet"))


@with_flags(reading.columns, reading.spelling, mapping.settings, _of_run)
def check(
    out: Annotated[Path | None, typer.Option(help="Each reading and its estimate: .csv.")] = None,
    quiet: Annotated[bool, typer.Option("--quiet", help="Print only errors.")] = False,
    **flags: Any,
) -> None:
    """Leave each station out in turn, to see how far a map can be trusted."""
    from rgpr.tables._checking import check_files

    with plain_errors():
        check_files(flags | {"out": out, "quiet": quiet}, list(_of_run.__annotations__))
