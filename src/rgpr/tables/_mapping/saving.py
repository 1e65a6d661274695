"""The classes in which a run's progress is saved, and how those of earlier formats become them."""

import functools
import operator
from typing import Any

import jax.numpy as jnp
import numpy as np

from rgpr._choose.baselines import Averages, Baselines
from rgpr._choose.design import Design
from rgpr._choose.readings import Readings
from rgpr._choose.restarting import Restart, RestartHistory
from rgpr._choose.scales import Scale
from rgpr._choose.scaling import Scaling, Standardised
from rgpr._choose.tracking import RefitHistory, Tracker
from rgpr._choose.variability import Variability
from rgpr._run import storage
from rgpr._run.step import with_window
from rgpr.tables._mapping.planning.plan import Plan
from rgpr.tables._mapping.progress import Progress
from rgpr.tables._mapping.score import Score

CLASSES = (Design, Plan, Progress, Readings, RefitHistory, RestartHistory, Scale, Scaling, Score)
CLASSES += (Averages, Baselines, Restart, Standardised, Tracker, Variability)


def upgraded_progress(old: Any, pending: Readings) -> Progress:
    """The progress that format 2 kept as a dict. `pending` shows which columns readings have."""
    mapper, scaling, doubt = old["mapper"], old["scaling"], old["doubt"]
    refit = restart = None
    if "history" in mapper:
        none = np.empty((0, pending.place.shape[1] + _width(pending.covariates)))
        excess = None if pending.error is None else np.empty(0)
        blank = Standardised(np.empty(0), none, np.empty((0, len(scaling.centre))), excess)
        refit = RefitHistory(
            _joined(blank, **mapper["history"]), mapper["fitted_on"], mapper["seen"]
        )
    if doubt is not None:
        history = doubt["history"] | {"parts": tuple(map(_repaired, doubt["history"]["parts"]))}
        restart = RestartHistory(_joined(pending[:0], **history), doubt["fitted"], doubt["seen"])
    tracker = Tracker(scaling, mapper["states"], bool(np.all(mapper["converged"])), refit, restart)
    return Progress(tracker, old["score"], old["alarms"], old["outliers"])


def _width(columns: np.ndarray | None) -> int:
    return 0 if columns is None else columns.shape[1]


def _joined(blank: Any, most: int, parts: tuple[Any, ...]) -> Any:
    return functools.reduce(operator.add, parts, blank)[-most:]


def _repaired(part: Any) -> Readings:
    """Put back the columns of a history that the second release saved two places along."""
    if part.values.ndim == 2:
        return part
    return Readings(part.values, part.covariates, part.error, part.time, part.place)


def _plan(
    columns: Any,
    clock: Any,
    period: float | None,
    grid: Any,
    method: str = "window",
    reason: str = "as the state was saved with one",
    step: float | None = None,
    stations: int = 0,
    **sizes: Any,
) -> Plan:
    shape = {"axes": 2, "covariates": len(columns.covariates), "stations": stations}
    return Plan(columns, clock, period, grid, Design(method, reason, step=step, **shape, **sizes))


def _progress(parameters: dict[str, Any], state: Any, **totals: Any) -> Progress:
    """The progress of format 1, which knew only one window and no transform."""
    origin, centre, spread = (parameters[name] for name in ("origin", "centre", "scale"))
    scaling = Scaling(origin, (Scale(),) * len(centre), centre, spread, (False,) * len(centre))
    return Progress(Tracker(scaling, (storage.unpack(state),), parameters["converged"]), **totals)


def _window(state: Any, converged: bool) -> dict[str, Any]:
    return {"states": (state,), "converged": converged}


def _networks(states: Any, totals: np.ndarray, **rest: Any) -> dict[str, Any]:
    """Give each network the sum of its readings, which was kept beside it."""
    pairs = zip(states, map(jnp.asarray, totals[1]), strict=True)
    return rest | {"states": tuple(with_window(s, s.window._replace(_total=t)) for s, t in pairs)}


RETIRED = {
    "Plan": _plan,
    "Progress": _progress,
    "WindowMapper": _window,
    "StationsMapper": _networks,
}
RETIRED |= dict.fromkeys(("Doubt", "History", "Layer", "NearbyMapper", "Parameters"), dict)
