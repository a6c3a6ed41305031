"""The attempts that a model gets, in their order, and how each is refined."""

import functools
import math
from typing import NamedTuple

import numpy as np

from jaxpea.approximation.integration import Integration, RealisedDraw, Trapezoid
from jaxpea.approximation.piecewise import FEWEST_KNOTS, Piecewise
from jaxpea.compilation import compiled
from jaxpea.dynamics.draws import Shapes
from jaxpea.equilibrium.model import Settings
from jaxpea.equilibrium.risk import needs_risk
from jaxpea.equilibrium.structure import Structure
from jaxpea.solver.collocation import errors_by_axis
from jaxpea.solver.defaults import (
    bounded_ladder,
    complete,
    finer_rule,
    periods_per_knot,
    rule_of,
)
from jaxpea.solver.method import Choices, Method, Route
from jaxpea.solver.schedules.rounds import HOPELESS_MISFIT
from jaxpea.solver.search import Found, draw_shapes, work

# Errors are log10 of the mean Euler error.
INACCURATE = -3.0
"""Above this a solution comes with a warning."""
WORST_RESCUE = -2.0
"""Above this, a later attempt's result tells less than the first one's failure."""
# A local ψ is tried, and refined, above these. A kink gathers the errors in the states that matter.
_SMOOTH_AIM, _KINKED_AIM = -3.5, -4.0
# Past this many arguments a tensor grid is too large.
_MOST_LOCAL_ARGUMENTS = 4
# The periods that one application of G solves on the finest grid.
_MOST_PERIODS = 250_000
MOST_GRIDS = 3
# The error between knots falls about as this power of their spacing: 3 if smooth, 2 with kinks.
_ORDER = 2.5
# Past this much work, a homotopy that is stuck would grind on for minutes.
_HEAVY_WORK = 2e7


class Attempt(NamedTuple):
    """It is made if no earlier attempt has brought the error down to `needless_at`.

    Its solution is refined to that error too, unless the user chose ψ.
    """

    choices: Choices
    needless_at: float = math.inf
    gives_up_early: bool = False


Plan = tuple[Attempt, ...]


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
    quick = Attempt(given._replace(route=Route.QUICK))
    if given.psi is not None:
        cautious = Attempt(given._replace(route=Route.CAUTIOUS))
        return _without_repeats(Attempt(first), cautious)

    ladder = bounded_ladder(structure)
    cautious = [
        Attempt(given._replace(psi=x, route=Route.CAUTIOUS), INACCURATE) for x in ladder[:1]
    ]
    local = [Attempt(given._replace(route=Route.LOCAL), aim(structure))]
    if structure.arguments.size > _MOST_LOCAL_ARGUMENTS or isinstance(
        given.integration, RealisedDraw
    ):
        local = []
    if not structure.kinked:
        attempts = [quick, *cautious, *local]
        if cautious and _is_heavy(structure, given):
            attempts = [
                quick._replace(gives_up_early=True),
                *attempts[1:],
                Attempt(quick.choices, INACCURATE),
            ]
    elif local and needs_risk(structure, settings):
        attempts = [*local, Attempt(quick.choices, INACCURATE), *cautious]
    else:
        attempts = [quick, *local, *cautious]
    if start is None or (first.taken_route is Route.QUICK and first.psi is None):
        return tuple(
            x._replace(choices=x.choices.over(first._replace(route=None))) for x in attempts
        )
    return _without_repeats(Attempt(first, aim(structure)), *attempts)


def _without_repeats(first: Attempt, *others: Attempt) -> Plan:
    if first.choices.taken_route is Route.CAUTIOUS:
        others = tuple(x for x in others if x.choices.route is not Route.CAUTIOUS)
    return first, *others


def _is_heavy(structure: Structure, given: Choices) -> bool:
    method, shapes = prepared(structure, given)
    draws = [np.broadcast_to(0, shape) for shape in shapes]
    return work(structure, None, method, draws) > _HEAVY_WORK


def next_rung(structure: Structure, choices: Choices, found: Found) -> Choices | None:
    """The cautious route climbs from a low degree to its highest, whatever the error."""
    ladder = bounded_ladder(structure)
    if choices.psi not in ladder[:-1] or float(found.outcome.misfit) > HOPELESS_MISFIT:
        return None
    return choices._replace(psi=ladder[ladder.index(choices.psi) + 1])  # pyright: ignore[reportArgumentType]


_errors_by_axis = compiled()(errors_by_axis)


def finer_grid(
    given: Choices, choices: Choices, found: Found, error: float, wanted: float
) -> Choices | None:
    """Knots where the error is, and more nodes if the knots do not explain it."""
    structure, psi = found.law.structure, found.law.psi
    assert isinstance(psi, Piecewise)
    counts, rule = np.array(psi.counts(structure.arguments.size)), rule_of(structure, choices)
    by_axis = np.asarray(_errors_by_axis(found.law)) + 1e-30
    unexplained = by_axis.sum() < 10**error / 3
    if unexplained and given.integration is None and sum(structure.draws_by_kind):
        rule = _finer(structure, rule)
    # The estimates are trusted for their proportions, and the measured error for their level.
    shares = max(10**error, by_axis.sum()) * by_axis / by_axis.sum()
    growth = np.clip((2 * len(counts) * shares / 10**wanted) ** (1 / _ORDER), 0.25, 4)
    most = _MOST_PERIODS / periods_per_knot(structure, rule)
    while np.prod(finer := np.maximum(FEWEST_KNOTS, (counts * growth).astype(int))) > most:
        if (finer == FEWEST_KNOTS).all():
            return None
        growth *= 0.97
    if rule == rule_of(structure, choices) and (finer < 1.2 * counts).all():
        return None
    return choices._replace(psi=Piecewise(finer.tolist()), integration=rule)


def _finer(structure: Structure, rule: Integration) -> Integration:
    if isinstance(rule, Trapezoid):
        return Trapezoid(int(rule.nodes * 2 ** (1 / sum(structure.draws_by_kind))), rule.farthest)
    return finer_rule(structure, rule)


def prepared(structure: Structure, choices: Choices) -> tuple[Method, Shapes]:
    """The complete method, and the shapes of its draws."""
    try:
        hash(choices)
    except TypeError:
        return _prepared.__wrapped__(structure, choices)
    return _prepared(structure, choices)


@functools.lru_cache(maxsize=64)
def _prepared(structure: Structure, choices: Choices) -> tuple[Method, Shapes]:
    """Building the options takes as long as a small solve."""
    method = complete(structure, choices)
    return method, draw_shapes(structure, method)
