import json
from pathlib import Path

import numpy as np
import pytest

from rgpr.tables._mapping import job
from rgpr.tables._mapping.maps import Map


@pytest.fixture
def scripted(monkeypatch):
    """In place of a model: the mean is x plus the map's number, and the sd is the size of y.

    The third map has two alarms, and from it on the southernmost station is a suspect.
    """

    def next_map(layout, settings, progress, time, readings):
        number = int(np.searchsorted(layout.times, time))
        outputs = np.ones(len(layout.plan.columns.values))
        x, y = layout.targets.points.T[:, :, None] * outputs
        first = tuple(readings.place[np.argmin(readings.place[:, 1])]) if len(readings) else None
        regional = np.array([each.weights @ x[each.targets] for each in layout.regions])
        latest = Map(
            *(time, x + number, abs(y), abs(y) + 1, readings, outputs, number == 2, 7),
            alarm_places=((*first, 50.0), (*first, 300.0)) if number == 2 else (),
            suspects=(first,) if number >= 2 and first else (),
            region_mean=regional + number,
            region_sd=0 * regional + 0.5,
        )
        alarms = progress.alarms + (time,) * latest.alarm
        return type(progress)(**vars(progress) | {"alarms": alarms}), latest

    monkeypatch.setattr(job, "next_map", next_map)


@pytest.fixture
def boxes():
    """Writes a GeoJSON file of named rectangles, each given as west, south, east and north."""
    pytest.importorskip("pyogrio")

    def write(path, named):
        features = [
            {
                "type": "Feature",
                "properties": {"code": "x", "name": name},
                "geometry": {
                    "type": "Polygon",
                    "coordinates": [[[w, s], [e, s], [e, n], [w, n], [w, s]]],
                },
            }
            for name, (w, s, e, n) in named.items()
        ]
        Path(path).write_text(json.dumps({"type": "FeatureCollection", "features": features}))
        return path

    return write
