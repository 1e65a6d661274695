"""What a method must provide. Its rows are standardised, and in time order."""

import abc
from typing import NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from rgpr.approx._numerics import neighbours
from rgpr.approx._numerics.neighbours import Withheld
from rgpr.approx._numerics.parameters import Parameters

Blocks = list[Int[np.ndarray, " _rows"]]


class Moments(NamedTuple):
    """A prediction, with the variance of the function apart from that of the noise."""

    mean: Float[np.ndarray, " points"]
    variance: Float[np.ndarray, " points"]
    noise_variance: Float[np.ndarray, " points"]

    @property
    def reading_variance(self) -> Float[np.ndarray, " points"]:
        return self.variance + self.noise_variance


class Posterior(eqx.Module):
    """A method's estimate of f."""

    x: Float[np.ndarray, "rows dim"]
    y: Float[np.ndarray, " rows"]
    parameters: Parameters

    @abc.abstractmethod
    def predict(self, points: Float[np.ndarray, "points dim"], withheld: Withheld) -> Moments:
        """Predict each point as if its withheld rows had not been read."""

    def scaled(self, points: Float[np.ndarray, "points dim"]) -> Float[np.ndarray, "points dim"]:
        """Coordinates in which near rows are the strongly correlated ones."""
        return points / self.parameters.kernel.lengthscale

    def nearest_among(
        self,
        rows: Int[np.ndarray, " subset"],
        points: Float[np.ndarray, "points dim"],
        count: int,
        withheld: Withheld,
    ) -> Int[np.ndarray, "points count"]:
        """Each point's nearest among `rows`, which must increase."""
        tree = neighbours.search_tree(self.scaled(self.x[rows]))
        withheld = neighbours.withheld_among(rows, withheld)
        found = neighbours.nearest(tree, self.scaled(points), count, withheld)
        return neighbours.look_up(rows, found)

    def with_noise(self, mean: np.ndarray, variance: np.ndarray) -> Moments:
        return Moments(mean, variance, np.full(len(mean), self.parameters.noise_variance))


class Method(eqx.Module):
    """The settings of an approximation."""

    @abc.abstractmethod
    def learn(
        self,
        x: Float[np.ndarray, "rows dim"],
        y: Float[np.ndarray, " rows"],
        blocks: Blocks,
        rng: np.random.Generator,
    ) -> Posterior:
        """Estimate f, treating the blocks of rows as independent."""
