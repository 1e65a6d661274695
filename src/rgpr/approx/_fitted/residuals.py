"""The residuals of a fitted f on rows that it did not see."""

import hashlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from rgpr._model.field import Field
from rgpr._support.numerics import numerics
from rgpr.approx._data.faults import Faults, find_faults
from rgpr.approx._fitted.fit import Fitted, in_units, require_fitted
from rgpr.approx._fitted.temporal import SharedTerm
from rgpr.approx._numerics import neighbours


class Residuals(NamedTuple):
    """Readings and their predictions by f alone, in the user's units."""

    y: Float[np.ndarray, " rows"]
    mean: Float[np.ndarray, " rows"]
    sd: Float[np.ndarray, " rows"]

    @classmethod
    def of(cls, y: Float[np.ndarray, " rows"], f: Field) -> "Residuals":
        return cls(y, np.asarray(f.mean), np.sqrt(f.variance))

    @property
    def z(self) -> Float[np.ndarray, " rows"]:
        return (self.y - self.mean) / self.sd


def shared_term(fitted: Fitted) -> SharedTerm:
    require_fitted(fitted)
    if not isinstance(fitted._term, SharedTerm):
        raise ValueError("this needs a model that was fitted with time, and temporal='shared'")
    return fitted._term


def fitted_readings(fitted: Fitted) -> Float[np.ndarray, " rows"]:
    return fitted._output.centre[0] + fitted._output.spread[0] * fitted._estimate.posterior.y


def faults_after(
    fitted: Fitted, x: Float[np.ndarray, "rows dim"], y: Float[np.ndarray, " rows"]
) -> Faults:
    """The faults in new rows, to judge by the fitted ones."""
    scaling, posterior = fitted._inputs, fitted._estimate.posterior
    past = np.tile(scaling.centre, (len(posterior.y), 1))
    past[:, scaling.spread > 0] += posterior.x * scaling.spread[scaling.spread > 0]
    return find_faults(x, y, np.column_stack([past, fitted_readings(fitted)]))


def held_out(
    fitted: Fitted, rows: Int[np.ndarray, " rows"], withheld: neighbours.Withheld | None = None
) -> Residuals:
    """The cross-validation residuals of fitted rows.

    Each row is predicted without its `withheld` rows, by default its neighbours in time.
    """
    withheld = neighbours.around(rows, fitted.thinning) if withheld is None else withheld
    with numerics():
        moments = fitted._estimate.predict(fitted._estimate.posterior.x[rows], withheld)
    return Residuals.of(fitted_readings(fitted)[rows], in_units(fitted, moments, noise=True))


def fingerprint(fitted: Fitted) -> str:
    """A hash of the fitted rows and bounds, which tells one model from another."""
    posterior = fitted._estimate.posterior
    parts = posterior.x, posterior.y, fitted._output.centre, np.array(fitted._bounds or ())
    return hashlib.sha256(b"".join(part.tobytes() for part in parts)).hexdigest()
