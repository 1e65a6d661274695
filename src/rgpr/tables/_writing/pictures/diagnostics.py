"""Pictures of each value's variogram and of its intervals' calibration."""

import io
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.gridspec import SubplotSpec
from matplotlib.ticker import PercentFormatter, StrMethodFormatter

from rgpr._choose.diagnostics import Diagnosis
from rgpr._support.files import replacing

# Column names and units are the user's text, so a dollar sign must not start a formula.
STYLE: Any = {"text.parse_math": False, "date.converter": "concise", "font.size": 9}
ROW_HEIGHT = 3.4
_MODEL, _READINGS = "tab:orange", "tab:blue"


def save_diagnoses(path: Path, diagnoses: Sequence[Diagnosis]) -> None:
    with matplotlib.rc_context(STYLE), replacing(path) as scratch:
        _figure(diagnoses).savefig(scratch, dpi=130)


def as_svg(diagnosis: Diagnosis) -> str:
    """An SVG document, which is the same for the same diagnosis."""
    text = io.StringIO()
    with matplotlib.rc_context(STYLE | {"svg.fonttype": "none", "svg.hashsalt": "rgpr"}):
        unsigned = dict.fromkeys(["Date", "Creator", "Format", "Type"])
        _figure([diagnosis]).savefig(text, format="svg", metadata=unsigned)
    return text.getvalue()[text.getvalue().index("<svg") :]


def _figure(diagnoses: Sequence[Diagnosis]) -> Figure:
    figure = Figure(figsize=(10, ROW_HEIGHT * len(diagnoses)), layout="constrained")
    draw_diagnoses(figure, figure.add_gridspec()[0], diagnoses)
    return figure


def draw_diagnoses(figure: Figure, where: SubplotSpec, diagnoses: Sequence[Diagnosis]) -> None:
    """Draw a row for each."""
    cells = where.subgridspec(len(diagnoses), 2, width_ratios=[3, 2])
    for i, diagnosis in enumerate(diagnoses):
        _variogram(figure.add_subplot(cells[i, 0]), diagnosis)
        _calibration(figure.add_subplot(cells[i, 1]), diagnosis)


def _variogram(axes: Axes, diagnosis: Diagnosis) -> None:
    found = diagnosis.variogram
    axes.set_title(f"Variogram of {diagnosis.modelled}, less its trend")
    if not len(found.pairs):
        return _blank(axes, found.verdict())
    pairs = "of one time" if found.same_time else "close in time"
    label = f"readings, with the number of pairs {pairs}"
    axes.plot(found.distance, found.empirical, "o", color=_READINGS, label=label, zorder=3)
    axes.plot(found.distance, found.model, ".-", color=_MODEL, label="fitted model")
    for x, y, count in zip(found.distance, found.empirical, found.pairs, strict=True):
        words = str(count) if count < 10_000 else f"{count / 1000:.0f}k"
        axes.annotate(words, (x, y), (0, 6), textcoords="offset points", ha="center", fontsize=7)
    if np.allclose(np.diff(found.edges), found.edges[1], atol=0):
        top = 1.3 * max(found.empirical.max(), found.model.max())
        axes.set(xlim=(0, found.edges[-1]), ylim=(0, top))
    else:
        axes.set(xscale="log", yscale="log", ymargin=0.25)
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(StrMethodFormatter("{x:g}"))
    unit = f" ({found.unit})" * bool(found.unit)
    axes.set(xlabel=f"distance{unit}", ylabel="semivariance")
    axes.legend(loc="upper left", frameon=False, ncols=2)


def _calibration(axes: Axes, diagnosis: Diagnosis) -> None:
    found = diagnosis.calibration
    axes.set_title(f"Intervals of {diagnosis.name},\nby {diagnosis.source}")
    if not found.count:
        return _blank(axes, found.verdict())
    stated = np.linspace(0, 1, 101)
    slack = found.tolerance(stated)
    band = {"color": _MODEL, "alpha": 0.2, "linewidth": 0, "label": "calibrated"}
    axes.fill_between(stated, stated - slack, stated + slack, **band)
    axes.plot([0, 1], [0, 1], color=_MODEL, linewidth=1)
    label = f"{found.count:,} readings"
    axes.plot(found.stated, found.observed, "o-", color=_READINGS, markersize=4, label=label)
    axes.text(0.03, 0.92, "too wide", color="0.4")
    axes.text(0.97, 0.3, "too narrow", color="0.4", ha="right")
    axes.set(xlabel="stated coverage", ylabel="observed coverage", xlim=(0, 1), ylim=(0, 1.02))
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    axes.legend(loc="lower right", frameon=False)


def _blank(axes: Axes, reason: str) -> None:
    axes.text(0.5, 0.5, reason.capitalize(), ha="center", transform=axes.transAxes)
    axes.set(xticks=[], yticks=[])
