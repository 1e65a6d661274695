"""A cheap and robust curve, against which a record's rows are screened."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from rgpr.approx._data.inputs import varying
from rgpr.approx._numerics.lines import hat_basis, knots_for, roughness

Column = Float[np.ndarray, " rows"]
Mask = Bool[np.ndarray, " rows"]

# Round values, chosen by judgement and not fitted.
_FEWEST_ROWS, _FEWEST_VALUES, _MOST_ROWS = 200, 30, 20_000
_KNOTS, _MOST_INPUTS, _PASSES, _BINS = 14, 12, 12, 40


class Deficit(NamedTuple):
    """How far each row lies below a rough curve, and the usual scatter there."""

    deficit: Column
    sd: Column


def shows_a_curve(x: Float[np.ndarray, "rows dim"], y: Column) -> bool:
    """Are the rows many and varied enough for a rough curve?"""
    return len(y) >= _FEWEST_ROWS and len(np.unique(y)) >= _FEWEST_VALUES and any(varying(x))


def below_rough_curve(x: Float[np.ndarray, "rows dim"], y: Column, trusted: Mask) -> Deficit:
    """Compare each row with a robust curve that is fitted to the `trusted` rows.

    An additive, piecewise-linear median regression gives an index, and the medians of `y` in bins
    of that index give the curve.
    """
    rows = np.flatnonzero(trusted)
    x, rows = x[:, varying(x[rows])], rows[:: -(-len(rows) // _MOST_ROWS)]

    def contrast(column: np.ndarray) -> float:
        return -float(np.ptp([np.median(p) for p in np.array_split(y[rows][column.argsort()], 8)]))

    x = x[:, np.argsort([contrast(column) for column in x[rows].T])[:_MOST_INPUTS]]
    knots = [knots_for(column, _KNOTS) for column in x.T]
    basis = np.hstack(
        [hat_basis(column, own) for column, own in zip(x[rows].T, knots, strict=True)]
    )
    stiffness = 0.1 * np.kron(np.eye(len(knots)), roughness(_KNOTS))
    target = (y[rows] - np.median(y[rows])) / (np.std(y[rows]) or 1)
    weights, heights = np.ones(len(rows)), np.zeros(basis.shape[1])
    for _ in range(_PASSES):
        heights = np.linalg.solve(basis.T * weights @ basis + stiffness, weights * target @ basis)
        weights = 1 / np.maximum(np.abs(target - basis @ heights), 0.02)
    index = np.sum(list(map(np.interp, x.T, knots, heights.reshape(-1, _KNOTS))), axis=0)

    bins = np.array_split(rows[np.argsort(index[rows])], min(_BINS, -(-len(rows) // 25)))
    centres = [np.median(index[own]) for own in bins]
    expected = np.interp(index, centres, [np.median(y[own]) for own in bins])
    # The 84% quantile of normal errors is one standard deviation. Stops widen only the lower tail.
    sds = [np.quantile((y - expected)[own], 0.84) for own in bins]
    return Deficit(expected - y, np.interp(index, centres, sds))
