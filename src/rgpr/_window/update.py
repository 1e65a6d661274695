"""One update of a window, in two stages.

`examine` only reads the large matrices. `commit` then learns whether the update will succeed before
it writes to them, so a failure costs no copy, and a policy can decide between the two.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from rgpr._model import trend
from rgpr._model.rows import Arrival, Rows, covariance, noisy_covariance
from rgpr._support.linalg import cholesky, identity_outside, invert_lower
from rgpr._support.status import Status, first_fault
from rgpr._support.tracing import when
from rgpr._window.fade import TOTAL_FADE, Fade
from rgpr._window.innovation import Innovation
from rgpr._window.outputs import Outputs, with_outputs
from rgpr._window.state import Window, changed, system_of
from rgpr.solvers._base import Removal, Turnover, eliminated


class Examination(eqx.Module):
    """A batch set against a window that it has not yet joined."""

    arrival: Arrival
    prior: Float[Array, "k k"]
    cross: Float[Array, "k slots"]
    kriging: Float[Array, "k slots"]  # cross A⁻¹
    removal: Removal
    origin: Float[Array, " dim"]
    columns: Float[Array, "columns slots"]
    weights: Float[Array, "columns slots"]  # of `columns` with the candidates for removal zeroed
    refreshed: Float[Array, " refreshed"]  # the variance explained at the targets that are due


def examine(window: Window, arrival: Arrival, most_removed: int) -> Examination:
    model, old, new = window.model, window._rows, arrival.rows
    candidates = window._order[:most_removed]
    cross = covariance(model, new, old, faded=False) * jnp.exp(-old.fade)
    origin = trend.origin_of(model, *map(jnp.concatenate, ([old.x, new.x], [old.live, new.live])))
    columns = trend.columns(model, old, origin)
    due = cross[:0]
    if window._targets is not None and window._targets.cross is not None:
        due = window._targets.due() * old.relevance(model, window.time)
    # Zeroing the candidates lets a wild reading leave without a trace of rounding.
    vectors = jnp.concatenate([cross, columns.at[:, candidates].set(0), due])
    least_noise = jnp.min(jnp.where(new.live, new.noise(model), jnp.inf), initial=jnp.inf)
    solved, removal = window._solver._prepare(system_of(window, least_noise), vectors, candidates)
    kriging, weights, exact = jnp.split(solved, [len(cross), len(cross) + len(columns)])
    prior, refreshed = noisy_covariance(model, new, faded=False), jnp.sum(exact * due, axis=1)
    return Examination(arrival, prior, cross, kriging, removal, origin, columns, weights, refreshed)


def innovation_of(window: Window, seen: Examination) -> Innovation:
    rows = seen.arrival.rows
    basis = trend.basis(window.model, rows.x, window._origin)

    def compare(outputs: Outputs) -> Innovation:
        unseen = outputs.gaps @ seen.cross.T
        explained = seen.kriging @ seen.cross.T - unseen.mT @ unseen
        smoothed = outputs.weights @ seen.cross.T
        return Innovation(rows, seen.prior, explained, smoothed, basis, outputs.trend)

    return with_outputs(window, compare)


class Terms(NamedTuple):
    """What to do with an examined batch."""

    size: Int[ArrayLike, ""]  # the most readings to hold afterwards; the oldest go
    admitted: Bool[ArrayLike, "*k"] = True
    fade: Fade | None = None
    trimmed_later: bool = False  # will the caller drop any readings that this update cannot?


class _Change(eqx.Module):
    """An update worked out in small matrices. All zero, it leaves the window as it is."""

    removed: Bool[Array, " candidates"]
    admitted: Bool[Array, " k"]
    fade: Float[Array, ""]
    whitening: Float[Array, "k k"]  # L⁻¹, for the batch's covariance L Lᵀ given what stays
    kriging: Float[Array, "k slots"]  # of the batch from what stays
    cross: Float[Array, "k slots"]
    prior: Float[Array, "k k"]


def commit(window: Window, seen: Examination, terms: Terms) -> Window:
    change, weights, surprise = _plan(window, seen, terms)
    finite = [jnp.all(jnp.isfinite(a)) for a in (change.whitening, weights, surprise)]
    status = first_fault(
        (~window._valid, Status.INVALID_PARAMETER),
        (seen.arrival.status != Status.OK, seen.arrival.status),
        (~(_amount(terms, weights.dtype) >= 0) | jnp.less(terms.size, 0), Status.INVALID_PARAMETER),
        (~jnp.all(jnp.stack(finite)), Status.FACTORISATION_FAILED),
    )
    sound, failed = status == Status.OK, status == Status.FACTORISATION_FAILED
    change, surprise, removal = jax.tree.map(
        lambda a: jnp.where(sound, a, jnp.zeros_like(a)), (change, surprise, seen.removal)
    )
    rows, order, staying, slots = _reseat(window, seen, change)

    placed = jax.nn.one_hot(slots, window.capacity, dtype=weights.dtype)
    entering = change.whitening @ (placed - change.kriging)
    border = change.cross + change.prior @ placed
    grown = window._covariance.at[slots].set(border, mode="drop")
    grown = grown.at[:, slots].set(border.T, mode="drop")
    turnover = Turnover(change.removed, staying, entering, slots, grown, rows.live)
    updated = changed(
        window,
        size=jnp.sum(rows.live, dtype=jnp.int32),
        time=jnp.where(sound, jnp.maximum(window.time, seen.arrival.time), window.time),
        status=status,
        _rows=rows,
        _order=order,
        _batches=window._batches + sound,
        _failed_at=jnp.where(failed, window._batches, window._failed_at),
        _covariance=grown,
        _factor=window._solver._update(window._factor, removal, turnover),
        _origin=jnp.where(sound, seen.origin, window._origin),
    )
    if trend.depends_on_origin(window.model):
        updated = changed(updated, _origin=trend.origin_of(window.model, rows.x, rows.live))
        columns = trend.columns(window.model, rows, updated._origin)
        weights = window._solver._solve(system_of(updated), columns)
    else:
        columns = trend.columns(window.model, rows, updated._origin)
        weights = window._solver._polish(system_of(updated), columns, weights + surprise @ entering)
    updated = changed(updated, _weights=jnp.where(sound, weights, window._weights))
    if window._targets is not None and window._targets.cross is not None:
        updated = _with_targets(window, updated, seen, removal, change, staying, slots)
    updated = _repaired(updated, columns)
    asked = jnp.minimum(window.size + jnp.sum(seen.arrival.rows.live & terms.admitted), terms.size)
    amiss = updated.size < asked if terms.trimmed_later else updated.size != asked
    status = jnp.where(sound & amiss, jnp.int32(Status.CUT_SHORT), updated.status)
    return changed(updated, status=status)


def _amount(terms: Terms, dtype: jnp.dtype) -> Float[Array, ""]:
    return jnp.asarray(0 if terms.fade is None else terms.fade.amount, dtype)


def _plan(
    window: Window, seen: Examination, terms: Terms
) -> tuple[_Change, Float[Array, "columns slots"], Float[Array, "columns k"]]:
    """The change, the weights after its removals, and the batch's whitened residuals."""
    new, candidates, leaving = seen.arrival.rows, seen.removal.slots, seen.removal.leaving
    size = jnp.clip(terms.size, 0, window.capacity).astype(jnp.int32)
    admitted = new.live & terms.admitted
    admitted = admitted & (jnp.cumsum(admitted[::-1])[::-1] <= size)
    excess = jnp.minimum(window.size + jnp.sum(admitted) - size, window.size)
    removed = jnp.arange(len(candidates)) < excess
    fade = jnp.minimum(_amount(terms, leaving.dtype), TOTAL_FADE)

    corner = leaving[:, candidates]
    spared = jnp.where(removed, 0, seen.columns[:, candidates])
    solved = jnp.concatenate([seen.kriging, seen.weights + (spared @ corner.T) @ leaving])
    solved = eliminated(solved, leaving, candidates, removed)
    staying = _staying(window, candidates, removed)
    kriging, weights = jnp.split(jnp.where(staying, solved, 0), [len(admitted)])

    kriging, cross = (
        jnp.where(admitted[:, None] & staying, jnp.exp(-fade) * a, 0) for a in (kriging, seen.cross)
    )
    prior = identity_outside(seen.prior, admitted)
    whitening = invert_lower(cholesky(prior - kriging @ cross.T))
    residual = trend.columns(window.model, new.only(admitted), seen.origin) - weights @ cross.T
    change = _Change(removed, admitted, fade, whitening, kriging, cross, prior)
    return change, weights, residual @ whitening.T


