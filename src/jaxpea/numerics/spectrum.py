"""Eigenvalues of a general matrix, also on a device for which JAX has no `eig`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Complex, Float, Int

from jaxpea.numerics.arrays import epsilon, or_one
from jaxpea.runtime import full_precision

_STEPS_PER_ROOT = 100
# A shift that is off the usual one now and then breaks the cycle of a permutation matrix.
_ODD_SHIFT_EVERY = 10


def eigenvalues(matrix: Float[Array, "*batch n n"]) -> Complex[Array, "*batch n"]:
    portable = jnp.vectorize(by_shifted_qr, signature="(n,n)->(n)")
    return jax.lax.platform_dependent(matrix, cpu=jnp.linalg.eigvals, default=portable)


class _Reduction(NamedTuple):
    """The rows below `last` are triangular, and that one has had so many `steps`."""

    matrix: Complex[Array, "n n"]
    last: Int[Array, ""]
    steps: Int[Array, ""]


@jax.custom_jvp
def by_shifted_qr(matrix: Float[Array, "n n"]) -> Complex[Array, " n"]:
    """QR steps with Wilkinson's shift clear one row after another. NaN if one will not clear."""
    place, size = jnp.arange(len(matrix)), jnp.linalg.norm(matrix)
    if len(matrix) < 2:
        return jnp.diag(matrix) + 0j

    def advance(state: _Reduction) -> _Reduction:
        a, k, steps = state
        rest = jnp.linalg.norm(jnp.where(place < k, a[k], 0))
        cleared = rest <= len(a) * epsilon() * size
        half, product = (a[k - 1, k - 1] - a[k, k]) / 2, a[k, k - 1] * a[k - 1, k]
        root = jnp.sqrt(half**2 + product)
        farther = jnp.where(abs(half + root) >= abs(half - root), half + root, half - root)
        shift = a[k, k] - product / or_one(farther)
        shift += (steps % _ODD_SHIFT_EVERY == _ODD_SHIFT_EVERY - 1) * (0.6 + 0.4j) * rest
        active, identity = (place <= k)[:, None] & (place <= k), jnp.eye(len(a))
        q, r = jnp.linalg.qr(jnp.where(active, a - shift * identity, identity))
        stepped = jnp.where(active & ~cleared, r @ q + shift * identity, a)
        return _Reduction(stepped, k - cleared, jnp.where(cleared, 0, steps + 1))

    begun = _Reduction(matrix + 0j, last=jnp.int32(len(matrix) - 1), steps=jnp.int32(0))
    end = jax.lax.while_loop(lambda s: (s.last > 0) & (s.steps < _STEPS_PER_ROOT), advance, begun)
    return jnp.where(end.last == 0, jnp.diag(end.matrix), jnp.nan)


@by_shifted_qr.defjvp
@full_precision
def _change(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    """dλ = y' dA x / y'x, with the left and right eigenvectors from inverse iteration."""
    (matrix,), (change,) = primals, tangents
    roots, n = by_shifted_qr(matrix), len(matrix)
    nudge = 10 * epsilon() * or_one(jnp.linalg.norm(matrix))

    def vectors(root: Array) -> tuple[Array, Array]:
        inverse = nudge * jnp.linalg.inv(matrix - (root + nudge) * jnp.eye(n))
        start = jnp.cos(1.0 + jnp.arange(n)) + 0j
        return start @ inverse @ inverse, inverse @ inverse @ start

    left, right = jax.vmap(vectors)(roots)
    return roots, jnp.sum((left @ (change + 0j)) * right, axis=1) / jnp.sum(left * right, axis=1)
