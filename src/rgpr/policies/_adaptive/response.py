"""What to do once a change has been found: which readings to fade, and which to let in."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rgpr._model.model import coordinates
from rgpr._states.rolling import Fade
from rgpr.policies._adaptive.memory import OutlierExemption
from rgpr.policies._adaptive.patch import embedded, whole_field
from rgpr.policies._adaptive.recent_outliers import LIKE_SIZE
from rgpr.policies._adaptive.search import Change
from rgpr.policies._evidence import Evidence


class Response(eqx.Module):
    fade: Fade
    weight_kept: Float[Array, ""]
    exemption: OutlierExemption  # for this batch
    lasts: Bool[Array, ""]  # does the exemption hold for the next ones too?
    place: Float[Array, " coordinates"]
    reach: Float[Array, ""]


def respond(
    evidence: Evidence,
    change: Change,
    amount: Float[Array, ""],
    beyond_prior: Bool[Array, ""],
    misjudged: Float[Array, ""],
    sd: Float[Array, " k"],
    local: bool,
) -> Response:
    """Turn a change that has been located into a fade and an exemption.

    `amount` is the fade if the change is of the whole field. `misjudged` is the size of the errors
    that were taken for outliers, or zero.
    """
    model, held = evidence.model, evidence._held.in_order
    points = embedded(model, held.x)
    patch = change.patch if local else whole_field(points)
    each = _no_fade(evidence, local).each
    if local:
        bell = jnp.exp(-patch.reaches(points))
        each = jnp.where(patch.is_local & (held.batch < change.onset), change.depth * bell, 0)
    # However faded, old readings would pin an unknown mean to its old value.
    restart = beyond_prior & ~patch.is_local & (model.trend is not None)
    each = None if each is None else jnp.where(restart, jnp.inf, each)
    depth = jnp.where(restart, jnp.inf, jnp.where(patch.is_local, change.depth, amount))
    error = jnp.where(patch.is_local, jnp.maximum(misjudged, jnp.max(sd)), misjudged)
    return Response(
        fade=Fade(jnp.where(patch.is_local, 0, amount), each),
        weight_kept=jnp.exp(-depth),
        exemption=OutlierExemption(patch, LIKE_SIZE * error),
        lasts=patch.is_local | beyond_prior & ~restart,
        place=change.patch.place(model, held.x.shape[1]),
        reach=change.patch.reach,
    )


def no_response(evidence: Evidence, exemption: OutlierExemption, local: bool) -> Response:
    zero = jnp.zeros_like(exemption.error)
    place = jnp.zeros_like(coordinates(evidence.model, evidence._held.rows.x[0]))
    return Response(_no_fade(evidence, local), zero + 1, exemption, jnp.ones((), bool), place, zero)


def forgetting(evidence: Evidence, forget: Bool[Array, ""]) -> Fade:
    """If `forget`, drop the held readings, but for any of the batch's own time that can stay."""
    new, held = evidence._joint.rows, evidence._held
    dropped = jnp.where(forget, jnp.inf, 0).astype(new.time.dtype)
    if held.can_fade_unevenly:
        time = held.in_order.time
        earlier = held.in_order.live & (time < jnp.min(new.time, where=new.live, initial=jnp.inf))
        # Without times, no reading is earlier.
        dropped = jnp.where(earlier | ~jnp.any(earlier), dropped, 0)
    return Fade(jnp.zeros((), new.time.dtype), dropped)


def _no_fade(evidence: Evidence, local: bool) -> Fade:
    """A fade of zero, with no more parts than one could need: each costs the window a branch."""
    each = jnp.zeros_like(evidence._held.rows.fade)
    zero = jnp.zeros((), each.dtype)
    return Fade(zero, each if local else None if evidence.model.trend is None else zero)