def _staying(window: Window, candidates: Array, removed: Array) -> Bool[Array, " slots"]:
    gone = (candidates[:, None] == jnp.arange(window.capacity)) & removed[:, None]
    return window._rows.live & ~jnp.any(gone, axis=0)


def _reseat(
    window: Window, seen: Examination, change: _Change
) -> tuple[Rows, Int[Array, " slots"], Bool[Array, " slots"], Int[Array, " k"]]:
    """The new rows and order, the slots that stay, and each new row's slot (past the end: none)."""
    count = jnp.sum(change.removed, dtype=jnp.int32)
    order = jnp.roll(window._order, -count)
    places = window.size - count + jnp.cumsum(change.admitted) - 1
    slots = jnp.where(change.admitted, order[places], window.capacity)
    staying = _staying(window, seen.removal.slots, change.removed)
    rows = window._rows.only(staying)
    rows = eqx.tree_at(lambda r: r.fade, rows, jnp.where(staying, rows.fade + change.fade, 0))
    rows = jax.tree.map(lambda a, b: a.at[slots].set(b, mode="drop"), rows, seen.arrival.rows)
    return rows, order, staying, slots


def _with_targets(
    before: Window,
    after: Window,
    seen: Examination,
    removal: Removal,
    change: _Change,
    staying: Bool[Array, " slots"],
    slots: Int[Array, " k"],
) -> Window:
    model, new = before.model, seen.arrival.rows.only(change.admitted)
    assert before._targets is not None
    decay = jnp.exp(-change.fade)
    if model.timescale is not None:
        elapsed = jnp.where(before.size > 0, after.time - before.time, 0)
        decay = decay * jnp.exp(-elapsed / model.timescale)
    # Once every old reading has gone, start from an exact zero.
    decay = jnp.where(jnp.any(staying), decay, 0)
    relevance = decay * before._rows.relevance(model, before.time)
    targets = before._targets.updated(
        model,
        exact=seen.refreshed,
        applied=after.status == Status.OK,
        decay=decay,
        leaving=jnp.where(change.removed[:, None], removal.leaving, 0) * relevance,
        entering_old=-(change.whitening @ change.kriging) * relevance,
        entering_new=change.whitening * new.relevance(model, after.time),
        new=new,
        slots=slots,
    )
    return changed(after, _targets=targets)


def _repaired(window: Window, columns: Float[Array, "columns slots"]) -> Window:
    """Let a solver whose factor drifts mend it, and redo what was derived from it."""
    repair = window._solver._repair(system_of(window))
    if repair is None:
        return window
    sound = window.status == Status.OK
    factor, drifted, failed = repair
    status = jnp.where(sound & failed, Status.REFINEMENT_FAILED, window.status)
    window = changed(window, _factor=jnp.where(sound, factor, window._factor), status=status)
    system, targets = system_of(window), window._targets
    weights = window._solver._solve(system, columns)
    window = changed(window, _weights=jnp.where(sound, weights, window._weights))
    if targets is None or targets.explained is None:
        return window

    def explain() -> Float[Array, " targets"]:
        assert targets.cross is not None
        cross = targets.cross.T * window._rows.relevance(window.model, window.time)
        return jnp.sum(window._solver._solve(system, cross) * cross, axis=1)

    explained = when(sound & drifted, explain, targets.explained)
    return changed(window, _targets=eqx.tree_at(lambda t: t.explained, targets, explained))
