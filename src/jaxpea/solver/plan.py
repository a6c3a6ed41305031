"""The attempts that a model gets, in their order, and how each is refined."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxpea.approximation.integration import RealisedDraw
from jaxpea.approximation.piecewise import Piecewise
from jaxpea.approximation.polynomials import Polynomial, PrincipalPolynomial
from jaxpea.dynamics.draws import Shapes
from jaxpea.equilibrium.model import Settings
from jaxpea.equilibrium.risk import needs_risk
from jaxpea.equilibrium.structure import Structure
from jaxpea.solver.defaults import (
    affords,
    bounded_ladder,
    cheap_choices,
    complete,
    default_psi,
    principal_ladder,
)
from jaxpea.solver.method import Choices, Method, Route
from jaxpea.solver.routes.cautious import HOPELESS_MISFIT
from jaxpea.solver.search import Found, draw_shapes, work
from jaxpea.solver.size import pass_work

# Errors are log10 of the mean Euler error.
INACCURATE = -3.0
"""Above this a solution comes with a warning."""
WORST_RESCUE = -2.0
"""Above this, a later attempt's result tells less than the first one's failure."""
# A local ψ is tried, and refined, above these. A kink gathers the errors in the states that matter.
_SMOOTH_AIM, _KINKED_AIM = -3.5, -4.0
WORST_AT_A_KINK = -2.0
"""A polynomial whose largest error is above this gives way to a local ψ, whatever its mean."""
# Past this many arguments a tensor grid is too large.
_MOST_LOCAL_ARGUMENTS = 4
MOST_GRIDS = 3
"""Each has to be compiled."""
# Past this much work, a homotopy that is stuck would grind on for minutes.
_HEAVY_WORK = 2e7
# Past this many times as much, it pays to see first whether a low degree will do.
_FAR_HEAVIER = 5
# Newton's steps differentiate each period in each of its unknowns. Past this much work for all of
# them, even at a low degree, each step takes many seconds.
_MOST_FOR_NEWTON = 8e8
# A heavy model keeps its cheap first solution only if that is this accurate.
_CHEAP_AIM = -4.0


class Attempt(NamedTuple):
    """It is made if no earlier attempt has brought the error down to `needless_at`.

    Unless the user chose ψ, its solution is refined until the error is down to `aim`.
    A first attempt is held to the budget only if it `is_limited`.
    """

    choices: Choices
    needless_at: float = math.inf
    aim: float = math.inf
    gives_up_early: bool = False
    is_limited: bool = False


Plan = tuple[Attempt, ...]
R = TypeVar("R")


def _remembered(function: Callable[..., R]) -> Callable[..., R]:
    """Building the options takes as long as a small solve. Those that hold arrays have no hash."""
    cached = functools.lru_cache(maxsize=64)(function)

    @functools.wraps(function)
    def call(*arguments: Any) -> R:
        try:
            hash(arguments)
        except TypeError:
            return function(*arguments)
        return cached(*arguments)

    return call


def aim(structure: Structure) -> float:
    return _KINKED_AIM if structure.kinked else _SMOOTH_AIM


def first_choices(given: Choices, start: Choices | None) -> Choices:
    """The user's options, over those of the solution to start from where they go together."""
    if start is None:
        return given
    is_local = start.taken_route is Route.LOCAL
    if given.psi is not None and isinstance(given.psi, Piecewise) != is_local:
        return given
    if given.psi is not None and Route.made_for(given.psi) is Route.CAUTIOUS:
        start = start._replace(route=None)
    return given.over(start)


def plan_for(
    structure: Structure, settings: Settings | None, given: Choices, start: Choices | None
) -> Plan:
    """`settings` is None where a transformation hides the results, and then there is one attempt.

    A user's option replaces its own choice in every attempt.
    """
    first = first_choices(given, start)
    if settings is None or structure.linear or isinstance(given.psi, Piecewise):
        return (Attempt(first),)
    if given.psi is not None:
        return _led_by(Attempt(first), (Attempt(given._replace(route=Route.CAUTIOUS)),))
    if first.taken_route is Route.QUICK and first.psi is None:
        # A start that the first attempt found has only its user's options to hand on.
        return _standard_plan(structure, settings, first)
    target = aim(structure)
    return _led_by(Attempt(first, target, target), _standard_plan(structure, settings, given))


