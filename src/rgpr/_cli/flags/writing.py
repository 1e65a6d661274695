"""The flags that say what to write."""

from pathlib import Path
from typing import Annotated

from rgpr._cli.flags import panel

_file = panel("Results")


def results(
    out: Annotated[Path, _file("The maps: .nc or .csv.")],
    at: Annotated[Path | None, _file("A table of sites to estimate at, not a grid.")] = None,
    figure: Annotated[Path | None, _file("A picture of the last map: .png, .pdf, .svg.")] = None,
    animation: Annotated[Path | None, _file("The maps over time: .gif.")] = None,
    state: Annotated[Path | None, _file("Resume from this file if it exists; save to it.")] = None,
    units: Annotated[str | None, _file("The values' units, such as degC.")] = None,
    quiet: Annotated[bool, _file("Print only errors.", None, "--quiet")] = False,
) -> None:
    """The files of a run."""
