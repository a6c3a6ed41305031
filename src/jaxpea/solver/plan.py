"""The attempts that a model gets, in their order, and how each is refined."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from jaxpea.approximation.integration import Monomial, RealisedDraw, TurnedAxes
from jaxpea.approximation.polynomials import BoundedPolynomial, Polynomial
from jaxpea.dynamics.draws import Shapes
from jaxpea.equilibrium.model import Settings
from jaxpea.equilibrium.risk import needs_risk
from jaxpea.equilibrium.structure import Structure
from jaxpea.solver.defaults import complete, rule_of
from jaxpea.solver.iteration import Newton
from jaxpea.solver.method import Choices, Method
from jaxpea.solver.routes.cautious import Cautious, principal_ladder
from jaxpea.solver.routes.local.route import Local, is_dense
from jaxpea.solver.routes.network import route as network
from jaxpea.solver.routes.network.route import Descent
from jaxpea.solver.routes.quick import Quick
from jaxpea.solver.routes.regression import Regressing, default_psi

# Errors are log10 of the mean Euler error.
INACCURATE = -3.0
"""Above this a solution comes with a warning."""
WORST_RESCUE = -2.0
"""Above this, a later attempt's result tells less than the first one's failure."""
# Another route is tried, and refined, above these. A kink gathers the errors where they matter.
_SMOOTH_AIM, _KINKED_AIM = -3.5, -4.0
WORST_AT_A_KINK = -2.0
"""A polynomial whose largest error is above this gives way to a route that follows kinks."""
# Past this many arguments a tensor grid is too large.
_MOST_LOCAL_ARGUMENTS = 4
MOST_SIZES = 3
"""Of ψ on one route. Each has to be traced anew."""
# Past this much work, a homotopy that is stuck would grind on for minutes.
_HEAVY_WORK = 2e7
# Past this many times as much, it pays to see first whether a low degree will do.
_FAR_HEAVIER = 5
# Newton's steps differentiate each period in each of its unknowns. Past this much work for all of
# them, even at a low degree, each step takes many seconds.
_MOST_FOR_NEWTON = 8e8
# A heavy model keeps its cheap first solution only if that is this accurate.
_CHEAP_AIM = -4.0
_PROBING_STEPS = 12


class Attempt(NamedTuple):
    """It is made if no earlier attempt has brought the error down to `needless_at`.

    Unless the user chose ψ, its solution is refined until the error is down to `aim`.
    A first attempt is held to the budget only if it `is_limited`.
    One that `needs_foothold` follows only a failure that solved with some share of the shocks, and
    one that `tests_spurious` also a fixed point that seems spurious.
    """

    choices: Choices
    needless_at: float = math.inf
    aim: float = math.inf
    gives_up_early: bool = False
    is_limited: bool = False
    needs_foothold: bool = False
    tests_spurious: bool = False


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


def plan_for(
    structure: Structure, settings: Settings | None, given: Choices, start: Choices | None
) -> Plan:
    """`settings` is None where a transformation hides the results, and then there is one attempt.

    A user's option replaces its own choice in every attempt.
    """
    first = given if start is None else start.taken_route.takes_over(given, start)
    if first.taken_route == Descent() and not structure.expectations.size:
        first = first._replace(route=Quick())  # There are no residuals to step on.
    if settings is None or structure.linear:
        return (Attempt(first),)
    if given.psi is not None:
        # The cautious route ends at the same place from any start, so it is taken once.
        if first.taken_route != Quick():
            return (Attempt(first),)
        is_light = not is_heavy(structure, given)
        return Attempt(first), Attempt(given._replace(route=Cautious()), needs_foothold=is_light)
    if first.taken_route == Quick() and first.psi is None:
        # A start that the first attempt found has only its user's options to hand on.
        return _standard_plan(structure, settings, first)
    target = aim(structure)
    return Attempt(first, target, target), *_standard_plan(structure, settings, given)


def _standard_plan(structure: Structure, settings: Settings, given: Choices) -> Plan:
    if structure.kinked:
        return _with_a_kink(structure, given, needs_risk(structure, settings))
    return _smooth(structure, given)


def _on_knots(structure: Structure, given: Choices, needless_at: float) -> list[Attempt]:
    has_grid = structure.arguments.size <= _MOST_LOCAL_ARGUMENTS
    has_grid &= not isinstance(given.integration, RealisedDraw)
    choices = given._replace(route=Local())
    return [Attempt(choices, needless_at, aim(structure), tests_spurious=True)] * has_grid


def _by_network(structure: Structure, given: Choices, needless_at: float) -> Attempt:
    """Or by a bounded polynomial, where the options or the size rule a network out."""
    if network.suits(given) and network.is_affordable(structure):
        choices = given._replace(route=Descent())
        return Attempt(choices, needless_at, aim(structure), tests_spurious=structure.kinked)
    return Attempt(_bounded(structure, given), INACCURATE)


def _bounded(structure: Structure, given: Choices) -> Choices:
    degree = min(default_psi(structure).degree, 6 if structure.kinked else 2)
    return given._replace(psi=BoundedPolynomial(degree), route=Cautious())


@_remembered
def _with_a_kink(structure: Structure, given: Choices, first_order_misleads: bool) -> Plan:
    d, target = structure.arguments.size, aim(structure)
    quick, by_network = (
        Attempt(given._replace(route=Quick())),
        _by_network(structure, given, target),
    )
    if is_dense(structure, given) or by_network.choices.route != Descent():
        others = [*_on_knots(structure, given, target), _by_network(structure, given, INACCURATE)]
    else:
        others = [by_network, *_on_knots(structure, given, INACCURATE)]
    is_costly = d > 2 and _work_of(structure, given) > _FAR_HEAVIER * _HEAVY_WORK
    if (first_order_misleads or is_costly) and others[0].choices.taken_route.follows_kinks:
        return *others, quick._replace(needless_at=INACCURATE, gives_up_early=is_costly)
    return quick, *others


@_remembered
def _smooth(structure: Structure, given: Choices) -> Plan:
    target, quick = aim(structure), Attempt(given._replace(route=Quick()))
    by_network, local = (
        _by_network(structure, given, INACCURATE),
        _on_knots(structure, given, target),
    )
    # A linear ψ cannot turn back on a state that wanders far, as one with a near unit root does.
    linear = Attempt(quick.choices._replace(psi=Polynomial(1)), INACCURATE, target)
    if not is_heavy(structure, given):
        return quick, by_network._replace(needs_foothold=True), linear, *local
    # A regression has coefficients for each state of a Markov chain, and a network shares them.
    passes = (
        work_of_a_pass(structure, x) for x in (_bounded(structure, given), by_network.choices)
    )
    if structure.regimes > 1 and next(passes) > _FAR_HEAVIER * next(passes):
        return by_network._replace(needless_at=target), linear
    # A user who chooses the points or the iteration has the default ψ in mind.
    is_left_to_us = structure.period is None and given.points is None and given.iteration is None
    first, last = (
        quick._replace(aim=target, gives_up_early=True),
        quick._replace(needless_at=INACCURATE),
    )
    if not is_left_to_us or not structure.arguments.size:
        return first, by_network, linear, *local, last
    lowest = given._replace(psi=principal_ladder(structure)[0], route=Cautious())
    principal = Attempt(lowest, INACCURATE, target, is_limited=True)
    if _work_of(structure, given) > _FAR_HEAVIER * _HEAVY_WORK:
        first = first._replace(choices=_cheap(structure, quick.choices), aim=_CHEAP_AIM)
    newton = _work_of(structure, first.choices) * (1 + structure.tearing.unknowns.size)
    if newton > _MOST_FOR_NEWTON or default_psi(structure).degree < 2:
        return principal, linear
    second = principal if is_heavy(structure, _bounded(structure, given)) else by_network
    return first._replace(is_limited=True), second, linear, *local, last


def _cheap(structure: Structure, given: Choices) -> Choices:
    """At most degree 2, and a rule that is exact to the same order in the shocks."""
    psi = Polynomial(min(default_psi(structure).degree, 2))
    rule, kinds = rule_of(structure, given._replace(psi=psi)), structure.draws_by_kind
    is_dearer = not structure.uniform and rule.count(*kinds) > Monomial(3).count(*kinds)
    return given.over(Choices(psi, integration=TurnedAxes() if is_dearer else None))


def only_a_probe(plan: Plan) -> Plan:
    """A few steps, for a model that is unlikely to have a solution."""
    choices = plan[0].choices
    # A model that starts on the cautious route is too large for even a few of Newton's steps.
    if choices.taken_route != Cautious():
        choices = choices._replace(iteration=Newton(max_steps=_PROBING_STEPS))
    return (plan[0]._replace(choices=choices, is_limited=True),)


def from_first_order(structure: Structure, plan: Plan) -> Plan:
    """The attempts whose ψ can be measured from the first order, and then a cautious one."""
    kept = (x for x in plan if isinstance(x.choices.taken_route, Regressing))
    return *kept, Attempt(_bounded(structure, Choices()))


def can_do_without_first_order(structure: Structure, plan: Plan) -> bool:
    return not all(x.choices.taken_route.needs_first_order(structure) for x in plan)


def is_heavy(structure: Structure, given: Choices) -> bool:
    return _work_of(structure, given) > _HEAVY_WORK


@_remembered
def _work_of(structure: Structure, given: Choices) -> float:
    """Of a regression, by which the weight of a model is judged."""
    method = (route := given.route or Quick()).completed(structure, given._replace(route=route))
    shapes = route.draw_shapes(structure, method)
    return method.route.work(structure, method, [np.broadcast_to(0, shape) for shape in shapes])


@_remembered
def work_of_a_pass(structure: Structure, choices: Choices) -> float:
    method = choices.taken_route.completed(structure, choices)
    return method.route.size(structure, method).pass_work


@_remembered
def prepared(structure: Structure, choices: Choices) -> tuple[Method, Shapes]:
    """The complete method, and the shapes of its draws."""
    method = complete(structure, choices)
    return method, method.route.draw_shapes(structure, method)
