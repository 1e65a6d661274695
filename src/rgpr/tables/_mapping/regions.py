"""The field's mean over each region, in the table's units."""

import numpy as np
from jaxtyping import Float

from rgpr._choose.scales import Values
from rgpr._choose.scaling import Scaling
from rgpr._run.queries import covariance
from rgpr._run.regions import SAMPLED_POINTS, sampled, variance_of_sum
from rgpr._states.base import AbstractState
from rgpr.tables._mapping.maps import Region


def region_means(
    regions: tuple[Region, ...],
    scaling: Scaling,
    windows: list[AbstractState],
    field: Values,
    points: Float[np.ndarray, "targets dim"],
    time: float,
) -> Values:
    """The means and their distributions, over the nodes that have an estimate."""
    results = np.full((2, len(regions), len(scaling.scales)), np.nan)
    size = min(SAMPLED_POINTS, max(len(region.targets) for region in regions))
    for r, region in enumerate(regions):
        known = np.isfinite(field.sd[region.targets]).any(axis=1)
        if not known.any():
            continue
        nodes, weights = region.targets[known], region.weights[known] / region.weights[known].sum()
        sample = sampled(len(nodes), size)
        # Padded, so that one compilation serves every region.
        padded = points[nodes[np.resize(sample, size)]]
        joint = np.dstack([covariance(window, padded, time=time) for window in windows])
        for i, (scale, own) in enumerate(zip(scaling.scales, scaling.channels, strict=True)):
            shown = joint[: len(sample), : len(sample), own].sum(axis=2)
            variance = variance_of_sum(weights * field.sd[nodes, i], sample, shown)
            results[:, r, i] = scale.mean(field.mean[nodes, i], weights), np.sqrt(variance)
    columns = (scale.matching(*results[..., i]) for i, scale in enumerate(scaling.scales))
    return Values(*map(np.column_stack, zip(*columns, strict=True)))
