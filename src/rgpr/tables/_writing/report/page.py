"""Putting the report together. Users' text is only ever data, which the page shows as text."""

import base64
import dataclasses
import hashlib
import html
import importlib.metadata
import importlib.resources
import json
import string
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np

from rgpr._support.files import replacing
from rgpr.tables._mapping.description import describe_model
from rgpr.tables._mapping.diagnosis import diagnose_run
from rgpr.tables._mapping.job import Job
from rgpr.tables._mapping.maps import Map
from rgpr.tables._reading.cleaning import Table
from rgpr.tables._writing import summary
from rgpr.tables._writing.fields import estimates
from rgpr.tables._writing.geography import coastlines
from rgpr.tables._writing.journal import Journal
from rgpr.tables._writing.pictures.diagnostics import as_svg
from rgpr.tables._writing.pictures.view import View
from rgpr.tables._writing.report.contents import Fields, packed
from rgpr.tables._writing.report.readings import reading_contents

_SCRIPTS = (
    *("data", "text", "drawing", "keys", "maps", "charts", "places", "readout", "lists"),
    *("address", "time", "gestures", "page"),
)
_PALETTES = {"mean": "viridis", "sd": "magma_r", "direction": "twilight"}
_MOST_ALARMS, _MOST_SUSPECTS, _MOST_LINE_POINTS = 1000, 500, 40_000


class Report:
    """Gathers a run's maps as they come, and writes the HTML report.

    `table` has the readings to show. `earlier` are the times of the maps of earlier runs.
    """

    def __init__(self, view: View, journal: Journal, table: Table, earlier: np.ndarray):
        self.view, self.journal, self._table, self._earlier = view, journal, table, earlier
        self._times = np.r_[earlier, view.layout.times]
        self._fields = Fields(dataclasses.replace(view.layout, times=self._times))

    def add_earlier(self, stored: Callable[[int], Iterable[tuple[float, np.ndarray]]]) -> None:
        """Add the maps of earlier runs. `stored(n)` reads n estimates of each from the file."""
        if len(self._earlier):
            layout = self.view.layout
            maps = stored(len(estimates(layout)) * len(layout.plan.columns.values))
            for time, (_, values) in zip(self._earlier, maps, strict=False):
                self._fields.add_stored(time, values)

    def add(self, latest: Map) -> None:
        self._fields.add(latest)

    def save(self, path: Path, job: Job, notes: summary.Rows, circular: Sequence[bool]) -> None:
        folder = importlib.resources.files("rgpr.tables._writing.report")
        script = "\n".join((folder / f"{name}.js").read_text("utf-8") for name in _SCRIPTS)
        data = json.dumps(self._contents(job, notes, circular), allow_nan=False)
        drawn = (kind for kind, lines in self.view.outlines.items() if len(lines))
        notice, licences = map(html.escape, coastlines.notice(drawn))
        page = string.Template((folder / "page.html").read_text("utf-8")).substitute(
            style=(folder / "page.css").read_text("utf-8"),
            script=script,
            script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
            data=data.replace("<", "\\u003c"),
            version=html.escape(importlib.metadata.version("rgpr")),
            notice=notice,
            licences=licences,
        )
        with replacing(path) as scratch:
            scratch.write_bytes(page.encode())

    def _contents(self, job: Job, notes: summary.Rows, circular: Sequence[bool]) -> dict[str, Any]:
        view, plan, score = self.view, job.plan, job.end.score
        times = self._times[self._fields.maps]
        readings, fewer = reading_contents(view, self._table, self.journal, self._times[0], times)
        remarks = []
        if shown := " and ".join(filter(None, (self._fields.note(), fewer))):
            remarks.append(f"To stay small, this page shows {shown}. The result file has all.")
        if job.saved:
            remarks += self._resumed(job)
        unknown = np.full(len(plan.columns.values), np.nan)
        scores = np.column_stack([score.rmse, score.baseline_rmse, score.coverage, score.count])
        return {
            "values": plan.columns.values,
            "circular": list(circular),
            "units": job.layout.units,
            "geographic": job.layout.in_degrees,
            "dated": plan.clock.dated,
            "times": times.tolist(),
            "labels": [
                plan.clock.label(time) + " (forecast)" * job.layout.is_forecast(time)
                for time in times.tolist()
            ],
            "box": view.box,
            "aspect": view.aspect,
            "fields": self._fields.contents(view),
            "readings": readings,
            "everyReading": not (job.saved or fewer),
            "mapCount": len(self._times),
            "outlines": {kind: packed(_thinned(each)) for kind, each in view.outlines.items()},
            "errors": packed([self.journal.errors.get(time, unknown) for time in times]),
            "scores": np.where(np.isfinite(scores), scores, None).tolist(),  # pyright: ignore
            "baselines": [job.end.comparisons(i) for i in range(len(plan.columns.values))],
            "diagnoses": [
                {
                    "verdict": each.verdict(),
                    "picture": base64.b64encode(as_svg(each).encode()).decode(),
                }
                for each in diagnose_run(job, self._table.readings)
            ],
            "monitored": job.options.get("policy") != "fixed",
            **self._warnings(times),
            "skipped": job.table.skipped,
            "choices": [*summary.choices(job, notes), *describe_model(job, job.end)],
            "remarks": remarks,
            "palettes": {
                role: matplotlib.colormaps[name](np.linspace(0, 1, 256), bytes=True).tolist()
                for role, name in _PALETTES.items()
            },
        }

    def _resumed(self, job: Job) -> list[str]:
        """What the page lacks of the earlier runs."""
        remarks = ["The run resumed: readings and skipped rows are those of its own table."]
        if job.layout.regions and len(self._earlier):
            remarks.append("Regions have means only for this run's maps.")
        if (unknown := job.end.outliers - len(self.journal.set_aside)) > 0:
            remarks.append(f"An earlier release set aside {unknown:,} more, which are not marked.")
        return remarks

    def _warnings(self, times: np.ndarray) -> dict[str, Any]:
        """The alarms and the suspect stations, as the page's script reads them."""
        view, journal, label = self.view, self.journal, self.view.layout.plan.clock.label
        # A result file may have been begun later than its state.
        raised = [alarm for alarm in journal.alarms if alarm.time >= self._times[0]]
        kept_out = {
            place: [time for time in when if time >= self._times[0]]
            for place, when in journal.suspects.items()
            if when[-1] >= self._times[0]
        }
        alarms = [
            {
                "map": int(np.searchsorted(times, alarm.time)),
                "when": label(alarm.time),
                "where": journal.describe_alarm(alarm),
                "ring": packed(view.ring(alarm)),
            }
            for alarm in raised[-_MOST_ALARMS:]
        ]
        longest = sorted(kept_out.items(), key=lambda item: -len(item[1]))
        suspects = [
            {
                "name": journal.describe_station(place)[:200],
                "place": view.on_map(np.array([place]))[0].tolist(),
                "when": " to ".join(dict.fromkeys(map(label, (when[0], when[-1])))),
                "count": len(when),
                "maps": packed(np.isin(np.arange(len(times)), np.searchsorted(times, when)), "u1"),
            }
            for place, when in longest[:_MOST_SUSPECTS]
        ]
        counts = {"alarmCount": len(raised), "suspectCount": len(kept_out)}
        return {"alarms": alarms, "suspects": suspects, **counts}


def _thinned(lines: np.ndarray) -> np.ndarray:
    keep = np.arange(len(lines)) % (len(lines) // _MOST_LINE_POINTS + 1) == 0
    ends = np.isnan(lines[:, 0])
    return lines[keep | ends | np.roll(ends, 1) | np.roll(ends, -1)]
