"""Dense linear algebra in the forms that XLA runs best. Sets of vectors are rows of a matrix."""

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float

# Up to this rank, an update is quicker as one fused pass than as a product and a subtraction.
_FUSED_RANK = 16


def identity_outside(
    matrix: Float[Array, "*stack n n"], inside: Bool[Array, "*stack n"]
) -> Float[Array, "*stack n n"]:
    """Make the other rows independent of everything, which keeps shapes static."""
    both = inside[..., :, None] & inside[..., None, :]
    return jnp.where(both, matrix, jnp.eye(matrix.shape[-1], dtype=matrix.dtype))


def cholesky(matrix: Float[Array, "*stack n n"]) -> Float[Array, "*stack n n"]:
    """The lower factor, which is NaN if there is none."""
    return lax.linalg.cholesky(matrix, symmetrize_input=True)


def solve_lower(
    lower: Float[Array, "*stack n n"], right: Float[Array, "*stack n m"], transpose: bool = False
) -> Float[Array, "*stack n m"]:
    """`lower⁻¹ right`, or `lower⁻ᵀ right`."""
    # LAPACK is column-major, so the transposed problem spares two copies of `right`.
    return lax.linalg.triangular_solve(
        lower, right.mT, left_side=False, lower=True, transpose_a=not transpose
    ).mT


def invert_lower(lower: Float[Array, "*stack n n"]) -> Float[Array, "*stack n n"]:
    identity = jnp.broadcast_to(jnp.eye(lower.shape[-1], dtype=lower.dtype), lower.shape)
    return solve_lower(lower, identity)


def half_log_determinant(lower: Float[Array, "*stack n n"]) -> Float[Array, "*stack"]:
    return jnp.sum(jnp.log(jnp.diagonal(lower, axis1=-2, axis2=-1)), axis=-1)


@jax.custom_jvp
def qr(matrix: Float[Array, "m n"]) -> tuple[Float[Array, "m n"], Float[Array, "n n"]]:
    """The thin QR factors, with a non-negative diagonal."""
    return _signed_qr(matrix)


def _signed_qr(matrix: Array) -> tuple[Array, Array]:
    orthonormal, triangle = jnp.linalg.qr(matrix)
    sign = jnp.where(jnp.diagonal(triangle) < 0, -1, 1).astype(matrix.dtype)
    return orthonormal * sign, triangle * sign[:, None]


@qr.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple:
    # JAX's own rule would multiply at the device's default precision.
    with jax.default_matmul_precision("highest"):
        return jax.jvp(_signed_qr, primals, tangents)


def minus_product(
    matrix: Float[Array, "n m"], left: Float[Array, "rank n"], right: Float[Array, "rank m"]
) -> Float[Array, "n m"]:
    """`matrix − leftᵀ right`."""
    if len(left) > _FUSED_RANK:
        return matrix - left.T @ right
    return matrix - sum(left[i][:, None] * right[i] for i in range(len(left)))


def column_squares(matrix: Float[Array, "*stack n m"]) -> Float[Array, "*stack m"]:
    """The sum of squares down each column."""
    rows = matrix.shape[-2]
    if 0 < rows <= 2 * _FUSED_RANK:
        return jnp.asarray(sum(matrix[..., i, :] ** 2 for i in range(rows)))
    return jnp.sum(matrix**2, axis=-2)
