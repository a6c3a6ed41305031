"""Find the regressors that add something to those before them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float


def independent(
    covariances: Float[Array, "views d d"], least: Float[Array, "views d"]
) -> Bool[Array, " d"]:
    """Keep a variable if, in some view, those kept so far leave it a variance above `least`."""
    covariances, least = jax.lax.stop_gradient((covariances, least))
    count = least.shape[-1]

    def eliminate(left: Array, i: Array) -> tuple[Array, Array]:
        column, pivot = left[:, i], left[:, i, i]
        kept = (pivot > least[:, i]).any()
        usable = kept & (pivot > 1e-3 * least[:, i].min())
        factor = jnp.where(usable, 1 / pivot, 0)[:, None, None]
        return left - factor * column[:, None] * column[..., None], kept

    if count == 0:
        return jnp.zeros(0, bool)
    return jax.lax.scan(eliminate, covariances, jnp.arange(count))[1]
