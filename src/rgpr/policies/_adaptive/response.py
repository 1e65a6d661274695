"""What to do once a change has been found: which readings to fade, and which to let in."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rgpr._window.fade import Fade
from rgpr.policies._adaptive.memory import Pardon, nowhere
from rgpr.policies._adaptive.patch import embedded, whole_field
from rgpr.policies._adaptive.search import Change
from rgpr.policies._adaptive.suspects import LIKE_SIZE
from rgpr.policies._evidence import Evidence


class Response(eqx.Module):
    fade: Fade
    weight_kept: Float[Array, ""]
    pardon: Pardon  # for this batch
    lasts: Bool[Array, ""]  # does the pardon hold for the next ones too?
    place: Float[Array, " coordinates"]
    reach: Float[Array, ""]


def respond(
    evidence: Evidence,
    change: Change,
    amount: Float[Array, ""],
    beyond_prior: Bool[Array, ""],
    wrongly_doubted: Float[Array, ""],
    spread: Float[Array, " k"],
    local: bool,
) -> Response:
    """`amount` is the fade for the whole field, and `wrongly_doubted` a size of error, or zero."""
    model, held = evidence.model, evidence._held.at(evidence._order)
    points = embedded(model, held.x)
    patch = change.patch if local else whole_field(points)
    bell = jnp.exp(-patch.reaches(points))
    each = jnp.where(patch.is_local & (held.batch < change.onset), change.depth * bell, 0)
    # However faded, old readings would pin an unknown mean to its old value.
    restart = beyond_prior & ~patch.is_local & (model.trend is not None)
    depth = jnp.where(restart, jnp.inf, jnp.where(patch.is_local, change.depth, amount))
    error = jnp.where(
        patch.is_local, jnp.maximum(wrongly_doubted, jnp.max(spread)), wrongly_doubted
    )
    return Response(
        fade=Fade(jnp.where(patch.is_local, 0, amount), jnp.where(restart, jnp.inf, each)),
        weight_kept=jnp.exp(-depth),
        pardon=Pardon(patch, LIKE_SIZE * error),
        lasts=patch.is_local | beyond_prior & ~restart,
        place=change.patch.place(model, held.x.shape[1]),
        reach=change.patch.reach,
    )


def no_response(evidence: Evidence, pardon: Pardon) -> Response:
    zero, place = jnp.zeros_like(pardon.error), nowhere(evidence.model, evidence._held)
    fade = Fade(zero, jnp.zeros_like(evidence._held.fade))
    return Response(fade, zero + 1, pardon, jnp.ones((), bool), place, zero)
