"""A batch of stations' readings against its forecast, in the form that every state can give."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rgpr._model.model import Model
from rgpr._states.innovation import Innovation, JointForecast
from rgpr._support.tracing import take
from rgpr.policies._stations.sweep_operator import Tableau, swept, tableau_of


class Round(NamedTuple):
    """All that the explanations of a batch are weighed on.

    Attributes:
        joint: The model's forecast.
        mean: The best forecast that the state has, which a network learns.
        noise: The part of the prior's variance that is noise.
        tableau: The errors of `joint`, swept on all the rows that count.
        judged: The rows that the others and the past can estimate.
        slot: Each row's station, of the `stations` that there are so far.
    """

    model: Model
    joint: JointForecast
    mean: Float[Array, " k"]
    noise: Float[Array, " k"]
    tableau: Tableau
    judged: Bool[Array, " k"]
    slot: Int[Array, " k"]
    stations: Int[Array, ""]

    @property
    def determined(self) -> Bool[Array, ""]:
        return self.joint.trend.determined[0]

    @property
    def detrended(self) -> Float[Array, " k"]:
        """The readings, less the mean and the trend that the past gives."""
        columns = jnp.concatenate([self.joint.rows.residual(self.model).T, self.joint.basis])
        return take(self.joint.trend, 0).detrend(columns)


def round_of_network(innovation: Innovation) -> Round:
    """A network has factorised its batch already."""
    (network, _, slot), prediction, solution, _ = innovation.workspace
    forecast = prediction.joint, innovation.forecast.mean, prediction.noise
    judged = solution.left_out(prediction)[2]
    return Round(network.model, *forecast, tableau_of(solution), judged, slot, network.stations)


def round_of_joint(
    model: Model, joint: JointForecast, slot: Int[Array, " k"], stations: Int[Array, ""]
) -> Round:
    (error,), (covariance,) = joint.error(model)
    rows, (judged,) = joint.rows, joint.judged
    tableau = swept(covariance, error, judged)._replace(used=rows.live)
    return Round(
        model, joint, rows.y[:, 0] - error, rows.noise(model), tableau, judged, slot, stations
    )
