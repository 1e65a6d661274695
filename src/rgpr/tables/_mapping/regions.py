"""The field's mean over regions, with a standard deviation that allows for correlated errors."""

import numpy as np
from jaxtyping import Float

from rgpr.tables._mapping.mappers.base import Mapper
from rgpr.tables._mapping.maps import Region
from rgpr.tables._mapping.scaling.observed import Scaling
from rgpr.tables._mapping.scaling.scales import Values

# The correlation between a region's nodes is averaged over at most this many of them.
_NODES = 400


def region_means(
    regions: tuple[Region, ...],
    scaling: Scaling,
    mapper: Mapper,
    field: Values,
    points: Float[np.ndarray, "targets dim"],
    time: float,
) -> Float[np.ndarray, "2 regions outputs"]:
    """The means and their standard deviations, over the nodes that have an estimate."""
    results = np.full((2, len(regions), len(scaling.scales)), np.nan)
    size = min(_NODES, max(len(region.targets) for region in regions))
    for r, region in enumerate(regions):
        known = np.isfinite(field.sd[region.targets]).any(axis=1)
        if not known.any():
            continue
        nodes, weights = region.targets[known], region.weights[known] / region.weights[known].sum()
        chosen = np.random.default_rng(0).permutation(len(nodes))[:size]
        joint = mapper.covariance(points[nodes[np.resize(chosen, size)]], time)
        for i, (scale, own) in enumerate(zip(scaling.scales, scaling.channels, strict=True)):
            values, shares = field.mean[nodes, i], weights * field.sd[nodes, i]
            mean = weights @ values
            if scale.name == "direction":
                mean = np.degrees(np.angle(weights @ np.exp(1j * np.radians(values)))) % 360
            covariance = joint[: len(chosen), : len(chosen), own].sum(axis=2)
            between = _mean_correlation(covariance, shares[chosen])
            variance = between * shares.sum() ** 2 + (1 - between) * np.sum(shares**2)
            results[:, r, i] = mean, np.sqrt(max(variance, 0))
    return results


def _mean_correlation(covariance: Float[np.ndarray, "n n"], shares: np.ndarray) -> float:
    """Over pairs of different nodes, weighted by the product of their shares."""
    sd = np.sqrt(np.maximum(np.diagonal(covariance), np.finfo(float).tiny))
    pairs = shares.sum() ** 2 - np.sum(shares**2)
    total = (shares / sd) @ covariance @ (shares / sd) - np.sum(shares**2)
    return float(total / pairs) if len(shares) > 1 and pairs > 0 else 1.0
