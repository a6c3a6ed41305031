"""The minimal-state-variable solution in the agents' regressors, and the Jacobian of T there."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpea.approximation.coordinates import Chart
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.errors import Status
from jaxpea.learning.environment import Basis, Range, or_typical
from jaxpea.learning.independence import independent
from jaxpea.learning.linear import Linear, quadrature, restricted
from jaxpea.learning.minimal_state import MinimalState, Regressions, regressions_of
from jaxpea.learning.rules import Beliefs
from jaxpea.numerics.arrays import by_precision, largest, or_one, safe_sqrt
from jaxpea.runtime import compiled
from jaxpea.solver.coordinates import spread_of


def _regressors(law: LawOfMotion, found: Regressions, response: Array) -> tuple[Array, Chart]:
    """The slope of x on v in the model's units, and the chart of x."""
    economy, structure = law.economy, law.structure
    variables, k = structure.variables, structure.states.size
    shocks = structure.shocks.index(name.removeprefix("shock.") for name in found.shocks.names)
    identity = jnp.eye(k + structure.shocks.size)
    if structure.state is None:
        index = variables.index(found.current.names)
        current, chart = response[index], law.chart.take(index)
    else:
        current, chart = law.inputs.unit[:, None] * spread_of(economy, law.inputs).slope, law.inputs
    plain = Chart(jnp.zeros(len(shocks)), jnp.ones(len(shocks)), jnp.zeros(len(shocks), bool))
    charts = law.chart.take(variables.index(found.lags.names)), chart, plain
    slopes = identity[structure.states.index(found.lags.names)], current, identity[k + shocks]
    return jnp.vstack(slopes), jax.tree.map(lambda *parts: jnp.concatenate(parts), *charts)


def _distinct(rows: Array, least: float) -> Array:
    gram = rows @ rows.T
    floor = least * (jnp.diag(gram) + 1e-3 * largest(gram)) + 1e-14
    return independent(gram[None], floor[None])


@compiled()
def linear(law: LawOfMotion, perceived: MinimalState) -> Linear:
    economy, structure = law.economy, law.structure
    found, variables = regressions_of(structure, perceived.known_laws), structure.variables
    motion, _, response = economy.linear_motion()
    slopes, chart = _regressors(law, found, response)
    unit = jnp.where(law.chart.logged, economy.steady, 1)
    reading = slopes / jnp.where(chart.logged, chart.centre, 1)[:, None]
    response, onward = response / unit[:, None], reading @ motion
    outcomes, forward = variables.index(found.outcomes.names), variables.index(found.forward.names)
    targets = jnp.vstack([response[outcomes], onward[found.lags.size :]])
    on_forecasts = economy.on_beliefs @ (economy.phi_lead * unit)[:, forward]
    feedback = reading[:, : structure.states.size] @ on_forecasts[structure.state_index]

    # A regressor may repeat others by its definition, or only along the equilibrium path.
    weights = jnp.concatenate(
        [economy.unit[structure.state_index], jnp.ones(structure.shocks.size)]
    )
    root, least = spread_of(economy, law.inputs).root, by_precision(1e-9, 1e-4)
    needed = _distinct(slopes / chart.unit[:, None] * weights, least)
    live = needed & _distinct(needed[:, None] * slopes / chart.unit[:, None] @ root, least)
    rows = needed[:, None] * reading * weights
    solution = jnp.linalg.solve(rows @ rows.T + jnp.diag(~needed), rows @ (targets * weights).T)

    learned, constants = found.equations.index(found.learned.names), int(perceived.constants)
    std, spread = (safe_sqrt(jnp.sum((x @ root) ** 2, axis=1)) for x in (response, reading))
    scale = jnp.concatenate([std[outcomes], spread[found.lags.size :]])[learned]
    spread = jnp.where(live, spread, 1)
    natural = law.chart.unit / unit, jnp.where(chart.logged, 1, chart.unit)
    natural = jnp.concatenate([natural[0][outcomes], natural[1][found.lags.size :]])[learned]
    scale = natural * or_typical(scale / natural)
    allowed = _allowed(found, constants)
    explained = jnp.concatenate([jnp.ones(len(outcomes), bool), needed[found.lags.size :]])
    free = (
        jnp.asarray(allowed)
        & jnp.concatenate([jnp.ones(constants, bool), live])[:, None]
        & explained[learned]
    )
    points, probabilities = quadrature(root)
    x = points @ reading.T / spread
    features = jnp.hstack([jnp.ones((len(x), constants)), x])
    moments = restricted((features.T * probabilities) @ features, free)
    coefficients = jnp.pad(spread[:, None] * solution[:, learned], ((constants, 0), (0, 0)))
    core = variables.index(structure.core_states.names)
    edge = 4 * (std * unit / economy.unit)[core]
    logged = jnp.concatenate([law.chart.logged[outcomes], chart.logged[found.lags.size :]])
    environment = Linear(
        fixed_point=Beliefs(coefficients[None], None),
        moments=moments[None],
        metric=(moments / (len(scale) * scale**2)[:, None, None])[None],
        jacobian=jnp.zeros((0, 0)),
        basis=Basis(
            jnp.diag(jnp.concatenate([jnp.ones(constants), 1 / spread])),
            jnp.ones_like(scale),
            jnp.zeros_like(coefficients),
        ),
        range=Range.between(-edge, edge),
        status=economy.status,
        solved=economy,
        perceived=perceived,
        unit=unit,
        reading=reading,
        response=response,
        onward=onward,
        solution=solution,
        on_forecasts=on_forecasts / unit[:, None],
        feedback=feedback,
        root=root,
        spread=spread,
        scale=scale,
        free=free,
        logged=(chart.logged, logged[learned]),
    )
    return _with_jacobian(environment, np.flatnonzero(allowed))


def _allowed(found: Regressions, constants: int) -> np.ndarray:
    """The law of an exogenous state has exogenous regressors only."""
    regressors, learned = found.regressors, found.learned
    outside = regressors.mask(found.exogenous & set(regressors.names))
    laws = learned.mask({f"{name}(+1)" for name in found.exogenous} & set(learned.names))
    return np.pad(outside[:, None] | ~laws, ((constants, 0), (0, 0)), constant_values=True)


def _with_jacobian(environment: Linear, kept: np.ndarray) -> Linear:
    coefficients, found = environment.fixed_point.coefficients, environment.regressions
    slopes = jax.jacfwd(environment.drift)(coefficients).reshape(coefficients.size, -1)
    jacobian = (jnp.diag(environment.free.ravel()) + slopes)[np.ix_(kept, kept)]
    status = environment.status
    if not environment.perceived.known_laws:
        rational = environment.solution.T[found.equations.index(found.forward.names)]
        matrix = jnp.eye(len(rational)) + rational @ environment.feedback
        size = or_one(largest(jnp.linalg.inv(jax.lax.stop_gradient(matrix))))
        singular = (status == Status.CONVERGED) & (size > by_precision(1e10, 1e5))
        status = jnp.where(singular, Status.PERIOD_UNSOLVED, status).astype(jnp.int32)
    return dataclasses.replace(environment, jacobian=jacobian, status=status)
