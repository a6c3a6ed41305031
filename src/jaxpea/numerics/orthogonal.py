"""The QR factors of a matrix, also of thousands at once on an accelerator."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpea.numerics.arrays import or_one
from jaxpea.runtime import by_device, full_precision

# A GPU's library forms Q for one matrix after another. Only for more columns is it worth that.
_MOST_COLUMNS = 64

Tall = Float[Array, "m n"]
Factors = tuple[Array, Array]


@jax.custom_jvp
def qr(matrix: Tall) -> tuple[Tall, Float[Array, "n n"]]:
    return _factors(matrix, complete=False)


@qr.defjvp
@full_precision
def _qr_jvp(primals: tuple[Tall], tangents: tuple[Tall]) -> tuple[Factors, Factors]:
    """Q'dA R⁻¹ is the sum of Q'dQ, which is antisymmetric, and dR R⁻¹, which is triangular."""
    q, r = qr(*primals)
    moved = jax.lax.linalg.triangular_solve(r, *tangents)
    inside = q.T @ moved
    triangular = jnp.triu(inside) + jnp.tril(inside, -1).T
    return (q, r), (moved - q @ triangular, triangular @ r)


def complete_qr(matrix: Tall) -> tuple[Float[Array, "m m"], Tall]:
    return _factors(matrix, complete=True)


def _factors(matrix: Tall, *, complete: bool) -> Factors:
    def by_library(matrix: Tall) -> Factors:
        q, r = jnp.linalg.qr(matrix, mode="complete" if complete else "reduced")
        return q, r

    if not 0 < matrix.shape[1] <= _MOST_COLUMNS:
        return by_library(matrix)
    return by_device(by_library, functools.partial(by_reflections, complete=complete), matrix)


def by_reflections(matrix: Tall, *, complete: bool) -> Factors:
    """Householder's method, with the signs that LAPACK gives. It works on columns as rows."""
    m, n = matrix.shape
    place, size = jnp.arange(m), m if complete else n

    def reflected(columns: Array, normal: Array) -> tuple[Array, None]:
        return columns - jnp.sum(columns * normal, axis=1, keepdims=True) * normal, None

    def clear(columns: Array, j: Array) -> tuple[Array, Array]:
        x = jnp.where(place >= j, columns[j], 0)
        x /= or_one(jnp.max(jnp.abs(x)))
        length, is_clear = jnp.linalg.norm(x), jnp.all((x == 0) | (place == j))
        normal = x + (place == j) * jnp.copysign(length, x[j])
        normal = jnp.where(is_clear, 0, normal / jnp.sqrt(length * (length + jnp.abs(x[j]))))
        return reflected(columns, normal)[0], normal

    columns, normals = jax.lax.scan(clear, matrix.T, jnp.arange(n))
    basis = jax.lax.scan(reflected, jnp.eye(size, m, dtype=matrix.dtype), normals, reverse=True)[0]
    return basis.T, jnp.triu(columns.T[:size])
