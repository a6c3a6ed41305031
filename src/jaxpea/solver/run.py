"""Make a plan's attempts in order, judge each, and keep the best."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxpea.arrays import is_traced
from jaxpea.compilation import is_unoptimised, process
from jaxpea.dynamics.draws import Use, normal_draws
from jaxpea.equilibrium.diagnosis import ABSURD, percent_hint
from jaxpea.equilibrium.model import Settings
from jaxpea.equilibrium.risk import risk_can_help
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import InputError, Status
from jaxpea.solver import plan as plans
from jaxpea.solver.comparison import (
    errors_on_shared_states,
    measured_error,
    measured_worst_error,
    vouched_for,
)
from jaxpea.solver.defaults import check_choices
from jaxpea.solver.finer_grid import finer_grid
from jaxpea.solver.method import Choices, Method, Route
from jaxpea.solver.plan import Attempt, Plan
from jaxpea.solver.schedules.continuation import LEAST_REACHED
from jaxpea.solver.search import Effort, Found, Start, search, start_from, work
from jaxpea.solver.solution import Solution
from jaxpea.solver.verdict import fits_closely, judged
from jaxpea.tables.labels import Labels

_LEAST_TRIAL, _TRIAL_WORK = 6, 1e8
# The arguments of `search`, but for its effort.
_Problem = tuple[Structure, Settings, Method, list[Any], Start | None, Settings | None]


@jax.jit
def _any_result() -> int:
    """It is traced inside another `jit`, even if nothing that a solve is given is."""
    return 0


class Task(NamedTuple):
    """What all attempts share. `given` holds the user's options, and `origin` starts a homotopy."""

    structure: Structure
    settings: Settings
    given: Choices = Choices()
    start: Solution | Start | None = None
    origin: Settings | None = None
    seed: Any = 0
    labels: Labels = Labels()

    def plan(self) -> Plan:
        check_choices(self.given)
        start = self.start._choices if isinstance(self.start, Solution) else None
        inputs = self.settings, self.given, self.start, self.origin, self.seed, _any_result()
        settings = self.settings
        if is_traced(inputs):
            # Under `grad` alone, the values are still known.
            inputs = jax.lax.stop_gradient(inputs)
            settings = None if is_traced(inputs) else inputs[0]
        return plans.plan_for(self.structure, settings, self.given, start)


def run(task: Task, plan: Plan | None = None) -> Solution:
    """The most accurate solution that the plan leads to, or else its most telling failure."""
    first, *later = plan or task.plan()
    best = _refined(task, first)
    if not is_traced(best._found.outcome) and best._surely_converged and vouched_for(best):
        return best
    for attempt in later:
        if not _is_called_for(task, attempt, _known(best)):
            continue
        process.one_shot = False
        try:
            solution = _refined(task, attempt)
        except InputError:  # It does not fit in memory.
            continue
        best = solution if _replaces(_known(solution), _known(best)) else best
    return best


def attempted(task: Task, choices: Choices, gives_up_early: bool = False) -> Solution:
    """One search for a fixed point, and the verdict on it."""
    structure, start = task.structure, task.start
    method, shapes = plans.prepared(structure, choices)
    if isinstance(start, Solution):
        start = start_from(start._found, method, least=shapes[0][0])
    draws = normal_draws(task.seed, Use.SOLVE, shapes)
    problem = structure, task.settings, method, draws, start, task.origin
    found, reversed_ = _searched(
        problem, Effort(np.int32(method.iteration.max_steps), np.bool_(gives_up_early))
    )
    # The search is still running, and the verdict waits for it.
    solution = Solution(found, choices._replace(route=method.route), task.labels)
    verdict = judged(found, reversed_, task.seed)
    return solution if verdict is found else Solution(verdict, solution._choices, task.labels)


