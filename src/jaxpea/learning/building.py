"""From a model and a choice of ψ to the environment in which agents learn, or a clear error."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxpea.approximation.piecewise import Piecewise
from jaxpea.approximation.polynomials import Polynomial
from jaxpea.approximation.psi import Psi
from jaxpea.dynamics.draws import Use, normal_draws
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.equilibrium import diagnosis
from jaxpea.equilibrium.economy import Economy
from jaxpea.equilibrium.linearization import (
    Linearization,
    check_model,
    compiled_economy,
    raise_failure,
)
from jaxpea.equilibrium.model import Model, Settings
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import InputError, Status, listing, warn
from jaxpea.learning.environment import Environment
from jaxpea.learning.indeterminacy import with_minimal_solution
from jaxpea.learning.linear import Linear
from jaxpea.learning.linear_solution import linear
from jaxpea.learning.minimal_state import MinimalState, regressions_of
from jaxpea.learning.nonlinear import nonlinear
from jaxpea.learning.perceived import BURN_IN, KEPT, Draws, first_order_law, perceived_law
from jaxpea.learning.rules import RecursiveLeastSquares, Rule
from jaxpea.numerics.arrays import real
from jaxpea.runtime import compiled, deadline, is_traced
from jaxpea.solver.defaults import rule_of
from jaxpea.solver.method import Choices
from jaxpea.solver.plan import from_first_order
from jaxpea.solver.run import Task, run

_MOST_COEFFICIENTS = 2000
# Users try many gains and starts on one fixed point, which takes longer than a short run.
_MOST_KEPT = 8


def checked_rule(rule: Any) -> Rule:
    if rule is not None and not isinstance(rule, Rule):
        raise InputError(
            f"`rule` must be an object like pea.learning.RecursiveLeastSquares(), not {rule!r}."
        )
    return RecursiveLeastSquares() if rule is None else rule


def environment_of(
    model: Model,
    parameters: Mapping[str, Any] | None,
    psi: Psi | MinimalState | None,
    rule: Rule,
    throw: bool,
) -> Environment:
    check_model(model)
    structure, psi = model._structure, Polynomial(1) if psi is None else psi
    _check_psi(structure, psi)
    settings = model._settings(parameters)
    kept, key = model._learned, _key(settings, psi, rule.logs)
    if (environment := kept.get(key)) is None:
        economy = with_minimal_solution(compiled_economy(structure, settings))
        if throw:
            raise_failure(Linearization(economy))
        environment = _build(economy, psi, rule.logs)
        # What a time limit has shaped must not become the result of a call without one.
        if key is not None and not is_traced(environment) and not deadline.is_set():
            if len(kept) >= _MOST_KEPT:
                del kept[next(iter(kept))]
            kept[key] = environment
    _warn_of_unit_roots(environment.economy)
    return environment


def _key(settings: Settings, psi: Any, logs: bool) -> Any:
    if is_traced(settings) or jax.tree.leaves(psi):
        return None
    values = tuple(np.asarray(part).tobytes() for part in settings)
    return values, jax.tree.structure(psi), logs, real()


def _build(economy: Economy, psi: Psi | MinimalState, logs: bool) -> Environment:
    structure = economy.structure
    d = structure.arguments.size
    cloud = max(128, 3 * (1 + d)), structure.states.size + structure.shocks.size + d
    (noise,) = normal_draws(0, Use.SOLVE, (cloud,))
    first = first_order_law(economy, noise)
    if isinstance(psi, MinimalState):
        return linear(first, psi)
    environment = _from(first, psi, logs, noise)
    if _failed(environment) and int(economy.status) == Status.CONVERGED:
        # Under large risk the first-order beliefs are too far off, and the solver has a homotopy.
        # Agents' beliefs are measured from the first order, which a guided solution lacks.
        task = Task(structure, economy.settings)
        solution = run(task, from_first_order(structure, task.plan()))
        if deadline.has_passed():
            return eqx.tree_at(lambda x: x.status, environment, jnp.int32(Status.TIME_LIMIT))
        if solution.converged:
            return _from(solution._law.replace(is_first_order=False), psi, logs, noise)
    return environment


def explain(environment: Environment) -> str:
    economy, status = environment.economy, Status(int(environment.status))
    if status == Status.CONVERGED:
        return "The fixed point of learning was found."
    if status == Status.TIME_LIMIT:
        return (
            "Time ran out before the fixed point of learning was found. Give a longer "
            "`time_limit` (--time-limit)."
        )
    if int(economy.status) != Status.CONVERGED:
        return diagnosis.explain(economy)
    if isinstance(environment, Linear):
        return (
            "The linearised equations do not determine this period's variables from given "
            "forecasts. Use MinimalState(known_laws=True), so that forecasts respond to the states."
        )
    cause = (
        "too many periods have no solution under the first beliefs"
        if status == Status.PERIOD_UNSOLVED
        else "Newton's method on G(β) = β does not settle"
    )
    return (
        f"The fixed point of learning was not found: {cause}. Try another degree of ψ, or smaller "
        f"shocks.{diagnosis.percent_hint(economy)}"
    )


def _failed(environment: Environment) -> bool:
    return not is_traced(environment.status) and int(environment.status) != Status.CONVERGED


def _from(first: LawOfMotion, psi: Psi, logs: bool, noise: Any) -> Environment:
    structure = first.structure
    integration, terms = rule_of(structure, Choices()), psi.terms(structure.arguments.size)
    count = structure.regimes * terms * structure.expectations.size
    nodes = integration.count(*structure.draws_by_kind) * structure.regimes
    # As many points as a second or so of work allows, and enough for every coefficient.
    work = (structure.core.size**2 + 4 * structure.variables.size + terms**2 / 8) * (4 + count)
    most = 4096 if structure.linear else 16384
    points = max(int(np.clip(5e7 / (work * (nodes + 4)), 1024, most)), 24 * terms)
    chains = 2 ** int(np.log2(min(256, max(32, points / 64))))
    shapes = (
        (chains, structure.states.size + structure.shocks.size),
        (chains, BURN_IN + KEPT, structure.draws),
    )
    start, later = normal_draws(0, Use.ERGODIC, shapes)
    draws = Draws(start, later, noise)
    law, root = perceived_law(first, psi, draws)
    thin = max(1, chains * KEPT // points)
    return nonlinear(law, root, draws, integration, thin=thin, logs=logs)


def _check_psi(structure: Structure, psi: Any) -> None:
    if not structure.expectations.size:
        raise InputError("The model has no expectations, so its agents have nothing to learn.")
    if isinstance(psi, MinimalState):
        found = regressions_of(structure, psi.known_laws)
        count = found.learned.size * (found.regressors.size + psi.constants)
        if count == 0:
            raise InputError(
                "With this MinimalState, agents have no coefficient to learn: all that they "
                "forecast follows from the states. Use constants=True and known_laws=False."
            )
    elif isinstance(psi, Piecewise):
        raise InputError(
            "Agents cannot learn a Piecewise ψ, whose knots the solver places. Use pea.Spline."
        )
    elif isinstance(psi, Psi):
        count = structure.regimes * psi.terms(structure.arguments.size)
        count *= structure.expectations.size
    else:
        raise InputError(
            "`psi` must be an object like pea.Polynomial(2) or pea.learning.MinimalState(), "
            f"not {psi!r}."
        )
    if count > _MOST_COEFFICIENTS:
        raise InputError(
            f"Agents would estimate {count:,} coefficients, and the limit is "
            f"{_MOST_COEFFICIENTS:,}. Use a ψ with fewer terms."
        )


@compiled()
def _unit_roots(economy: Economy) -> Any:
    return economy.linear_covariance()[1]


def _warn_of_unit_roots(economy: Economy) -> None:
    if is_traced(economy) or is_traced(roots := _unit_roots(economy)) or int(economy.status):
        return
    variables = economy.structure.variables
    wandering = np.asarray(roots) & variables.mask(economy.structure.core_states.names)
    if wandering.any():
        warn(
            f"A unit root in {listing(np.array(variables.labels)[wandering])} leaves no stationary "
            "distribution. The fixed point, distances and E-stability refer to the states that "
            "about a thousand periods reach."
        )
