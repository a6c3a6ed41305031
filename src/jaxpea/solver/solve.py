"""The entry points: solve a model, or load a solution of it."""

import functools
import os
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np

from jaxpea.approximation.integration import Integration
from jaxpea.approximation.polynomials import BoundedPolynomial
from jaxpea.approximation.psi import Psi
from jaxpea.approximation.regression import LeastSquares
from jaxpea.arrays import is_traced
from jaxpea.compilation import is_unoptimised, process
from jaxpea.dynamics.draws import Shapes, Use, normal_draws
from jaxpea.equilibrium.linearization import check_model, raise_failure
from jaxpea.equilibrium.model import Model, Settings
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import InputError, Status
from jaxpea.solver import storage
from jaxpea.solver.iteration import Iteration
from jaxpea.solver.messages import warn_of_errors
from jaxpea.solver.method import Choices, Method, default_psi
from jaxpea.solver.points import Points
from jaxpea.solver.search import Found, draw_shapes, search, work
from jaxpea.solver.solution import Solution
from jaxpea.solver.start import Beliefs, beliefs_of
from jaxpea.tables.labels import Labels

_WORST_RESCUE = -2
_LEAST_TRIAL, _TRIAL_WORK = 6, 1e8
_UNLABELLED = Labels()


def solve(
    model: Model,
    parameters: Mapping[str, Any] | None = None,
    *,
    psi: Psi | None = None,
    points: Points | None = None,
    integration: Integration | None = None,
    regression: LeastSquares | None = None,
    iteration: Iteration | None = None,
    start: Solution | None = None,
    homotopy: Mapping[str, Any] | None = None,
    seed: Any = 0,
    throw: bool = True,
) -> Solution:
    """Find the ψ that reproduces itself, G(β) = β. Every option has a default for the model.

    Args:
        parameters: values that replace the model's defaults. `stderr.NAME` sets a shock's standard
            deviation, and `shock_scale` multiplies all shocks.
        psi: `Polynomial`, `BoundedPolynomial`, `Chebyshev`, `Spline`, `Network`, or your own `Psi`.
        points: `Simulation`, `ShortRuns` or `Grid`.
        integration: `GaussHermite`, `Monomial`, `Sobol` or `RealisedDraw`.
        regression: `LeastSquares`.
        iteration: `Newton`, `Anderson` or `Damped`.
        start: another solution to start from, in place of the first-order one.
        homotopy: parameter values at which to solve first, and from which to walk to those wanted.
        seed: of the shocks, which are drawn once and held fixed.
        throw: outside `jit` and `vmap` a failed solve raises `SolveError`. With False, read
            `status` instead.
    """
    check_model(model)
    choices = Choices(psi, points, integration, regression, iteration)
    settings = model._settings(parameters)
    if start is not None:
        _check_start(model._structure, start)
    origin = settings.updated(model._structure.parameters, homotopy) if homotopy else None
    structure = model._structure
    solution = solve_structure(structure, settings, choices, start, origin, seed, model._labels)
    if throw:
        raise_failure(solution)
    warn_if_inaccurate(solution)
    return solution


def solve_structure(
    structure: Structure,
    settings: Settings,
    choices: Choices,
    start: Solution | Beliefs | None,
    origin: Settings | None,
    seed: Any,
    labels: Labels = _UNLABELLED,
) -> Solution:
    try:
        hash(choices)
    except TypeError:
        method, shapes = _plan.__wrapped__(structure, choices)
    else:
        method, shapes = _plan(structure, choices)
    if isinstance(start, Solution):
        start = beliefs_of(start._found.law, start._found.points, least=shapes[0][0])
    draws = normal_draws(seed, Use.SOLVE, shapes)
    solution = Solution(_found(structure, settings, method, draws, start, origin), choices, labels)
    if not (structure.kinked and all(x is None for x in choices) and _ran_away(solution)):
        return solution
    process.brief = False
    # Beside a constraint a state often has a long tail, where a plain polynomial turns back.
    bounded = Choices(psi=BoundedPolynomial(min(default_psi(structure).degree, 6)))
    second = solve_structure(structure, settings, bounded, start, origin, seed, labels)
    if not second._surely_converged:
        return solution
    error = jax.lax.stop_gradient(second).accuracy().log10_mean
    return second if float(error) < _WORST_RESCUE else solution


def _found(
    structure: Structure,
    settings: Settings,
    method: Method,
    draws: list[jax.Array],
    start: Beliefs | None,
    origin: Settings | None,
) -> Found:
    """A brief process runs a solve unoptimised, unless that turns out to be a long one."""
    problem = structure, settings, method, draws, start, origin
    steps = method.iteration.max_steps
    if process.brief and is_unoptimised(size := work(*problem)):
        limit = max(_LEAST_TRIAL, int(_TRIAL_WORK / size))
        limit = steps if steps <= 2 * limit else limit
        found = search(*problem, np.int32(limit))
        if limit == steps or int(found.outcome.status) != Status.ITERATION_LIMIT:
            return found
        process.brief = False
    return search(*problem, np.int32(steps))


def _ran_away(solution: Solution) -> bool:
    causes = Status.DIVERGED, Status.PERIOD_UNSOLVED, Status.ITERATION_LIMIT
    return not is_traced(solution.status) and int(solution.status) in causes


@functools.lru_cache(maxsize=64)
def _plan(structure: Structure, choices: Choices) -> tuple[Method, Shapes]:
    """Cached, since building the options takes as long as a small solve."""
    method = choices.complete(structure)
    return method, draw_shapes(structure, method)


def load_solution(
    path: str | os.PathLike[str], model: Model, *, psi: Psi | None = None
) -> Solution:
    """Read what `Solution.save` wrote. A ψ of your own is code, so pass it again as `psi`."""
    check_model(model)
    return Solution(*storage.load(path, model._structure, psi), model._labels)


def _check_start(structure: Structure, start: object) -> None:
    if not isinstance(start, Solution):
        raise InputError(f"`start` must be a solution, not {start!r}.")
    start._check_single()
    structure.check_same_psi("start", start._economy.structure)


def warn_if_inaccurate(solution: Solution) -> None:
    outcome, choices = solution._found.outcome, solution._choices
    if (
        is_traced((outcome.status, solution.coefficients))
        or int(outcome.status) != Status.CONVERGED
    ):
        return
    # On the default points and nodes, a close fit vouches for the solution at no cost.
    standard = choices.points is None and choices.integration is None
    if standard and float(outcome.misfit) < 1e-4 and float(outcome.unsolved) == 0:
        return
    warn_of_errors(solution._found.law, solution.accuracy())