def _standard_plan(structure: Structure, settings: Settings, given: Choices) -> Plan:
    has_grid = structure.arguments.size <= _MOST_LOCAL_ARGUMENTS
    has_grid &= not isinstance(given.integration, RealisedDraw)
    local_first = structure.kinked and has_grid and needs_risk(structure, settings)
    return _in_order(structure, given, has_grid, local_first)


@_remembered
def _in_order(structure: Structure, given: Choices, has_grid: bool, local_first: bool) -> Plan:
    target = aim(structure)
    quick = Attempt(given._replace(route=Route.QUICK))
    quick_after_all = quick._replace(needless_at=INACCURATE)
    cautious = [
        Attempt(given._replace(psi=lowest, route=Route.CAUTIOUS), INACCURATE, target)
        for lowest in bounded_ladder(structure)[:1]
    ]
    local = [Attempt(given._replace(route=Route.LOCAL), target, target)] * has_grid

    if local_first:
        return *local, quick_after_all, *cautious
    if structure.kinked:
        return quick, *local, *cautious
    # A linear ψ cannot turn back on a state that wanders far, as one with a near unit root does.
    linear = Attempt(quick.choices._replace(psi=Polynomial(1)), INACCURATE, target)
    if not is_heavy(structure, given):
        return quick, *cautious, linear, *local
    # A user who chooses the points or the iteration has the default ψ in mind.
    is_left_to_us = structure.period is None and given.points is None and given.iteration is None
    first = quick._replace(aim=target, gives_up_early=True)
    if not is_left_to_us or not structure.arguments.size:
        return first, *cautious, linear, *local, quick_after_all
    lowest = given._replace(psi=principal_ladder(structure)[0], route=Route.CAUTIOUS)
    principal = Attempt(lowest, INACCURATE, target, is_limited=True)
    if _work_of(structure, given) > _FAR_HEAVIER * _HEAVY_WORK:
        first = first._replace(choices=cheap_choices(structure, quick.choices), aim=_CHEAP_AIM)
    newton = _work_of(structure, first.choices) * (1 + structure.tearing.unknowns.size)
    if newton > _MOST_FOR_NEWTON or default_psi(structure).degree < 2:
        return principal, linear
    second = principal if is_heavy(structure, cautious[0].choices) else cautious[0]
    return first._replace(is_limited=True), second, linear, *local, quick_after_all


def _led_by(first: Attempt, others: Plan) -> Plan:
    """The cautious route ends at the same place from any start, so it is taken once."""
    if first.choices.taken_route is Route.CAUTIOUS:
        others = tuple(x for x in others if x.choices.route is not Route.CAUTIOUS)
    return first, *others


def is_heavy(structure: Structure, given: Choices) -> bool:
    return _work_of(structure, given) > _HEAVY_WORK


def _work_of(structure: Structure, given: Choices) -> float:
    method, shapes = prepared(structure, given)
    return work(structure, method, [np.broadcast_to(0, shape) for shape in shapes])


def next_degree(
    structure: Structure, given: Choices, last: Choices, found: Found
) -> Choices | None:
    """The method to follow the `last`, if it is not accurate enough."""
    is_principal = isinstance(last.psi, PrincipalPolynomial)
    # The misfit of mirrored draws is largely their noise.
    if float(found.outcome.misfit) > HOPELESS_MISFIT and not is_principal:
        return None
    if last.route is Route.QUICK:
        psi, default = last.psi or default_psi(structure), default_psi(structure)
        if type(psi) is not Polynomial or psi.degree >= max(default.degree, 2):
            return None
        higher = given._replace(psi=Polynomial(psi.degree + 1), route=Route.QUICK)
        return higher if affords(structure, psi.degree + 1) else None
    ladder = (principal_ladder if is_principal else bounded_ladder)(structure)
    if last.psi not in ladder[:-1]:
        return None
    return last._replace(psi=ladder[ladder.index(last.psi) + 1])  # pyright: ignore[reportArgumentType]


@_remembered
def work_of_a_pass(structure: Structure, choices: Choices) -> float:
    return pass_work(structure, prepared(structure, choices)[0])


@_remembered
def prepared(structure: Structure, choices: Choices) -> tuple[Method, Shapes]:
    """The complete method, and the shapes of its draws."""
    method = complete(structure, choices)
    return method, draw_shapes(structure, method)
