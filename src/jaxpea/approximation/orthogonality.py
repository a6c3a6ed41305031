"""The χ² test that forecast errors are uncorrelated with what was known before them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpea.numerics.arrays import by_precision, or_one

_LEAST_VARIANCE = 1e-10, 1e-4
"""A combination of unit moments with less variance is rounding, and no degree of freedom."""


def chi_squared(
    moments: Float[Array, "t q"],
) -> tuple[Float[Array, ""], Int[Array, ""], Float[Array, ""]]:
    """T m̄' (E m m')⁺ m̄ for martingale differences m, its degrees of freedom, and its p-value.

    The p-value is NaN if there is no degree of freedom.
    """
    moments = unit_columns(moments)
    variances, directions = jnp.linalg.eigh(moments.T @ moments / len(moments))
    kept = variances > by_precision(*_LEAST_VARIANCE)
    squares = (moments.mean(axis=0) @ directions) ** 2 / jnp.where(kept, variances, 1)
    statistic, freedom = len(moments) * jnp.where(kept, squares, 0).sum(), kept.sum()
    p_value = jax.scipy.stats.chi2.sf(statistic, jnp.maximum(freedom, 1))
    return statistic, freedom, jnp.where(freedom > 0, p_value, jnp.nan)


def unit_columns(columns: Float[Array, "t q"]) -> Float[Array, "t q"]:
    """Each column over its root mean square."""
    return columns / or_one(jnp.sqrt(jnp.mean(columns**2, axis=0)))
