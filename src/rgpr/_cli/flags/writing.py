"""The flags that say what to write."""

from pathlib import Path
from typing import Annotated

from rgpr._cli.flags import panel

_file, _where = panel("Results"), panel("Geography")


def results(
    out: Annotated[Path, _file("The maps: .nc, .csv or .tif.")],
    at: Annotated[Path | None, _file("A table of sites to estimate at, not a grid.")] = None,
    report: Annotated[Path | None, _file("A page to explore the run in, offline: .html.")] = None,
    figure: Annotated[Path | None, _file("A picture of the last map: .png, .pdf, .svg.")] = None,
    animation: Annotated[Path | None, _file("The maps over time: .gif.")] = None,
    alarms: Annotated[Path | None, _file("Each alarm's time, place and reach: .csv.")] = None,
    suspects: Annotated[Path | None, _file("The stations that each map kept out: .csv.")] = None,
    state: Annotated[Path | None, _file("Resume from this file if it exists; save to it.")] = None,
    units: Annotated[str | None, _file("The values' units, such as degC.")] = None,
    quiet: Annotated[bool, _file("Print only errors.", None, "--quiet")] = False,
) -> None:
    """The files of a run."""


def geography(
    crs: Annotated[
        str | None, _where("The system of --x and --y: EPSG:32632, or 'EPSG:32632 km'.")
    ] = None,
    mask: Annotated[
        Path | None, _where("Blank what is outside these polygons: .geojson, .gpkg, .shp.")
    ] = None,
    mask_distance: Annotated[
        float | None, _where("Blank what is farther from every reading, in km or planar units.")
    ] = None,
    regions: Annotated[Path | None, _where("Polygons to give the field's mean over.")] = None,
    region_name: Annotated[str | None, _where("The polygons' field that names them.")] = None,
    layer: Annotated[
        str | None, _where("The layer to use, of a polygon file with several.")
    ] = None,
    region_means: Annotated[Path | None, _where("A table of the regions' means: .csv.")] = None,
) -> None:
    """Where the maps lie, and which parts of them matter."""
