"""Writing maps to one GeoTIFF: a band for each time and estimate."""

import contextlib
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.errors import NotGeoreferencedWarning
from rasterio.transform import Affine

from rgpr.tables._mapping.maps import Layout, Map, Output
from rgpr.tables._mapping.planning.targets import Grid
from rgpr.tables._reading.clock import Clock
from rgpr.tables._writing.fields import answers, by_value, draw_names, estimates, units_of
from rgpr.tables._writing.geography.crs import Crs

BYTES_PER_NUMBER = 4
MAX_BANDS = 65_535
_PROFILE = {
    "driver": "GTiff",
    "dtype": "float32",
    "nodata": np.nan,
    "interleave": "band",
    "photometric": "minisblack",
    "compress": "deflate",
    "predictor": 3,
    "bigtiff": "if_safer",
}
_CACHE_BYTES = 32 << 20


@contextlib.contextmanager
def writing(
    path: Path, scratch: Path, layout: Layout, crs: Crs | None, keep_before: float | None
) -> Iterator[Output]:
    grid, clock = layout.targets, layout.plan.clock
    assert isinstance(grid, Grid)
    groups = estimates(layout), answers(layout), draw_names(layout)
    bands = by_value(layout.plan.columns.values, *groups)
    place = {"height": len(grid.ys), "width": len(grid.xs), "transform": _transform(grid, crs)}
    with contextlib.ExitStack() as stack:
        stack.enter_context(rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES))
        old = None if keep_before is None else stack.enter_context(_open(path))
        kept = 0
        if old is not None and keep_before is not None:
            _check_alike(path, old, list(bands), place)
            before = clock.parse(clock.label(keep_before))
            kept = sum(clock.parse(old.tags(band)["time"]) < before for band in old.indexes)
        count = kept + len(bands) * len(layout.times)
        if count > MAX_BANDS:
            raise ValueError(
                f"{path} would have {count:,} bands, and a GeoTIFF holds {MAX_BANDS:,}: "
                "raise --every, or write .nc"
            )
        file = _open(scratch, "w", count=count, crs=crs and crs.wkt, **place, **_PROFILE)
        stack.enter_context(file)
        file.units = [units_of(layout, field) or "" for field, _ in bands.values()] * (
            count // len(bands)
        )
        numbers, written = iter(file.indexes), []

        def write(pixels: np.ndarray, variable: str, time: str) -> None:
            band = next(numbers)
            file.write(pixels, band)
            file.set_band_description(band, f"{variable} {time}")
            file.update_tags(band, variable=variable, time=time)
            written.append((zlib.crc32(pixels.tobytes()), variable, time))

        if old is not None:
            for band in range(1, kept + 1):
                write(old.read(band), old.tags(band)["variable"], old.tags(band)["time"])
            old.close()

        def add(latest: Map) -> None:
            for name, (field, i) in bands.items():
                pixels = latest.result(field)[:, i].reshape(grid.shape)[::-1]
                write(pixels.astype(np.float32), name, clock.label(latest.time))

        def annotate(attributes: dict[str, Any]) -> None:
            file.update_tags(**{key: v for key, v in attributes.items() if isinstance(v, str)})

        yield Output(add, annotate)
    _check_whole(path, scratch, written)
    # A GIS keeps the statistics of the old bands here, and would colour the new ones by them.
    path.with_name(f"{path.name}.aux.xml").unlink(missing_ok=True)


def _check_whole(path: Path, scratch: Path, written: list[tuple[int, str, str]]) -> None:
    """Read the new file back, as GDAL only logs an error that comes while it closes one."""
    found = None
    with (
        contextlib.suppress(OSError, KeyError),
        rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES),
        _open(scratch) as file,
    ):
        tags = (file.tags(band) for band in file.indexes)
        sums = (zlib.crc32(file.read(band).tobytes()) for band in file.indexes)
        found = [(own, tag["variable"], tag["time"]) for own, tag in zip(sums, tags, strict=True)]
    if found != written:
        raise OSError(f"{path} could not be written in full: is the disk full?")


def _open(path: Path, mode: str = "r", **profile: Any) -> Any:
    with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning):
        return rasterio.open(path.absolute(), mode, **profile)


def _transform(grid: Grid, crs: Crs | None) -> Affine:
    """The map from pixels to coordinates: nodes are the centres of pixels, and north is up."""
    step, middle = grid.spacing, len(grid.ys) // 2  # An outer row may be pulled in to a pole.
    north = grid.ys[middle] + step * (len(grid.ys) - middle - 0.5)
    numbers = np.array([step, 0, grid.xs[0] - step / 2, 0, -step, north])
    return Affine(*(numbers * (crs.scale if crs else 1)))


def _check_alike(path: Path, old: Any, bands: list[str], place: dict[str, Any]) -> None:
    names = list(dict.fromkeys(old.tags(band)["variable"] for band in old.indexes))
    if names != bands or old.shape != (place["height"], place["width"]):
        raise ValueError(f"{path} has other variables or places than this run: change --out")


def stored(path: Path, clock: Clock, count: int = 1) -> Iterator[tuple[float, np.ndarray]]:
    """The time of each map in a result file, and its first `count` estimates at each target."""
    with rasterio.Env(GDAL_CACHEMAX=_CACHE_BYTES), _open(path) as file:
        first = file.tags(1)["variable"]
        for band in file.indexes:
            if (tags := file.tags(band))["variable"] == first:
                pixels = file.read(list(range(band, band + count)))[:, ::-1]
                yield clock.parse(tags["time"]), pixels.reshape(count, -1)


def has_median(path: Path) -> bool:
    with _open(path) as file:
        return any(file.tags(band)["variable"].endswith("median") for band in file.indexes[:6])
