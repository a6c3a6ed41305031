"""Quadrature along the few directions in which a period is far from linear, as its volatilities.

A normal distribution is exactly the mean of its posteriors given a noisy reading of those
directions. A node is one value of the reading. The nodes follow what the data say of it, and
their weights carry the ratio of its true density to the one that placed them.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpea.estimation.likelihood.filtering.cubature import Fit
from jaxpea.estimation.likelihood.filtering.gaussian import NEVER, Gaussian, merged
from jaxpea.estimation.likelihood.filtering.plan import Plan
from jaxpea.estimation.likelihood.filtering.state_space import StateSpace
from jaxpea.numerics.arrays import by_precision, or_one, safe_sqrt

BLURS = 0.5, 0.3, 0.0
"""The reading's noise in each pass, as a share of the directions' standard deviation. With nodes
that overlap, one finds the data even where they are far sharper than the spacing."""
# An old node one standard deviation from a new one lends it exp(-this) as much of its fit.
_CLOSENESS = 2.0


class Placing(NamedTuple):
    """The nodes are readings of `centre` + `root` · a standard node, with this `noise`."""

    centre: Float[Array, " d"]
    root: Float[Array, "d d"]
    noise: Float[Array, "d d"]


class Split(NamedTuple):
    """`directions` are in units of their usual moves, and `nodes` are standard normal."""

    directions: Float[Array, "d k+e"]
    nodes: Float[np.ndarray, "q d"]
    weights: Float[np.ndarray, " q"]

    @classmethod
    def of(cls, space: StateSpace, plan: Plan, moves: Float[Array, " k+e"]) -> "Split | None":
        if not plan.reads:
            return None
        structure, k = space.structure, len(space.entries)
        tables = dict(
            now=(structure.variables, space.first_order().variables),
            lag=(structure.states, jnp.eye(k, len(moves))),
            shock=(structure.shocks, jnp.pad(space.law.economy.shocks.loading, ((0, 0), (k, 0)))),
        )
        rows = jnp.vstack([tables[x][1][tables[x][0].index([name])] for x, name in plan.reads])
        sizes = safe_sqrt(jnp.sum((rows * moves) ** 2, axis=1, keepdims=True))
        return cls(rows / or_one(sizes), *plan.rule)

    def along(self, w: Gaussian) -> Gaussian:
        return Gaussian(
            self.directions @ w.mean, self.directions @ w.covariance @ self.directions.T
        )

    def placed(self, prior: Gaussian, likely: Gaussian, blur: Array | float) -> Placing:
        """`likely` says where the data put the directions."""
        floor = by_precision(4e-4, 4e-3) * (jnp.diag(self.along(prior).covariance) + 1e-4)
        noise = blur**2 * likely.covariance + jnp.diag(floor)
        return Placing(likely.mean, jnp.linalg.cholesky(likely.covariance + noise), noise)

    def children(self, prior: Gaussian, placing: Placing) -> tuple[Float[Array, " q"], Gaussian]:
        """Log weights, and the `prior` given each node."""
        own = self.along(prior)
        whiten = _inverse(jnp.linalg.cholesky(own.covariance + placing.noise))
        scores = (placing.centre - own.mean + self.nodes @ placing.root.T) @ whiten.T
        logs = jnp.log(self.weights) + jnp.sum(self.nodes**2 - scores**2, axis=1) / 2
        logs += jnp.sum(jnp.log(jnp.diag(placing.root) * jnp.diag(whiten)))
        gains = whiten @ self.directions @ prior.covariance
        covariance = prior.covariance - gains.T @ gains
        shape = len(logs), *covariance.shape
        return logs, Gaussian(prior.mean + scores @ gains, jnp.broadcast_to(covariance, shape))

    def carried(self, fits: Fit, old: Placing, new: Placing) -> Fit:
        """For each new node, the mean of the fits at the old nodes near it."""
        places = (new.centre - old.centre + self.nodes @ new.root.T) @ _inverse(old.root).T
        closeness = _CLOSENESS * (2 * places @ self.nodes.T - np.sum(self.nodes**2, axis=1))
        return fits.averaged(jax.nn.softmax(jnp.where(fits.defined[:, 0], closeness, NEVER)))

    def likely(self, logs: Float[Array, " q"], posteriors: Gaussian) -> Gaussian:
        return merged(jax.nn.softmax(logs), jax.vmap(self.along)(posteriors))


def _inverse(root: Float[Array, "d d"]) -> Float[Array, "d d"]:
    return jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root)), lower=True)
