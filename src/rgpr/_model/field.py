"""The result of every prediction."""

from typing import Any

import equinox as eqx
from jaxtyping import Float


class Field(eqx.Module):
    """A Gaussian prediction at a set of points, with a last axis if there are several outputs."""

    # JAX's arrays, or NumPy's from the parts that are driven from Python.
    mean: Float[Any, "points *outputs"]
    variance: Float[Any, "points *outputs"]
