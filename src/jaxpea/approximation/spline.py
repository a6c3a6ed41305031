"""Tensor cubic B-splines."""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpea.approximation.psi import Psi
from jaxpea.errors import require_count


class Spline(Psi):
    """A tensor product of cubic splines, with `knots` evenly spaced knots in each argument.

    The outer pieces continue beyond the fitted region.
    """

    knots: int = eqx.field(static=True)

    def __init__(self, knots: int = 8) -> None:
        require_count("knots", knots, 2)
        self.knots = int(knots)

    def terms(self, dimension: int) -> int:
        return (self.knots + 2) ** dimension

    def features(self, x: Float[Array, " d"]) -> Float[Array, " terms"]:
        position = (x[:, None] + 1) / 2 * (self.knots - 1)
        piece = jnp.clip(jnp.floor(position), 0, self.knots - 2)
        t, offset = position - piece, np.arange(self.knots + 2) - piece
        shapes = [(1 - t) ** 3, 3 * t**3 - 6 * t**2 + 4, 3 * (t + t**2 - t**3) + 1, t**3]
        splines = sum(jnp.where(offset == i, shape / 6, 0) for i, shape in enumerate(shapes))
        return functools.reduce(jnp.kron, splines, jnp.ones(1))  # pyright: ignore[reportArgumentType]

    def penalty(self, dimension: int) -> Float[np.ndarray, "rows terms"]:
        """Jumps in the third derivative, so that pieces without points follow their neighbours."""
        one = np.eye(self.knots + 2)
        jumps = [
            functools.reduce(
                np.kron, [np.diff(one, 4, axis=0) if j == i else one for j in range(dimension)]
            )
            for i in range(dimension)
        ]
        return np.vstack([super().penalty(dimension), *(1e-4 * jump for jump in jumps)])
