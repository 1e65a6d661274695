"""The default solver."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rgpr._support.linalg import (
    cholesky,
    identity_outside,
    invert_lower,
    is_delicate,
    minus_product,
    pairs,
    qr,
)
from rgpr._support.tracing import when
from rgpr.solvers._base import Removal, Solver, System, Turnover, leaving_rows

_MOST_PASSES = 8
# Up to this size it is quicker to keep vectors as rows; past it, to stream the factor as it lies.
_SMALL = 256


class SquareRoot(Solver):
    """Keeps a square `S` with `SᵀS = A⁻¹`, which stays positive definite whatever the rounding.

    A discard is one block reflection and an append writes `k` rows, so nothing is shifted and
    nothing is sequential. When `A` is too ill-conditioned for `S` alone, solutions are refined
    against `A` itself, which makes them as accurate as a refit's.
    """

    def factorise(self, covariance: Float[Array, "slots slots"]) -> Float[Array, "slots slots"]:
        return self._afresh(covariance, cholesky(covariance), jnp.ones(len(covariance), bool))

    def solve(self, factor: Array, vectors: Float[Array, "n slots"]) -> Float[Array, "n slots"]:
        return _apply(factor, vectors)

    def _of_nothing(self, capacity: int, dtype: jnp.dtype) -> Float[Array, "slots slots"]:
        # In a window the factor is zero at empty slots.
        return jnp.zeros((capacity, capacity), dtype)

    def _afresh(self, covariance: Array, lower: Array, live: Bool[Array, " slots"]) -> Array:
        return jnp.where(live[None], invert_lower(lower), 0)

    def _solve(self, system: System, vectors: Float[Array, "n slots"]) -> Float[Array, "n slots"]:
        solved = _apply(system.factor, vectors)
        return when(_is_delicate(system), lambda: _refined(system, vectors, solved), solved)

    def _prepare(
        self, system: System, vectors: Float[Array, "n slots"], slots: Int[Array, " candidates"]
    ) -> tuple[Float[Array, "n slots"], Removal]:
        root, count = system.factor, len(vectors)
        live = system.live[slots]
        units = jax.nn.one_hot(slots, len(root), dtype=root.dtype)
        # An empty slot's row is zero, so its unit vector is a harmless stand-in for its column.
        directions, triangle = qr(jnp.asarray(jnp.where(live, root[:, slots], units.T)))
        if len(root) <= _SMALL:
            both = jnp.concatenate([vectors @ root.T, directions.T]) @ root
        else:
            both = jnp.concatenate([root @ vectors.T, directions], axis=1).T @ root
        solved, projected = both[:count], both[count:]

        def refine() -> tuple[Array, Array]:
            rough = jnp.concatenate([solved, triangle.T @ projected])
            better = _refined(system, jnp.concatenate([vectors, units]), rough)
            return better[:count], leaving_rows(better[count:], slots, live)

        solved, leaving = when(_is_delicate(system), refine, (solved, projected))
        return solved, Removal(slots, leaving, (directions, projected))

    def _update(self, factor: Array, removal: Removal, turnover: Turnover) -> Array:
        # Reflect the removed columns' span U onto their own rows E, with the mirror U + E Θ.
        # Any orthogonal Θ would do; this one keeps the mirror far from cancelling.
        (directions, projected), removed = removal.scratch, turnover.removed
        directions = removed * directions
        corner = identity_outside(directions[removal.slots], removed)
        turn, _ = qr(jax.lax.stop_gradient(corner))
        overlap = jnp.eye(len(corner), dtype=corner.dtype) + turn.T @ corner
        mirrored = jnp.where(removed[:, None], projected + turn.T @ factor[removal.slots], 0)
        factor = minus_product(factor, directions.T, jnp.linalg.inv(overlap) @ mirrored)
        factor = jnp.where(pairs(turnover.staying), factor, 0)
        return factor.at[turnover.slots].set(turnover.entering, mode="drop")

    def _polish(
        self, system: System, vectors: Float[Array, "n slots"], solved: Float[Array, "n slots"]
    ) -> Float[Array, "n slots"]:
        # Readings that contradict the model have large weights, which magnify any error.
        signal = jnp.max(jnp.diagonal(system.covariance), where=system.live, initial=0)
        surprise = jnp.sqrt(jnp.max(jnp.mean(solved**2, axis=1)) * signal / system.signal_to_noise)
        needed = _is_delicate(system, jnp.maximum(surprise, 1))
        return when(needed, lambda: _refined(system, vectors, solved), solved)


def _apply(root: Float[Array, "slots slots"], vectors: Float[Array, "n slots"]) -> Array:
    return (root @ vectors.T).T @ root


def _refined(system: System, vectors: Array, solved: Array) -> Float[Array, "n slots"]:
    def improved(system: System, vectors: Array, solved: Array) -> Array:
        return solved + _apply(system.factor, vectors - solved @ system.covariance)

    # All passes but the last are hidden from gradients, which cannot go back through their loop.
    fixed, right, rough = jax.lax.stop_gradient((system, vectors, solved))
    better = jax.lax.fori_loop(1, _passes(system), lambda _, x: improved(fixed, right, x), rough)
    return improved(system, vectors, better + (solved - rough))


def _passes(system: System) -> Int[Array, ""]:
    """Enough that an append passes on less error than the factor has, or it would snowball.

    Each pass multiplies a solution's error by the factor's, and an append magnifies what is left by
    the signal-to-noise ratio.
    """
    ratio = system.signal_to_noise
    error = jnp.finfo(ratio.dtype).eps * ratio * jnp.sqrt(jnp.sum(system.live) + 1)
    passes = jnp.log(10 * ratio) / -jnp.log(jnp.minimum(error, 0.5))
    return jnp.clip(jnp.ceil(passes), 1, _MOST_PASSES).astype(jnp.int32)


def _is_delicate(system: System, magnification: Array | float = 1.0) -> Bool[Array, ""]:
    return is_delicate(jnp.sum(system.live), system.signal_to_noise, magnification)
