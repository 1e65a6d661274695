"""Saving and loading a fitted model."""

from rgpr import _archive
from rgpr.approx._calibration import Calibration
from rgpr.approx._data import Clock, Scaling
from rgpr.approx._estimate import Estimate
from rgpr.approx._fit import Fitted, require_fitted
from rgpr.approx._localgp import LocalPosterior
from rgpr.approx._parameters import Parameters
from rgpr.approx._tempgp import TempPosterior
from rgpr.approx._temporal import LocalTerm, SharedTerm
from rgpr.approx._trend import Trend
from rgpr.approx._twingp import TwinPosterior
from rgpr.approx._vecchia import VecchiaPosterior

_KIND = "fitted approximation"
_CLASSES = (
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


def save(path: _archive.PathLike, fitted: Fitted) -> None:
    """Write a fitted model, with the rows that it predicts from, to one file."""
    require_fitted(fitted)
    _archive.write(path, _KIND, fitted, _CLASSES)


def load(path: _archive.PathLike) -> Fitted:
    """Read what `save` wrote. Nothing in the file is run as code."""
    with _archive.reading(path, _KIND, _CLASSES) as fitted:
        require_fitted(fitted)
        return fitted
