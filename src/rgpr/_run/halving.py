"""Conditioning consecutive windows on what they share, by repeated halving.

A node stands for `c` consecutive steps and is conditioned on the readings that all of them hold.
Its edge is what is left: `c − 1` groups of `k` rows that leave one by one, then `c` batches that
come one by one, the last of them only to be scored. Each half of the steps shares `c/2` more
groups. Conditioning on those gives two nodes of the same form, and so on down to single steps.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from rgpr._linalg import cholesky, column_squares, solve_lower
from rgpr._tracing import regroup


class Node(eqx.Module):
    """Everything is conditional on the shared readings."""

    covariance: Float[Array, "edge edge"]
    residual: Float[Array, "edge columns"]
    # With the targets at the node's first step or, for a row that comes later, at its own.
    cross: Float[Array, "edge targets"]
    lag: Float[Array, " edge"]  # from the first step to that one, in timescales
    moments: Float[Array, "columns columns"]
    smoothed: Float[Array, "columns targets"]
    explained: Float[Array, " targets"]


class Elimination(eqx.Module):
    """What conditioning leaves for back-substitution."""

    lower: Float[Array, "shared shared"]
    coupling: Float[Array, "shared edge"]
    whitened: Float[Array, "shared columns"]


def condition(
    node: Node, shared: slice, edge: list[slice], delay: Float[Array, ""] | None = None
) -> tuple[Node, Elimination]:
    """Condition on the `shared` rows and keep the `edge`, starting `delay` timescales later."""

    def rows(matrix: Array) -> Array:
        return jnp.concatenate([matrix[part] for part in edge])

    def columns(matrix: Array) -> Array:
        return jnp.concatenate([matrix[:, part] for part in edge], axis=1)

    cross, lag, smoothed, explained = node.cross, node.lag, node.smoothed, node.explained
    if delay is not None:
        cross = cross * jnp.exp(-jnp.maximum(delay - lag, 0))[:, None]
        lag = jnp.maximum(lag - delay, 0)
        smoothed, explained = smoothed * jnp.exp(-delay), explained * jnp.exp(-2 * delay)

    lower = cholesky(node.covariance[shared, shared])
    right = jnp.concatenate([columns(node.covariance[shared]), node.residual[shared]], axis=1)
    coupling, whitened = jnp.split(solve_lower(lower, right), [len(rows(lag))], axis=1)
    mapped = solve_lower(lower, cross[shared])
    transposed = coupling.T
    child = Node(
        covariance=columns(rows(node.covariance)) - transposed @ coupling,
        residual=rows(node.residual) - transposed @ whitened,
        cross=rows(cross) - (transposed * jnp.exp(-rows(lag))[:, None]) @ mapped,
        lag=rows(lag),
        moments=node.moments + whitened.T @ whitened,
        smoothed=smoothed + whitened.T @ mapped,
        explained=explained + column_squares(mapped),
    )
    return child, Elimination(lower, coupling, whitened)


def _halves(steps: int, k: int) -> list[tuple[slice, list[slice]]]:
    """The shared rows and the edge of each half, within a node's edge."""
    half, leaving = steps // 2 * k, (steps - 1) * k
    first = slice(half - k, leaving), [slice(0, half - k), slice(leaving, leaving + half)]
    second = slice(leaving, leaving + half), [slice(half, leaving), slice(leaving + half, None)]
    return [first, second]


def to_single_steps(
    root: Node, steps: int, k: int, timed: bool
) -> tuple[Node, list[list[Elimination]]]:
    """A node for each step, stacked, and each level's eliminations."""
    nodes, levels = jax.tree.map(lambda leaf: leaf[None], root), []
    while steps > 1:

        def split(node: Node, steps: int = steps) -> tuple[Node, list[Elimination]]:
            first, second = _halves(steps, k)
            delay = node.lag[second[0].stop - 1] if timed else None
            halves = condition(node, *first), condition(node, *second, delay)
            children = jax.tree.map(lambda *pair: jnp.stack(pair), *(h[0] for h in halves))
            return children, [h[1] for h in halves]

        children, eliminations = jax.vmap(split)(nodes)
        nodes, steps = regroup(children, 2, 2 * len(nodes.lag)), steps // 2
        levels.append(eliminations)
    return nodes, levels


def substitute(
    elimination: Elimination,
    combinations: Float[Array, "n columns"],
    edge_weights: Float[Array, "n edge"],
) -> Float[Array, "n shared"]:
    """The shared rows' part of `A⁻¹ (a combination of columns)`, from the edge's part."""
    right = elimination.whitened @ combinations.T - elimination.coupling @ edge_weights.T
    return solve_lower(elimination.lower, right, transpose=True).T


def weights_of_edge(
    levels: list[list[Elimination]], combinations: Float[Array, "steps outputs columns"], k: int
) -> Float[Array, "steps*outputs edge"]:
    """Back-substitute from single steps up to the root's edge."""
    steps, outputs, _ = combinations.shape
    weights = jnp.zeros((steps, outputs, k), combinations.dtype)
    for depth, eliminations in enumerate(reversed(levels)):
        half, nodes = 2**depth, len(weights) // 2
        paired = weights.reshape(nodes, 2, half * outputs, -1)
        wanted = combinations.reshape(nodes, 2, half * outputs, -1)
        shared = [jax.vmap(substitute)(eliminations[i], wanted[:, i], paired[:, i]) for i in (0, 1)]
        (left, right), (later_left, later_right) = (
            jnp.split(paired[:, i], [(half - 1) * k], axis=-1) for i in (0, 1)
        )
        absent = jnp.zeros_like(right)
        first = jnp.concatenate([left, shared[0], right, absent], axis=-1)
        second = jnp.concatenate([absent, later_left, shared[1], later_right], axis=-1)
        weights = jnp.concatenate([first, second], axis=1)
    return weights[0]
