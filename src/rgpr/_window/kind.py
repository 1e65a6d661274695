"""The window as a kind of store, and how it is saved.

A file holds the readings and settings, not the factor. That keeps it small, and independent of how
a solver works; loading factorises once.
"""

from typing import Any

from rgpr._model.rows import Rows
from rgpr._model.store import Kind, Layout, register
from rgpr._support.archive import check_like
from rgpr._window import diagnostics, operations, posterior
from rgpr._window.state import Window, changed, empty, rebuilt
from rgpr.solvers import ExplicitInverse, SquareRoot


def _layout(window: Window) -> Layout:
    targets = window._targets
    return Layout(window._origin.shape[-1], window._outputs, targets and targets.points)  # pyright: ignore[reportArgumentType]


def _pack(window: Window) -> dict[str, Any]:
    return {
        "model": window.model,
        "solver": window._solver,
        "outputs": window._outputs,
        "targets": _layout(window).targets,
        "rows": window._rows.at(window._order),
        "time": window.time,
        "batches": window._batches,
        "failed_at": window._failed_at,
        "status": window.status,
    }


def _unpack(content: dict[str, Any]) -> Window:
    rows = content["rows"]
    layout = Layout(rows.x.shape[1], content["outputs"], content["targets"])
    blank = empty(content["model"], layout, rows.x.dtype, len(rows.x), content["solver"])
    window = changed(blank, _rows=rows, time=content["time"], _batches=content["batches"])
    window = changed(window, _failed_at=content.get("failed_at", blank._failed_at))
    check_like(changed(window, status=content["status"]), blank)
    window = rebuilt(window)
    if window.status and window.size:
        raise ValueError("its readings cannot be factorised")
    return changed(window, status=content["status"])


register(
    Window,
    Kind(
        layout=_layout,
        predict=posterior.predict,
        covariance=posterior.covariance,
        append=operations.append,
        discard=operations.discard,
        retract=operations.retract,
        refit=operations.refit,
        leave_one_out=diagnostics.leave_one_out,
        log_marginal_likelihood=diagnostics.log_marginal_likelihood,
        pack=_pack,
        unpack=_unpack,
        classes=(ExplicitInverse, Rows, SquareRoot),
    ),
)
