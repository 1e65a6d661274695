"""Pictures of a run: the mean with the readings, its uncertainty, and errors and alarms in time."""

import dataclasses
from collections.abc import Sequence
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from rgpr._choose.diagnostics import Diagnosis
from rgpr._support.files import replacing
from rgpr.tables._mapping.maps import Map
from rgpr.tables._mapping.planning.targets import Grid
from rgpr.tables._writing.journal import Journal, alarms_of
from rgpr.tables._writing.pictures.diagnostics import ROW_HEIGHT, STYLE, draw_diagnoses
from rgpr.tables._writing.pictures.view import View

_MOST_DOTS = 1500  # More would hide the mean.
_CREDIT = "Shores and borders: GSHHG, by P. Wessel and W. H. F. Smith (LGPL 3 or later)"
_LINES = {
    "shores": {"color": "0.1", "linewidth": 0.7},
    "borders": {"color": "0.2", "linewidth": 0.5},
    "states": {"color": "0.3", "linewidth": 0.3},
    "regions": {"color": "black", "linewidth": 1.0, "linestyle": "--"},
}


@dataclasses.dataclass(frozen=True)
class _Scales:
    mean: Normalize
    sd: Normalize
    colours: str


class FrameBuffer:
    """Keeps `frames` evenly spaced maps that end with the last, and draws them.

    In its methods, `circular` says of each value column whether it is a direction.
    """

    def __init__(self, view: View, journal: Journal, frames: int):
        self.view, self.journal, self.layout = view, journal, view.layout
        picks = np.linspace(len(self.layout.times) - 1, 0, frames).round().astype(int)
        self.wanted = set(self.layout.times[picks])
        self.maps: list[Map] = []
        west, east, south, north = view.box
        shape = view.aspect * (north - south) / (east - west)
        self._row_height = 0.6 + float(np.clip(4.2 * shape, 1, 4))

    def add(self, latest: Map) -> None:
        if latest.time in self.wanted:
            self.maps.append(latest)

    def save_figure(
        self, path: Path, circular: Sequence[bool], diagnoses: Sequence[Diagnosis] = ()
    ) -> None:
        """Draw the last map. A survey's `diagnoses` take the place of the errors in time."""
        with matplotlib.rc_context(STYLE), replacing(path) as scratch:
            figure = self._blank(diagnoses)
            self._draw(figure, self.maps[-1], self._scales(self.maps[-1:], circular), diagnoses)
            figure.savefig(scratch, dpi=130)

    def save_animation(self, path: Path, circular: Sequence[bool]) -> None:
        with matplotlib.rc_context(STYLE), replacing(path) as scratch:
            figure, scales, writer = (
                self._blank(),
                self._scales(self.maps, circular),
                PillowWriter(fps=4),
            )
            with writer.saving(figure, scratch, dpi=80):
                for shown in self.maps:
                    figure.clear()
                    self._draw(figure, shown, scales)
                    writer.grab_frame()

    def _heights(self, diagnoses: Sequence[Diagnosis]) -> list[float]:
        """Those of each value's maps, and then of whatever is drawn below them."""
        maps = [self._row_height] * len(self.layout.plan.columns.values)
        if diagnoses:
            return [*maps, (ROW_HEIGHT - 0.6) * len(diagnoses)]
        return maps + [1.5] * (len(self.journal.errors) > 1)

    def _blank(self, diagnoses: Sequence[Diagnosis] = ()) -> Figure:
        height = 0.9 + sum(self._heights(diagnoses)) + 0.6 * len(diagnoses)
        return Figure(figsize=(11, height), layout="constrained")

    def _scales(self, maps: Sequence[Map], circular: Sequence[bool]) -> list[_Scales]:
        def spanning(arrays: list[np.ndarray]) -> Normalize:
            values = np.concatenate(arrays)
            values = values[np.isfinite(values)]
            return Normalize(*np.quantile(values, [0.002, 0.998])) if len(values) else Normalize()

        return [
            _Scales(
                Normalize(0, 360)
                if is_direction
                else spanning(
                    [part[:, i] for each in maps for part in (each.mean, each.readings.values)]
                ),
                spanning([each.sd[:, i] for each in maps]),
                "twilight" if is_direction else "viridis",
            )
            for i, is_direction in enumerate(circular)
        ]

    def _draw(
        self, figure: Figure, shown: Map, scales: list[_Scales], diagnoses: Sequence[Diagnosis] = ()
    ) -> None:
        plan, units = self.layout.plan, self.layout.units
        title = "" if plan.columns.survey else f"{plan.columns.time} {plan.clock.label(shown.time)}"
        if self.layout.is_forecast(shown.time):
            title += (
                f": a forecast, from the readings up to {plan.clock.label(self.layout.last_read)}"
            )
        figure.suptitle(
            title + ": alarm" * shown.alarm, color="tab:red" if shown.alarm else "black"
        )
        if any(len(lines) for kind, lines in self.view.outlines.items() if kind != "regions"):
            figure.supxlabel(_CREDIT, x=0.99, ha="right", fontsize=6, color="0.4")
        heights = self._heights(diagnoses)
        cells = figure.add_gridspec(len(heights), 2, height_ratios=heights)
        x, y = self.view.on_map(shown.readings.place).T
        area = float(np.clip(3000 / max(len(x), 1), 3, 24))
        for i, (name, scale) in enumerate(zip(plan.columns.values, scales, strict=True)):
            left, right = figure.add_subplot(cells[i, 0]), figure.add_subplot(cells[i, 1])
            colours = {"cmap": scale.colours, "norm": scale.mean}
            self._field(left, shown.mean[:, i], ScalarMappable(**colours), units)
            self._field(right, shown.sd[:, i], ScalarMappable(scale.sd, "magma_r"), units)
            values = shown.readings.values[:, i]
            present = ~np.isnan(values)
            if dotted := 0 < len(x) <= _MOST_DOTS:
                # Halos lie under all the dots, as edges would hide the colours along a track.
                left.scatter(x[present], y[present], 1.8 * area, "white", linewidths=0, snap=False)
                left.scatter(x, y, area, values, linewidths=0, **colours)
            right.scatter(x[present], y[present], area / 3, "tab:cyan", linewidths=0)
            self._warnings(left, shown)
            left.set_title(f"{name}: mean" + ", with the latest readings" * dotted)
            right.set_title(f"{name}: standard deviation")
        if diagnoses:
            draw_diagnoses(figure, cells[-1, :], diagnoses)
        elif len(heights) > len(scales):
            self._timeline(figure.add_subplot(cells[-1, :]), shown.time)

    def _warnings(self, axes: Axes, shown: Map) -> None:
        """Draw a ring for each alarm, and a cross on each station that is kept out."""
        for alarm in alarms_of(shown):
            axes.plot(*self.view.ring(alarm).T, color="tab:red", linewidth=1.5)
        suspects = self.view.on_map(np.reshape(shown.suspects, (-1, 2)))
        axes.scatter(*suspects.T, s=50, c="tab:red", marker="x")

    def _field(
        self, axes: Axes, values: np.ndarray, key: ScalarMappable, units: str | None
    ) -> None:
        columns, targets = self.layout.plan.columns, self.layout.targets
        colours = {"cmap": key.cmap, "norm": key.norm}
        if isinstance(targets, Grid):
            pixels = values.reshape(targets.shape)
            axes.imshow(pixels, origin="lower", extent=self.view.box, **colours)
        else:
            x, y = self.view.on_map(targets.points).T
            axes.scatter(x, y, 60, values, marker="s", **colours)
        for kind, lines in self.view.outlines.items():
            axes.plot(*lines.T, **_LINES[kind], zorder=0.5)
        axes.set(xlim=self.view.box[:2], ylim=self.view.box[2:], facecolor="0.95")
        x, y = columns.place
        if crs := self.layout.projection:
            x, y = f"x ({crs.units})", f"y ({crs.units})"
        axes.set(aspect=self.view.aspect, xlabel=x, ylabel=y)
        axes.figure.colorbar(key, axes.inset_axes((1.03, 0, 0.035, 1)), label=units or "")

    def _timeline(self, axes: Axes, now: float) -> None:
        plan = self.layout.plan
        mapped, errors = np.array(list(self.journal.errors)), list(self.journal.errors.values())
        times = plan.clock.values(mapped)
        lines = axes.plot(times, np.array(errors), ".-", linewidth=0.8, markersize=2)
        alarmed = np.isin(mapped, [alarm.time for alarm in self.journal.alarms])
        labels = list(plan.columns.values)
        full_height = {"ymin": 0, "ymax": 1, "transform": axes.get_xaxis_transform()}
        alarms = axes.vlines(times[alarmed], colors="tab:red", alpha=0.4, **full_height)
        shown = axes.vlines(times[mapped == now], colors="black", **full_height)
        axes.legend(
            [*lines, alarms, shown],
            [*labels, "alarm", "map shown"],
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=len(labels) + 2,
            frameon=False,
        )
        axes.set(xlabel=plan.columns.time, ylabel="forecast RMSE", ylim=(0, None))
