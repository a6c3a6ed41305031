"""Simulations from a smoother's result: the sample without some shocks, and its future."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.simulation import simulate
from jaxpea.estimation.likelihood.filtering.mixture import Belief
from jaxpea.estimation.likelihood.filtering.start import start_of
from jaxpea.estimation.likelihood.filtering.state_space import StateSpace
from jaxpea.numerics.matrices import cholesky
from jaxpea.runtime import compiled, tiered


@tiered()
def contributions(
    law: LawOfMotion, first: Float[Array, " states"], shocks: Float[Array, "t u"]
) -> tuple[Float[Array, "u t n"], Float[Array, "t n"]]:
    """What each shock adds, and the path with none.

    That is the mean of what it adds alone, and of what it adds to all the others.
    """
    process, structure = law.economy.shocks, law.structure
    alone, none = np.eye(structure.shocks.size), np.zeros((1, structure.shocks.size))
    is_chain = structure.shocks.mask(structure.chains)

    def path(kept: Array) -> Array:
        wanted = kept * (shocks - process.mean)
        # A Markov shock takes the nearest of its values.
        gaps = (
            is_chain * (wanted[:, None] - process.offsets) / (1e-30 + process.offsets.std(axis=0))
        )
        regimes = jnp.argmin(jnp.sum(gaps**2, axis=2), axis=1).astype(jnp.int32)
        values = jnp.where(is_chain, process.values[regimes], process.mean + wanted)
        return simulate(law, first, values, regimes).now

    paths = jax.vmap(path)(jnp.asarray(np.vstack([none, 1 - none, alone, 1 - alone])))
    only, without = jnp.split(paths[2:], 2)
    return (only - paths[0] + paths[1] - without) / 2, paths[0]


@compiled("periods", "runs", work=lambda **_: math.inf)
def futures(
    space: StateSpace, last: Belief, seed: Any, *, periods: int, runs: int
) -> tuple[Float[Array, "runs t n"], Float[Array, "runs t m"]]:
    """The variables, and the data that they would give. NaN after a period with no solution."""
    process = space.law.economy.shocks
    starting, shocking, measuring = jax.random.split(jax.random.key(seed), 3)

    def advance(carry: tuple[Array, Array], draw: Array) -> tuple[Any, Any]:
        regime = process.regime(process.transition[carry[1]], draw)
        period = space.period(jnp.append(carry[0], draw[: process.innovations]), regime, None)
        return (period.state, regime), (period.variables, period.observables)

    draws = jax.random.normal(shocking, (runs, periods, process.draws))
    start = start_of(space)
    starts = last.drawn(starting, runs, process.regimes, start.moves, start.reach)
    variables, observables = jax.vmap(lambda *x: jax.lax.scan(advance, *x)[1])(starts, draws)
    levels = jnp.where(space.in_logs, jnp.exp(space.in_logs * observables), observables)
    errors = jax.random.normal(measuring, levels.shape) @ cholesky(space.noise).T
    return variables, levels + errors + space.offsets(periods)[-periods:]
