"""Conditioning consecutive windows on what they share, by repeated halving.

A node stands for `c` consecutive steps and is conditioned on the readings that all of them hold.
Its edge is what is left, in groups of `k` rows: `c` that leave one by one, the first of them gone
already, then `c` that come one by one, the last of them only to be scored. Of the edge's four
quarters, the first half of the steps share the second, and the other half the third. Conditioning
on those gives two nodes of the same form, and so on down to single steps.

Only what some step needs is worked out. Two rows' covariance is needed if they are ever held
together, and a row's covariance with the targets if it is ever held at all.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rgpr._support.linalg import (
    cholesky,
    column_squares,
    invert_lower,
    lower_minus_product,
    lower_times,
    solve_lower,
    whitening,
)
from rgpr._support.tracing import either, regroup, take


class Group(eqx.Module):
    """Some rows, given the readings conditioned on so far.

    An edge's covariance is three lower triangles: its leaving rows with themselves and with the
    coming rows, and those with themselves. Its `cross` and `lag` lack its first and last `k` rows.
    """

    covariance: Float[Array, "*triangles rows rows"]
    residual: Float[Array, "rows columns"]
    # With the targets at the node's first step or, for a row that comes later, at its own.
    cross: Float[Array, "held targets"]
    lag: Float[Array, " held"]  # from the first step to that one, in timescales


class Conditioned(eqx.Module):
    """What the readings conditioned on so far add up to."""

    moments: Float[Array, "columns columns"]
    smoothed: Float[Array, "columns targets"]
    explained: Float[Array, " targets"]


class Node(eqx.Module):
    edge: Group
    conditioned: Conditioned


class Elimination(eqx.Module):
    """What conditioning leaves for back-substitution."""

    whitening: Float[Array, "shared shared"]
    coupling: Float[Array, "shared edge"]
    whitened: Float[Array, "shared columns"]


def condition(
    node: Node, shared: Group, between: Float[Array, "shared edge"], delicate: Bool[Array, ""]
) -> tuple[Node, Elimination]:
    """Condition on `shared`, whose covariance with the node's edge is `between`."""
    edge, conditioned, k = node.edge, node.conditioned, _batch_size(node.edge)
    among = jnp.tril(shared.covariance) + jnp.tril(shared.covariance, -1).T
    right = between, shared.residual, shared.cross

    def substituted() -> tuple[Array, ...]:
        lower = cholesky(among)
        return invert_lower(lower), *(solve_lower(lower, each).ravel() for each in right)

    def multiplied() -> tuple[Array, ...]:
        # Several times quicker than substituting, at the price of a few digits.
        inverse = whitening(among)
        return inverse, *(lower_times(inverse, each).ravel() for each in right)

    # The results are flat, or XLA would transpose those of both branches into LAPACK's layout.
    inverse, *flat = either(delicate, substituted, multiplied)
    coupling, whitened, mapped = (a.reshape(b.shape) for a, b in zip(flat, right, strict=True))
    leaving, coming = jnp.split(coupling.T, 2)
    left, right = jnp.stack([leaving, leaving, coming]), jnp.stack([leaving, coming, coming])
    edge = Group(
        covariance=lower_minus_product(edge.covariance, left, right),
        residual=edge.residual - coupling.T @ whitened,
        cross=edge.cross - (jnp.exp(-edge.lag)[:, None] * coupling.T[k:-k]) @ mapped,
        lag=edge.lag,
    )
    conditioned = Conditioned(
        moments=conditioned.moments + whitened.T @ whitened,
        smoothed=conditioned.smoothed + whitened.T @ mapped,
        explained=conditioned.explained + column_squares(mapped),
    )
    return Node(edge, conditioned), Elimination(inverse, coupling, whitened)


def _batch_size(edge: Group) -> int:
    return (len(edge.residual) - len(edge.lag)) // 2


