"""The test that errors cannot be predicted from what was known before them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpea.approximation.orthogonality import chi_squared, unit_columns
from jaxpea.numerics.arrays import by_precision
from jaxpea.runtime import compiled


class ForecastTest(eqx.Module):
    """A χ² test that allows for heteroskedasticity.

    Errors that are zero to rounding leave no degree of freedom, and a `p_value` of 1.
    """

    statistic: Float[Array, ""]
    degrees_of_freedom: Int[Array, ""]
    p_value: Float[Array, ""]

    def rejects(self, level: Any = 0.05) -> Bool[Array, ""]:
        """A failed orbit, whose `p_value` is NaN, is rejected too."""
        return ~(self.p_value >= level)

    def __repr__(self) -> str:
        return f"ForecastTest(p_value={self.p_value}, degrees_of_freedom={self.degrees_of_freedom})"


@compiled()
def orthogonality(
    outcomes: Float[Array, "t k"], forecasts: Float[Array, "t k"], known: Float[Array, "t i"]
) -> ForecastTest:
    """E[(outcomes - forecasts) ⊗ (1, known)] = 0, for errors that are martingale differences."""
    rounding = by_precision(1e-11, 1e-5)
    size = abs(outcomes) + abs(forecasts)
    errors = outcomes - forecasts
    errors = jnp.where(abs(errors) <= rounding * (size + jnp.median(size, axis=0)), 0, errors)
    constant = known.std(axis=0) <= rounding * abs(known).max(axis=0)
    centred = jnp.where(constant, 0, known - known.mean(axis=0))
    instruments = jnp.pad(unit_columns(centred), ((0, 0), (1, 0)), constant_values=1)
    statistic, freedom, p_value = chi_squared(jax.vmap(jnp.kron)(unit_columns(errors), instruments))
    defined = jnp.where(jnp.isfinite(known).all() & jnp.isfinite(errors).all(), 1, jnp.nan)
    return ForecastTest(statistic * defined, freedom, jnp.where(freedom > 0, p_value, 1) * defined)
