"""A problem whose every trial is a solve, started from the best one so far."""

from typing import Any

import equinox as eqx
import jax
from jaxtyping import Array

from jaxpea.equilibrium.model import Settings
from jaxpea.equilibrium.selection import Selection
from jaxpea.equilibrium.structure import Structure
from jaxpea.estimation.search import Problem
from jaxpea.solver.defaults import complete
from jaxpea.solver.method import Choices
from jaxpea.solver.run import Task, attempted
from jaxpea.solver.solution import Solution
from jaxpea.solver.start import Beliefs, beliefs_of


class Solver(eqx.Module):
    structure: Structure = eqx.field(static=True)
    selection: Selection = eqx.field(static=True)
    seed: int = eqx.field(static=True)
    settings: Settings
    choices: Choices


class SolvingProblem(Problem):
    solver: Solver

    def first_memory(self) -> Any:
        structure = self.solver.structure
        points = complete(structure, self.solver.choices).points
        return Beliefs.first_order(structure, points.count(structure))

    def solve(self, values: Array, beliefs: Beliefs | None) -> tuple[Solution, Beliefs]:
        solver = self.solver
        settings = solver.selection.into(solver.settings, values)
        solution = attempted(
            Task(solver.structure, settings, start=beliefs, seed=solver.seed), solver.choices
        )
        found = jax.lax.stop_gradient(solution._found)
        return solution, beliefs_of(found.law, found.points)
