"""Linear algebra for many small problems at once, where a library call each would swamp them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpea.numerics.arrays import by_precision, largest, select
from jaxpea.runtime import full_precision, solved_by

# Written-out elimination is fastest, but its code grows with the cube of the size.
_LARGEST_UNROLLED = 3
# So far it is written out for XLA alone, since LAPACK's calls would keep a period from its kernel.
_LARGEST_COMPILED = 6
_LARGEST_INVERTED = 12
_LARGEST_FUSED = 100
_MOST_ROWS = 4

Square = Float[Array, "n n"]


def solve_small(matrix: Square, vector: Float[Array, " n"]) -> Float[Array, " n"]:
    n = len(vector)
    if n > _LARGEST_UNROLLED:
        return jnp.sum(_inverse(matrix) * vector, axis=1)
    # Gauss-Jordan with pivoting. The right side stays apart, so that JAX can transpose it.
    rows = [(matrix[i], vector[i]) for i in range(n)]
    for i in range(n):
        for j in range(i + 1, n):
            swap = jnp.abs(rows[j][0][0]) > jnp.abs(rows[i][0][0])
            rows[i], rows[j] = select(swap, (rows[j], rows[i]), (rows[i], rows[j]))
        pivot, right = rows[i][0][1:] / rows[i][0][0], rows[i][1] / rows[i][0][0]
        rows = [(row[1:] - row[0] * pivot, own - row[0] * right) for row, own in rows]
        rows[i] = pivot, right
    return jnp.stack([own for _, own in rows]) if rows else vector


def solve_positive(matrix: Square, vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """For a positive definite matrix, which needs no pivoting."""
    n = len(vector)
    if n > _LARGEST_INVERTED:
        return jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(matrix), True), vector)
    rows = jnp.hstack([matrix, vector[:, None]])
    for i in range(n):
        pivot = rows[i, 1:] / rows[i, 0]
        rows = jnp.where(jnp.arange(n)[:, None] == i, pivot, rows[:, 1:] - rows[:, :1] * pivot)
    return rows[:, 0]


def solve_once(matrix: Square, vector: Float[Array, " n"]) -> Float[Array, " n"]:
    """Cheaper than `solve_small`, where the matrix serves one vector and no derivative is taken."""
    if len(vector) <= _LARGEST_UNROLLED:
        return solve_small(matrix, vector)
    return solved_by(_by_elimination, matrix, vector[:, None])[:, 0]


def _by_elimination(matrix: Array, columns: Array) -> Array:
    def together(matrix: Array, columns: Array) -> Array:
        """Factoring [A, B] applies the pivots to B, which on a CPU saves a slow loop over them."""
        n = matrix.shape[-1]
        factors = jax.lax.linalg.lu(jnp.concatenate([matrix, columns], axis=-1))[0]
        return jax.lax.linalg.triangular_solve(factors[..., :n], factors[..., n:], left_side=True)

    if matrix.shape[-1] <= _LARGEST_COMPILED:
        return _written_out(matrix, columns)
    return jax.lax.platform_dependent(matrix, columns, cpu=together, default=jnp.linalg.solve)


def _written_out(matrix: Float[Array, "*batch n n"], columns: Float[Array, "*batch n k"]) -> Array:
    """Gauss-Jordan with pivoting. Each step drops the column that it has cleared."""
    rows = list(jnp.unstack(jnp.concatenate([matrix, columns], axis=-1), axis=-2))
    for i in range(len(rows)):
        for j in range(i + 1, len(rows)):
            swap = jnp.abs(rows[j][..., :1]) > jnp.abs(rows[i][..., :1])
            rows[i], rows[j] = select(swap, (rows[j], rows[i]), (rows[i], rows[j]))
        pivot = rows[i][..., 1:] / rows[i][..., :1]
        rows = [row[..., 1:] - row[..., :1] * pivot for row in rows]
        rows[i] = pivot
    return jnp.stack(rows, axis=-2)


@jax.custom_jvp
def _inverse(matrix: Square) -> Square:
    return solved_by(_by_elimination, matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


@_inverse.defjvp
@full_precision
def _inverse_jvp(primals: tuple[Square], tangents: tuple[Square]) -> tuple[Square, Square]:
    inverse = _inverse(*primals)
    return inverse, -inverse @ tangents[0] @ inverse


def product(x: Float[Array, "*batch n"], matrix: Float[Array, "m n"]) -> Float[Array, "*batch m"]:
    """x @ matrix.T."""
    if matrix.size > _LARGEST_FUSED:
        return x @ matrix.T
    return jnp.sum(matrix * x[..., None, :], axis=-1)


def narrow_product(x: Float[Array, " n"], matrix: Float[Array, "m n"]) -> Float[Array, " m"]:
    """matrix @ x. For a batch of x, XLA's product with a few rows is slower than each row alone."""
    if not 1 < len(matrix) <= _MOST_ROWS:
        return x @ matrix.T
    return jnp.stack([x @ row for row in matrix])


def cholesky(covariance: Square) -> Square:
    """A lower-triangular root of a covariance that may be singular."""
    variances = jnp.diag(covariance)
    lift = by_precision(1e-12, 1e-5) * (variances + 1e-3 * largest(variances)) + 1e-30
    return jnp.linalg.cholesky(covariance + jnp.diag(lift))
