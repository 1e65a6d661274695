"""A run from files to files."""

import contextlib
import dataclasses
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rgpr._support.numerics import numerics
from rgpr.tables._keywords import select
from rgpr.tables._mapping.job import Job
from rgpr.tables._mapping.limits import check_disk
from rgpr.tables._options import Options
from rgpr.tables._reading.read import input_paths, read_files, read_sites
from rgpr.tables._resuming.lock import locked
from rgpr.tables._resuming.relay import Relay
from rgpr.tables._writing import csv, netcdf, summary
from rgpr.tables._writing.figure import FIGURE_SUFFIXES, MAX_FRAMES, Album

_FORMATS = {".nc": netcdf, ".csv": csv}
_SUFFIXES = {"out": tuple(_FORMATS), "figure": FIGURE_SUFFIXES, "animation": (".gif",)}


@dataclasses.dataclass(frozen=True)
class Files:
    """Checked at once, so that a slip in a name costs no work and overwrites no input."""

    inputs: list[Path]
    out: Path
    at: Path | None = None
    figure: Path | None = None
    animation: Path | None = None
    state: Path | None = None

    def __post_init__(self) -> None:
        taken = [path for path in (*self.inputs, self.at) if path is not None]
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
    named = {field.name: flags[field.name] for field in dataclasses.fields(Files)[1:]}
    files = Files(input_paths(flags), **named)
    with locked(files.state, files.out), numerics():
        _run(files, flags)


def _run(files: Files, flags: Mapping[str, Any]) -> None:
    verbose, writer = not flags["quiet"], _FORMATS[files.out.suffix.lower()]

    def say(text: str) -> None:
        if verbose:
            print(text, flush=True)

    relay = Relay(files.state, files.out, writer.stored)
    options = relay.options(select(Options, flags))
    table = relay.remaining(read_files({**flags, **options}, relay.columns))
    units = relay.agreed("units", flags["units"]) or table.units
    sites = files.at and read_sites(files.at, table.columns, options, flags["encoding"])
    frames = MAX_FRAMES if files.animation else 1
    job = Job(table, options, sites, units, relay.start, maps_kept=frames)
    keep_before = relay.check(job)
    needed = writer.BYTES_PER_NUMBER * job.layout.numbers_per_map * len(job.layout.times)
    check_disk(files.out, needed + (0 if keep_before is None else files.out.stat().st_size))

    album = Album(job.layout, frames) if files.figure or files.animation else None
    # Both files are complete before either takes its place. The state follows the maps, so if
    # the run is killed between the two, the next one makes them again.
    with relay.saving() as save, writer.writing(files.out, job.layout, keep_before) as output:
        say(summary.choices(job))
        say(summary.model(job))
        with contextlib.closing(job.maps(verbose, relay.open_from)) as maps:
            for latest in maps:
                output.add(latest)
                relay.add(latest)
                if album is not None:
                    album.add(latest)
        output.annotate(summary.attributes(job))
        save(job)
    say(summary.outcome(job))
    if album is not None and files.figure is not None:
        album.save_figure(files.figure)
    if album is not None and files.animation is not None:
        album.save_animation(files.animation)
    written = (files.out, files.figure, files.animation, files.state)
    say(f"{'Wrote':<16}" + ", ".join(str(path) for path in written if path is not None))
