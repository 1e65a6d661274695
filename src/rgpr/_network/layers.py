"""A model as a few independent fields, each of which forgets at one rate or not at all.

Under `kernel(x, y) · exp(−|Δtime| / timescale)`, a layer's present values at the stations say all
that their past can say. That is why a network need keep no readings.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rgpr import kernels
from rgpr._model.components import Part, decay, parts
from rgpr._model.model import Model, coordinates


class Layers(NamedTuple):
    """A layer's kernel is the sum of `terms` by `weights`. The one that never changes is last."""

    model: Model
    terms: list[Part]
    weights: Float[Array, "layers terms"]
    rates: Float[Array, " changing"]

    @property
    def depth(self) -> int:
        return len(self.weights)

    @property
    def changing(self) -> int:
        return len(self.rates)

    def spatial(
        self, a: Float[Array, "n dim"], b: Float[Array, "m dim"]
    ) -> Float[Array, "layers n m"]:
        return self.mixed([term.spatial(self.model, a, b) for term in self.terms])

    def variance(self, x: Float[Array, "n dim"]) -> Float[Array, "layers n"]:
        x = coordinates(self.model, x)
        return self.mixed([jax.vmap(t.kernel)(x, x).astype(x.dtype) for t in self.terms])

    def mixed(self, values: list[Array]) -> Array:
        rows = (sum(w * v for w, v in zip(row, values, strict=True)) for row in self.weights)
        return jnp.stack([jnp.asarray(row) for row in rows])

    def decay(self, start: Array, end: Array) -> Float[Array, "layers *times"]:
        elapsed = jnp.where(start == end, 0, end - start)  # even if both are infinite
        lasting = [jnp.ones_like(elapsed)] * (self.depth - self.changing)
        return jnp.stack([decay(elapsed, rate) for rate in self.rates] + lasting)

    def is_nugget(self, term: Part) -> bool:
        """Is it zero unless `same_station` holds?"""
        on_globe = isinstance(term.kernel, kernels.LonLat)
        inner = term.kernel.kernel if on_globe else term.kernel
        return isinstance(inner, kernels.Nugget) and on_globe == _on_globe(self.model)


def layers_of(model: Model, dtype: Any) -> Layers:
    terms, changing, lasting = [], [], []
    for part in parts(model):
        if part.share is not None:
            lasting.append((len(terms) - 1, part.share))
            continue
        (lasting if part.rate is None else changing).append((len(terms), 1.0))
        terms.append(part)
    weights = jnp.zeros((len(changing) + bool(lasting), len(terms)), dtype)
    for layer, own in enumerate([*([each] for each in changing), lasting]):
        for term, weight in own:
            weights = weights.at[layer, term].set(jnp.asarray(weight, dtype))
    return Layers(model, terms, weights, jnp.array([terms[i].rate for i, _ in changing], dtype))


def same_station(
    model: Model, a: Float[Array, "n dim"], b: Float[Array, "m dim"]
) -> Bool[Array, "n m"]:
    same = kernels.LonLat(kernels.same_place) if _on_globe(model) else kernels.same_place
    a, b = jax.lax.stop_gradient((coordinates(model, a), coordinates(model, b)))
    return kernels.matrix(same, a, b)


def _on_globe(model: Model) -> bool:
    def is_globe(node: Any) -> bool:
        return isinstance(node, kernels.LonLat)

    return any(map(is_globe, jax.tree.leaves(model.kernel, is_leaf=is_globe)))
