"""What a network's monitor remembers of each station, and of the usual round."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rgpr.policies._stations.repeats import Repeats, no_repeats
from rgpr.policies._stations.shifts import ShiftHistory, no_shifts

# A station's CUSUM sums its deviations, as shares of the outlier limit, less the allowance. A
# reading is set aside if its share and the CUSUM together exceed 1. An outlier adds 0.5.
_ALLOWANCE, _LARGEST_SHARE = 0.35, 0.85
# So one outlier gives a warning, and three make a suspect. About four good readings clear it.
WARNING, _SUSPECT, _MOST_CUSUM = 0.45, 1.3, 1.5
_VOTE_WITH_OFFSET = 2 / 3
NEWCOMER = 10  # Until a station has given this many readings, its offset is still being learnt.
# In rounds: what the first guesses of the usual round are worth, and the memory.
PRIOR_ROUNDS, _REMEMBERED = 10.0, 200.0
_FIRST_LEVEL_SD = 0.4  # of the log roughness of a day, beyond chance


class StationStatistics(eqx.Module):
    """Each station's CUSUM, and the mean `level` and variance of a round's log roughness.

    `excused` is the error that a station may have because it stands at the edge of a shift.
    `offset` is the step by which it is known to be wrong. The last four fields are None in a file
    of format 2.
    """

    cusum: Float[Array, " capacity"]
    visits: Float[Array, " capacity"]
    suspect: Bool[Array, " capacity"]
    rounds: Float[Array, ""]
    level: Float[Array, ""]
    level_variance: Float[Array, ""]
    kurtosis: Float[Array, ""]
    excused: Any = None
    offset: Any = None
    repeats: Any = None
    shifts: Any = None

    @property
    def typical(self) -> Float[Array, ""]:
        """A usual round's variance over the model's."""
        return jnp.exp(self.level)

    def with_cusums(
        self, slot: Int[Array, " k"], share: Array, judged: Array, used: Array
    ) -> "StationStatistics":
        """After readings that deviate by this `share` of the outlier limit."""
        is_new = used & (self.visits[slot] < NEWCOMER)
        step = jnp.where(judged, jnp.clip(share, 0, _LARGEST_SHARE) - _ALLOWANCE, 0)
        step = jnp.where(is_new, jnp.minimum(step, 0), step)
        cusum = jnp.clip(self.cusum.at[slot].add(step), 0, _MOST_CUSUM)
        visits = self.visits.at[slot].add((judged & used).astype(step.dtype))
        suspect = (cusum > _SUSPECT) | (self.suspect & (cusum > WARNING))
        return dataclasses.replace(self, cusum=cusum, visits=visits, suspect=suspect)

    def with_offsets(self, slot: Int[Array, " k"], step: Array) -> "StationStatistics":
        """After some readings were found to be wrong by this `step`. It is zero for the others."""
        found = jnp.zeros_like(self.cusum).at[slot].set(step, mode="drop")
        # With a CUSUM of 1 no reading is believed, until good ones have brought it down.
        cusum = jnp.where(found > 0, jnp.maximum(self.cusum, 1), self.cusum)
        offset = jnp.where(found > 0, found, self.offset * (cusum > 0))
        return dataclasses.replace(self, cusum=cusum, offset=offset)

    def is_outvoted(self, stations: Int[Array, ""]) -> Bool[Array, ""]:
        """Do most stations disagree with the past? Those with a known offset count for less."""
        weights = jnp.where(self.offset > 0, _VOTE_WITH_OFFSET, jnp.ones_like(self.cusum))
        weights = jnp.where(self.cusum > WARNING, weights, 0)
        return 2 * jnp.sum(weights) > jnp.maximum(stations, 2).astype(weights.dtype)

    def cleared(self) -> "StationStatistics":
        """With every station a newcomer."""
        zeros = jnp.zeros_like(self.cusum)
        return dataclasses.replace(self, cusum=zeros, visits=zeros, offset=zeros, suspect=zeros > 0)

    def with_round(
        self, level: Array, sampling_variance: Array, squares: Array, count: Array
    ) -> "StationStatistics":
        """Update the running moments of the roughness. A small batch counts for little."""
        weight = self.level_variance / (self.level_variance + sampling_variance)
        rounds = jnp.minimum(self.rounds + weight, _REMEMBERED)
        step, surprise = weight / (rounds + PRIOR_ROUNDS), level - self.level
        level_variance = self.level_variance + step * (
            surprise**2 - sampling_variance - self.level_variance
        )
        kurtosis = (count + 2) * jnp.sum(squares**2) / jnp.maximum(jnp.sum(squares) ** 2, 1e-12)
        return dataclasses.replace(
            self,
            rounds=rounds,
            level=self.level + step * (surprise + sampling_variance / 2),
            level_variance=jnp.maximum(level_variance, 0.01),
            kurtosis=self.kurtosis + step * (kurtosis - self.kurtosis),
        )


def no_statistics(capacity: int, dtype: Any) -> StationStatistics:
    zeros, zero = jnp.zeros(capacity, dtype), jnp.zeros((), dtype)
    usual = zero, zero, zero + _FIRST_LEVEL_SD**2, zero + 3
    more = zeros, zeros, no_repeats(capacity, dtype), no_shifts(capacity, dtype)
    return StationStatistics(zeros, zeros, zeros > 0, *usual, *more)


SAVED = (StationStatistics, Repeats, ShiftHistory)


def completed(saved: StationStatistics, blank: StationStatistics) -> StationStatistics:
    """The statistics from a file, with any that it lacks."""
    lacking = (name for name, value in vars(saved).items() if value is None)
    return dataclasses.replace(saved, **{name: getattr(blank, name) for name in lacking})
