"""Readings as the window holds them: every number finite, every optional column filled in."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from rgpr._model import components
from rgpr._model.batch import Batch
from rgpr._model.model import Model, prior_mean, spatial_covariance
from rgpr._support.status import Status, first_fault
from rgpr._support.tracing import select, take


class Rows(eqx.Module):
    x: Float[Array, "rows dim"]
    y: Float[Array, "rows outputs"]
    present: Bool[Array, "rows outputs"]
    own_noise: Float[Array, " rows"]  # zero stands for the model's
    time: Float[Array, " rows"]
    fade: Float[Array, " rows"]  # −log of the weight that regime shifts have left it
    batch: Int[Array, " rows"]  # how many batches came before its own

    @property
    def live(self) -> Bool[Array, " rows"]:
        return jnp.any(self.present, axis=-1)

    def at(self, index: Any) -> "Rows":
        return take(self, index)

    def as_batch(self, model: Model, outputs: tuple[int, ...]) -> Batch:
        y = jnp.where(self.present, self.y, jnp.nan).reshape(len(self.x), *outputs)
        return Batch(self.x, y, self.live, self.time, self.noise(model))

    def only(self, kept: Bool[Array, " rows"]) -> "Rows":
        return eqx.tree_at(lambda rows: rows.present, self, self.present & kept[..., None])

    def noise(self, model: Model) -> Float[Array, " rows"]:
        return jnp.where(self.own_noise > 0, self.own_noise, model.noise_variance)

    def residual(self, model: Model) -> Float[Array, "rows outputs"]:
        x = self.x
        if callable(model.mean):
            model, x = _without_padding(model, x, self.live)
        return jnp.where(self.present, self.y - prior_mean(model, x, self.y.shape[-1]), 0)

    def relevance(self, model: Model, time: Float[Array, "*points"]) -> Float[Array, "... rows"]:
        """What the spatial covariance with the field at `time` is multiplied by."""
        distance, related = self.fade, self.live
        if model.timescale is not None:
            endless = jnp.isinf(time)[..., None]
            known, related = jnp.where(endless, 0, time[..., None]), related & ~endless
            distance = distance + jnp.abs(known - self.time) / model.timescale
        return jnp.where(related, jnp.exp(-distance), 0)


def empty_rows(count: int, dim: int, outputs: int, dtype: jnp.dtype) -> Rows:
    def zeros(*shape: int, dtype: jnp.dtype | type = dtype) -> Array:
        return jnp.zeros((count, *shape), dtype)

    present, batch = zeros(outputs, dtype=bool), zeros(dtype=jnp.int32)
    return Rows(zeros(dim), zeros(outputs), present, zeros(), zeros(), zeros(), batch)


def covariance(model: Model, a: Rows, b: Rows, faded: bool = True) -> Float[Array, "a b"]:
    """Of the field at two sets of rows; zero where either does not count.

    `faded=False` leaves the rows' fades out, which spares an exponential for each pair.
    """
    distance = jnp.abs(a.fade[:, None] - b.fade) if faded else 0.0
    model, x = _without_padding(model, *map(jnp.concatenate, ([a.x, b.x], [a.live, b.live])))
    a_x, b_x = jnp.split(x, [len(a.x)])
    if components.has_components(model.kernel):
        result = components.covariance(model, a_x, a.time, b_x, b.time)
    else:
        result = spatial_covariance(model, a_x, b_x)
        if model.timescale is not None:
            distance = distance + jnp.abs(a.time[:, None] - b.time) / model.timescale
    return jnp.where(a.live[:, None] & b.live, result * jnp.exp(-distance), 0)


def _without_padding(
    model: Model, x: Float[Array, "n dim"], live: Bool[Array, " n"]
) -> tuple[Model, Float[Array, "n dim"]]:
    """Move the rows that do not count to one that does.

    A kernel or mean may be singular where they lie, and masking its value would still leave a NaN
    in the gradient. If no row counts, the model is cut off from the gradient instead.
    """
    if not len(x):
        return model, x
    cut_off = select(jnp.any(live), model, jax.lax.stop_gradient(model))
    return cut_off, jnp.where(live[:, None], x, jax.lax.stop_gradient(x[jnp.argmax(live)]))


def spatial_cross(model: Model, rows: Rows, points: Array) -> Float[Array, "rows points"]:
    """The covariance in space alone; zero for the rows that do not count."""
    x = _among(rows, points)
    return jnp.where(rows.live[:, None], spatial_covariance(model, x, points), 0)


def cross(
    model: Model, rows: Rows, points: Array, time: Float[Array, "*points"]
) -> Float[Array, "rows points"]:
    """The covariance with the field at `points` and `time`."""
    if not components.has_components(model.kernel):
        return spatial_cross(model, rows, points) * jnp.atleast_2d(rows.relevance(model, time)).T
    times = jnp.broadcast_to(time, len(points))
    result = components.covariance(model, _among(rows, points), rows.time, points, times)
    return jnp.where(rows.live[:, None], result * jnp.exp(-rows.fade)[:, None], 0)


def _among(rows: Rows, points: Float[Array, "points dim"]) -> Float[Array, "rows dim"]:
    """As in `_without_padding`, but the points are sure to count."""
    if not len(points):
        return rows.x
    return jnp.where(rows.live[:, None], rows.x, jax.lax.stop_gradient(points[0]))


def noisy_covariance(model: Model, rows: Rows, faded: bool = True) -> Float[Array, "rows rows"]:
    """Of the readings themselves; the identity where they do not count."""
    noise = jnp.where(rows.live, rows.noise(model), 1)
    return covariance(model, rows, rows, faded) + jnp.diag(noise)


class Arrival(eqx.Module):
    """A screened batch. If it has a fault, none of its rows count."""

    rows: Rows
    time: Float[Array, ""]  # the latest it tells of, or −∞
    status: Int[Array, ""]


def screen(batch: Batch, dtype: jnp.dtype, number: Int[ArrayLike, ""]) -> Arrival:
    x = batch.x.astype(dtype)
    y = (batch.y if batch.y.ndim == 2 else batch.y[:, None]).astype(dtype)
    zeros = jnp.zeros(len(x), dtype)
    stamp = zeros if batch.time is None else batch.time.astype(dtype)
    time = jnp.broadcast_to(stamp, zeros.shape)
    noise = zeros if batch.noise_variance is None else batch.noise_variance.astype(dtype)
    present = ~jnp.isnan(y) if batch.mask is None else ~jnp.isnan(y) & batch.mask[:, None]
    live = jnp.any(present, axis=1)

    located = jnp.all(jnp.isfinite(x), axis=1) & jnp.isfinite(time)
    sound_noise = ((noise > 0) & jnp.isfinite(noise)) | (batch.noise_variance is None)
    status = first_fault(
        (jnp.any(live & ~located), Status.NON_FINITE_COORDINATE),
        (jnp.any(present & jnp.isinf(y)), Status.INFINITE_READING),
        (jnp.any(live & ~sound_noise), Status.INVALID_NOISE),
    )
    sound = status == Status.OK
    present, live = present & sound, live & sound
    # A batch's one time moves the clock even if no row counts.
    telling = sound & jnp.isfinite(stamp) if stamp.ndim == 0 else live
    rows = Rows(
        x=jnp.where(live[:, None], x, 0),
        y=jnp.where(present, y, 0),
        present=present,
        own_noise=jnp.where(live, noise, 0),
        time=jnp.where(live, time, 0),
        fade=zeros,
        batch=jnp.full(len(x), number, jnp.int32),
    )
    return Arrival(rows, jnp.max(jnp.where(telling, stamp, -jnp.inf), initial=-jnp.inf), status)
