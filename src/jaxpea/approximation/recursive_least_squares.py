"""Least squares, one observation at a time."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float

from jaxpea.numerics.arrays import by_precision
from jaxpea.numerics.matrices import solve_small

_RIDGE = 1e-9, 1e-4
"""Without one, a constant gain forgets all about a direction in which the regressors never move."""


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


class InverseMoments(NamedTuple):
    """The same recursion on R⁻¹ (Sherman and Morrison), for `m` regressions at once.

    It spares a linear solve in every period, and suits a caller who never needs R. A ridge has to
    be added one term at a time: `turn` is the unit vector of the next.
    """

    matrix: Float[Array, "m terms terms"]
    turn: Float[Array, " terms"]

    @classmethod
    def of(cls, moments: Float[Array, "m terms terms"]) -> "InverseMoments":
        identity = jnp.eye(moments.shape[-1])
        inverse = jnp.linalg.inv(moments + by_precision(*_RIDGE) * identity)
        return cls((inverse + inverse.mT) / 2, identity[0])

    def updated(
        self, regressors: Float[Array, "m terms"], gain: Float[Array, ""]
    ) -> tuple[Float[Array, "m terms"], "InverseMoments"]:
        """After R ← R + γ (x x' - R): γ R⁻¹ x, which is β's change for a unit error, and R⁻¹."""
        inverse, x, turn = self.matrix * (1 / (1 - gain)), regressors, self.turn
        v = jnp.sum(inverse * x[:, None], axis=-1)
        weight = gain / (1 + gain * _inner(v, x))
        direction = weight * v
        ridge = gain * len(turn) * by_precision(*_RIDGE)
        u = jnp.sum(inverse * turn, axis=-1) - direction * _inner(v, turn)
        inverse -= _outer(weight, v) + _outer(ridge / (1 + ridge * _inner(u, turn)), u)
        return direction, InverseMoments(inverse, jnp.roll(turn, 1))


def _inner(a: Array, b: Array) -> Array:
    return jnp.sum(a * b, axis=-1, keepdims=True)


def _outer(weight: Array, v: Array) -> Array:
    """Exactly symmetric, since a constant gain would let an asymmetry from rounding grow."""
    return weight[..., None] * (v[:, :, None] * v[:, None])
