"""Bounds on the norm of the pricing operator Ψ (Burnside 1993, §4)."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpea.estimation.burnside.assets import Kernel, kernel_at, operator_matrix
from jaxpea.estimation.burnside.autoregression import GaussianVAR, Standardised, product_rule

_POWERS = 300


class NormBounds(eqx.Module):
    """For each asset, `lower` ≤ ‖Ψ‖ ≤ `upper`. `growth` is the factor by which Ψⁿ 1 grows."""

    lower: Float[Array, "*assets"]
    upper: Float[Array, "*assets"]
    growth: Float[Array, "*assets"]

    @property
    def verdict(self) -> Any:
        """One of "exists", "does not exist" or "undecided": a string, or an array of them.

        A norm above one does not by itself rule a solution out, so `growth` must agree.
        """
        absent = np.asarray((self.lower >= 1) & (self.growth >= 1))
        words = np.select(
            [np.asarray(self.upper < 1), absent], ["exists", "does not exist"], "undecided"
        )
        return words if words.ndim else str(words)


def norm_bounds(kernel: Kernel, process: GaussianVAR, *, nodes: int | None = None) -> NormBounds:
    """The lower bound ‖Ψ 1‖ and the upper bound ‖ψ‖, which is infinite for a persistent process."""
    standard = Standardised.of(process)
    nodes, x, weights = product_rule(nodes, len(standard.mean))
    motion, x = standard.motion, jnp.asarray(x)
    at = jax.vmap(jax.vmap(functools.partial(kernel_at, kernel, standard), (None, 0)))

    def averaged(values: Array, axis: int = 0) -> Array:
        return jnp.tensordot(weights, values, (0, axis))

    lower = jnp.sqrt(averaged(averaged(at(x, (x @ motion.T)[:, None] + x), 1) ** 2))

    # The squared ratio of densities is itself Gaussian, so its part of the integral is exact.
    precision = jnp.eye(len(motion)) - 2 * motion.T @ motion
    finite = jnp.isfinite(jnp.linalg.cholesky(jax.lax.stop_gradient(precision))).all()
    root = jnp.linalg.cholesky(jnp.where(finite, precision, jnp.eye(len(motion))))
    wide = x @ jnp.linalg.inv(root)
    squares = averaged(averaged(at(wide, (2 * wide @ motion.T)[:, None] + x) ** 2))
    upper = jnp.where(finite, jnp.sqrt(squares / jnp.diag(root).prod()), jnp.inf)

    matrix = jnp.abs(operator_matrix(kernel, standard, nodes))

    def power(prices: Array, _: None) -> tuple[Array, Array]:
        prices = jnp.einsum("...ij,...j->...i", matrix, prices)
        return prices / (prices @ weights)[..., None], prices @ weights

    growth = jax.lax.scan(power, jnp.ones(matrix.shape[:-1]), length=_POWERS)[1][-1]
    return NormBounds(lower, upper, growth)
