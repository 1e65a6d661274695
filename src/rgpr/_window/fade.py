"""How a policy weakens the readings that a window already holds."""

import equinox as eqx
from jaxtyping import ArrayLike, Float


class Fade(eqx.Module):
    """The held readings' covariance with all that comes later is multiplied by `exp(−amount)`.

    It is as if the field had been partly replaced by a fresh draw from the prior.
    """

    amount: Float[ArrayLike, ""]
