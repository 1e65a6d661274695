"""Finding which of a batch's rows disagree with the rest, without factorising again.

Sweeping a row of a covariance matrix moves it in or out of the set that is conditioned on, at the
cost of one outer product (Goodnight, 1979).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rgpr._states.network.filter import Solution
from rgpr._support.linalg import (
    cholesky,
    diagonal,
    half_log_determinant,
    identity_outside,
    invert_lower,
)


class Tableau(NamedTuple):
    """The forecast errors and their covariance, swept on the rows that are `used`."""

    used: Bool[Array, " k"]
    matrix: Float[Array, "k k"]
    errors: Float[Array, " k"]
    squares: Float[Array, ""]  # of the used rows' whitened errors
    log_determinant: Float[Array, ""]  # of their covariance

    @property
    def deviations(self) -> Float[Array, " k"]:
        """Each row's error given the other used rows, in its standard deviations."""
        return jnp.abs(self.errors) * jax.lax.rsqrt(jnp.abs(diagonal(self.matrix)))

    @property
    def left_out(self) -> tuple[Float[Array, " k"], Float[Array, " k"]]:
        """Those errors with their signs and in the readings' units, and their deviations."""
        own = jnp.maximum(jnp.abs(diagonal(self.matrix)), jnp.finfo(self.errors.dtype).tiny)
        variance = jnp.where(self.used, 1 / own, own)
        return jnp.where(self.used, self.errors * variance, self.errors), jnp.sqrt(variance)

    def toggled(self, row: Int[Array, ""]) -> "Tableau":
        column, error = self.matrix[row], self.errors[row]
        pivot, own = column[row], jnp.arange(len(column), dtype=row.dtype) == row
        sign = jnp.where(self.used[row], -1, 1).astype(pivot.dtype)
        edge = jnp.where(own, -1, sign * column) / pivot
        matrix = self.matrix - jnp.outer(column, column) / pivot
        matrix = jnp.where(own[:, None], edge[None], jnp.where(own[None], edge[:, None], matrix))
        errors = jnp.where(own, sign * error, pivot * self.errors - column * error) / pivot
        squares, log_determinant = (
            self.squares + error**2 / pivot,
            self.log_determinant + jnp.log(jnp.abs(pivot)),
        )
        return Tableau(self.used ^ own, matrix, errors, squares, log_determinant)


def tableau_of(solution: Solution) -> Tableau:
    root = solution.trend_root
    matrix = root.T @ root - solution.whitening.T @ solution.whitening
    return Tableau(
        solution.used, matrix, solution.weights, solution.squares, solution.log_determinant
    )


def swept(
    covariance: Float[Array, "k k"], errors: Float[Array, " k"], used: Bool[Array, " k"]
) -> Tableau:
    """The tableau of the `used` rows. No other can be moved in later."""
    lower = cholesky(identity_outside(covariance, used))
    root = invert_lower(lower)
    whitened = root @ jnp.where(used, errors, 0)
    squares, log_determinant = whitened @ whitened, 2 * half_log_determinant(lower)
    return Tableau(used, -root.T @ root, whitened @ root, squares, log_determinant)


@jax.jit  # A step calls it twice, and traces it once.
def settled(tableau: Tableau, limit: Float[Array, " k"], movable: Bool[Array, " k"]) -> Tableau:
    """Move rows out while they deviate by more than their limit, and back in once they do not.

    The row that gains most goes first, as one gross outlier makes its neighbours look wrong too.
    """
    price = limit * jnp.abs(limit)

    def gains(tableau: Tableau) -> Array:
        gain = tableau.deviations**2 - price
        return jnp.where(movable & jnp.isfinite(gain), jnp.where(tableau.used, gain, -gain), 0)

    def move(state: tuple[Array, Tableau]) -> tuple[Array, Tableau]:
        moves, tableau = state
        return moves + 1, tableau.toggled(jnp.argmax(gains(tableau)))

    def unsettled(state: tuple[Array, Tableau]) -> Array:
        return (state[0] < 2 * len(limit)) & (jnp.max(gains(state[1])) > 0)

    return jax.lax.while_loop(unsettled, move, (jnp.zeros((), jnp.int32), tableau))[1]
