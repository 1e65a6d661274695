"""The result of every prediction."""

import equinox as eqx
from jaxtyping import Array, Float


class Field(eqx.Module):
    """A Gaussian prediction at a set of points, with a last axis if there are several outputs."""

    mean: Float[Array, "points *outputs"]
    variance: Float[Array, "points *outputs"]
