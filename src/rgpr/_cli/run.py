"""`rgpr run`."""

from typing import Any

from rgpr._cli.errors import plain_errors
from rgpr._cli.flags import mapping, reading, with_flags, writing


@with_flags(reading.columns, writing.results, writing.geography, reading.spelling, mapping.settings)
def run(**flags: Any) -> None:
    """Map a table of readings through time. Only the column names and --out are needed."""
    from rgpr.tables._files import run_files

    with plain_errors():
        run_files(flags)
