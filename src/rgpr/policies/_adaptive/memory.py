"""What `Adaptive` carries from step to step, and what it reports."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rgpr._model.model import Model
from rgpr._model.rows import Rows
from rgpr.policies._adaptive.hypotheses import FADES
from rgpr.policies._adaptive.noise_scale import NoiseScale, no_noise_evidence
from rgpr.policies._adaptive.patch import Patch, embedded, whole_field
from rgpr.policies._adaptive.suspects import Suspects, no_suspects
from rgpr.policies._adaptive.trail import RecentErrors, no_trail

# A patch's fade is slight this many reaches from its centre.
_EDGE = 2.0


class Monitor(eqx.Module):
    """What `Adaptive` made of a batch.

    Attributes:
        statistic: The log of the evidence for a shift since the last alarm.
        threshold: The statistic above which the alarm is raised.
        weight_kept: What the old readings' covariance with the present was multiplied by, at
            `place` if the fade was local.
        set_aside: The rows left out as outliers.
        noise_scale: The noise variance that the readings show, over the one that was stated.
        place: The centre of the change, or NaN if it was of the whole field. It has no covariates,
            and means nothing while `reach` is zero.
        reach: The distance from `place` at which the change is 1/e as deep: in km under `LonLat`,
            and along the kernel's shortest axis if it is longer one way than another.
            It is infinite for the whole field, and zero at a step that found no change.
    """

    statistic: Float[Array, ""]
    threshold: Float[Array, ""]
    weight_kept: Float[Array, ""]
    set_aside: Bool[Array, " k"]
    noise_scale: Float[Array, ""]
    place: Float[Array, " coordinates"]
    reach: Float[Array, ""]


def nowhere(model: Model, like: Rows) -> Float[Array, " coordinates"]:
    """The place of a step that found no change. It is no NaN, which `jax_debug_nans` stops at."""
    return jnp.zeros(like.x.shape[-1] - model.covariates, like.x.dtype)


class Pardon(eqx.Module):
    """Where the field has just changed, errors like those that showed it are no outliers."""

    patch: Patch
    error: Float[Array, ""]  # the largest that is let in

    def covers(
        self, points: Float[Array, "k axes"], error: Float[Array, "outputs k"]
    ) -> Bool[Array, "outputs k"]:
        return (self.patch.reaches(points) < _EDGE**2)[None] & (jnp.abs(error) < self.error)


def no_pardon(points: Float[Array, "n axes"]) -> Pardon:
    return Pardon(whole_field(points), jnp.zeros((), points.dtype))


class AdaptiveMemory(eqx.Module):
    log_evidence: Float[Array, " fades"]  # a Shiryaev–Roberts statistic for each fade
    watchful: Int[Array, ""]  # readings left in which to follow up the last fade, and to pardon
    noise: NoiseScale
    suspects: Suspects
    # Files of the first release lack these two.
    trail: RecentErrors = None  # pyright: ignore[reportAssignmentType]
    pardon: Pardon = None  # pyright: ignore[reportAssignmentType]


CLASSES = (AdaptiveMemory, NoiseScale, Pardon, Patch, Suspects, RecentErrors)


def blank_memory(model: Model, like: Rows) -> AdaptiveMemory:
    return AdaptiveMemory(
        log_evidence=jnp.full(FADES, -jnp.inf, like.x.dtype),
        watchful=jnp.zeros((), jnp.int32),
        noise=no_noise_evidence(like.x.dtype),
        suspects=no_suspects(like),
        trail=no_trail(like),
        pardon=no_pardon(embedded(model, like.x[:1])),
    )
