"""The interface of an approximating family."""

import abc
from typing import Self

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxpea.approximation.coordinates import Frame
from jaxpea.numerics.arrays import real


class Psi(eqx.Module):
    """A family of functions ψ(x) = coefficients · features(x). Subclass it to add your own.

    `x` arrives decorrelated and scaled so that the fitted points fill [-1, 1]^d. The solver takes
    the exponential of ψ where an expectation keeps one sign. Only `features` is required.
    """

    @abc.abstractmethod
    def features(self, x: Float[Array, " d"]) -> Float[Array, " terms"]:
        """The regressors at one point. They should span a constant and x itself."""

    def terms(self, dimension: int) -> int:
        """The number of features."""
        psi = jax.eval_shape(lambda: self.init(dimension, jax.random.key(0)))
        return len(jax.eval_shape(Psi._features, psi, jax.ShapeDtypeStruct((dimension,), real())))

    def penalty(self, dimension: int) -> Float[np.ndarray, "rows terms"]:
        """Λ: the fit minimises its mean squared residual plus |Λ · coefficients|²."""
        return 1e-10 * np.eye(self.terms(dimension))

    def init(self, dimension: int, key: PRNGKeyArray) -> Self:
        """For features that have weights of their own: a copy with starting weights."""
        return self

    def train(self, x: Float[Array, "points d"], y: Float[Array, "points outputs"]) -> Self:
        """For features that have weights of their own: a copy whose features fit y better.

        The solver calls it between two solves, and only if a subclass defines it.
        """
        return self

    def _frame(self, points: Float[Array, "points d"]) -> Frame:
        return Frame.of(points)

    def _suits_normal_equations(self, dimension: int) -> bool:
        """Whether the features are many, and far from collinear."""
        return False

    def _has_cheap_slope(self, dimension: int, outputs: int) -> bool:
        return 0 < dimension <= 8

    def _slope(
        self, x: Float[Array, " d"], coefficients: Float[Array, "terms m"]
    ) -> Float[Array, "m d"]:
        return jax.jacfwd(lambda x: self.features(x) @ coefficients)(x)

    def _features(self, x: Array) -> Array:
        return self.features(x)
