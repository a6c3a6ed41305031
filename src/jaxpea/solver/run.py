"""Make a plan's attempts in order, judge each, and keep the best."""

import math
from typing import Any, NamedTuple

import numpy as np

from jaxpea.dynamics.accuracy import accuracy_of, state_count
from jaxpea.dynamics.draws import Use, normal_draws
from jaxpea.dynamics.ergodic import CHAINS, PERIODS, ergodic_sample, prepare_sample
from jaxpea.equilibrium.diagnosis import ABSURD, percent_hint
from jaxpea.equilibrium.model import Settings
from jaxpea.equilibrium.risk import risk_can_help
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import InputError, Status
from jaxpea.numerics.arrays import real
from jaxpea.reporting import watching
from jaxpea.reporting.labels import Labels
from jaxpea.runtime import constant, fetched, is_staged, is_traced, kept_on_host
from jaxpea.solver import plan as plans
from jaxpea.solver.better_rule import better_rule, is_at_fault, is_refinement
from jaxpea.solver.budget import CUT_SHORT, Budget
from jaxpea.solver.comparison import (
    errors_on_shared_states,
    measured_accuracy,
    measured_error,
    measured_worst_error,
    vouched_for,
)
from jaxpea.solver.defaults import check_choices
from jaxpea.solver.fixed_point import Limits
from jaxpea.solver.found import Found, Start
from jaxpea.solver.homotopy import search_from
from jaxpea.solver.method import Choices, Shortfall
from jaxpea.solver.plan import Attempt, Plan
from jaxpea.solver.solution import Solution
from jaxpea.solver.spot_check import finer_rule
from jaxpea.solver.verdict import MOST_UNSOLVED, fits_closely, judged

# With a larger misfit, no simulation is needed to tell that ψ has too few terms.
_ROUGH_FIT = 1e-2
# The share of the shocks at which a model must solve, for its tails to be the likely trouble.
_LEAST_REACHED = 0.25
_NO_LIMITS = Limits()
# A new rule moves the solution, under which that rule may fall short in its turn.
_MOST_RULES = 2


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
    budget = Budget(first.is_limited)
    best = _within(budget, task, first.choices, first.gives_up_early)
    if first.aim == math.inf and _stands(best):
        return best
    if _stands(best := _refined(task, first, budget, best)):
        return best
    for attempt in later:
        if not _is_called_for(task, attempt, constant(best)):
            continue
        # A model with a kink that has a solution gets all the work that it needs.
        budget.is_limited = not (task.structure.kinked and constant(best)._surely_converged)
        if budget.has_run_out():
            break
        try:
            attempt = _with_rule_like(task, attempt, constant(best))
            solution = _within(budget, task, attempt.choices, attempt.gives_up_early)
            solution = _refined(task, attempt, budget, solution)
        except InputError:  # It does not fit in memory.
            continue
        best = solution if _replaces(constant(solution), constant(best)) else best
        if budget.has_cut_short(int(constant(solution).status)):
            break
    return best


def prepare_results(task: Task, first: Attempt) -> None:
    """In a command, use the other core while the first attempt runs, if that usually stands."""
    structure = task.structure
    method, shapes = plans.prepared(structure, first.choices)
    if first.choices.psi != task.given.psi:
        return
    draws = [np.zeros(shape, real()) for shape in shapes]
    if (law := method.route.law_to_come(structure, task.settings, method, draws)) is None:
        return
    if int(law.economy.status) == Status.CONVERGED and (sample := prepare_sample(law)):
        rule = finer_rule(structure, method.integration)
        accuracy_of.translate(
            law, sample.path, rule, count=state_count(structure, rule), units=None
        )


def attempted(task: Task, choices: Choices, limits: Limits = _NO_LIMITS) -> Solution:
    """One search for a fixed point, and the verdict on it."""
    structure, start = task.structure, task.start
    method, shapes = plans.prepared(structure, choices)
    watching.begin(lambda: method.route.described(structure, method))
    if isinstance(start, Solution):
        start = method.route.start_from(start._found, least=shapes[0][0])
    draws = normal_draws(task.seed, Use.SOLVE, shapes)
    found, reversed_ = search_from(
        structure, task.settings, method, draws, start, task.origin, limits
    )
    # The search may still be running, and the verdict waits for it.
    solution = Solution(found, choices._replace(route=choices.taken_route), task.labels)
    verdict = judged(found, reversed_, task.seed)
    return solution if verdict is found else Solution(verdict, solution._choices, task.labels)


def _within(budget: Budget, task: Task, choices: Choices, gives_up_early: bool) -> Solution:
    work = plans.work_of_a_pass(task.structure, choices)
    solution = attempted(task, choices, budget.limits(work, gives_up_early))
    if not is_traced(iterations := fetched(solution.iterations)):
        budget.spent += work * int(iterations)
    return solution


def _stands(solution: Solution) -> bool:
    found = solution._found
    if is_traced((found.outcome, found.check)) or not solution._surely_converged:
        return False
    return vouched_for(solution) and not is_at_fault(found)


