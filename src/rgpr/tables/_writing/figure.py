"""Pictures of a run: the mean with the readings, its uncertainty, and errors and alarms in time."""

import dataclasses
import math
from collections.abc import Sequence
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.animation import PillowWriter
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from rgpr._support.archive import replacing
from rgpr.tables._mapping.maps import Layout, Map
from rgpr.tables._mapping.targets import Grid
from rgpr.tables._reading.readings import wrap_longitudes

FIGURE_SUFFIXES = (".png", ".pdf", ".svg", ".jpg")
MAX_FRAMES = 48
# Column names and units are the user's text, so a dollar sign must not start a formula.
_STYLE = {"text.parse_math": False, "date.converter": "concise", "font.size": 9}


@dataclasses.dataclass(frozen=True)
class _Scales:
    mean: Normalize
    sd: Normalize


class Album:
    """Keeps every error and alarm, but only `frames` evenly spaced maps that end with the last."""

    def __init__(self, layout: Layout, frames: int):
        self.layout = layout
        picks = np.linspace(len(layout.times) - 1, 0, frames).round().astype(int)
        self.wanted = set(layout.times[picks])
        self.maps: list[Map] = []
        self.errors: list[np.ndarray] = []
        self.alarms: list[bool] = []
        x, y = self._on_map(layout.targets.points).T
        middle = math.radians((y.min() + y.max()) / 2) if layout.plan.columns.geographic else 0
        self._aspect = 1 / max(math.cos(middle), 0.2)
        shape = self._aspect * np.ptp(y) / np.ptp(x) if np.ptp(x) else 1
        self._row_height = 0.6 + float(np.clip(4.2 * shape, 1, 4))

    def add(self, latest: Map) -> None:
        self.errors.append(latest.forecast_rmse)
        self.alarms.append(latest.alarm)
        if latest.time in self.wanted:
            self.maps.append(latest)

    def save_figure(self, path: Path) -> None:
        with matplotlib.rc_context(_STYLE), replacing(path) as scratch:  # pyright: ignore
            figure = self._blank()
            self._draw(figure, self.maps[-1], self._scales(self.maps[-1:]))
            figure.savefig(scratch, dpi=130)

    def save_animation(self, path: Path) -> None:
        with matplotlib.rc_context(_STYLE), replacing(path) as scratch:  # pyright: ignore
            figure, scales, writer = self._blank(), self._scales(self.maps), PillowWriter(fps=4)
            with writer.saving(figure, scratch, dpi=80):
                for shown in self.maps:
                    figure.clear()
                    self._draw(figure, shown, scales)
                    writer.grab_frame()

    def _blank(self) -> Figure:
        outputs = len(self.layout.plan.columns.values)
        return Figure(figsize=(11, 2.4 + self._row_height * outputs), layout="constrained")

    def _scales(self, maps: Sequence[Map]) -> list[_Scales]:
        def spanning(arrays: list[np.ndarray]) -> Normalize:
            values = np.concatenate(arrays)
            values = values[np.isfinite(values)]
            return Normalize(*np.quantile(values, [0.002, 0.998])) if len(values) else Normalize()

        return [
            _Scales(
                spanning(
                    [part[:, i] for each in maps for part in (each.mean, each.readings.values)]
                ),
                spanning([each.sd[:, i] for each in maps]),
            )
            for i in range(len(self.layout.plan.columns.values))
        ]

    def _draw(self, figure: Figure, shown: Map, scales: list[_Scales]) -> None:
        plan, units = self.layout.plan, self.layout.units
        title = f"{plan.columns.time} {plan.clock.label(shown.time)}"
        figure.suptitle(
            title + ": alarm" * shown.alarm, color="tab:red" if shown.alarm else "black"
        )
        heights = [self._row_height] * len(scales) + [1.5]
        cells = figure.add_gridspec(len(heights), 2, height_ratios=heights)
        x, y = self._on_map(shown.readings.place).T
        area = float(np.clip(3000 / len(x), 3, 24))
        for i, (name, scale) in enumerate(zip(plan.columns.values, scales, strict=True)):
            left, right = figure.add_subplot(cells[i, 0]), figure.add_subplot(cells[i, 1])
            colours = {"cmap": "viridis", "norm": scale.mean}
            self._field(left, shown.mean[:, i], ScalarMappable(**colours), units)
            self._field(right, shown.sd[:, i], ScalarMappable(scale.sd, "magma_r"), units)
            values = shown.readings.values[:, i]
            present = ~np.isnan(values)
            # Halos lie under all the dots, as edges would hide the colours along a dense track.
            left.scatter(x[present], y[present], 1.8 * area, "white", linewidths=0, snap=False)
            left.scatter(x, y, area, values, linewidths=0, **colours)
            right.scatter(x[present], y[present], area / 3, "tab:cyan", linewidths=0)
            left.set_title(f"{name}: mean, with the latest readings")
            right.set_title(f"{name}: standard deviation")
        self._timeline(figure.add_subplot(cells[-1, :]), shown.time)

    def _on_map(self, place: np.ndarray) -> np.ndarray:
        plan, targets = self.layout.plan, self.layout.targets
        if plan.columns.geographic and isinstance(targets, Grid):
            return wrap_longitudes(place, (targets.xs[0] + targets.xs[-1]) / 2 - 180)
        return plan.unwrap(place)

    def _field(
        self, axes: Axes, values: np.ndarray, key: ScalarMappable, units: str | None
    ) -> None:
        columns, targets = self.layout.plan.columns, self.layout.targets
        colours = {"cmap": key.cmap, "norm": key.norm}
        if isinstance(targets, Grid):
            half = targets.spacing / 2
            xs, ys = targets.xs, targets.ys
            extent = (xs[0] - half, xs[-1] + half, ys[0] - half, ys[-1] + half)
            axes.imshow(values.reshape(targets.shape), origin="lower", extent=extent, **colours)
            axes.autoscale(False)
        else:
            x, y = self._on_map(targets.points).T
            axes.scatter(x, y, 60, values, marker="s", **colours)
        axes.set(aspect=self._aspect, xlabel=columns.place[0], ylabel=columns.place[1])
        axes.figure.colorbar(key, axes.inset_axes((1.03, 0, 0.035, 1)), label=units or "")

    def _timeline(self, axes: Axes, now: float) -> None:
        plan = self.layout.plan
        times = plan.clock.values(self.layout.times)
        lines = axes.plot(times, np.array(self.errors), ".-", linewidth=0.8, markersize=2)
        labels = list(plan.columns.values)
        full_height = {"ymin": 0, "ymax": 1, "transform": axes.get_xaxis_transform()}
        alarms = axes.vlines(times[self.alarms], colors="tab:red", alpha=0.4, **full_height)
        shown = axes.vlines(times[self.layout.times == now], colors="black", **full_height)
        axes.legend(
            [*lines, alarms, shown],
            [*labels, "alarm", "map shown"],
            loc="lower right",
            bbox_to_anchor=(1, 1),
            ncols=len(labels) + 2,
            frameon=False,
        )
        axes.set(xlabel=plan.columns.time, ylabel="forecast RMSE", ylim=(0, None))
