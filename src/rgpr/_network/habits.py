"""What the record teaches beyond the model: how rough the day is, and each station's noise."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from rgpr._network.likeness import Likeness, no_likeness
from rgpr._network.outlook import Outlook, no_outlook

# How many readings' worth of trust the usual value starts with. A station's error is mostly the
# field's, so it takes many to show the station's own noise.
_TRUST_IN_USUAL_SCALE, _TRUST_IN_MODEL_NOISE = 10.0, 150.0
_ROUNDS_REMEMBERED = 200.0
_GLARING = 16.0  # An excess this many times the stated noise is believed sooner.
_LEAST_NOISE_SHARE = 0.5
_LARGEST_SQUARE = 16.0  # One reading can raise a station's noise only so far.


class Habits(eqx.Module):
    """A scale multiplies every variance. It is 1 where errors are as large as the model says."""

    scale: Float[Array, ""]  # of the latest batch
    usual_scale: Float[Array, ""]
    rounds: Float[Array, ""]
    excess: Float[Array, " capacity"]  # the sum of each station's excess noise, by `visits`
    visits: Float[Array, " capacity"]
    likeness: Likeness
    outlook: Outlook

    def noise(self, stated: Float[Array, " k"], slot: Any) -> Float[Array, " k"]:
        total, visits = self.excess[slot], self.visits[slot]
        glaring = (total / (visits + _TRUST_IN_USUAL_SCALE) / (_GLARING * stated)) ** 2
        excess = total / (visits + _TRUST_IN_MODEL_NOISE / (1 + jnp.minimum(glaring, 10)))
        return jnp.maximum(stated + excess, _LEAST_NOISE_SHARE * stated)

    def taught(
        self,
        slot: Int[Array, " k"],
        error: Float[Array, " k"],
        variance: Float[Array, " k"],
        added_noise: Float[Array, " k"],
        weight: Float[Array, " k"],
    ) -> "Habits":
        """From each row's `error` and `variance` given the others, if it has any `weight`."""
        squares, count = error**2 / variance, jnp.sum(weight > 0, dtype=weight.dtype)
        trust = _TRUST_IN_USUAL_SCALE
        scale = (jnp.sum(squares) + trust * self.usual_scale) / (count + trust)
        rounds = jnp.minimum(self.rounds + count / (count + trust), _ROUNDS_REMEMBERED)
        surplus = added_noise + variance * (jnp.minimum(squares / scale, _LARGEST_SQUARE) - 1)
        return Habits(
            scale=jnp.where(count > 0, scale, self.scale),
            usual_scale=self.usual_scale + (scale - self.usual_scale) / (rounds + trust),
            rounds=rounds,
            excess=self.excess.at[slot].add(weight * surplus),
            visits=self.visits.at[slot].add(weight),
            likeness=self.likeness,
            outlook=self.outlook,
        )


def no_habits(capacity: int, dtype: Any) -> Habits:
    one, zeros = jnp.ones((), dtype), jnp.zeros(capacity, dtype)
    return Habits(one, one, 0 * one, zeros, zeros, no_likeness(capacity, dtype), no_outlook(dtype))
