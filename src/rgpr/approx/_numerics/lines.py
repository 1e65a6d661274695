"""Broken lines, for cheap additive fits."""

import numpy as np
from jaxtyping import Float


def knots_for(values: Float[np.ndarray, " rows"], count: int) -> Float[np.ndarray, " count"]:
    """Half-way between even steps and quantiles, so that both crowds and tails have some."""
    quantiles = np.quantile(values, np.linspace(0.002, 0.998, count))
    if quantiles[-1] == quantiles[0]:
        quantiles = np.linspace(values.min(), values.max(), count)
    return (quantiles + np.linspace(quantiles[0], quantiles[-1], count)) / 2


def hats(values: np.ndarray, knots: np.ndarray) -> Float[np.ndarray, "rows knots"]:
    return np.column_stack([np.interp(values, knots, unit) for unit in np.eye(len(knots))])


def roughness(count: int) -> Float[np.ndarray, "count count"]:
    steps = np.diff(np.eye(count), axis=0)
    # The ridge settles how the lines share the level.
    return steps.T @ steps + 1e-3 * np.eye(count)
