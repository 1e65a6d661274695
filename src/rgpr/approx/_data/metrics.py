"""Scores of a prediction against readings. NaN readings are left out."""

from typing import Any

import numpy as np
import scipy.special
from jaxtyping import Float

from rgpr._model.field import Field
from rgpr.approx._data import inputs


def rmse(prediction: Field, y: Any) -> float:
    """The root-mean-square error."""
    error, _ = _errors(prediction, y)
    return float(np.sqrt(np.mean(error**2)))


def nlpd(prediction: Field, y: Any) -> float:
    """The mean negative log predictive density. Predict with `noise=True`."""
    error, variance = _errors(prediction, y)
    return float(np.mean(error**2 / variance + np.log(2 * np.pi * variance)) / 2)


def coverage(prediction: Field, y: Any, level: float = 0.95) -> float:
    """The share of readings inside their central interval. Predict with `noise=True`."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, got {level}")
    error, variance = _errors(prediction, y)
    return float(np.mean(np.abs(error) <= scipy.special.ndtri((1 + level) / 2) * np.sqrt(variance)))


def _errors(prediction: Field, y: Any) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    if not isinstance(prediction, Field):
        raise TypeError(f"prediction must come from predict, got {type(prediction).__name__}")
    mean, variance = np.asarray(prediction.mean), np.asarray(prediction.variance)
    y = inputs.as_readings(y, len(mean))
    present = inputs.readings_present(mean, y)
    return (y - mean)[present], variance[present]
