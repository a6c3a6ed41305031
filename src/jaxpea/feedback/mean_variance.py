"""One period of the market with mean-variance households (Wenzelburger 2006, §§7.4-7.5).

A mediator's demand is slope · (forecast - R p), where slope = a V⁻¹ as in (7.20).
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpea.numerics.arrays import largest

Vector = Float[Array, " K"]
Matrix = Float[Array, "K K"]

_COVARIANCE_STEPS = 1000


class Fundamentals(eqx.Module):
    """The arrays of an `AssetMarket`. A chartist who `follows` uses mediator 0's covariance."""

    supply: Vector
    gross: Float[Array, ""]
    risk_aversion: Float[Array, " H"]
    population: Float[Array, " H"]
    endowment: Float[Array, " H"]
    intensity: Float[Array, " H"]
    trends: Float[Array, "I L K"]
    precisions: Float[Array, "I K K"]
    noise: Matrix
    moving_average: Float[Array, "N K K"]
    follows: tuple[bool, ...] = eqx.field(static=True)

    def shares(self, sharpe: Float[Array, " mediators"]) -> Float[Array, "H mediators"]:
        """The logit choice (7.27)."""
        return self.population[:, None] * jax.nn.softmax(self.intensity[:, None] * sharpe)

    def tolerances(self, shares: Float[Array, "H mediators"]) -> Float[Array, " mediators"]:
        """The risk-adjusted shares a of (7.21)."""
        return (1 / self.risk_aversion) @ shares

    def all_precisions(self, own: Matrix) -> Float[Array, "mediators K K"]:
        follows = np.array(self.follows, bool)[:, None, None]
        return jnp.concatenate([own[None], jnp.where(follows, own, self.precisions)])

    def chartists(self, history: Float[Array, "L K"]) -> Float[Array, "I K"]:
        """The technical trading rules (7.40)."""
        return jnp.sum(self.trends * history, axis=1)

    def second_moment(self, old: Matrix, a: Array) -> tuple[Matrix, Bool[Array, ""]]:
        """Mediator 0's perfect precision V⁻¹, from her last one."""
        follows = np.array(self.follows, bool)
        others = jnp.einsum("i,ikl->kl", a[1:] * ~follows, self.precisions)
        return self.perfect_precision(old, a[0] + a[1:] @ follows, others)

    def perfect_precision(
        self, old: Matrix, tolerance: Array, others: Matrix
    ) -> tuple[Matrix, Bool[Array, ""]]:
        """(7.36) and (7.37), or the old precision where they give no covariance matrix."""
        root = jnp.linalg.cholesky(self.noise)
        inverse = jnp.linalg.inv(root)
        total = root @ square_root(inverse @ old @ inverse.T) @ root.T / self.gross
        new = (total - others) / tolerance
        new = (new + new.T) / 2
        exists = jnp.isfinite(jnp.linalg.cholesky(jax.lax.stop_gradient(new))).all()
        return jnp.where(exists, new, old), exists

    def first_moment(self, price: Vector, slope: Matrix, excess_demand: Vector) -> Vector:
        """(7.32): the forecast at which mediator 0 takes up what the others leave at `price`."""
        return self.gross * price - jnp.linalg.solve(slope, excess_demand)

    def demands(self, slopes: Array, forecasts: Array, price: Vector) -> Float[Array, "i K"]:
        return jnp.einsum("ikl,il->ik", slopes, forecasts - self.gross * price)

    def price(self, slopes: Array, forecasts: Array, noise: Vector) -> Vector:
        """The price law (7.23)."""
        wanted = jnp.einsum("ikl,il->k", slopes, forecasts) + noise - self.supply
        return jnp.linalg.solve(self.gross * slopes.sum(axis=0), wanted)


class Benchmark(NamedTuple):
    """The linear system (7.41) of a market with constant shares and covariances."""

    precision: Matrix
    second_moments: Bool[Array, ""]
    matrix: Float[Array, "n n"]
    mean_price: Vector


def benchmark(market: Fundamentals, shares: Array, dividend: Vector) -> Benchmark:
    a, (_, lags, k) = market.tolerances(shares), market.trends.shape
    # The precision that would be right without chartists lies above every fixed point of (7.37).
    follows = np.array(market.follows, bool)
    alone = market.noise / (market.gross * (a[0] + a[1:] @ follows)) ** 2
    precision, exists = jax.lax.fori_loop(
        0, _COVARIANCE_STEPS, lambda _, x: market.second_moment(x[0], a), (alone, jnp.array(True))
    )
    precision = jnp.where(exists, precision, market.noise / (market.gross * a.sum()) ** 2)
    slopes = a[:, None, None] * market.all_precisions(precision)
    inverse, total = jnp.linalg.inv(slopes[0]), market.gross * slopes.sum(axis=0)
    trends = jnp.einsum("ikm,ilm->lkm", slopes[1:], market.trends)
    top = inverse @ jnp.hstack([total, *-trends])
    matrix = jnp.vstack([top, jnp.eye(lags * k, (lags + 1) * k)])
    level = jnp.linalg.solve(
        slopes[0] + trends.sum(axis=0) - total, market.supply - total @ dividend
    )
    return Benchmark(precision, exists, matrix, level)


def square_root(matrix: Matrix) -> Matrix:
    """Of a positive definite matrix. `eigh` has no derivative at repeated eigenvalues."""
    scale = jax.lax.stop_gradient(largest(matrix))
    values, vectors = jnp.linalg.eigh(jax.lax.stop_gradient(matrix) / scale)
    roots = jnp.sqrt(values * scale)
    # One Newton step from the exact root changes no value, and carries the derivative.
    gap = vectors.T @ matrix @ vectors - jnp.diag(roots**2)
    return vectors @ (jnp.diag(roots) + gap / (roots + roots[:, None])) @ vectors.T
