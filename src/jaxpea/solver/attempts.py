"""Solve with the default method and, if that fails, with a slower one that suits the failure."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpea.approximation.polynomials import BoundedPolynomial
from jaxpea.arrays import is_traced
from jaxpea.compilation import is_unoptimised, process
from jaxpea.dynamics.draws import Shapes, Use, normal_draws
from jaxpea.equilibrium.diagnosis import ABSURD, percent_hint
from jaxpea.equilibrium.model import Settings
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import InputError, Status
from jaxpea.solver.ascent import HOPELESS_MISFIT
from jaxpea.solver.fixed_point import LEAST_REACHED
from jaxpea.solver.messages import INACCURATE
from jaxpea.solver.method import Choices, Method, bounded_ladder
from jaxpea.solver.search import Found, draw_shapes, search, work
from jaxpea.solver.solution import Solution
from jaxpea.solver.start import Beliefs, beliefs_of
from jaxpea.tables.labels import Labels

Start = Solution | Beliefs | None

_WORST_RESCUE = -2
_LEAST_TRIAL, _TRIAL_WORK = 6, 1e8
_HEAVY_WORK = 2e7
_UNLABELLED = Labels()


def solve_structure(
    structure: Structure,
    settings: Settings,
    choices: Choices,
    start: Start,
    origin: Settings | None,
    seed: Any,
    labels: Labels = _UNLABELLED,
) -> Solution:
    def attempt(
        choices: Choices, start: Start, origin: Settings | None, hasty: bool | None = None
    ) -> Solution:
        method, shapes = _plan(structure, choices)
        if isinstance(start, Solution):
            start = beliefs_of(start._found.law, start._found.points, least=shapes[0][0])
        draws = normal_draws(seed, Use.SOLVE, shapes)
        found = _found(structure, settings, method, draws, start, origin, hasty)
        return Solution(found, choices, labels)

    if any(x is not None for x in choices):
        return attempt(choices, start, origin)
    # Where the homotopy would grind on for minutes, the second attempt is the quicker way.
    hasty = _is_heavy(structure) and _is_eager(settings, start, origin, seed)
    first = attempt(choices, start, origin, hasty or None)
    if not _may_be_rescued(first):
        return first
    process.brief = False
    second, error = _climb(attempt, _ladder(first), start, origin)
    if hasty and not first._found.outcome.wide and error > INACCURATE:
        first = attempt(choices, start, origin, False)
    if second is None or error >= _WORST_RESCUE or first._surely_converged:
        return first
    return second


def _ladder(failed: Solution) -> list[BoundedPolynomial]:
    """Shocks that seem typed in percent call for the message, and not for a longer attempt."""
    economy = jax.lax.stop_gradient(failed._economy)
    if not economy.structure.kinked and percent_hint(economy, ABSURD):
        return []
    return bounded_ladder(economy.structure)


def _climb(
    attempt: Callable[[Choices, Start, Settings | None], Solution],
    ladder: list[BoundedPolynomial],
    start: Start,
    origin: Settings | None,
) -> tuple[Solution | None, float]:
    """The last solution along the ladder, each from the one before, and its log10 mean error."""
    last = None
    for psi in ladder:
        try:
            solution = attempt(Choices(psi=psi), start, origin)
        except InputError:  # It does not fit in memory.
            break
        if not solution._surely_converged:
            break
        last, start, origin = solution, jax.lax.stop_gradient(solution), None
        if start._found.outcome.misfit > HOPELESS_MISFIT:
            break
    if last is None:
        return None, np.inf
    return last, float(np.nan_to_num(jax.lax.stop_gradient(last).accuracy().log10_mean))


def _may_be_rescued(solution: Solution) -> bool:
    causes = Status.DIVERGED, Status.PERIOD_UNSOLVED, Status.ITERATION_LIMIT
    if is_traced(solution.status) or int(solution.status) not in causes:
        return False
    outcome = jax.lax.stop_gradient(solution._found.outcome)
    return solution._economy.structure.kinked or bool(outcome.reached >= LEAST_REACHED)


def _is_eager(*inputs: Any) -> bool:
    """Whether the status of a solve will be known at once."""
    return not is_traced((inputs, jax.device_put(0)))


@functools.lru_cache(maxsize=64)
def _is_heavy(structure: Structure) -> bool:
    method, shapes = _plan(structure, Choices())
    draws = [np.broadcast_to(0, shape) for shape in shapes]
    return not structure.kinked and work(structure, None, method, draws) > _HEAVY_WORK


def _found(
    structure: Structure,
    settings: Settings,
    method: Method,
    draws: list[jax.Array],
    start: Beliefs | None,
    origin: Settings | None,
    hasty: bool | None,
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
    return search(*problem, np.int32(steps), hasty)


def _plan(structure: Structure, choices: Choices) -> tuple[Method, Shapes]:
    try:
        hash(choices)
    except TypeError:
        return _cached_plan.__wrapped__(structure, choices)
    return _cached_plan(structure, choices)


@functools.lru_cache(maxsize=64)
def _cached_plan(structure: Structure, choices: Choices) -> tuple[Method, Shapes]:
    """Building the options takes as long as a small solve."""
    method = choices.complete(structure)
    return method, draw_shapes(structure, method)