def _searched(problem: _Problem, effort: Effort) -> tuple[Found, Any]:
    """A one-shot process compiles in haste, and again if the search turns out to be a long one.

    The result is the same either way.
    """
    if process.one_shot and is_unoptimised(size := work(*problem)):
        limit = max(_LEAST_TRIAL, int(_TRIAL_WORK / size))
        if effort.limit > 2 * limit:
            found = search(*problem, effort._replace(limit=np.int32(limit)))
            if int(found[0].outcome.status) != Status.ITERATION_LIMIT:
                return found
            process.one_shot = False
    elif problem[2].route is Route.LOCAL:
        process.one_shot = False
    return search(*problem, effort)


def _refined(task: Task, attempt: Attempt) -> Solution:
    """The attempt, then richer ones of its kind, each from the one before."""
    solution = attempted(task, attempt.choices, attempt.gives_up_early)
    if task.given.psi is not None or attempt.needless_at == math.inf:
        return solution
    for _ in range(plans.MOST_GRIDS - 1):
        if not (last := _known(solution))._surely_converged:
            break
        if (choices := _richer(task, attempt, last)) is None:
            break
        try:
            richer = attempted(task._replace(start=last, origin=None), choices)
        except InputError:  # It does not fit in memory.
            break
        if not _known(richer)._surely_converged:
            break
        solution = richer
    return solution


def _richer(task: Task, attempt: Attempt, last: Solution) -> Choices | None:
    if last._choices.route is not Route.LOCAL:
        return plans.next_rung(task.structure, last._choices, last._found)
    if (error := measured_error(last)) <= attempt.needless_at:
        return None
    return finer_grid(task.given, last._choices, last._found, error, attempt.needless_at)


def _suffices(solution: Solution, attempt: Attempt) -> bool:
    if attempt.needless_at == math.inf:
        return True
    # A polynomial that misses a kink errs in few states, and so hardly in the mean.
    if attempt.choices.route is Route.LOCAL and solution._choices.route is not Route.LOCAL:
        kinked = solution._economy.structure.kinked
        if kinked and measured_worst_error(solution) > plans.WORST_AT_A_KINK:
            return False
    return measured_error(solution) <= attempt.needless_at


def _is_called_for(task: Task, attempt: Attempt, best: Solution) -> bool:
    status, economy, outcome = Status(int(best.status)), best._economy, best._found.outcome
    route, kinked = attempt.choices.route, task.structure.kinked
    if status == Status.CONVERGED:
        if _suffices(best, attempt):
            return False
    elif status == Status.SPURIOUS:
        # Only a poor fit leaves doubt. A bounded ψ would cut an infinite sum short, and converge.
        return route is Route.LOCAL and not fits_closely(outcome)
    elif status == Status.ITERATION_LIMIT and task.given.iteration is not None:
        return False  # The user has said how long to try.
    if int(economy.status) != Status.CONVERGED:
        is_new = best._choices.route is not Route.LOCAL
        return route is Route.LOCAL and is_new and risk_can_help(economy)
    if kinked or best._choices.route is Route.LOCAL:
        return True
    # Shocks that seem typed in percent call for the message, and not for a longer attempt.
    if percent_hint(economy, ABSURD):
        return False
    if route is Route.QUICK:
        return not bool(outcome.wide) or best._choices.route is not Route.QUICK
    return route is Route.LOCAL or bool(outcome.reached >= LEAST_REACHED)


def _replaces(new: Solution, old: Solution) -> bool:
    if not new._surely_converged:
        return int(new.status) == Status.SPURIOUS and not old._surely_converged
    error = measured_error(new)
    if not old._surely_converged:
        return error < plans.WORST_RESCUE
    if error <= plans.aim(new._economy.structure):
        return True
    errors = errors_on_shared_states(new, old)
    return errors[0] < errors[1]


def _known(solution: Solution) -> Solution:
    """Under `grad`, without its derivatives."""
    return jax.lax.stop_gradient(solution) if is_traced(solution) else solution
