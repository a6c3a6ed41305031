"""The least-squares step of the map G."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpea.approximation.coordinates import Chart
from jaxpea.errors import InputError
from jaxpea.numerics.arrays import epsilon
from jaxpea.numerics.orthogonal import qr


class LeastSquares(eqx.Module):
    """How ψ is fitted to φ.

    Args:
        logs: regress the log of every expectation on the features (den Haan, eq. 4.29). One that
            changes sign is refused. Without `logs`, minimise Σ (φ - ψ)² (Marcet and Marshall 1994,
            eq. 18), by one Gauss-Newton step per iteration, which has the same fixed point (their
            §5.2).
        weights: `(p, x)` to the weight on a point's squared residual (their §3.2), where `x` holds
            the arguments of ψ by name.
    """

    logs: bool = eqx.field(static=True)
    weights: Callable[[Any, Any], Any] | None = eqx.field(static=True)

    def __init__(
        self, *, logs: bool = False, weights: Callable[[Any, Any], Any] | None = None
    ) -> None:
        if weights is not None and not callable(weights):
            raise InputError("`weights` must be a function of (p, x).")
        self.logs, self.weights = bool(logs), weights

    @property
    def needs_logs(self) -> bool:
        """Whether no expectation may be left in levels."""
        return self.logs

    def residual(self, outputs: Chart, phi: Array, psi: Array) -> Array:
        """φ against ψ, where `psi` and the result are in the coordinates of `outputs`."""
        if self.logs:
            return outputs.coordinate(phi) - psi
        return (phi - outputs.level(psi)) / (outputs.unit * self.slope(outputs, psi))

    def slope(self, outputs: Chart, psi: Array) -> Array:
        """The Gauss-Newton factor on each residual."""
        return jnp.ones((1, 1, 1)) if self.logs else jnp.exp(jnp.where(outputs.logged, psi, 0))


class DefaultLeastSquares(LeastSquares):
    """The solver's own choice. Its `logs` apply only where φ is seen to keep its sign."""

    def __init__(self, *, logs: bool) -> None:
        super().__init__(logs=logs)

    @property
    def needs_logs(self) -> bool:
        return False


class Projection(NamedTuple):
    """A penalised regression, factored once. Axes of length one are shared."""

    fit: Float[Array, "#regimes #m terms points"]
    shrink: Float[Array, "#regimes #m terms terms"]
    inverse_gram: Float[Array, "#regimes #m terms terms"]

    @classmethod
    def onto(
        cls,
        features: Float[Array, "points terms"],
        factors: Float[Array, "#regimes #points #m"],
        penalty: Float[np.ndarray, "rows terms"],
        *,
        normal: bool = False,
    ) -> "Projection":
        """`normal` uses the normal equations: faster than QR, but with half the digits."""
        count, terms = features.shape
        # Rounding would decide any direction that the points and the penalty leave free.
        penalty = np.vstack([penalty, 4 * epsilon() * np.eye(terms)])
        penalty = np.asarray(np.linalg.qr(penalty, mode="r"), features.dtype)

        def factor(row: Array) -> tuple[Array, ...]:
            row = jnp.broadcast_to(row / jnp.sqrt(count * jnp.mean(row**2)), count)
            if normal:
                return _by_normal_equations(row, features, penalty.T @ penalty)
            # lstsq has NaN gradients at repeated singular values, which whitening produces.
            q, r = qr(jnp.vstack([row[:, None] * features, penalty]))
            root = jax.scipy.linalg.solve_triangular(r, jnp.eye(terms))
            inverse = root @ q.T
            return inverse[:, :count] * row, inverse[:, count:] @ penalty, root @ root.T

        return cls(*jax.vmap(jax.vmap(factor, 1))(factors))

    def __call__(
        self, values: Float[Array, "regimes points m *more"]
    ) -> Float[Array, "regimes terms m *more"]:
        return _apply(self.fit, values)

    def pull(self, coefficients: Array) -> Array:
        """What the penalty takes off these coefficients in one refit."""
        return _apply(self.shrink, coefficients)

    def drift(self, features: Array, factors: Array, residual: Array) -> Array:
        """Zero, with the derivative that moving regressors give to the fit of this residual.

        It leaves out the change in the Gram matrix, which does not move a fixed point.
        """
        weights = factors**2 / (len(features) * jnp.mean(factors**2, axis=1, keepdims=True))
        fixed_features, fixed_weights = jax.lax.stop_gradient((features, weights))
        moments = (features - fixed_features).T @ (weights * residual)
        moments += fixed_features.T @ ((weights - fixed_weights) * residual)
        return _apply(self.inverse_gram, moments)


def _by_normal_equations(row: Array, features: Array, ridge: np.ndarray) -> tuple[Array, ...]:
    weighted, identity = row**2 * features.T, jnp.eye(len(ridge))
    # The lift keeps the factors real. It moves no fixed point, since G regresses residuals.
    gram = weighted @ features + ridge + len(ridge) * epsilon() * identity
    inverse = jax.scipy.linalg.cho_solve((jnp.linalg.cholesky(gram), True), identity)
    return inverse @ weighted, inverse @ ridge, inverse


def _apply(matrices: Array, values: Array) -> Array:
    if matrices.shape[:2] == (1, 1):
        return jnp.einsum("kn,sn...->sk...", matrices[0, 0], values)
    shape = values.shape[0], values.shape[2], *matrices.shape[2:]
    return jnp.einsum("smkn,snm...->skm...", jnp.broadcast_to(matrices, shape), values)
