"""Conditioning consecutive windows on what they share, by repeated halving.

A node stands for `c` consecutive steps and is conditioned on the readings that all of them hold.
Its edge is what is left, in groups of `k` rows: `c` that leave one by one, the first of them gone
already, then `c` that come one by one, the last of them only to be scored. Of the edge's four
quarters, the first half of the steps share the second, and the other half the third. Conditioning
on those gives two nodes of the same form, and so on down to single steps.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from rgpr._support.linalg import cholesky, column_squares, invert_lower, solve_lower, whitening
from rgpr._support.tracing import either, regroup, take


class Group(eqx.Module):
    """Some rows, given the readings conditioned on so far."""

    covariance: Float[Array, "rows rows"]
    residual: Float[Array, "rows columns"]
    # With the targets at the node's first step or, for a row that comes later, at its own.
    cross: Float[Array, "rows targets"]
    lag: Float[Array, " rows"]  # from the first step to that one, in timescales


class Evidence(eqx.Module):
    """What the readings conditioned on so far add up to."""

    moments: Float[Array, "columns columns"]
    smoothed: Float[Array, "columns targets"]
    explained: Float[Array, " targets"]


class Node(eqx.Module):
    edge: Group
    evidence: Evidence


class Elimination(eqx.Module):
    """What conditioning leaves for back-substitution."""

    whitening: Float[Array, "shared shared"]
    coupling: Float[Array, "edge shared"]
    whitened: Float[Array, "shared columns"]


def condition(
    node: Node, shared: Group, between: Float[Array, "edge shared"], delicate: Bool[Array, ""]
) -> tuple[Node, Elimination]:
    """Condition on `shared`, whose covariance with the node's edge is `between`."""
    edge, evidence = node.edge, node.evidence

    def substituted() -> tuple[Elimination, Array]:
        lower = cholesky(shared.covariance)
        coupling, whitened = solve_lower(lower, between.T).T, solve_lower(lower, shared.residual)
        return Elimination(invert_lower(lower), coupling, whitened), solve_lower(
            lower, shared.cross
        )

    def multiplied() -> tuple[Elimination, Array]:
        # Several times quicker than substituting, at the price of a few digits.
        inverse = whitening(shared.covariance)
        coupling, whitened = between @ inverse.T, inverse @ shared.residual
        return Elimination(inverse, coupling, whitened), inverse @ shared.cross

    elimination, mapped = either(delicate, substituted, multiplied)
    coupling, whitened = elimination.coupling, elimination.whitened
    edge = Group(
        covariance=edge.covariance - coupling @ coupling.T,
        residual=edge.residual - coupling @ whitened,
        cross=edge.cross - jnp.exp(-edge.lag)[:, None] * (coupling @ mapped),
        lag=edge.lag,
    )
    evidence = Evidence(
        moments=evidence.moments + whitened.T @ whitened,
        smoothed=evidence.smoothed + whitened.T @ mapped,
        explained=evidence.explained + column_squares(mapped),
    )
    return Node(edge, evidence), elimination


def _halves(node: Node, timed: bool, delicate: Bool[Array, ""]) -> tuple[Node, Elimination]:
    whole = node.edge
    size = len(whole.lag) // 4

    def shared_rows(array: Array) -> Array:
        return array[size : 3 * size].reshape(2, size, *array.shape[1:])

    def edge_rows(array: Array) -> Array:
        quarters = array.reshape(2, 2, size, *array.shape[1:])
        return quarters.swapaxes(0, 1).reshape(2, 2 * size, *array.shape[1:])

    quarters = whole.covariance.reshape(4, size, 4, size)

    def of_each_half(rows: list[slice], columns: list[slice]) -> Array:
        blocks = jnp.stack([quarters[r, :, c] for r, c in zip(rows, columns, strict=True)])
        return blocks.reshape(2, blocks.shape[1] * size, -1)

    middle, outer = [slice(1, 2), slice(2, 3)], [slice(0, 4, 2), slice(1, 4, 2)]
    rest = whole.residual, whole.cross, whole.lag
    shared = Group(of_each_half(middle, middle), *map(shared_rows, rest))
    edge = Group(of_each_half(outer, outer), *map(edge_rows, rest))

    def half(edge: Group, shared: Group, between: Array, delay: Array) -> tuple[Node, Elimination]:
        evidence = node.evidence
        if timed:
            edge, shared = _later(edge, delay), _later(shared, delay)
            decay = jnp.exp(-delay)
            evidence = Evidence(
                evidence.moments, decay * evidence.smoothed, decay**2 * evidence.explained
            )
        return condition(Node(edge, evidence), shared, between, delicate)

    delays = jnp.pad(whole.lag[3 * size - 1, None], (1, 0))
    return jax.vmap(half)(edge, shared, of_each_half(outer, middle), delays)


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
    right = combinations @ elimination.whitened.T - edge_weights @ elimination.coupling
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
