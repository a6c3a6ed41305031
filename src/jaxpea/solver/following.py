"""Many solves of one model, as in a sweep or a search for parameters.

A compiled solve makes one attempt. So the whole plan solves one point, the leader, and the others
follow by its method and from its solution. Where a follower falls short, the plan is run again.
"""

import math

import numpy as np
from jaxtyping import Bool

from jaxpea.errors import Status
from jaxpea.solver.better_rule import is_at_fault
from jaxpea.solver.comparison import measured_error
from jaxpea.solver.method import Choices
from jaxpea.solver.plan import Plan
from jaxpea.solver.run import Task
from jaxpea.solver.solution import Solution

OF_THE_METHOD = Status.PERIOD_UNSOLVED, Status.DIVERGED, Status.ITERATION_LIMIT, Status.RUNS_AWAY
"""The failures that another start may mend. The others are facts about the model."""
NO_FIRST_ORDER = Status.NO_STEADY_STATE, Status.SINGULAR, Status.EXPLOSIVE
# Where the plan falls short of its aim, followers may have twice the leader's error.
_SLACK = 0.3


def needs_leader(plan: Plan) -> bool:
    """Whether the plan has to find the size of ψ before a single attempt can use it."""
    return plan[0].choices.taken_route.finds_its_size


def leads(solution: Solution, cold: Choices) -> bool:
    """Whether following this solution differs from an attempt with the `cold` choices."""
    if not solution._surely_converged:
        return False
    route = cold.taken_route
    return route.finds_its_size or bool(solution._choices != cold._replace(route=route))


def good_enough(plan: Plan, leader: Solution | None = None) -> float:
    """The log10 error below which a follower needs no further attempt."""
    aim = min(attempt.needless_at for attempt in plan)
    return aim if leader is None else max(aim, measured_error(leader) + _SLACK)


def falls_short(task: Task, follower: Solution) -> bool:
    """Whether the plan would go on from this converged attempt."""
    if task.given.integration is None and is_at_fault(follower._found):
        return True
    aim = good_enough(task.plan())
    return aim < math.inf and measured_error(follower) > aim


def may_be_mended(status: np.ndarray) -> Bool[np.ndarray, " points"]:
    """The failures after which the plan makes another attempt, whatever the first order."""
    return np.isin(status, [*OF_THE_METHOD, Status.SPURIOUS])
