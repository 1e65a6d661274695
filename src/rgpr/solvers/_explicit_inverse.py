"""The solver of Menke (2022)."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rgpr._support.checks import positive
from rgpr._support.linalg import cholesky, identity_outside, invert_lower, minus_product, pairs
from rgpr._support.tracing import when
from rgpr.solvers._base import Removal, Solver, System, Turnover, leaving_rows


class ExplicitInverse(Solver):
    """Keeps `A⁻¹` itself: Woodbury's identity discards and bordering appends.

    After each update it reads the diagonal of `Φ = A A⁻¹ − I`, and above `tolerance` takes one
    Schulz step. If that is not enough it inverts afresh and reports `REFINEMENT_FAILED`, which in
    float32 is the usual outcome.
    """

    tolerance: float = eqx.field(static=True, default=1e-8)

    def __check_init__(self):
        positive("tolerance", self.tolerance)

    def factorise(self, covariance: Float[Array, "slots slots"]) -> Float[Array, "slots slots"]:
        return self._afresh(covariance, cholesky(covariance), jnp.ones(len(covariance), bool))

    def solve(self, factor: Array, vectors: Float[Array, "n slots"]) -> Float[Array, "n slots"]:
        return vectors @ factor

    def _of_nothing(self, capacity: int, dtype: jnp.dtype) -> Float[Array, "slots slots"]:
        # In a window the factor is zero at empty slots.
        return jnp.zeros((capacity, capacity), dtype)

    def _afresh(self, covariance: Array, lower: Array, live: Bool[Array, " slots"]) -> Array:
        root = jnp.where(live[None], invert_lower(lower), 0)
        return root.T @ root

    def _solve(self, system: System, vectors: Float[Array, "n slots"]) -> Float[Array, "n slots"]:
        return vectors @ system.factor

    def _prepare(
        self, system: System, vectors: Float[Array, "n slots"], slots: Int[Array, " candidates"]
    ) -> tuple[Float[Array, "n slots"], Removal]:
        leaving = leaving_rows(system.factor[slots], slots, system.live[slots])
        return self._solve(system, vectors), Removal(slots, leaving)

    def _update(self, factor: Array, removal: Removal, turnover: Turnover) -> Array:
        leaving = jnp.where(turnover.removed[:, None], removal.leaving, 0)
        factor = jnp.where(pairs(turnover.staying), minus_product(factor, leaving, leaving), 0)
        return minus_product(factor, -turnover.entering, turnover.entering)

    def _repair(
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
            inverse = self._afresh(covariance, cholesky(covariance), system.live)
            return jnp.where(failed & jnp.all(jnp.isfinite(inverse)), inverse, refined)

        drifted = is_off(system.factor)
        refined = when(drifted, schulz, system.factor)
        failed = when(drifted, lambda: is_off(refined), drifted)
        return when(failed, afresh, refined), drifted, failed
