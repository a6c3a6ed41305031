"""Make a plan's attempts in order, judge each, and keep the best."""

import collections
import math
from typing import Any, NamedTuple

import numpy as np

from jaxpea.dynamics.accuracy import accuracy_of, state_count
from jaxpea.dynamics.draws import Use, normal_draws
from jaxpea.dynamics.ergodic import prepare_sample
from jaxpea.equilibrium.diagnosis import ABSURD, percent_hint
from jaxpea.equilibrium.model import Settings
from jaxpea.equilibrium.risk import risk_can_help
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import InputError, Status, warn
from jaxpea.numerics.arrays import real
from jaxpea.reporting import watching
from jaxpea.reporting.labels import Labels
from jaxpea.runtime import constant, deadline, is_staged, is_traced
from jaxpea.runtime.xla_options import SMALL_WORK
from jaxpea.solver import plan as plans
from jaxpea.solver.comparison import (
    errors_on_shared_states,
    measured_accuracy,
    measured_error,
    measured_worst_error,
    vouched_for,
)
from jaxpea.solver.defaults import check_choices, finer_rule
from jaxpea.solver.homotopy import search_from, whole_search
from jaxpea.solver.messages import described
from jaxpea.solver.method import Choices, Route
from jaxpea.solver.plan import Attempt, Plan
from jaxpea.solver.routes.local.finer_grid import finer_grid
from jaxpea.solver.routes.quick import LEAST_REACHED
from jaxpea.solver.search import Start, law_to_come, start_from, work
from jaxpea.solver.solution import Solution
from jaxpea.solver.verdict import fits_closely, judged

_CUT_SHORT = (
    "Time ran out before every method had been tried, and this is the best result so far. "
    "A longer `time_limit` (--time-limit) tries the rest."
)
# With a larger misfit, no simulation is needed to tell that ψ has too few terms.
_ROUGH_FIT = 1e-2
# The kinds of the last searches.
_made: collections.deque[Any] = collections.deque(maxlen=64)


class Task(NamedTuple):
    """What all attempts share. `given` holds the user's options, and `origin` starts a homotopy."""

    structure: Structure
    settings: Settings
    given: Choices = Choices()
    start: Solution | Start | None = None
    origin: Settings | None = None
    seed: Any = 0
    labels: Labels = Labels()

    def known_settings(self) -> Settings | None:
        """None where a transformation hides the results. `grad` alone does not."""
        inputs = constant((self.settings, self.given, self.start, self.origin, self.seed))
        return None if is_staged(inputs) else inputs[0]

    def plan(self) -> Plan:
        check_choices(self.given)
        start = self.start._choices if isinstance(self.start, Solution) else None
        return plans.plan_for(self.structure, self.known_settings(), self.given, start)


def run(task: Task, plan: Plan | None = None) -> Solution:
    """The most accurate solution that the plan leads to, or else its most telling failure."""
    first, *later = plan or task.plan()
    best = _refined(task, first)
    if not is_traced(best._found.outcome) and best._surely_converged and vouched_for(best):
        return best
    for attempt in later:
        if not _is_called_for(task, attempt, constant(best)):
            continue
        if _is_late():
            break
        try:
            solution = _refined(task, attempt)
        except InputError:  # It does not fit in memory.
            continue
        best = solution if _replaces(constant(solution), constant(best)) else best
        if _ran_out_of_time(solution):
            break
    return best


def prepare_results(task: Task, first: Attempt) -> None:
    """In a command, use the other core while the first attempt runs, if that usually stands."""
    structure = task.structure
    method, shapes = plans.prepared(structure, first.choices)
    if method.route is not Route.QUICK or first.choices.psi != task.given.psi:
        return
    draws = [np.zeros(shape, real()) for shape in shapes]
    law = law_to_come(structure, task.settings, method, draws)
    if int(law.economy.status) == Status.CONVERGED and (sample := prepare_sample(law)):
        rule = finer_rule(structure, method.integration)
        accuracy_of.translate(
            law, sample.path, rule, count=state_count(structure, rule), units=None
        )


