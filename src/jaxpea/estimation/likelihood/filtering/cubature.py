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
    centre: Float[Array, " n"],
    root: Float[Array, "n n"],
) -> Fit:
    """`function` also says which of its values are defined. `root` is lower triangular."""
    n = len(centre)
    points = centre + _STEP * jnp.concatenate([jnp.zeros((1, n)), root.T, -root.T])
    values, defined = jax.vmap(function)(points)
    usable = defined & defined[0]
    changes = jnp.where(usable, values - values[0], 0)
    ahead, behind = changes[1 : n + 1], changes[n + 1 :]
    # Where one of two opposite points fails, the other gives the slope alone.
    both = usable[1 : n + 1] & usable[n + 1 :]
    first = (ahead - behind) / (jnp.where(both, 2, 1) * _STEP)
    second = jnp.where(both, ahead + behind, 0) / (2 * _STEP**2)
    return Fit(
        centre=centre,
        value=jnp.where(defined[0], values[0], 0) + second.sum(axis=0),
        slopes=jax.scipy.linalg.solve_triangular(root, first, trans="T", lower=True).T,
        bends=(_STEP**2 - 1) ** 0.5 * second.T,
        defined=defined[0],
    )
