"""The best linear fit of a function under a normal distribution, from 2n + 1 of its values.

First differences give the slopes, and second ones the mean and the error. The points stay at √3
standard deviations in any dimension, where a model still has a solution.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpea.estimation.likelihood.filtering.gaussian import Gaussian

_STEP = 3**0.5


class Fit(NamedTuple):
    """f(w) = value + slopes · (w - centre) + an error, of which `bends` is a root of the variance.

    An entry that is not `defined` at the centre has zeros.
    """

    centre: Float[Array, " n"]
    value: Float[Array, " q"]
    slopes: Float[Array, "q n"]
    bends: Float[Array, "q n"]
    defined: Bool[Array, " q"]

    @classmethod
    def blank(cls, n: int, q: int) -> "Fit":
        matrix = jnp.zeros((q, n))
        return cls(jnp.zeros(n), jnp.zeros(q), matrix, matrix, jnp.zeros(q, bool))

    def rows(self, count: int) -> "Fit":
        return Fit(self.centre, *(x[:count] for x in self[1:]))

    def with_rest_summed(self, count: int, weights: Float[Array, " rest"]) -> "Fit":
        """The first rows, and then one weighted sum of the others."""
        value, slopes, bends = (
            jnp.concatenate([x[:count], weights[None] @ x[count:]]) for x in self[1:4]
        )
        return Fit(self.centre, value, slopes, bends, jnp.append(self.defined[:count], True))

    def averaged(self, weights: Float[Array, "new old"]) -> "Fit":
        """Of a batch of fits, one mean for each row of `weights`."""
        at_zero = self.value - jnp.sum(self.slopes * self.centre[:, None], axis=2)
        parts = self.centre, at_zero, self.slopes, self.bends, self.defined * 1.0
        centre, at_zero, slopes, bends, share = (jnp.tensordot(weights, x, 1) for x in parts)
        value = at_zero + jnp.sum(slopes * centre[:, None], axis=2)
        return Fit(centre, value, slopes, bends, share > 0.999)

    def then_argument(self) -> "Fit":
        """The fit of w ↦ (f(w), w)."""
        n = len(self.centre)
        added = self.centre, jnp.eye(n), jnp.zeros((n, n)), jnp.ones(n, bool)
        return Fit(self.centre, *(jnp.concatenate(x) for x in zip(self[1:], added, strict=True)))

    def image(self, w: Gaussian) -> Gaussian:
        covariance = self.slopes @ w.covariance @ self.slopes.T + self.bends @ self.bends.T
        return Gaussian(self.value + self.slopes @ (w.mean - self.centre), covariance)


def fitted(
    function: Callable[[Array], tuple[Float[Array, " q"], Bool[Array, " q"]]],
    around: Gaussian,
    lift: Float[Array, " n"],
) -> Fit:
    """`function` also says which of its values are defined.

    `lift` adds to the variances. It keeps the points apart, and adds no error to the fit.
    """
    centre, n = around.mean, len(lift)
    root = jnp.linalg.cholesky(around.covariance + jnp.diag(lift))
    inverse = jax.scipy.linalg.solve_triangular(root, jnp.eye(n), lower=True)
    points = centre + _STEP * jnp.concatenate([jnp.zeros((1, n)), root.T, -root.T])
    values, defined = jax.vmap(function)(points)
    usable = defined & defined[0]
    changes = jnp.where(usable, values - values[0], 0)
    ahead, behind = changes[1 : n + 1], changes[n + 1 :]
    # Where one of two opposite points fails, the other gives the slope alone.
    both = usable[1 : n + 1] & usable[n + 1 :]
    first = (ahead - behind) / (jnp.where(both, 2, 1) * _STEP)
    second = jnp.where(both, ahead + behind, 0) / (2 * _STEP**2)
    second *= 1 - jnp.sum(inverse**2 * lift, axis=1, keepdims=True)
    return Fit(
        centre=centre,
        value=jnp.where(defined[0], values[0], 0) + second.sum(axis=0),
        slopes=first.T @ inverse,
        bends=(_STEP**2 - 1) ** 0.5 * second.T,
        defined=defined[0],
    )