def attempted(task: Task, choices: Choices, gives_up_early: bool = False) -> Solution:
    """One search for a fixed point, and the verdict on it."""
    structure, start = task.structure, task.start
    method, shapes = plans.prepared(structure, choices)
    watching.begin(lambda: described(structure, method))
    if isinstance(start, Solution):
        start = start_from(start._found, method, least=shapes[0][0])
    draws = normal_draws(task.seed, Use.SOLVE, shapes)
    problem = task.settings, method, draws, start, task.origin, np.bool_(gives_up_early)
    search = whole_search if _suits_one_program(structure, *problem) else search_from
    found, reversed_ = search(structure, *problem)
    # The search may still be running, and the verdict waits for it.
    solution = Solution(found, choices._replace(route=choices.taken_route), task.labels)
    verdict = judged(found, reversed_, task.seed)
    return solution if verdict is found else Solution(verdict, solution._choices, task.labels)


def _suits_one_program(structure: Structure, *problem: Any) -> bool:
    """Under `jit` and `vmap`, and for a small model that was solved before: it will be again."""
    if is_traced(problem):
        return is_traced(constant(problem))
    _, method, draws, start, origin, _ = problem
    kind = structure, method.route, *(x.shape for x in draws), start is None, origin is None
    if kind not in _made:
        _made.append(kind)
        return False
    return work(structure, method, draws) <= SMALL_WORK and deadline.seconds_left() == math.inf


def _is_late() -> bool:
    if is_late := deadline.has_passed():
        warn(_CUT_SHORT)
    return is_late


def _ran_out_of_time(solution: Solution) -> bool:
    return int(constant(solution).status) == Status.TIME_LIMIT and _is_late()


def _refined(task: Task, attempt: Attempt) -> Solution:
    """The attempt, then richer ones of its kind, each from the one before."""
    solution = attempted(task, attempt.choices, attempt.gives_up_early)
    if task.given.psi is not None or attempt.aim == math.inf:
        return solution
    for _ in range(plans.MOST_GRIDS - 1):
        if not (last := constant(solution))._surely_converged:
            break
        if (choices := _richer(task, attempt, last)) is None:
            break
        if _is_late():
            break
        try:
            richer = attempted(task._replace(start=last, origin=None), choices, gives_up_early=True)
        except InputError:  # It does not fit in memory.
            break
        if _ran_out_of_time(richer) or not constant(richer)._surely_converged:
            break
        solution = richer
    return solution


def _richer(task: Task, attempt: Attempt, last: Solution) -> Choices | None:
    structure, choices = task.structure, last._choices
    if choices.route is Route.LOCAL:
        if (error := measured_error(last)) <= attempt.aim:
            return None
        return finer_grid(task.given, choices, last._found, error, attempt.aim)
    if (richer := plans.next_degree(structure, task.given, choices, last._found)) is None:
        return None
    # A light model takes the higher degree in less time than it takes to measure its error.
    is_light = not plans.is_heavy(structure, task.given)
    if choices.route is Route.CAUTIOUS and (is_light or _is_rough(last)):
        return richer
    if (error := measured_error(last)) <= attempt.aim:
        return None
    # More terms are of little use where most of the error is periods that have no solution.
    return richer if 2 * float(measured_accuracy(last).unsolved) < 10**error else None


def _is_rough(solution: Solution) -> bool:
    return float(solution._found.outcome.misfit) > _ROUGH_FIT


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
    elif status == Status.TIME_LIMIT:
        return False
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
    if route is not Route.CAUTIOUS or plans.is_heavy(task.structure, task.given):
        return True
    return float(outcome.reached) >= LEAST_REACHED


def _got_further(new: Solution, old: Solution) -> bool:
    """Than an attempt that solved at no size of the shocks, and so says little."""
    return float(old._found.outcome.reached) == 0 < float(new._found.outcome.reached)


def _replaces(new: Solution, old: Solution) -> bool:
    if not new._surely_converged:
        is_telling = int(new.status) == Status.SPURIOUS or _got_further(new, old)
        return is_telling and not old._surely_converged
    error = measured_error(new)
    if not old._surely_converged:
        return error < plans.WORST_RESCUE
    if error <= plans.aim(new._economy.structure):
        return True
    errors = errors_on_shared_states(new, old)
    return errors[0] < errors[1]
