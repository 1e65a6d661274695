"""Judging a batch: which of its rows are outliers, and whether the field has changed somewhere."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rgpr._model.covariance import prior_variance
from rgpr._model.model import Model, coordinates, noise_at
from rgpr._model.rows import Rows
from rgpr._states.atlas.data import AtlasData
from rgpr._states.atlas.kriging import LocalEstimate
from rgpr._states.atlas.metric import places
from rgpr._states.atlas.posterior import Forecasts, joint_forecast
from rgpr._states.rolling import TOTAL_FADE
from rgpr._support.tracing import select
from rgpr.policies._monitor import Monitor, quiet_monitor
from rgpr.policies._nearby import scan_statistic
from rgpr.policies._stations.register import Register

# In standard deviations from what all the other readings say. Chance alone passes it twice in 10⁹.
_OUTLIER = 6.0


class Detection(NamedTuple):
    alarm: Bool[Array, ""]
    monitor: Monitor
    memory: Any
    fade: Callable[[Rows], Float[Array, " rows"]]  # of the held readings, if there is an alarm


def detect(
    atlas: AtlasData,
    new: Rows,
    found: Forecasts,
    rate: Array,
    history: scan_statistic.ScanHistory,
    timed: bool,
) -> Detection:
    """Find the batch's outliers, and test for a change. Without `timed`, batches are in order."""
    model, place = atlas.model, places(atlas.model, new.x)
    testable = new.live & (atlas.size + jnp.sum(new.live) > atlas.neighbours)
    deviation = jnp.where(testable, _standardised(model, found.left_out, new), 0)
    # An outlier makes those beside it look odd too, but far less so.
    worst_neighbour = jnp.max(jnp.where(found.in_batch >= 0, deviation[found.in_batch], 0), axis=1)
    masked = worst_neighbour > jnp.maximum(2 * deviation, _OUTLIER)

    tested = (
        testable & ~masked & (found.has_past | (not timed)) & jnp.isfinite(found.ahead.variance)
    )
    excess = (new.y[:, 0] - found.ahead.mean) ** 2 - found.ahead.of_reading(new)
    z, excess = _standardised(model, found.in_turn, new), excess / prior_variance(model, new.x)
    history, change = scan_statistic.scan(
        history, scan_statistic.history_of(place, z, excess, tested)
    )
    threshold = -jnp.log(rate).astype(z.dtype)
    alarm = change.statistic > threshold

    def share(where: Array) -> Array:
        away = scan_statistic.distances(where, place[change.row])
        return jnp.where(alarm, scan_statistic.share_of_fade(away, change.reach), 0)

    def fade(rows: Rows) -> Array:
        # Readings of the same moment cannot be from before the change.
        earlier = (rows.time < new.time[change.row]) | (not timed)
        return jnp.where(earlier, change.fade * share(places(model, rows.x)), 0)

    centre = coordinates(model, new.x[change.row])
    noise = jnp.sum(found.left_out.noise / noise_at(model, new.x) - 1, where=new.live)
    monitor = quiet_monitor(
        coordinates(model, new.x),
        statistic=change.statistic,
        threshold=threshold,
        weight_kept=jnp.where(alarm, jnp.exp(-change.fade), 1),
        # After a change, a reading that disagrees with the old ones is news.
        set_aside=(deviation > _OUTLIER) & ~masked & (share(place) == 0),
        noise_scale=1 + noise / jnp.maximum(jnp.sum(new.live, dtype=z.dtype), 1),
        place=jnp.where(
            alarm, jnp.where(jnp.isfinite(change.reach), jnp.asarray(centre), jnp.nan), 0
        ),
        reach=jnp.where(alarm, change.reach, 0),
    )
    return Detection(
        alarm, monitor, scan_statistic.cleared(history, share(history.place) > 0), fade
    )


def detect_at_stations(
    atlas: AtlasData,
    new: Rows,
    found: Forecasts,
    rate: Array,
    memory: tuple[scan_statistic.ScanHistory, Register],
    timed: bool,
) -> Detection:
    """Judge a batch as a network would, and scan the rest for a change too small for that."""
    register, shared = memory[1].after(atlas.model, joint_forecast(atlas, new, found), rate / 2)
    scan = detect(atlas, new.only(~shared.set_aside), found, rate / 2, memory[0], timed)
    is_local = scan.alarm & ~(shared.alarm | shared.forget)

    def fade(rows: Rows) -> Array:
        earlier = (rows.time < jnp.min(new.time, where=new.live, initial=jnp.inf)) | (not timed)
        return jnp.where(shared.forget & earlier, TOTAL_FADE, is_local * scan.fade(rows))

    monitor = shared.monitor(scan.monitor.noise_scale)
    local = dataclasses.replace(scan.monitor, set_aside=shared.set_aside, suspect=shared.suspect)
    alarm = shared.alarm | is_local
    return Detection(alarm, select(is_local, local, monitor), (scan.memory, register), fade)


def _standardised(model: Model, found: LocalEstimate, rows: Rows) -> Float[Array, " k"]:
    """Each reading's error in standard deviations, which are never below the model's own."""
    variance = jnp.maximum(found.of_reading(rows), found.stated + rows.noise(model))
    return jnp.abs(rows.y[:, 0] - found.mean) / jnp.sqrt(variance)
