"""What a window asks of a solver.

`A` is the covariance of the readings, noise included, with one row and column per slot. A solver
keeps one square `factor` that stands for `A⁻¹` and is zero at empty slots. An update takes it to

    A⁻¹ − leavingᵀ leaving + enteringᵀ entering,

where the rows of `leaving` and `entering` belong to the readings that go and come.
"""

import abc
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rgpr._support.linalg import cholesky, identity_outside, solve_lower


class System(eqx.Module):
    """The linear system of a window. Where a slot is empty, `covariance` holds stale numbers."""

    covariance: Float[Array, "slots slots"]
    factor: Float[Array, "slots slots"]
    live: Bool[Array, " slots"]
    signal_to_noise: Float[Array, ""]


class Removal(eqx.Module):
    """The means to remove any first few of the readings in `slots`.

    `leaving[:, slots]` is upper triangular, which is what lets the number be chosen afterwards.
    """

    slots: Int[Array, " candidates"]
    leaving: Float[Array, "candidates slots"]
    scratch: Any = None


class Solver(eqx.Module):
    """Base class of the solvers."""

    @abc.abstractmethod
    def from_root(self, root: Float[Array, "slots slots"]) -> Float[Array, "slots slots"]:
        """The factor for `A⁻¹ = rootᵀ root`."""

    @abc.abstractmethod
    def solve(self, system: System, vectors: Float[Array, "n slots"]) -> Float[Array, "n slots"]:
        """`vectors A⁻¹`."""

    @abc.abstractmethod
    def prepare(
        self, system: System, vectors: Float[Array, "n slots"], slots: Int[Array, " candidates"]
    ) -> tuple[Float[Array, "n slots"], Removal]:
        """`solve`, and in the same passes over the factor, ready `slots` for removal."""

    @abc.abstractmethod
    def update(
        self,
        factor: Float[Array, "slots slots"],
        removal: Removal,
        removed: Bool[Array, " candidates"],
        staying: Bool[Array, " slots"],
        entering: Float[Array, "k slots"],
        slots: Int[Array, " k"],
    ) -> Float[Array, "slots slots"]:
        """Remove, then append into `slots`. Rows that do not enter are zero, with no valid slot."""

    def polish(
        self, system: System, vectors: Float[Array, "n slots"], solved: Float[Array, "n slots"]
    ) -> Float[Array, "n slots"]:
        """Improve an updated `solved = vectors A⁻¹`, if that is worth while."""
        return solved

    def repair(
        self, system: System
    ) -> tuple[Float[Array, "slots slots"], Bool[Array, ""], Bool[Array, ""]] | None:
        """For a factor that drifts: a sound one, whether it differs, and whether mending failed."""
        return None


def leaving_rows(
    inverse_rows: Float[Array, "n slots"], slots: Int[Array, " n"], chosen: Bool[Array, " n"]
) -> Float[Array, "n slots"]:
    """`Removal.leaving` from the rows of `A⁻¹` at `slots`, which are zero unless `chosen`."""
    return solve_lower(cholesky(identity_outside(inverse_rows[:, slots], chosen)), inverse_rows)


def eliminated(
    solved: Float[Array, "vectors slots"],
    leaving: Float[Array, "n slots"],
    slots: Int[Array, " n"],
    chosen: Bool[Array, " n"],
) -> Float[Array, "vectors slots"]:
    """`vectors A⁻¹` as it would be without the `chosen` readings, so zero at their slots."""
    # The corner is triangular only to rounding, and ignoring the rest is unstable in float32.
    inverse = jnp.linalg.inv(identity_outside(leaving[:, slots], chosen))
    return solved - (jnp.where(chosen, solved[:, slots], 0) @ inverse) @ leaving
