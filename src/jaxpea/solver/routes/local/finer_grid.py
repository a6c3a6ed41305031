"""The next grid of a local ψ whose error is not yet met."""

import numpy as np

from jaxpea.approximation.integration import Integration, Trapezoid
from jaxpea.approximation.piecewise import FEWEST_KNOTS, Piecewise
from jaxpea.equilibrium.structure import Structure
from jaxpea.runtime import tiered
from jaxpea.solver.defaults import rule_of
from jaxpea.solver.found import Found
from jaxpea.solver.method import Choices
from jaxpea.solver.routes.local.collocation import errors_by_axis
from jaxpea.solver.spot_check import finer_rule

# The periods that one application of G solves on the finest grid.
_MOST_PERIODS = 250_000
# The error between knots falls about as this power of their spacing: 3 if smooth, 2 with kinks.
_ORDER = 2.5
# The factors on an axis's knots that one refinement may bring, and the least that is worth a solve.
_GROWTH, _LEAST_GROWTH = (0.25, 4), 1.2
# The knots explain an error if their estimate is at least this share of it.
_EXPLAINED = 1 / 3
_MORE_NODES = 2.5

_errors_by_axis = tiered()(errors_by_axis)


def periods_per_knot(structure: Structure, rule: Integration) -> int:
    """How many periods one application of G solves for each knot."""
    today = structure.regimes if structure.period is not None else 1
    return today * structure.regimes * rule.count(*structure.draws_by_kind)


def finer_grid(
    given: Choices, choices: Choices, found: Found, error: float, wanted: float
) -> Choices | None:
    """Knots where the error is, and more nodes if the knots do not explain it."""
    structure, psi = found.law.structure, found.law.psi
    assert isinstance(psi, Piecewise)
    counts, rule = np.array(psi.counts(structure.arguments.size)), rule_of(structure, choices)
    by_axis = np.asarray(_errors_by_axis(found.law)) + 1e-30
    unexplained = by_axis.sum() < _EXPLAINED * 10**error
    if unexplained and given.integration is None and sum(structure.draws_by_kind):
        rule, shares = _finer(structure, rule), by_axis / _EXPLAINED
    else:
        # The estimates are trusted for their proportions, and the measured error for their level.
        shares = max(10**error, by_axis.sum()) * by_axis / by_axis.sum()
    growth = np.clip((2 * len(counts) * shares / 10**wanted) ** (1 / _ORDER), *_GROWTH)
    most = _MOST_PERIODS / periods_per_knot(structure, rule)
    while np.prod(finer := np.maximum(FEWEST_KNOTS, (counts * growth).astype(int))) > most:
        if (finer == FEWEST_KNOTS).all():
            return None
        growth *= 0.97
    if rule == rule_of(structure, choices) and (finer < _LEAST_GROWTH * counts).all():
        return None
    return choices._replace(psi=Piecewise(finer.tolist()), integration=rule)


def _finer(structure: Structure, rule: Integration) -> Integration:
    if isinstance(rule, Trapezoid):
        more = _MORE_NODES ** (1 / sum(structure.draws_by_kind))
        return type(rule)(int(rule.nodes * more), rule.farthest)
    return finer_rule(structure, rule)
