"""The solver of Menke (2022)."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rgpr._support.checks import positive
from rgpr._support.linalg import cholesky, identity_outside, invert_lower, minus_product
from rgpr._support.tracing import when
from rgpr.solvers._base import Removal, Solver, System, leaving_rows


class ExplicitInverse(Solver):
    """Keeps `A⁻¹` itself: Woodbury's identity discards and bordering appends.

    After each update it reads the diagonal of `Φ = A A⁻¹ − I`, and above `tolerance` takes one
    Schulz step. If that is not enough it inverts afresh and reports `REFINEMENT_FAILED`, which in
    float32 is the usual outcome.
    """

    tolerance: float = eqx.field(static=True, default=1e-8)

    def __check_init__(self):
        positive("tolerance", self.tolerance)

    def from_root(self, root: Float[Array, "slots slots"]) -> Float[Array, "slots slots"]:
        return root.T @ root

    def solve(self, system: System, vectors: Float[Array, "n slots"]) -> Float[Array, "n slots"]:
        return vectors @ system.factor

    def prepare(
        self, system: System, vectors: Float[Array, "n slots"], slots: Int[Array, " candidates"]
    ) -> tuple[Float[Array, "n slots"], Removal]:
        leaving = leaving_rows(system.factor[slots], slots, system.live[slots])
        return self.solve(system, vectors), Removal(slots, leaving)

    def update(
        self,
        factor: Float[Array, "slots slots"],
        removal: Removal,
        removed: Bool[Array, " candidates"],
        staying: Bool[Array, " slots"],
        entering: Float[Array, "k slots"],
        slots: Int[Array, " k"],
    ) -> Float[Array, "slots slots"]:
        leaving = jnp.where(removed[:, None], removal.leaving, 0)
        factor = jnp.where(staying[:, None] & staying, minus_product(factor, leaving, leaving), 0)
        return minus_product(factor, -entering, entering)

    def repair(
        self, system: System
    ) -> tuple[Float[Array, "slots slots"], Bool[Array, ""], Bool[Array, ""]]:
        covariance = identity_outside(system.covariance, system.live)

        def is_off(inverse: Array) -> Bool[Array, ""]:
            error = jnp.sum(covariance * inverse, axis=1) - system.live
            return ~jnp.all(jnp.abs(error) <= self.tolerance)

        def schulz() -> Array:
            inverse = 2 * system.factor - system.factor @ (covariance @ system.factor)
            return jnp.where(drifted, (inverse + inverse.T) / 2, system.factor)

        def afresh() -> Array:
            root = jnp.where(system.live, invert_lower(cholesky(covariance)), 0)
            return jnp.where(failed & jnp.all(jnp.isfinite(root)), self.from_root(root), refined)

        drifted = is_off(system.factor)
        refined = when(drifted, schulz, system.factor)
        failed = when(drifted, lambda: is_off(refined), drifted)
        return when(failed, afresh, refined), drifted, failed
