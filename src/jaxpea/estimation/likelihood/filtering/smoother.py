"""Means given all the data, as derivatives of the likelihood.

E[x | data] is the slope at τ = 0 of log E[exp(τ x) · p(data | x)]. One backward pass through the
filter gives them all. In a linear model that is the disturbance smoother, and it inverts no
covariance, which exact observations make singular.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpea.estimation.likelihood.filtering.filter import Filtered, filtered, work_of
from jaxpea.estimation.likelihood.filtering.mixture import Belief
from jaxpea.estimation.likelihood.filtering.start import burn_in
from jaxpea.estimation.likelihood.filtering.state_space import StateSpace
from jaxpea.runtime import tiered


class Means(NamedTuple):
    """`first` holds the states before the first period, and `last` the belief after the last."""

    log_likelihood: Float[Array, ""]
    variables: Float[Array, "t n"]
    shocks: Float[Array, "t u"]
    binding: Float[Array, "t constraints"]
    first: Float[Array, " states"]
    last: Belief


@tiered(work=work_of)
def smoothed_means(space: StateSpace) -> Means:
    skipped, sizes = burn_in(space), np.array(space.sizes[3:])

    def tilted(tilts: Array) -> tuple[Array, Filtered]:
        result = filtered(space, tilts)
        return result.log_densities.sum(), result

    means, result = jax.grad(tilted, has_aux=True)(
        jnp.zeros((len(space.history.values), sizes.sum()))
    )
    defined = jnp.einsum("tc,tcq->tq", result.beliefs.chances, result.cases.defined * 1.0)[skipped:]
    means = jnp.where(defined > 0.999, means, jnp.nan)
    variables, shocks, binding, lags = jnp.split(means, np.cumsum(sizes)[:-1], axis=1)
    return Means(
        log_likelihood=result.log_likelihood(skipped + space.history.presample),
        variables=variables,
        shocks=shocks,
        # Merging the branches is an approximation, which can pass the ends slightly.
        binding=jnp.clip(binding, 0, 1),
        first=lags[0],
        last=jax.tree.map(lambda x: x[-1], result.beliefs),
    )
