"""Every array of a released file is still there after it has been opened and saved again."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import block_diag

import rgpr
from rgpr import approx, kernels, online
from rgpr._states.network.data import prior_of
from rgpr.tables._records import watching
from rgpr.tables._resuming import checkpoint

FILES = sorted(Path(__file__).parent.glob("format-*/*.npz"))
OPENERS = dict.fromkeys(["vecchia", "tempgp", "twingp", "localgp", "curve"], approx)
OPENERS |= dict.fromkeys(["command", "stations", "nearby", "lagged"], checkpoint)
OPENERS |= {"online": online, "watch": watching}
# What takes another form on opening. The filter is tested below, and the rest by going on.
MIGRATED = {
    "format-1/command": r"parameters\.logs",
    "format-2/network": r"posterior\.(weights|explained)|likeness|outlook",
    "format-2/stations": r"posterior\.(weights|explained)|likeness|outlook|history\.parts|totals",
}


def stored(path):
    """The file's arrays, each under the names of the fields that lead to it."""
    with np.load(path) as file:

        def walk(node, names):
            if isinstance(node, list):
                for number, item in enumerate(node):
                    yield from walk(item, (*names, str(number)))
            elif isinstance(node, dict) and (key := node.get("jax") or node.get("numpy")):
                yield ".".join(names), file[key]
            elif isinstance(node, dict):
                for name, item in node.get("dict", {}).items():
                    yield from walk(item, (*names, name))

        return dict(walk(json.loads(file["header"].tobytes())["content"], ()))


@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}/{path.stem}")
def test_a_released_file_opens_whole(path, tmp_path):
    opener = OPENERS.get(path.stem, rgpr)
    opener.save(tmp_path / "again.npz", opener.load(path))
    kept = {array.tobytes() for array in stored(tmp_path / "again.npz").values()}
    assert (arrays := stored(path))
    lost = [name for name, array in arrays.items() if array.tobytes() not in kept]
    migrated = MIGRATED.get(f"{path.parent.name}/{path.stem}")
    assert not [name for name in lost if not (migrated and re.search(migrated, name))]


def test_a_network_of_format_2_keeps_each_layers_mean_and_covariance():
    path = Path(__file__).parent / "format-2" / "network.npz"
    old, network = stored(path), rgpr.load(path).window
    weather = kernels.Stretched(kernels.Matern32(), 1.5, -0.3)
    fading = np.asarray(kernels.matrix(weather, network.places, network.places))
    prior = block_diag(fading, 0.3 * fading + 0.1 * np.eye(12))
    weights, explained = old["posterior.weights"].reshape(-1, 24), old["posterior.explained"]
    factor, state = block_diag(*prior_of(network).factor), network._filter
    np.testing.assert_allclose(state.mean @ factor.T, weights @ prior, atol=1e-8)
    covariance = prior - prior @ explained.reshape(24, 24) @ prior
    np.testing.assert_allclose(factor @ state.covariance @ factor.T, covariance, atol=1e-8)
