"""The Hodrick-Prescott filter, in linear time."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float


def hp_cycle(series: Float[Array, "t columns"], smoothing: Any) -> Float[Array, "t columns"]:
    """The Hodrick-Prescott cycle, D'(I/λ + D D')⁻¹ D y with D the second difference."""
    diagonal = 6 + 1 / jnp.asarray(smoothing, series.dtype)

    # The matrix has the five bands (1, -4, diagonal, -4, 1), so its LDL' factors are a recursion.
    def factor(carry: tuple[Array, ...], t: Array) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
        d1, d2, near1 = carry
        far = jnp.where(t > 1, 1 / d2, 0)
        near = jnp.where(t > 0, (-4 - far * d2 * near1) / d1, 0)
        d = diagonal - near**2 * d1 - far**2 * d2
        return (d, d1, near), (d, near, far)

    def substitute(rows: tuple[Array, ...], reverse: bool) -> Array:
        def one(carry: tuple[Array, Array], row: tuple[Array, ...]) -> tuple[Any, Array]:
            x = row[0] - row[1] * carry[0] - row[2] * carry[1]
            return (x, carry[0]), x

        return jax.lax.scan(one, (jnp.zeros_like(series[0]),) * 2, rows, reverse=reverse)[1]

    one = jnp.ones_like(diagonal)
    d, near, far = jax.lax.scan(factor, (one, one, 0 * one), jnp.arange(len(series) - 2))[1]
    forward = substitute((jnp.diff(series, 2, axis=0), near, far), False) / d[:, None]
    solved = substitute((forward, jnp.roll(near, -1), jnp.roll(far, -2)), True)
    return jnp.diff(jnp.pad(solved, ((2, 2), (0, 0))), 2, axis=0)
