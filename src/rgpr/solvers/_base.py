"""What a window asks of a solver.

`A` is the covariance of the readings, noise included, with one row and column per slot. A solver
keeps a `factor` that stands for `A⁻¹`. An update takes it to

    A⁻¹ − leavingᵀ leaving + enteringᵀ entering,

where the rows of `leaving` and `entering` belong to the readings that go and come.
"""

import abc
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rgpr._support.linalg import cholesky, identity_outside, solve_lower


class System(eqx.Module):
    """The linear system of a window. Where a slot is empty, `covariance` holds stale numbers."""

    covariance: Float[Array, "slots slots"]
    factor: Any
    live: Bool[Array, " slots"]
    signal_to_noise: Float[Array, ""]


class Removal(eqx.Module):
    """The means to remove any first few of the readings in `slots`.

    `leaving[:, slots]` is upper triangular, which is what lets the number be chosen afterwards.
    """

    slots: Int[Array, " candidates"]
    leaving: Float[Array, "candidates slots"]
    scratch: Any = None


class Turnover(eqx.Module):
    """Which of a `Removal`'s readings go, and which come in their place."""

    removed: Bool[Array, " candidates"]
    staying: Bool[Array, " slots"]
    entering: Float[Array, "k slots"]  # zero for a row that does not enter
    slots: Int[Array, " k"]  # past the end for a row that does not enter
    covariance: Float[Array, "slots slots"]  # afterwards, and stale at empty slots
    live: Bool[Array, " slots"]  # afterwards


class Solver(eqx.Module):
    """Base class of the ways to solve with `A`, the covariance of a window's readings.

    Define `factorise` and `solve`, and `update` if there is a quicker way than to start again. `A`
    includes the noise, and has a row of the identity for each empty slot. A solver holds settings
    only, which must be hashable.
    """

    @abc.abstractmethod
    def factorise(self, covariance: Float[Array, "slots slots"]) -> Any:
        """Any arrays that stand for `A`. Their shapes may depend only on its shape."""

    @abc.abstractmethod
    def solve(self, factor: Any, vectors: Float[Array, "n slots"]) -> Float[Array, "n slots"]:
        """`vectors A⁻¹`."""

    def update(
        self,
        factor: Any,
        covariance: Float[Array, "slots slots"],
        leaving: Float[Array, "n slots"],
        entering: Float[Array, "n slots"],
    ) -> Any:
        """The factor of the new `covariance`.

        Its inverse is the old one `+ enteringᵀ entering − leavingᵀ leaving`.
        """
        return self.factorise(covariance)

    # A window calls only what follows, which rgpr's own solvers replace to save passes over memory.

    def _of_nothing(self, capacity: int, dtype: jnp.dtype) -> Any:
        return self.factorise(jnp.eye(capacity, dtype=dtype))

    def _afresh(self, covariance: Array, lower: Array, live: Bool[Array, " slots"]) -> Any:
        """The factor of `covariance`, whose Cholesky factor is to hand."""
        return self.factorise(covariance)

    def _solve(self, system: System, vectors: Float[Array, "n slots"]) -> Float[Array, "n slots"]:
        """`solve`, with zeros at the empty slots."""
        live = system.live[None]
        return jnp.where(live, self.solve(system.factor, jnp.where(live, vectors, 0)), 0)

    def _prepare(
        self, system: System, vectors: Float[Array, "n slots"], slots: Int[Array, " candidates"]
    ) -> tuple[Float[Array, "n slots"], Removal]:
        """`_solve`, and in the same passes over the factor, ready `slots` for removal."""
        units = jax.nn.one_hot(slots, len(system.live), dtype=vectors.dtype)
        solved, rows = jnp.split(
            self._solve(system, jnp.concatenate([vectors, units])), [len(vectors)]
        )
        return solved, Removal(slots, leaving_rows(rows, slots, system.live[slots]))

    def _update(self, factor: Any, removal: Removal, turnover: Turnover) -> Any:
        size, dtype = len(turnover.live), turnover.entering.dtype
        emptied = jax.nn.one_hot(
            jnp.where(turnover.removed, removal.slots, size), size, dtype=dtype
        )
        filled = jax.nn.one_hot(turnover.slots, size, dtype=dtype)
        return self.update(
            factor,
            identity_outside(turnover.covariance, turnover.live),
            jnp.concatenate([jnp.where(turnover.removed[:, None], removal.leaving, 0), filled]),
            jnp.concatenate([turnover.entering, emptied]),
        )

    def _polish(
        self, system: System, vectors: Float[Array, "n slots"], solved: Float[Array, "n slots"]
    ) -> Float[Array, "n slots"]:
        """Improve an updated `solved = vectors A⁻¹`, if that is worth while."""
        return solved

    def _repair(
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
