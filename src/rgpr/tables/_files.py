"""A run from files to files."""

import contextlib
import functools
import importlib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rgpr._support.archive import replacing
from rgpr._support.numerics import numerics
from rgpr.tables._keywords import select
from rgpr.tables._mapping.description import describe_model
from rgpr.tables._mapping.job import Job
from rgpr.tables._mapping.maps import Map
from rgpr.tables._mapping.planning.limits import check_disk
from rgpr.tables._options import Options
from rgpr.tables._reading.read import input_paths, read_files, read_sites
from rgpr.tables._reading.readings import Places
from rgpr.tables._resuming.lock import locked
from rgpr.tables._resuming.relay import Relay
from rgpr.tables._writing import summary
from rgpr.tables._writing.fields import estimates
from rgpr.tables._writing.formats import csv
from rgpr.tables._writing.geography.areas import Areas, masked
from rgpr.tables._writing.geography.crs import Crs, describe_crs, parse_crs
from rgpr.tables._writing.geography.extra import need_gis
from rgpr.tables._writing.geography.polygons import Polygons, read_polygons
from rgpr.tables._writing.journal import Journal
from rgpr.tables._writing.paths import Files, name_files
from rgpr.tables._writing.pictures.view import MAX_FRAMES, View


def run_files(flags: Mapping[str, Any]) -> None:
    """`flags` are those of `rgpr run`, with None for one that was not given."""
    files = name_files(flags, input_paths(flags))
    if files.format == "geotiff":
        need_gis("A GeoTIFF", "rasterio")
    with locked(*files.given.values()), numerics():
        _run(files, flags)


def _run(files: Files, flags: Mapping[str, Any]) -> None:
    def say(rows: summary.Rows) -> None:
        if not flags["quiet"]:
            print(summary.text(rows), flush=True)

    writer = importlib.import_module(f"rgpr.tables._writing.formats.{files.format}")
    relay = Relay(files.state, files.out, writer.stored)
    options = relay.options(select(Options, flags))
    whole = read_files({**flags, **options}, relay.columns)
    table, geographic = relay.remaining(whole), whole.columns.geographic
    units = relay.agreed("units", flags["units"], table.units)
    crs = parse_crs(crs_text := relay.agreed("crs", flags["crs"]), geographic)
    notes = [("Coordinates", describe_crs(crs, table.readings.place))] if crs and crs_text else []
    areas = _areas(flags, crs, geographic)
    sites = flags["at"] and read_sites(flags["at"], table.columns, options, flags["encoding"])
    if sites and relay.extends and not writer.names_sites(files.out):
        sites = _nameless(sites)

    frames = MAX_FRAMES if files.animation else 1
    job = Job(table, options, sites, units, relay.start, frames, areas.regions)
    relay.check(job)
    layout, keep_before = job.layout, relay.keep_before
    needed = writer.BYTES_PER_NUMBER * layout.numbers_per_map * len(layout.times)
    check_disk(files.out, needed + (files.out.stat().st_size if relay.extends else 0))
    nearest = relay.nearest(layout.targets.points, whole) if areas.distance else None
    shown = areas.shown(layout.targets.points, nearest)
    notes += areas.notes

    journal = Journal(layout, table, relay.entries)
    takers: list[Callable[[Map], None]] = [journal.add, relay.add]
    album = report = None
    view = View(layout, crs, table.readings.place, areas.polygons)
    if files.figure or files.animation:
        from rgpr.tables._writing.pictures.figure import Album

        takers.append((album := Album(view, journal, frames)).add)
    if files.report:
        from rgpr.tables._writing.report.page import Report

        report = Report(view, journal, relay.with_counted(table, whole), relay.kept)
        takers.append(report.add)

    # Each file is complete before any takes its place. The state follows the maps, so if the run
    # is killed between the two, the next one makes them again.
    with contextlib.ExitStack() as stack:
        save = stack.enter_context(relay.saving())
        kept = keep_before if relay.extends else None
        output = stack.enter_context(writer.writing(files.out, layout, crs, kept))
        takers.append(output.add)
        if files.region_means:
            means = csv.writing_regions(files.region_means, layout, keep_before)
            takers.append(stack.enter_context(means).add)
        if report:
            report.add_earlier(functools.partial(writer.stored, files.out, layout.plan.clock))
        say(summary.choices(job, notes))
        say(describe_model(job, job.start))
        with contextlib.closing(job.maps(not flags["quiet"], relay.open_from)) as maps:
            for latest in maps:
                latest = masked(latest, shown, list(estimates(layout)))
                for take in takers:
                    take(latest)
        output.annotate(attributes := summary.attributes(job, journal, notes))
        for name in ("alarms", "suspects"):
            if path := files.given.get(name):
                stack.enter_context(replacing(path)).write_bytes(str(attributes[name]).encode())
        save(job, journal)
    say(summary.outcome(job, journal))

    circular = [scale.name == "direction" for scale in job.end.scaling.scales]
    if album and files.figure:
        album.save_figure(files.figure, circular)
    if album and files.animation:
        album.save_animation(files.animation, circular)
    if report and files.report:
        report.save(files.report, job, notes, circular)
    say([("Wrote", ", ".join(map(str, files.given.values())))])


def _areas(flags: Mapping[str, Any], crs: Crs | None, geographic: bool) -> Areas:
    def polygons(key: str, name_field: str | None = None) -> Polygons | None:
        path = flags[key]
        return path and read_polygons(f"--{key}", path, crs, geographic, flags["layer"], name_field)

    regions = polygons("regions", flags["region_name"])
    return Areas(geographic, polygons("mask"), flags["mask_distance"], regions)


def _nameless(sites: Places) -> Places:
    """As in a result that was begun without names, which has each place once."""
    rows = np.sort(np.unique(sites.points, axis=0, return_index=True)[1])
    return Places(sites.points[rows], None if sites.covariates is None else sites.covariates[rows])
