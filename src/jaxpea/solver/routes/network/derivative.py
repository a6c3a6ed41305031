"""The derivative of a network: the change in its weights that best keeps the residuals still."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpea.approximation.integration import Integration
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.equilibrium.economy import Economy
from jaxpea.numerics.arrays import by_precision, moving_parts
from jaxpea.runtime import full_precision
from jaxpea.solver.routes.network.batch import batch_of, expectations_at, residuals_of
from jaxpea.solver.routes.network.chains import Chains
from jaxpea.solver.routes.network.descent import later_places
from jaxpea.solver.routes.network.pace import Pace
from jaxpea.solver.routes.network.step import Problem, Weights, damped_solver, weights_of

# A derivative jumps at a kink, and so takes more points than ψ: up to so many batches, while their
# Jacobian has at most so many entries.
_MOST_BATCHES, _MOST_ENTRIES = 8, 2e7


End = tuple[Chains, Array, Pace]
"""Where the search's chains have stopped, its pool of draws, and its pace."""


@jax.custom_jvp
def weights_in(
    economy: Economy, law: LawOfMotion, rule: Integration, end: End, converged: Array
) -> Weights:
    """Those of the `law`, as a function of the economy. The points are held still."""
    return weights_of(law)


@functools.partial(weights_in.defjvp, symbolic_zeros=True)
@full_precision
def _jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Weights, Weights]:
    weights, (_, law, rule, end, converged) = weights_in(*primals), primals
    causes, changes, rebuild = moving_parts(primals[0], tangents[0])
    chains, pool, pace = end
    entries = len(chains.points) * law.structure.expectations.size * len(weights)
    count = int(np.clip(_MOST_ENTRIES // entries, 1, _MOST_BATCHES))
    places = later_places(law, chains, pool, pace, count)
    batch = batch_of(law, places, expectations_at(law, rule, places, slopes=True))
    problem = Problem.of(law, batch, foresight=1.0)

    def residuals(causes: list[Array]) -> Array:
        moved = law.replace(economy=rebuild(causes))
        value = expectations_at(moved, rule, places, slopes=False).value
        return (problem.factors * residuals_of(moved, places, value, batch.valid)).ravel()

    gram = problem.jacobian.T @ problem.jacobian
    solve = damped_solver(law, problem, gram, by_precision(1e-7, 1e-5))
    push = jax.jvp(residuals, (causes,), (changes,))[1]
    return weights, -solve(push @ problem.jacobian) * jnp.where(converged, 1, jnp.nan)
