import dataclasses
import json
from pathlib import Path

import numpy as np
import pytest

from rgpr.tables._mapping import job
from rgpr.tables._mapping.maps import Map


@pytest.fixture
def scripted(monkeypatch):
    """In place of a model: the mean is x plus the days since 1 March 2024, and the sd is |y|.

    On 3 March there are two alarms, and from then on the southernmost station is a suspect.
    """

    def one_map(layout, time, readings):
        number = int(time - np.datetime64("2024-03-01", "s").astype(float)) // 86400
        outputs = np.ones(len(layout.plan.columns.values))
        x, y = layout.targets.points.T[:, :, None] * outputs
        first = tuple(readings.place[np.argmin(readings.place[:, 1])]) if len(readings) else None
        regional = np.array([each.weights @ x[each.targets] for each in layout.regions])
        return Map(
            *(time, x + number, abs(y), abs(y) + 1, readings, outputs, number == 2, 7),
            alarm_places=((*first, 50.0), (*first, 300.0)) if number == 2 else (),
            suspects=(first,) if number >= 2 and first else (),
            **({"lower": x - 1, "upper": x + 2, "median": x} if layout.has_interval else {}),
            answers={f"region_{name}": regional for name in ("lower", "upper", "median")},
            region_mean=regional + number,
            region_sd=0 * regional + 0.5,
        )

    def maps(own, show_progress, open_from=np.inf):
        own.end = own.settled = own.start
        map_times = own.plan.map_times(own.readings)
        for time in own.layout.times.tolist():
            latest = one_map(own.layout, time, own.readings[map_times == time])
            own.end = dataclasses.replace(own.end, alarms=own.end.alarms + (time,) * latest.alarm)
            own.settled = own.end if time < open_from else own.settled
            yield latest

    monkeypatch.setattr(job.Job, "maps", maps)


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
