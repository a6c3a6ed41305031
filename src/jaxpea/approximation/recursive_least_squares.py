"""Least squares, one observation at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxpea.matrices import solve_small


class RecursiveFit(NamedTuple):
    """Coefficients, and the matrix R of the regressors' second moments."""

    coefficients: Float[Array, "terms *outputs"]
    moments: Float[Array, "terms terms"]

    def updated(
        self, regressors: Float[Array, " terms"], error: Float[Array, "*outputs"], gain: ArrayLike
    ) -> "RecursiveFit":
        """R ← R + γ (x x' - R) and β ← β + γ R⁻¹ x e. A gain of 1/t gives least squares."""
        moments = self.moments + gain * (jnp.outer(regressors, regressors) - self.moments)
        direction = gain * solve_small(moments, regressors)
        return RecursiveFit(self.coefficients + jnp.tensordot(direction, error, 0), moments)
