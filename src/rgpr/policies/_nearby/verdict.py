"""Judging a batch: which of its rows are wild, and whether the field has changed somewhere."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rgpr._atlas.kriging import Estimate
from rgpr._atlas.metric import places
from rgpr._atlas.posterior import Forecasts
from rgpr._atlas.state import Atlas
from rgpr._model.model import Model, coordinates, prior_variance
from rgpr._model.rows import Rows
from rgpr.policies._nearby import watch

_WILD = 6.0  # standard deviations from what all the other readings say


class NearbyMonitor(eqx.Module):
    """What `Nearby` made of a batch.

    Attributes:
        statistic: The log of the evidence for a change somewhere.
        threshold: The statistic above which the alarm is raised.
        weight_kept: What the covariance of the old readings within reach was multiplied by.
        set_aside: The rows left out as outliers.
        place: The centre of the change. NaN without an alarm, or if the whole field changed.
        reach: Its radius, in km on the sphere. NaN without an alarm, infinite for the whole field.
    """

    statistic: Float[Array, ""]
    threshold: Float[Array, ""]
    weight_kept: Float[Array, ""]
    set_aside: Bool[Array, " k"]
    place: Float[Array, " coordinates"]
    reach: Float[Array, ""]


class Verdict(NamedTuple):
    alarm: Bool[Array, ""]
    monitor: NearbyMonitor
    trail: watch.Trail
    fade: Callable[[Rows], Float[Array, " rows"]]  # of the held readings, if there is an alarm


def inspect(
    atlas: Atlas, new: Rows, found: Forecasts, rate: Array, trail: watch.Trail, timed: bool
) -> Verdict:
    model, place = atlas.model, places(atlas.model, new.x)
    watched = new.live & (atlas.size + jnp.sum(new.live) > atlas.neighbours)
    oddness = jnp.where(watched, _standardised(model, found.left_out, new), 0)
    # A wild reading makes those beside it look odd too, but far less so.
    worst_mate = jnp.max(jnp.where(found.mates >= 0, oddness[found.mates], 0), axis=1)
    misled = worst_mate > jnp.maximum(2 * oddness, _WILD)

    tested = watched & ~misled & (found.has_past | (not timed)) & jnp.isfinite(found.ahead.variance)
    excess = (new.y[:, 0] - found.ahead.mean) ** 2 - found.ahead.of_reading(new)
    z, excess = _standardised(model, found.in_turn, new), excess / prior_variance(model, new.x)
    trail, change = watch.scan(trail, watch.trail_of(place, z, excess, tested))
    threshold = -jnp.log(rate).astype(z.dtype)
    alarm = change.statistic > threshold

    def share(where: Array) -> Array:
        away = watch.distances(where, place[change.row])
        return jnp.where(alarm, watch.share_of_fade(away, change.reach), 0)

    def fade(rows: Rows) -> Array:
        # Readings of the same moment cannot be from before the change.
        earlier = (rows.time < new.time[change.row]) | (not timed)
        return jnp.where(earlier, change.fade * share(places(model, rows.x)), 0)

    centre = coordinates(model, new.x[change.row])
    monitor = NearbyMonitor(
        statistic=change.statistic,
        threshold=threshold,
        weight_kept=jnp.where(alarm, jnp.exp(-change.fade), 1),
        # After a change, a reading that disagrees with the old ones is news.
        set_aside=(oddness > _WILD) & ~misled & (share(place) == 0),
        place=jnp.where(alarm & jnp.isfinite(change.reach), centre, jnp.nan),
        reach=jnp.where(alarm, change.reach, jnp.nan),
    )
    return Verdict(alarm, monitor, watch.cleared(trail, share(trail.place) > 0), fade)


def _standardised(model: Model, found: Estimate, rows: Rows) -> Float[Array, " k"]:
    """A calm region does not make a reading wild that would be usual elsewhere."""
    variance = jnp.maximum(found.of_reading(rows), found.stated + rows.noise(model))
    return jnp.abs(rows.y[:, 0] - found.mean) / jnp.sqrt(variance)
