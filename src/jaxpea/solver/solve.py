"""The entry points: solve a model, or load a solution of it."""

import os
from collections.abc import Mapping
from typing import Any

from jaxpea.approximation.integration import Integration
from jaxpea.approximation.polynomials import Polynomial
from jaxpea.approximation.psi import Psi
from jaxpea.approximation.regression import LeastSquares
from jaxpea.equilibrium.linearization import check_model, raise_failure
from jaxpea.equilibrium.model import Model
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import InputError
from jaxpea.reporting.watching import watched
from jaxpea.runtime import at_once, is_traced
from jaxpea.solver import storage
from jaxpea.solver.comparison import measured_accuracy, vouched_for
from jaxpea.solver.iteration import Iteration
from jaxpea.solver.messages import warn_of_errors
from jaxpea.solver.method import Choices
from jaxpea.solver.plan import Attempt, is_heavy
from jaxpea.solver.points import Points
from jaxpea.solver.run import Task, run
from jaxpea.solver.solution import Solution
from jaxpea.solver.time_limit import within_time_limit


@within_time_limit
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
    time_limit: float | None = None,
    progress: bool | None = None,
) -> Solution:
    """Find the ψ that reproduces itself, G(β) = β. Every option has a default for the model.

    Args:
        parameters: values that replace the model's defaults. `stderr.NAME` sets a shock's standard
            deviation, and `shock_scale` multiplies all shocks.
        psi: `Polynomial`, `BoundedPolynomial`, `Chebyshev`, `Spline`, `Piecewise`, `Network`, or
            your own `Psi`.
        points: `Simulation`, `ShortRuns` or `Grid`.
        integration: `GaussHermite`, `Monomial`, `Sobol` or `RealisedDraw`.
        regression: `LeastSquares`.
        iteration: `Newton`, `Anderson` or `Damped`.
        start: another solution to start from, in place of the first-order one. Its method is
            taken over too, except for the options that are given.
        homotopy: parameter values at which to solve first, and from which to walk to those wanted.
        seed: of the shocks, which are drawn once and held fixed.
        throw: outside `jit` and `vmap` a failed solve raises `SolveError`. With False, read
            `status` instead.
        time_limit: in seconds. After that no iteration begins, and the result is the best solution
            so far, or a failure. It replaces the default limit, on counted work. Not available
            under `jit` and `vmap`.
        progress: by default, a solve of over two seconds shows a line in a terminal or a notebook.
    """
    check_model(model)
    model = model._valid_at(parameters)
    choices = Choices(psi, points, integration, regression, iteration)
    settings = model._settings(parameters)
    if start is not None:
        _check_start(model._structure, start)
    origin = settings.updated(model._structure.parameters, homotopy) if homotopy else None
    task = Task(model._structure, settings, choices, start, origin, seed, model._labels)
    if start is None and task.known_settings() is None:
        task = task._replace(given=_planned_beforehand(model, parameters or {}, choices))
    with watched(progress):
        solution = run(task)
        if throw and not solution._surely_converged:
            raise_failure(solution)
        warn_if_inaccurate(solution)
    return solution


def _planned_beforehand(model: Model, parameters: Mapping[str, Any], given: Choices) -> Choices:
    """Under `jit` or `vmap` no result can change the route or the rule for integration. So both are
    chosen beforehand, at the model's own values of the parameters that are hidden."""
    structure = model._structure
    if structure.linear or is_traced(given):
        return given
    with at_once():
        known = {name: x for name, x in parameters.items() if not is_traced(x)}
        task = Task(structure, model._settings(known), given)
        if (first := task.plan()[0].choices).taken_route != given.taken_route:
            return first
        is_quick = given.psi is None or type(given.psi) is Polynomial
        if given.integration is not None or not is_quick or is_heavy(structure, given):
            return given
        tested = run(task, (Attempt(given, gives_up_early=True),))
    return given._replace(integration=tested._choices.integration)


def load_solution(
    path: str | os.PathLike[str], model: Model, *, psi: Psi | None = None
) -> Solution:
    """Read what `Solution.save` wrote. A ψ of your own is code, so pass it again as `psi`."""
    check_model(model)
    return Solution(*storage.load(path, model, psi), model._labels)


def _check_start(structure: Structure, start: object) -> None:
    if not isinstance(start, Solution):
        raise InputError(f"`start` must be a solution, not {start!r}.")
    start._check_single()
    structure.check_same_psi("start", start._economy.structure)


def warn_if_inaccurate(solution: Solution) -> None:
    if is_traced(solution._found.law.coefficients) or not solution._surely_converged:
        return
    if not vouched_for(solution):
        warn_of_errors(solution._found, solution._choices.taken_route, measured_accuracy(solution))
