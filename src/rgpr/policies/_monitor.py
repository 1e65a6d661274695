"""What every policy that tests its readings reports of a batch."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

FALSE_ALARM_RATE = 1e-4  # for each step: about one in 27 years of daily batches


class Monitor(eqx.Module):
    """What `Adaptive`, `Stations` or `Nearby` made of a batch.

    Attributes:
        statistic: The test statistic for a change. It is the log of the evidence, except that
            at stations it is how much rougher than usual the batch was, in standard deviations.
        threshold: The statistic above which the alarm is raised. Many readings that go wrong
            together can raise it too, as can a step that a network's stations share.
        weight_kept: What the old readings' covariance with the present was multiplied by, at
            `place` if the change was local. It is 1 if nothing was forgotten. A network forgets
            everywhere, and after a region's shift it waits for the next batch to do so.
        set_aside: The rows left out as outliers. Where the outputs are stacked, it has a last
            axis for them, as each value is judged alone.
        noise_scale: The noise variance that the readings show, over the one that was stated.
        place: The centre of the change, without covariates. It is NaN for the whole field, and
            means nothing while `reach` is zero.
        reach: The radius of the change: zero if none was found, and infinite for the whole field.
            It is in km under `LonLat`. `Adaptive` measures it along the kernel's shortest axis.
        suspect: The stations that are stuck or keep being wrong, in the order in which they first
            reported. It is empty for a window or an atlas, unless its policy has `stations`.
    """

    statistic: Float[Array, ""]
    threshold: Float[Array, ""]
    weight_kept: Float[Array, ""]
    set_aside: Bool[Array, " k *outputs"]
    noise_scale: Float[Array, ""]
    place: Float[Array, " coordinates"]
    reach: Float[Array, ""]
    suspect: Bool[Array, " stations"]


def quiet_monitor(places: Float[Array, "k coordinates"], **found: Array) -> Monitor:
    """The record of a batch in which nothing happened, apart from the fields that are given."""
    (rows, axes), dtype = places.shape, places.dtype
    zero = jnp.zeros((), dtype)
    quiet = {"statistic": zero, "threshold": zero, "weight_kept": zero + 1, "noise_scale": zero + 1}
    # The place is no NaN, at which `jax_debug_nans` would stop.
    quiet |= {"place": jnp.zeros(axes, dtype), "reach": zero}
    quiet |= {"set_aside": jnp.zeros(rows, bool), "suspect": jnp.zeros(0, bool)}
    return Monitor(**(quiet | found))
