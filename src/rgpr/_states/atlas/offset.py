"""A known part of the mean, which holds for one scene."""

import dataclasses

import equinox as eqx
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, Float

from rgpr._model.rows import Rows


class Offset(eqx.Module):
    """A raster that is added to the prior mean, until a reading comes from after its `time`."""

    time: Float[Array, ""]
    first: Float[Array, " 2"]  # the centre of the first cell
    cell: Float[Array, " 2"]
    values: Float[Array, "columns rows"]

    def at(self, x: Float[Array, "n dim"], latest: Float[Array, ""]) -> Float[Array, " n"]:
        """Its values at some points, given the time of the `latest` reading."""
        index = (x[:, :2] - self.first[None]) / self.cell[None]
        found = map_coordinates(self.values, list(index.T), order=1, mode="nearest")
        return (found * (latest <= self.time)).astype(x.dtype)

    def taken_from(self, rows: Rows, latest: Float[Array, ""]) -> Rows:
        return dataclasses.replace(rows, y=rows.y - self.at(rows.x, latest)[:, None])
