"""The derivative of a network: the change in its weights that best keeps the residuals still."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpea.approximation.integration import Integration
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.equilibrium.economy import Economy
from jaxpea.numerics.arrays import by_precision, moving_parts
from jaxpea.runtime import full_precision
from jaxpea.solver.routes.network.batch import Places, batch_of, expectations_at, residuals_of
from jaxpea.solver.routes.network.step import Problem, Weights, damped_solver, weights_of


@jax.custom_jvp
def weights_in(
    economy: Economy, law: LawOfMotion, rule: Integration, places: Places, converged: Array
) -> Weights:
    """Those of the `law`, as a function of the economy. The points are held still."""
    return weights_of(law)


@functools.partial(weights_in.defjvp, symbolic_zeros=True)
@full_precision
def _jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Weights, Weights]:
    weights, (_, law, rule, places, converged) = weights_in(*primals), primals
    causes, changes, rebuild = moving_parts(primals[0], tangents[0])
    batch = batch_of(law, places, expectations_at(law, rule, places, slopes=True))
    problem = Problem.of(law, batch, foresight=1.0)

    def residuals(causes: list[Array]) -> Array:
        moved = law.replace(economy=rebuild(causes))
        value = expectations_at(moved, rule, places, slopes=False).value
        return (problem.factors * residuals_of(moved, places, value, batch.valid)).ravel()

    gram = problem.jacobian.T @ problem.jacobian
    solve = damped_solver(law, problem, gram, by_precision(1e-10, 1e-5))
    push = jax.jvp(residuals, (causes,), (changes,))[1]
    return weights, -solve(push @ problem.jacobian) * jnp.where(converged, 1, jnp.nan)
