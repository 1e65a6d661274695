"""A run from files to files."""

import contextlib
import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rgpr._support.numerics import numerics
from rgpr.tables._keywords import select
from rgpr.tables._mapping import checkpoint
from rgpr.tables._mapping.job import Job
from rgpr.tables._mapping.limits import check_disk
from rgpr.tables._options import Options
from rgpr.tables._reading.options import name_columns
from rgpr.tables._reading.read import read_sites, read_table
from rgpr.tables._writing import csv, netcdf, summary
from rgpr.tables._writing.figure import FIGURE_SUFFIXES, MAX_FRAMES, Album

_FORMATS = {".nc": netcdf, ".csv": csv}
_SUFFIXES = {"out": tuple(_FORMATS), "figure": FIGURE_SUFFIXES, "animation": (".gif",)}


@dataclasses.dataclass(frozen=True)
class Files:
    """Checked at once, so that a slip in a name costs no work and overwrites no input."""

    readings: Path
    out: Path
    at: Path | None = None
    figure: Path | None = None
    animation: Path | None = None
    state: Path | None = None

    def __post_init__(self) -> None:
        taken = [path for path in (self.readings, self.at) if path is not None]
        for name in ("out", "figure", "animation", "state"):
            if (path := getattr(self, name)) is None:
                continue
            if name in _SUFFIXES and path.suffix.lower() not in _SUFFIXES[name]:
                raise ValueError(f"--{name} {path} must end in {' or '.join(_SUFFIXES[name])}")
            if any(_same_file(path, other) for other in taken):
                raise ValueError(f"--{name} {path} would overwrite another file of this run")
            if not path.parent.is_dir():
                raise ValueError(f"--{name} {path}: there is no folder {path.parent}")
            if path.is_dir() or not os.access(path.parent, os.W_OK):
                raise ValueError(f"--{name} {path} is a folder, or in one that is read-only")
            taken.append(path)


def _same_file(a: Path, b: Path) -> bool:
    return a.samefile(b) if a.exists() and b.exists() else a.resolve() == b.resolve()


def run_files(flags: Mapping[str, Any]) -> None:
    """`flags` are those of `rgpr run`, with None for one that was not given."""
    files = Files(**{field.name: flags[field.name] for field in dataclasses.fields(Files)})
    columns = name_columns(*(flags[name] for name in ("time", "value", "lon", "lat", "x", "y")))
    options = select(Options, flags)
    encoding, units, verbose = flags["encoding"], flags["units"], not flags["quiet"]

    def say(text: str) -> None:
        if verbose:
            print(text, flush=True)

    with numerics():
        saved = None
        if files.state is not None and files.state.exists():
            saved = checkpoint.load(files.state)
            options = saved.agreed_options(columns, options)
        table = read_table(files.readings, columns, options, encoding)
        sites = None if files.at is None else read_sites(files.at, columns, options, encoding)
        frames = MAX_FRAMES if files.animation else 1
        job = Job(table, options, sites, units, saved, maps_kept=frames)
        writer = _FORMATS[files.out.suffix.lower()]
        extend = saved is not None and files.out.exists()
        needed = writer.BYTES_PER_NUMBER * job.layout.numbers_per_map * len(job.layout.times)
        check_disk(files.out, needed + (files.out.stat().st_size if extend else 0))

        album = Album(job.layout, frames) if files.figure or files.animation else None
        with writer.writing(files.out, job.layout, extend) as output:
            say(summary.choices(job))
            say(summary.model(job))
            with contextlib.closing(job.maps(verbose)) as maps:
                for latest in maps:
                    output.add(latest)
                    if album is not None:
                        album.add(latest)
            output.annotate(summary.attributes(job))
        # The state follows the maps: if it is lost between the two, the next run redoes them.
        if files.state is not None:
            checkpoint.save(files.state, job.checkpoint())
    say(summary.outcome(job))
    if album is not None and files.figure is not None:
        album.save_figure(files.figure)
    if album is not None and files.animation is not None:
        album.save_animation(files.animation)
    written = (files.out, files.figure, files.animation, files.state)
    say(f"{'Wrote':<16}" + ", ".join(str(path) for path in written if path is not None))
