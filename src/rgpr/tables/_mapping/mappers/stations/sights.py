"""Estimating at the same points day after day, without working out their covariances each time."""

import collections

import jax
import numpy as np
from jaxtyping import Float

from rgpr._network import posterior
from rgpr._network.state import Network

_MOST_PAIRS, _MOST_SIGHTS = 2**21, 4

_sights: collections.OrderedDict[tuple, posterior.Sight] = collections.OrderedDict()


def estimated(
    network: Network, points: Float[np.ndarray, "points dim"], time: float
) -> posterior.Estimate:
    if len(points) * network.capacity > _MOST_PAIRS:
        return posterior.estimate(network, points, np.float64(time))
    leaves, form = jax.tree.flatten((network.model, network.places, network._origin, points))
    key = form, *(np.asarray(leaf).tobytes() for leaf in leaves)
    _sights[key] = sight = _sights.pop(key, None) or posterior.sight_of(network, points)
    if len(_sights) > _MOST_SIGHTS:
        _sights.popitem(last=False)
    return posterior.estimate_in(network, sight, np.float64(time))
