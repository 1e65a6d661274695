"""Residuals of a fitted f as z-scores, at the coordinates that the shared temporal term uses."""

from typing import Any

import numpy as np
from jaxtyping import Float

from rgpr._model.field import Field
from rgpr.approx._data import inputs
from rgpr.approx._fitted.fit import Fitted, known_inputs, predict, require_fitted, times_to_predict
from rgpr.approx._fitted.temporal import SharedTerm
from rgpr.approx._numerics import neighbours

Coordinates = Float[np.ndarray, "rows 1+dim"]


def shared_term(fitted: Fitted) -> SharedTerm:
    require_fitted(fitted)
    if not isinstance(fitted._term, SharedTerm):
        raise ValueError("this needs a model that was fitted with time, and temporal='shared'")
    return fitted._term


def latest_residuals(fitted: Fitted, count: int) -> tuple[Coordinates, Float[np.ndarray, " rows"]]:
    """Of the last fitted rows, each predicted without its neighbours in time."""
    x, y = fitted._estimate.posterior.x, fitted._estimate.posterior.y
    rows = np.arange(len(y))[-count:]
    f = fitted._estimate.predict(x[rows], neighbours.around(rows, fitted.thinning))
    coordinates = np.column_stack([shared_term(fitted).times[rows], x[rows]])
    return coordinates, (y[rows] - f.mean) / np.sqrt(f.reading_variance)


def new_residuals(
    fitted: Fitted, x: Any, y: Any, time: Any
) -> tuple[Field, Coordinates, Float[np.ndarray, " rows"]]:
    """Also the prediction of f alone, with noise, that they are measured from."""
    shared_term(fitted)
    x = known_inputs(fitted, x)
    y, times = inputs.as_readings(y, len(x)), times_to_predict(fitted, time, len(x))
    if times is None:
        raise ValueError("time is needed, one for each row")
    if len(early := np.flatnonzero(np.diff(times) < 0)):
        raise ValueError(f"rows must be in time order, but row {early[0] + 1} goes back")
    f = predict(fitted, x, noise=True)
    return f, np.column_stack([times, fitted._inputs(x)]), (y - f.mean) / np.sqrt(f.variance)
