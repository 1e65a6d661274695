"""Finding which of a batch's rows disagree with the rest, without factorising again.

Sweeping a row of a covariance matrix moves it in or out of the set that is conditioned on, at the
cost of one outer product (Goodnight, 1979).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from rgpr._network.filtering import Solution


class Table(NamedTuple):
    """The forecast errors and their covariance, swept on the rows that are `used`."""

    used: Bool[Array, " k"]
    matrix: Float[Array, "k k"]
    errors: Float[Array, " k"]
    squares: Float[Array, ""]  # of the used rows' whitened errors
    volume: Float[Array, ""]  # the log determinant of their covariance

    @property
    def deviations(self) -> Float[Array, " k"]:
        """Each row's error given the other used rows, in its standard deviations."""
        return jnp.abs(self.errors) * jax.lax.rsqrt(jnp.abs(jnp.diagonal(self.matrix)))

    def toggled(self, row: Int[Array, ""]) -> "Table":
        column, error = self.matrix[row], self.errors[row]
        pivot, own = column[row], jnp.arange(len(column), dtype=row.dtype) == row
        sign = jnp.where(self.used[row], -1, 1).astype(pivot.dtype)
        edge = jnp.where(own, -1, sign * column) / pivot
        matrix = self.matrix - jnp.outer(column, column) / pivot
        matrix = jnp.where(own[:, None], edge[None], jnp.where(own[None], edge[:, None], matrix))
        errors = jnp.where(own, sign * error, pivot * self.errors - column * error) / pivot
        squares, volume = self.squares + error**2 / pivot, self.volume + jnp.log(jnp.abs(pivot))
        return Table(self.used ^ own, matrix, errors, squares, volume)


def table_of(solution: Solution) -> Table:
    root = solution.trend_root
    matrix = root.T @ root - solution.whitening.T @ solution.whitening
    return Table(solution.used, matrix, solution.weights, solution.squares, solution.volume)


def settled(table: Table, limit: Float[Array, " k"], movable: Bool[Array, " k"]) -> Table:
    """Move rows out while they deviate by more than their limit, and back in once they do not.

    The row that gains most goes first, as one wild reading makes its neighbours look wrong too.
    """
    price = limit * jnp.abs(limit)

    def gains(table: Table) -> Array:
        gain = table.deviations**2 - price
        return jnp.where(movable & jnp.isfinite(gain), jnp.where(table.used, gain, -gain), 0)

    def move(state: tuple[Array, Table]) -> tuple[Array, Table]:
        moves, table = state
        return moves + 1, table.toggled(jnp.argmax(gains(table)))

    def unsettled(state: tuple[Array, Table]) -> Array:
        return (state[0] < 2 * len(limit)) & (jnp.max(gains(state[1])) > 0)

    return jax.lax.while_loop(unsettled, move, (jnp.zeros((), jnp.int32), table))[1]
