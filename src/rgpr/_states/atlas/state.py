"""The atlas: its verbs, how it begins and how it is saved."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float

from rgpr._model.batch import Batch
from rgpr._model.field import Estimate, Field
from rgpr._model.model import Model, with_precision
from rgpr._model.rows import Rows, empty_rows
from rgpr._states.atlas import diagnostics, posterior
from rgpr._states.atlas.data import AtlasData, admit, no_tree, refitted, taken_in
from rgpr._states.atlas.metric import Metric, metric_of
from rgpr._states.atlas.offset import Offset
from rgpr._states.atlas.tree import Tree
from rgpr._states.base import is_in_range
from rgpr._states.innovation import Innovation
from rgpr._support.archive import check_like
from rgpr._support.status import Status, first_fault
from rgpr._support.tracing import jitted

# Each field's name in a file. The tree is kept too, so that a resumed run makes the same choices.
_SAVED = {name: name.lstrip("_") for name in ("size", "time", "status", "_rows", "_head")}
_SAVED |= {"_unindexed": "fresh", "_metric": "metric", "_tree": "tree"}
_OPERATIONS_PER_PAIR = 3000  # of neighbours: its kernel value, and its share of all the rest


class Atlas(AtlasData):
    """Up to `capacity` readings, of which each place uses the `neighbours` that tell most of it.

    Make one with `rgpr.init(model, None, ..., policy=policies.Nearby(...))`.
    """

    _saved: ClassVar = (Metric, Offset, Rows, Tree)
    _maps_on_one_core: ClassVar = True

    def _innovation(self, batch: Batch, allowed: Bool[ArrayLike, ""], leaving: int) -> Innovation:
        admitted, rows = admit(self, batch, allowed), jnp.arange(len(batch.x), dtype=jnp.int32)
        return posterior.innovation(*admitted, posterior.forecasts(*admitted, rows))

    def _operations(self, rows: int) -> float:
        return rows * self.neighbours**2 * _OPERATIONS_PER_PAIR

    def _append(self, batch: Batch) -> AtlasData:
        return _append(self, batch)

    def _refit(self, model: Model) -> AtlasData:
        return refitted(self, model)

    def _estimate(self, points: Array | None, time: Array | None) -> Estimate:
        points = self._targets if points is None else points
        assert points is not None
        return posterior.estimate(self, points, time)

    def _joint(self, points: Array, time: Array | None, noise: bool) -> Array:
        return posterior.joint(self, points, time, noise)

    def _leave_one_out(self) -> Field:
        return diagnostics.leave_one_out(self)

    def _leave_place_out(self, points: Array, time: Float[Array, " points"]) -> Estimate:
        return diagnostics.leave_place_out(self, points, time)

    def _log_marginal_likelihood(self) -> Float[Array, ""]:
        return jnp.where(self._has_failed, -jnp.inf, diagnostics.log_likelihood(self))

    def _pack(self) -> dict[str, Any]:
        settings = {"neighbours": self.neighbours, "regional": self.regional}
        settings |= {"smooth_taper": self._smooth_taper, "offset": self._offset}
        arrays = {key: getattr(self, name) for name, key in _SAVED.items()}
        return {"model": self.model, "targets": self._targets} | settings | arrays

    @classmethod
    def _unpack(cls, content: dict[str, Any]) -> AtlasData:
        x, settings = content["rows"].x, (content["neighbours"], content["regional"])
        blank = empty(content["model"], content["targets"], x.shape[1], x.dtype, len(x), *settings)
        atlas = blank._replace(**{name: content[key] for name, key in _SAVED.items()})
        check_like(atlas, blank)
        smooth_taper, offset = bool(content.get("smooth_taper")), content.get("offset")
        atlas = atlas._replace(_smooth_taper=smooth_taper, _offset=offset)
        if not (0 <= atlas._head < len(x) and atlas.size == jnp.sum(atlas._rows.live)):
            raise ValueError("its counts do not match its readings")
        # Format 2 measured every kernel at the origin, where some have no value.
        return atlas if jnp.isfinite(atlas._metric.share).all() else refitted(atlas, atlas.model)


@jitted()
def _append(atlas: AtlasData, batch: Batch) -> AtlasData:
    return taken_in(*admit(atlas, batch))


@jitted("dim", "dtype", "capacity", "neighbours", "regional", brief=True)
def empty(
    model: Model, targets: Any, dim: int, dtype: Any, capacity: int, neighbours: int, regional: bool
) -> Atlas:
    model, zero = with_precision(model, dtype), jnp.zeros((), jnp.int32)
    metric = metric_of(model, jnp.zeros(dim, dtype))
    return Atlas(
        _model=model,
        size=zero,
        time=jnp.full((), -jnp.inf, dtype),
        status=first_fault((~is_in_range(model, targets), Status.INVALID_PARAMETER)),
        neighbours=min(neighbours, capacity),
        regional=regional,
        _targets=targets,
        _rows=empty_rows(capacity, dim, 1, dtype),
        _head=zero,
        _unindexed=zero,
        _metric=metric,
        _tree=no_tree(capacity, metric, dtype),
    )
