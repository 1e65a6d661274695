"""The network as a kind of store, and how it is saved."""

from typing import Any

from rgpr._model.store import Kind, Layout, register
from rgpr._network import posterior, update
from rgpr._network.habits import Habits
from rgpr._network.likeness import Likeness
from rgpr._network.outlook import Outlook
from rgpr._network.state import Network, Posterior, changed, empty
from rgpr._support.archive import check_like

_SAVED = ("size", "time", "status", "stations", "_x", "_origin", "_posterior", "_habits")


def _pack(network: Network) -> dict[str, Any]:
    arrays = {name.lstrip("_"): getattr(network, name) for name in _SAVED}
    return {"model": network.model, "targets": network._targets} | arrays


def _unpack(content: dict[str, Any]) -> Network:
    x, learn = content["x"], content["habits"] is not None
    blank = empty(content["model"], content["targets"], x.shape[1], x.dtype, len(x), learn)
    network = changed(blank, **{name: content[name.lstrip("_")] for name in _SAVED})
    check_like(network, blank)
    if not 0 <= network.stations <= len(x):
        raise ValueError("it counts more stations than it holds")
    return network


register(
    Network,
    Kind(
        layout=lambda network: Layout(network._x.shape[-1], (), network._targets),
        predict=posterior.predict,
        covariance=posterior.covariance,
        append=update.append,
        refit=update.refit,
        pack=_pack,
        unpack=_unpack,
        classes=(Habits, Likeness, Outlook, Posterior),
    ),
)