def _refined(task: Task, attempt: Attempt, budget: Budget, solution: Solution) -> Solution:
    """The attempt's solution, or richer ones of its kind, each from the one before."""
    more = 0 if task.given.psi is not None or attempt.aim == math.inf else plans.MOST_SIZES - 1
    rules = _MOST_RULES
    while (last := constant(solution))._surely_converged:
        if rules and (choices := _with_better_rule(task, last)):
            rules -= 1
        elif more and (choices := _richer(task, attempt, last)):
            more -= 1
        else:
            break
        # Only a solution that is accurate already may have to stay as it is.
        is_polish = not task.structure.kinked and plans.is_heavy(task.structure, task.given)
        budget.is_limited = (
            is_polish and not _is_rough(last) and measured_error(last) <= plans.INACCURATE
        )
        if budget.has_run_out():
            break
        try:
            richer = _within(budget, task._replace(start=last, origin=None), choices, True)
        except InputError:  # It does not fit in memory.
            break
        if (
            budget.has_cut_short(status := int(constant(richer).status))
            or status != Status.CONVERGED
        ):
            break
        solution = richer
    return _confirmed(solution)


def _confirmed(solution: Solution) -> Solution:
    """A failure, if the long simulation behind its errors has too many unsolved periods.

    They may come only after the verdict's short one has ended, or where a close fit had none.
    """
    last = constant(solution)
    if not last._surely_converged or is_traced(last._found) or vouched_for(last):
        return solution
    if float(measured_accuracy(last).unsolved) <= MOST_UNSOLVED:
        return solution
    faults = np.asarray(ergodic_sample(last._law, PERIODS, CHAINS, 0).path.fault)
    if (unsolved := np.mean(faults >= 0, dtype=real())) <= MOST_UNSOLVED:
        return solution
    ending: Any = dict(
        status=np.int32(Status.PERIOD_UNSOLVED), fault=faults.max(), unsolved=unsolved
    )
    found = solution._found._replace(outcome=last._found.outcome._replace(**kept_on_host(ending)))
    return Solution(found, solution._choices, solution._labels)


def _with_better_rule(task: Task, last: Solution) -> Choices | None:
    is_settled = task.given.integration is not None or last._choices.taken_route.mends_its_rule
    if is_settled or not is_at_fault(last._found):
        return None
    return _with_rule(task, last._choices, last._found, float(last._found.check.rule_error) / 2)


def _with_rule_like(task: Task, attempt: Attempt, best: Solution) -> Attempt:
    """Where the default rule has fallen short once, a later attempt does not begin with it."""
    if task.given.integration is not None or not best._surely_converged:
        return attempt
    if attempt.choices.taken_route.mends_its_rule or not is_refinement(best._choices.integration):
        return attempt
    choices = _with_rule(task, attempt.choices, best._found, math.inf)
    return attempt._replace(choices=choices or attempt.choices)


def _with_rule(task: Task, choices: Choices, found: Found, error: float) -> Choices | None:
    method = plans.prepared(task.structure, choices)[0]
    if (rule := better_rule(found, method, error)) is None:
        return None
    return method.route.with_rule(method, choices, rule)


def _richer(task: Task, attempt: Attempt, last: Solution) -> Choices | None:
    if (error := measured_error(last)) <= attempt.aim:
        return None
    shortfall = Shortfall(error, attempt.aim, float(measured_accuracy(last).unsolved))
    return last._choices.taken_route.richer(task.given, last._choices, last._found, shortfall)


def _is_rough(solution: Solution) -> bool:
    return float(solution._found.outcome.misfit) > _ROUGH_FIT


def _suffices(solution: Solution, attempt: Attempt) -> bool:
    if attempt.needless_at == math.inf:
        return True
    # No other ψ makes up for a rule that is the user's, or already as fine as it can be.
    if solution._choices.integration is not None and is_at_fault(solution._found):
        return True
    # A polynomial that misses a kink errs in few states, and so hardly in the mean.
    if attempt.choices.taken_route.follows_kinks > solution._choices.taken_route.follows_kinks:
        kinked = solution._economy.structure.kinked
        if kinked and measured_worst_error(solution) > plans.WORST_AT_A_KINK:
            return False
    return measured_error(solution) <= attempt.needless_at


def _is_called_for(task: Task, attempt: Attempt, best: Solution) -> bool:
    status, economy, outcome = Status(int(best.status)), best._economy, best._found.outcome
    structure, route, taken = task.structure, attempt.choices.taken_route, best._choices.taken_route
    if status == Status.CONVERGED:
        if _suffices(best, attempt):
            return False
    elif status == Status.SPURIOUS:
        # Only a poor fit leaves doubt. A bounded ψ would cut an infinite sum short, and converge.
        return attempt.tests_spurious and not fits_closely(outcome)
    elif status in CUT_SHORT:
        return False
    elif status == Status.ITERATION_LIMIT and task.given.iteration is not None:
        return False  # The user has said how long to try.
    if int(economy.status) != Status.CONVERGED:
        return route != taken and not route.needs_first_order(structure) and risk_can_help(economy)
    if structure.kinked or not taken.needs_first_order(structure):
        return True
    # Shocks that seem typed in percent call for the message, and not for a longer attempt.
    if percent_hint(economy, ABSURD):
        return False
    return not attempt.needs_foothold or float(outcome.reached) >= _LEAST_REACHED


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
