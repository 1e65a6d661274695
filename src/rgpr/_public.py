"""What `rgpr` exports."""

from rgpr import kernels, policies, scenarios, solvers, transforms
from rgpr._fit import ConvergenceWarning, fit
from rgpr._model.batch import Batch
from rgpr._model.field import Field
from rgpr._model.model import Model
from rgpr._model.report import Report
from rgpr._run.queries import covariance, leave_one_out, log_marginal_likelihood, predict, sample
from rgpr._run.simulate import Run, simulate
from rgpr._run.step import State, start, step
from rgpr._run.storage import load, save
from rgpr._run.sweep import sweep
from rgpr._run.updates import append, discard, init, refit, retract
from rgpr._support import archive as _archive  # noqa: F401 (the released tests name it)
from rgpr._support.status import Status
from rgpr._window.state import Window

__all__ = [
    "Batch",
    "ConvergenceWarning",
    "Field",
    "Model",
    "Report",
    "Run",
    "State",
    "Status",
    "Window",
    "append",
    "covariance",
    "discard",
    "fit",
    "init",
    "kernels",
    "leave_one_out",
    "load",
    "log_marginal_likelihood",
    "policies",
    "predict",
    "refit",
    "retract",
    "sample",
    "save",
    "scenarios",
    "simulate",
    "solvers",
    "start",
    "step",
    "sweep",
    "transforms",
]