def _halves(node: Node, timed: bool, delicate: Bool[Array, ""]) -> tuple[Node, Elimination]:
    whole, k = node.edge, _batch_size(node.edge)
    size = len(whole.residual) // 4

    def shared_rows(array: Array, lacking: int) -> Array:
        return array[size - lacking : 3 * size - lacking].reshape(2, size, *array.shape[1:])

    def edge_rows(array: Array, lacking: int) -> Array:
        starts = (0, 2 * size - lacking, size, 3 * size - lacking)
        parts = jnp.concatenate([array[start : start + size - lacking] for start in starts])
        return parts.reshape(2, 2 * (size - lacking), *array.shape[1:])

    early, late = whole.covariance[:, :size, :size], whole.covariance[:, size:, size:]
    leaving, across, coming = whole.covariance[:, size:, :size]
    between = jnp.stack([jnp.hstack([leaving, across]), jnp.hstack([across.T, coming.T])])
    rest = (whole.residual, whole.cross, whole.lag), (0, k, k)
    shared = Group(jnp.stack([late[0], early[2]]), *map(shared_rows, *rest))
    edge = Group(jnp.stack([early, late]), *map(edge_rows, *rest))

    def half(edge: Group, shared: Group, between: Array, delay: Array) -> tuple[Node, Elimination]:
        conditioned = node.conditioned
        if timed:
            edge, shared = _later(edge, delay), _later(shared, delay)
            decay = jnp.exp(-delay)
            conditioned = Conditioned(
                conditioned.moments, decay * conditioned.smoothed, decay**2 * conditioned.explained
            )
        return condition(Node(edge, conditioned), shared, between, delicate)

    delays = jnp.pad(whole.lag[3 * size - k - 1, None], (1, 0))
    return jax.vmap(half)(edge, shared, between, delays)


def _later(group: Group, delay: Float[Array, ""]) -> Group:
    """The same rows, for a node whose first step is `delay` timescales later."""
    cross = group.cross * jnp.exp(-jnp.maximum(delay - group.lag, 0))[:, None]
    return Group(group.covariance, group.residual, cross, jnp.maximum(group.lag - delay, 0))


def to_single_steps(
    root: Node, steps: int, timed: bool, delicate: Bool[Array, ""]
) -> tuple[Node, list[Elimination]]:
    """A node for each step, stacked, and each level's eliminations."""
    nodes, levels = take(root, None), []
    for depth in range(1, steps.bit_length()):
        pairs = jax.vmap(lambda node: _halves(node, timed, delicate))(nodes)
        nodes, eliminations = regroup(pairs, 2, 2**depth)
        levels.append(eliminations)
    return nodes, levels


def substitute(
    elimination: Elimination,
    combinations: Float[Array, "n columns"],
    edge_weights: Float[Array, "n edge"],
) -> Float[Array, "n shared"]:
    """The shared rows' part of `A⁻¹ (a combination of columns)`, from the edge's part."""
    right = combinations @ elimination.whitened.T - edge_weights @ elimination.coupling.T
    return right @ elimination.whitening


def weights_of_edge(
    levels: list[Elimination],
    combinations: Float[Array, "steps n columns"],
    weights: Float[Array, "steps n 2*k"],
) -> Float[Array, "steps*n edge"]:
    """Back-substitute from single steps, whose edges have these `weights`, up to the root's."""
    columns = combinations.shape[-1]
    for eliminations in reversed(levels):
        wanted = combinations.reshape(len(weights), -1, columns)
        shared = jax.vmap(substitute)(eliminations, wanted, weights)
        leaving, coming = jnp.split(weights, 2, axis=-1)
        held, absent = jnp.concatenate([leaving, shared, coming], axis=-1), jnp.zeros_like(shared)
        first = jnp.concatenate([held[::2], absent[::2]], axis=-1)
        second = jnp.concatenate([absent[::2], held[1::2]], axis=-1)
        weights = jnp.concatenate([first, second], axis=1)
    return weights[0]
