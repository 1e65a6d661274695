"""Allowing for gaps in a scene that depend on the field, as when clouds form over warm ground.

This is preferential sampling, and it biases kriging. The remedy is a regression on how densely the
field was sampled: here, on the share of nearby pixels that are missing. If the readings rise
towards the edges of gaps, the estimates go on rising inside them.
"""

import dataclasses
import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from scipy import ndimage
from scipy.spatial import KDTree

from rgpr._model.model import Model
from rgpr._model.rows import Rows
from rgpr._model.sample import Sample
from rgpr._states.atlas.kriging import Neighbourhood, krige
from rgpr._states.atlas.offset import Offset
from rgpr._support.threads import on_all_cores
from rgpr._support.tracing import jitted

# In pixels: the sd of the blur that says how much is missing near a place, and the radius of the
# region that shares a slope. They were chosen on ten masks of the real scene of the benchmarks.
_BLUR, _REGION = 0.6, 64
# The rest were chosen by judgement.
_LEAST_PIXELS, _LEAST_Z = 1000, 5.0
_CELLS_PER_PIXEL = 2  # along each axis; with one, the two grids would make a moiré pattern
_MOST_CELLS_PER_READING, _MOST_CELLS = 64, 2**25
_NEIGHBOURS, _MOST_TERMS, _CHUNK = 12, 2**17, 1024


class _Raster(NamedTuple):
    first: Float[np.ndarray, " 2"]  # the centre of the first cell
    cell: Float[np.ndarray, " 2"]
    shape: tuple[int, ...]

    def binned(self, place: Float[np.ndarray, "n 2"], weight: np.ndarray) -> np.ndarray:
        """Share each place's weight among the four cells around it."""
        total = np.zeros(self.shape)
        whole, part = np.divmod((place - self.first) / self.cell, 1)
        for corner in itertools.product((0, 1), repeat=2):
            index = np.clip(whole.astype(int) + corner, 0, np.subtract(self.shape, 1))
            np.add.at(total, tuple(index.T), weight * np.where(corner, part, 1 - part).prod(axis=1))
        return total

    def read(self, values: np.ndarray, place: Float[np.ndarray, "n 2"]) -> Float[np.ndarray, " n"]:
        index = (place - self.first) / self.cell
        return np.asarray(ndimage.map_coordinates(values, index.T, order=1, mode="nearest"))


def fit_gaps(model: Model, scene: Sample) -> Offset | None:
    """What the gaps of one scene add to its mean. Call it under `numerics()`.

    It is None unless the readings are pixels, and clearly higher or lower beside the gaps.
    """
    if len(scene) < _LEAST_PIXELS:
        return None
    place, random = scene.x[:, :2], np.random.default_rng(0)
    tree, own = KDTree(place), random.permutation(len(scene))[:_MOST_TERMS]
    distances, near = map(np.asarray, tree.query(place[own], 2 * _NEIGHBOURS + 1))
    if (raster := _raster_of(place, distances)) is None:
        return None
    density = raster.binned(place, np.ones(len(place)))
    density = ndimage.gaussian_filter(density, _BLUR * _CELLS_PER_PIXEL)
    missing = 1 - density / np.quantile(raster.read(density, place), 0.75)

    # Generalised least squares, with Vecchia's approximation in the order of the rows.
    near = np.where(near < own[:, None], near, -1)
    near = np.take_along_axis(near, np.argsort(near < 0, axis=1, stable=True)[:, :_NEIGHBOURS], 1)
    columns = np.column_stack([scene.y[:, 0], raster.read(missing, place)])
    y, x = _whitened(model, dataclasses.replace(scene, y=columns), np.column_stack([near, own]))
    # The terms' own scatter gives the standard error, as real scenes have heavy tails.
    if not abs(x @ y) > _LEAST_Z * np.linalg.norm(x * y):
        return None
    # Gaps have several causes, so each region has its own slope. Its prior is centred on zero, with
    # an sd as large as the slope of the whole scene.
    products, squares = (_regional_sum(raster.binned(place[own], x * each)) for each in (y, x))
    slope = products / (squares + (x @ x / (x @ y)) ** 2)
    fields = scene.time[0], raster.first, raster.cell, (slope * missing).astype(np.float32)
    return Offset(*map(jnp.asarray, fields))


def _raster_of(place: Float[np.ndarray, "n 2"], distances: np.ndarray) -> _Raster | None:
    """A raster over the places, if they are evenly spaced and fill enough of it.

    `distances` are from some of the places to their nearest, starting with themselves.
    """
    nearest, radius = np.quantile(distances[:, [1, _NEIGHBOURS]], 0.25, axis=0)
    pixel = radius * np.sqrt(np.pi / (_NEIGHBOURS + 1))
    if nearest <= pixel / 2:  # At random places it would be a third.
        return None
    sides = np.ptp(place, axis=0) + pixel
    shape = np.round(_CELLS_PER_PIXEL * sides / pixel)
    if shape.prod() > min(_MOST_CELLS_PER_READING * len(place), _MOST_CELLS):
        return None
    cell = sides / shape
    return _Raster(place.min(axis=0) + (cell - pixel) / 2, cell, tuple(map(int, shape)))


def _regional_sum(values: Float[np.ndarray, "columns rows"]) -> Float[np.ndarray, "columns rows"]:
    """The sum around each cell, with weights that fall from one to zero at the region's edge."""
    width = _REGION * _CELLS_PER_PIXEL + 1
    once = ndimage.uniform_filter(values, width, mode="constant")
    return width**2 * np.asarray(ndimage.uniform_filter(once, width, mode="constant"))


def _whitened(model: Model, scene: Sample, terms: np.ndarray) -> Float[np.ndarray, "columns terms"]:
    """Each column's standardised error at each term, which is its neighbours or −1, and its row."""

    def chunk(index: np.ndarray) -> Array:
        rows, zeros = scene[index], np.zeros(index.shape)
        given = rows.x, rows.y, (index >= 0)[..., None], rows.own_noise, rows.time, zeros
        return _errors(model, Rows(*given, zeros.astype(np.int32)))  # pyright: ignore[reportArgumentType]

    chunks = np.resize(terms, (-(-len(terms) // _CHUNK), _CHUNK, terms.shape[1]))
    return np.concatenate(list(on_all_cores(chunk, chunks)))[: len(terms)].T


@jitted(one_core=True)
def _errors(model: Model, chunk: Rows) -> Float[Array, "terms columns"]:
    def one(rows: Rows, y: Float[Array, " rows"]) -> Float[Array, ""]:
        rows = dataclasses.replace(rows, y=y[:, None])
        near, own = rows.at(slice(-1)), rows.at(slice(-1, None))
        whole = jnp.ones((1, len(near.x)), bool)
        found = krige(model, Neighbourhood(near, jnp.ones_like(near.time)), own, whole, None)
        return ((y[-1] - found.mean) / jnp.sqrt(found.of_reading(own)))[0]

    return jax.vmap(jax.vmap(one, (None, 1)))(chunk, chunk.y)
