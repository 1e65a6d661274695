"""A stream's readings on the host, checked and without their padding."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float, Int

from rgpr._model.batch import Batch
from rgpr._model.components import is_timed
from rgpr._model.model import Model
from rgpr._support.status import Status


@dataclasses.dataclass(frozen=True)
class Sample:
    """The rows that count, in the stream's order. `y` is NaN where one output is missing."""

    x: Float[np.ndarray, "rows dim"]
    y: Float[np.ndarray, "rows outputs"]
    time: Float[np.ndarray, " rows"]
    own_noise: Float[np.ndarray, " rows"]  # zero stands for the model's
    batch: Int[np.ndarray, " rows"]

    def __len__(self) -> int:
        return len(self.x)

    def __getitem__(self, rows: slice | np.ndarray) -> "Sample":
        return Sample(*(column[rows] for column in vars(self).values()))


def sample_of(model: Model, stream: Batch) -> Sample:
    steps, k, dim = stream.x.shape
    if is_timed(model) and stream.time is None:
        raise ValueError("the model has a timescale, so each Batch needs a time")

    def per_row(column: object) -> np.ndarray:
        column = np.zeros(steps) if column is None else np.asarray(column, float)
        return np.broadcast_to(column if column.ndim == 2 else column[:, None], (steps, k)).ravel()

    y = np.asarray(stream.y, float)
    sample = Sample(
        np.asarray(stream.x, float).reshape(-1, dim),
        y.reshape(steps * k, y.shape[2] if y.ndim == 3 else 1),
        per_row(stream.time),
        per_row(stream.noise_variance),
        np.repeat(np.arange(steps), k),
    )
    wanted = True if stream.mask is None else np.ravel(stream.mask)
    sample = sample[wanted & ~np.all(np.isnan(sample.y), axis=1)]
    noise = sample.own_noise + (stream.noise_variance is None)
    for status, faulty in (
        (Status.NON_FINITE_COORDINATE, ~np.isfinite(np.c_[sample.x, sample.time]).all(axis=1)),
        (Status.INFINITE_READING, np.isinf(sample.y).any(axis=1)),
        (Status.INVALID_NOISE, ~(np.isfinite(noise) & (noise > 0))),
    ):
        if faulty.any():
            raise ValueError(f"batch {sample.batch[faulty][0]}: {status.message}")
    if (count := np.sum(~np.isnan(sample.y))) < 2:
        raise ValueError(f"fit needs at least two readings, but the stream has {count}")
    return sample


def neighbourhoods(
    place: Float[np.ndarray, "rows dim"], count: int
) -> Iterator[Int[np.ndarray, " _part"]]:
    """The rows in `count` compact parts of nearly equal size."""
    if count == 1:
        yield np.arange(len(place))
        return
    order = np.argsort(place[:, np.argmax(place.std(axis=0))], kind="stable")
    cut = len(place) * (count // 2) // count
    for half, parts in ((order[:cut], count // 2), (order[cut:], count - count // 2)):
        yield from (half[part] for part in neighbourhoods(place[half], parts))


def standard_basis(model: Model, x: Float[np.ndarray, "n dim"]) -> Float[np.ndarray, "n terms"]:
    """The trend's terms, centred and scaled so that one wide prior can stand in for none."""
    first = 0 if model.trend == "linear" else x.shape[1] - model.covariates
    terms = x[:, first:] - x[:, first:].mean(axis=0)
    spread = terms.std(axis=0)
    basis = np.column_stack([np.ones(len(x)), terms / np.where(spread > 0, spread, 1)])
    return basis[:, :0] if model.trend is None else basis
