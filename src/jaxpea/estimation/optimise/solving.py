"""A problem whose every trial is a solve, started from the best one so far."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpea.equilibrium.model import Settings
from jaxpea.equilibrium.selection import Selection
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import Status
from jaxpea.estimation.optimise.least_squares import Fit, Problem, continued, is_cut_short
from jaxpea.runtime import deadline, is_traced
from jaxpea.solver.defaults import complete
from jaxpea.solver.following import falls_short, leads
from jaxpea.solver.found import Start
from jaxpea.solver.method import Choices
from jaxpea.solver.run import Task, attempted, run
from jaxpea.solver.solution import Solution


class Solver(eqx.Module):
    """Each trial is one attempt with these `choices`, and the first begins at `start`."""

    structure: Structure = eqx.field(static=True)
    selection: Selection = eqx.field(static=True)
    seed: int = eqx.field(static=True)
    settings: Settings
    choices: Choices
    start: Start | None = None

    def task(self, values: Float[Array, " p"]) -> Task:
        settings = self.selection.into(self.settings, values)
        return Task(self.structure, settings, self.choices, seed=self.seed)

    def following(self, solution: Solution, choices: Choices) -> "Solver":
        start = choices.taken_route.start_from(solution._found)
        return dataclasses.replace(self, choices=choices, start=start)

    def planned_at(self, starts: Float[Array, "starts p"]) -> "Solver":
        """With the method by which `solve` solves the first of these values that it can."""
        choices = None
        for values in starts:
            task = self.task(values)
            if len(plan := task.plan()) == 1 or deadline.has_passed():
                return self
            solution = jax.lax.stop_gradient(run(task, plan))
            if solution._surely_converged:
                is_other = leads(solution, self.choices)
                return self.following(solution, solution._choices) if is_other else self
            choices = choices or solution._choices
        # The search will then fail as `solve` does, and for the same reason.
        return dataclasses.replace(self, choices=choices) if choices else self


class SolvingProblem(Problem):
    solver: Solver

    def first_memory(self) -> Start:
        solver = self.solver
        method = complete(solver.structure, solver.choices)
        return solver.start or method.route.first_start(
            solver.structure, solver.settings, method, None
        )

    def solve(self, values: Array, start: Start | None) -> tuple[Solution, Start]:
        solver = self.solver
        solution = attempted(solver.task(values)._replace(start=start), solver.choices)
        found = jax.lax.stop_gradient(solution._found)
        return solution, solver.choices.taken_route.start_from(found)


P = TypeVar("P", bound=SolvingProblem)


def search_by_plan(
    problem: P, starts: Float[Array, "starts p"], search: Callable[[P, Array], tuple[Fit, Any]]
) -> tuple[P, Fit, Any]:
    """Search by the method of `solve` at the start, and again if it takes another at the end.

    `search` returns its best fit, whose details begin with the solution, and anything else.
    """
    given = problem.solver
    problem = dataclasses.replace(problem, solver=given.planned_at(starts))
    fit, rest = search(problem, starts)
    if is_cut_short(fit) and np.isinf(fit.cost):
        return problem, _without_a_trial(fit), rest
    if is_traced(fit) or np.isinf(fit.cost) or is_cut_short(fit):
        return problem, fit, rest
    values, solution = fit.best.values, fit.best.details[0]
    if not falls_short(given.task(values), solution):
        return problem, fit, rest
    solver = given.planned_at(values[None])
    if deadline.has_passed():
        return problem, fit._replace(status=jnp.int32(Status.TIME_LIMIT)), rest
    if solver.start is None or solver.choices == problem.solver.choices:
        return problem, fit, rest
    problem = dataclasses.replace(problem, solver=solver)
    again, later = search(problem, starts.at[0].set(values))
    both = continued(fit, again)
    return problem, both, rest if both.best is fit.best else later


def _without_a_trial(fit: Fit) -> Fit:
    """The zeros that stand in for a first trial must not pass for a solution that fits."""

    def unknown(x: Array) -> Array:
        return x * jnp.nan if jnp.issubdtype(x.dtype, jnp.floating) else x

    details = eqx.tree_at(lambda x: x[0], fit.best.details, None)
    gaps, details = jax.tree.map(unknown, (fit.best.gaps, details))
    return fit._replace(best=fit.best._replace(gaps=gaps, details=details))
