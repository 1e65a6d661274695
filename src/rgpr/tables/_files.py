"""A run from files to files."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from rgpr._support.files import replacing_all
from rgpr._support.numerics import numerics
from rgpr._support.options import select
from rgpr.tables._mapping.description import describe_model
from rgpr.tables._mapping.diagnosis import diagnose_run, is_survey
from rgpr.tables._mapping.job import Job
from rgpr.tables._mapping.maps import Map
from rgpr.tables._mapping.planning.limits import check_disk
from rgpr.tables._options import Options
from rgpr.tables._reading.places import Places
from rgpr.tables._reading.read import input_paths, read_files
from rgpr.tables._reading.sites import read_sites
from rgpr.tables._resuming.lock import locked
from rgpr.tables._resuming.resumed_run import ResumedRun
from rgpr.tables._writing import summary
from rgpr.tables._writing.fields import estimates
from rgpr.tables._writing.formats import csv
from rgpr.tables._writing.geography.areas import Areas, masked
from rgpr.tables._writing.geography.crs import WGS84, Crs, describe_crs, parse_crs
from rgpr.tables._writing.geography.extra import need_gis
from rgpr.tables._writing.geography.polygons import Polygons, read_polygons
from rgpr.tables._writing.journal import Journal
from rgpr.tables._writing.paths import Files, name_files
from rgpr.tables._writing.pictures.view import MAX_FRAMES, View

_TOGETHER = ("alarms", "suspects", "region_means", "out", "state")


def run_files(flags: Mapping[str, Any]) -> None:
    """Carry out `rgpr run`. `flags` has None for one that was not given."""
    files = name_files(flags, input_paths(flags))
    if files.format == "geotiff":
        need_gis("A GeoTIFF", "rasterio")
    with locked(*files.given.values()), numerics():
        _run(files, flags)


def _run(files: Files, flags: Mapping[str, Any]) -> None:
    def say(rows: summary.Rows) -> None:
        if not flags["quiet"]:
            print(summary.text(rows), flush=True)

    writer = _writer(files.format)
    resumed = ResumedRun(files.state, files.out, writer.stored)
    options = resumed.options(select(Options, flags))
    whole = read_files({**flags, **options}, resumed.earlier)
    table, geographic = resumed.remaining(whole), whole.columns.geographic
    units = resumed.agreed("units", flags["units"], table.units)
    crs = parse_crs(crs_text := resumed.agreed("crs", flags["crs"]), geographic, not flags["at"])
    projection = crs if geographic and crs and crs.units else None
    areas = _areas(flags, WGS84 if projection else crs, geographic)
    sites = flags["at"] and read_sites(flags["at"], table, options, flags["encoding"])
    if sites and resumed.extends and not writer.names_sites(files.out):
        sites = _nameless(sites)

    frames = MAX_FRAMES if files.animation else 1
    job = Job(
        table, options, sites, units, resumed.start, frames, areas.regions, projection=projection
    )
    if projection and not job.layout.projection:
        raise ValueError("the state was saved with a grid in degrees: leave out --crs")
    place = job.plan.grid.in_plane(table.readings.place)
    notes = [("Coordinates", describe_crs(crs, place))] if crs and crs_text else []
    if resumed.extends and not writer.has_median(files.out):
        job.layout = dataclasses.replace(job.layout, omits_median=True)
    resumed.check(job)
    layout, keep_before = job.layout, resumed.keep_before
    needed = writer.BYTES_PER_NUMBER * layout.numbers_per_map * len(layout.times)
    check_disk(files.out, needed + (files.out.stat().st_size if resumed.extends else 0))
    nearest = resumed.nearest(layout.targets.points, whole) if areas.distance else None
    shown = areas.shown(layout.targets.points, nearest)
    notes += areas.notes

    journal = Journal(layout, table, resumed.entries)
    takers: list[Callable[[Map], None]] = [journal.add, resumed.add]
    pictures = report = None
    view = View(layout, crs, table.readings.place, areas.polygons)
    if files.figure or files.animation:
        from rgpr.tables._writing.pictures.figure import FrameBuffer

        takers.append((pictures := FrameBuffer(view, journal, frames)).add)
    if files.report:
        from rgpr.tables._writing.report.page import Report

        report = Report(view, journal, resumed.with_counted(table, whole), resumed.kept)
        takers.append(report.add)

    # Every file is complete before any takes its place. The state comes last, so if the run is
    # killed between two of them, the next one makes its maps again.
    together = {name: path for name in _TOGETHER if (path := files.given.get(name))}
    with replacing_all(*together.values()) as scratches, contextlib.ExitStack() as stack:
        new = dict(zip(together, scratches, strict=True))
        kept = keep_before if resumed.extends else None
        output = stack.enter_context(writer.writing(files.out, new["out"], layout, crs, kept))
        takers.append(output.add)
        if files.region_means:
            means = csv.writing_regions(
                files.region_means, new["region_means"], layout, keep_before
            )
            takers.append(stack.enter_context(means).add)
        if report:
            report.add_earlier(functools.partial(writer.stored, files.out, layout.plan.clock))
        say(summary.choices(job, notes))
        say(at_first := describe_model(job, job.start))
        with contextlib.closing(job.maps(not flags["quiet"], resumed.open_from)) as maps:
            for latest in maps:
                latest = masked(latest, shown, list(estimates(layout)))
                for take in takers:
                    take(latest)
        output.annotate(attributes := summary.attributes(job, journal, notes))
        for name in new.keys() & {"alarms", "suspects"}:
            new[name].write_bytes(str(attributes[name]).encode())
        if "state" in new:
            resumed.save(new["state"], job, journal)
    gained = (line for line in describe_model(job, job.end) if line not in at_first)
    news = (line for line in gained if line[0] in ("Modelled", "Clamped", "Cycles", "Restarted"))
    say([*news, *summary.outcome(job, journal)])

    circular = [scale.name == "direction" for scale in job.end.tracker.scaling.scales]
    if pictures and files.figure:
        diagnoses = diagnose_run(job) if is_survey(job) else []
        pictures.save_figure(files.figure, circular, diagnoses)
    if pictures and files.animation:
        pictures.save_animation(files.animation, circular)
    if report and files.report:
        report.save(files.report, job, notes, circular)
    say([("Wrote", ", ".join(map(str, files.given.values())))])


def _writer(name: str) -> Any:
    """The module for a format. Two of them are slow to import."""
    if name == "netcdf":
        from rgpr.tables._writing.formats import netcdf

        return netcdf
    if name == "geotiff":
        from rgpr.tables._writing.formats import geotiff

        return geotiff
    return csv


def _areas(flags: Mapping[str, Any], crs: Crs | None, geographic: bool) -> Areas:
    def polygons(key: str, name_field: str | None = None) -> Polygons | None:
        path = flags[key]
        return path and read_polygons(f"--{key}", path, crs, geographic, flags["layer"], name_field)

    regions = polygons("regions", flags["region_name"])
    return Areas(geographic, polygons("mask"), flags["mask_distance"], regions)


def _nameless(sites: Places) -> Places:
    """The sites as in a result that was begun without names, which has each place once."""
    rows = np.sort(np.unique(sites.points, axis=0, return_index=True)[1])
    return Places(sites.points[rows], None if sites.covariates is None else sites.covariates[rows])
