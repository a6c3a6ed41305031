"""Which parameters a Jacobian determines."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpea.estimation.optimise.least_squares import column_sizes, typical
from jaxpea.numerics.arrays import by_precision
from jaxpea.runtime import tiered


class Identified(NamedTuple):
    """The Jacobian's inverse on what it determines, the projection on its range, and the rest."""

    inverse: Float[Array, "p q"]
    range: Float[Array, "q q"]
    unidentified: Bool[Array, " p"]


@tiered()
def identify(slopes: Float[Array, "q p"], values: Float[Array, " p"]) -> Identified:
    units = column_sizes(slopes, typical(values))
    scaled = jnp.where(jnp.isfinite(slopes).all(), slopes / units, 0)
    left, singular, right = jnp.linalg.svd(scaled, full_matrices=False)
    kept = singular > by_precision(1e-6, 1e-3) * singular[0]
    inverse = (right.T * jnp.where(kept, 1 / jnp.where(kept, singular, 1), 0)) @ left.T
    outside = 1 - jnp.sum((right * kept[:, None]) ** 2, axis=0)
    return Identified(inverse / units[:, None], (left * kept) @ left.T, outside > 1e-4)
