"""The atlas as a kind of store, and how it is saved."""

from typing import Any

import jax.numpy as jnp

from rgpr._atlas import posterior
from rgpr._atlas.metric import Metric
from rgpr._atlas.state import Atlas, admit, changed, empty, refitted, taken_in
from rgpr._atlas.tree import Tree
from rgpr._model.batch import Batch
from rgpr._model.rows import Rows
from rgpr._model.store import Kind, Layout, register
from rgpr._support.archive import check_like
from rgpr._support.tracing import compiled

_SAVED = ("size", "time", "status", "_rows", "_head", "_fresh", "_metric", "_tree")


@compiled()
def _append(atlas: Atlas, batch: Batch) -> Atlas:
    return taken_in(atlas, admit(atlas, batch))


def _pack(atlas: Atlas) -> dict[str, Any]:
    """The tree is kept too, so that a resumed run makes the very same choices."""
    settings = {"neighbours": atlas.neighbours, "regional": atlas.regional}
    arrays = {name.lstrip("_"): getattr(atlas, name) for name in _SAVED}
    return {"model": atlas.model, "targets": atlas._targets} | settings | arrays


def _unpack(content: dict[str, Any]) -> Atlas:
    x, settings = content["rows"].x, (content["neighbours"], content["regional"])
    blank = empty(content["model"], content["targets"], x.shape[1], x.dtype, len(x), *settings)
    atlas = changed(blank, **{name: content[name.lstrip("_")] for name in _SAVED})
    check_like(atlas, blank)
    if not (0 <= atlas._head < len(x) and atlas.size == jnp.sum(atlas._rows.live)):
        raise ValueError("its counts do not match its readings")
    return atlas


register(
    Atlas,
    Kind(
        layout=lambda atlas: Layout(atlas._rows.x.shape[-1], (), atlas._targets),
        predict=posterior.predict,
        covariance=posterior.covariance,
        append=_append,
        refit=refitted,
        pack=_pack,
        unpack=_unpack,
        classes=(Metric, Rows, Tree),
    ),
)
