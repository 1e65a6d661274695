"""Finding a sensor that is stuck at one value, which no test of its errors need show.

A stuck sensor always repeats its last reading. How often a sound one does is learnt from the whole
network, by how far that value lies from what the other stations imply. So a gauge that stays dry
is usual in a dry spell and telling in a storm, and coarse readings may repeat often.
"""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

_EDGES = np.array([0.5, 1.0, 1.5, 2.0, 3.0])  # between classes of that distance, in deviations
# In the first class repeats come in runs, as at a detection limit, so each counts so much less.
_DISCOUNT = 2.0


class Repeats(eqx.Module):
    """Each station's last reading, and the log likelihood ratio that it has stuck there."""

    last: Float[Array, " capacity"]
    evidence: Float[Array, " capacity"]
    # In each class: the readings that repeated the one before, and all the readings.
    counts: Float[Array, "2 classes"]

    def after(
        self,
        slot: Int[Array, " k"],
        y: Float[Array, " k"],
        distance: Float[Array, " k"],
        judged: Bool[Array, " k"],
        threshold: Float[Array, ""],
    ) -> "Repeats":
        """With readings `y`. A slot out of range is no reading.

        `distance` is from each station's last reading to what the others now imply for it.
        """
        last, before = self.last[slot], self.evidence[slot]
        repeated = y == last
        kind = jnp.sum(distance[:, None] > _EDGES.astype(y.dtype)[None], axis=1)
        chance = (self.counts[0] + 1) / (self.counts[1] + 2)
        gain = -jnp.log(chance)[kind]
        most_moved = 2 * jnp.sum(judged & ~repeated) >= jnp.sum(judged)
        gain = jnp.where(kind > 0, gain, jnp.where(most_moved, jnp.maximum(gain - _DISCOUNT, 0), 0))
        evidence = jnp.where(repeated, before + jnp.where(judged, gain, 0), 0)
        # A sensor that may well be stuck must not teach that repeats are usual.
        teaches = judged & jnp.isfinite(last) & (2 * before < threshold)
        seen = jnp.stack([teaches & repeated, teaches]).astype(y.dtype)
        return Repeats(
            self.last.at[slot].set(y, mode="drop"),
            self.evidence.at[slot].set(evidence, mode="drop"),
            self.counts.at[:, kind].add(seen),
        )


def no_repeats(capacity: int, dtype: Any) -> Repeats:
    zeros = jnp.zeros(capacity, dtype)
    return Repeats(zeros + jnp.inf, zeros, jnp.zeros((2, len(_EDGES) + 1), dtype))
