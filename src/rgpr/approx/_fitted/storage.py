"""Saving and loading a fitted model."""

from rgpr._model import model
from rgpr._support import archive
from rgpr.approx._data.inputs import Clock, Scaling
from rgpr.approx._fitted.calibration import Calibration
from rgpr.approx._fitted.estimate import Estimate
from rgpr.approx._fitted.fit import Fitted, require_fitted
from rgpr.approx._fitted.temporal import LocalTerm, SharedTerm
from rgpr.approx._methods.localgp import LocalPosterior
from rgpr.approx._methods.tempgp import TempPosterior
from rgpr.approx._methods.trend import Trend
from rgpr.approx._methods.twingp import TwinPosterior
from rgpr.approx._methods.vecchia import VecchiaPosterior
from rgpr.approx._numerics.parameters import Parameters

_KIND = "fitted approximation"
_CLASSES = (
    *model.CLASSES,
    Calibration,
    Clock,
    Estimate,
    Fitted,
    LocalPosterior,
    LocalTerm,
    Parameters,
    Scaling,
    SharedTerm,
    TempPosterior,
    Trend,
    TwinPosterior,
    VecchiaPosterior,
)


def save(path: archive.PathLike, fitted: Fitted) -> None:
    """Write a fitted model, with the rows that it predicts from, to one file."""
    require_fitted(fitted)
    archive.write(path, _KIND, fitted, _CLASSES)


def load(path: archive.PathLike) -> Fitted:
    """Read what `save` wrote. Nothing in the file is run as code."""
    with archive.reading(path, _KIND, _CLASSES) as fitted:
        require_fitted(fitted)
        return fitted
