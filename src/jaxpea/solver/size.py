"""The size of a solve: its work, whether it fits in memory, and the points that its ψ needs."""

from jaxpea.dynamics.law import period_cost
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import InputError, listing
from jaxpea.numerics.arrays import real
from jaxpea.runtime import memory
from jaxpea.solver.method import Method, Route
from jaxpea.solver.pea_map import is_dense

# About how many periods are simulated for each point.
_SIMULATED = 8
_STEPS_TO_A_ROOT = 10


def point_count(structure: Structure, method: Method) -> int:
    """The points or the knots."""
    if method.route is Route.LOCAL:
        return method.psi.terms(structure.arguments.size)
    return method.points.count(structure)


def bytes_needed(structure: Structure, method: Method) -> int:
    """Roughly, for one solve."""
    d, m = structure.arguments.size, structure.expectations.size
    points, terms = point_count(structure, method), method.psi.terms(d)
    nodes = method.integration.count(*structure.draws_by_kind) * structure.regimes**2
    if method.route is Route.LOCAL:
        stencils = (m * 4**d + 16 * d + 4 * structure.core.size) // structure.regimes
        return points * nodes * (3 * m * m + stencils) * real().itemsize
    # The regression's factors, then what a Newton step keeps for each of next period's points.
    numbers = (
        5 * (points + terms) * terms * (1 if method.regression.logs else m * structure.regimes)
    )
    kept = terms + (m * m if is_dense(structure, points, terms) else structure.period_size + 10 * m)
    numbers += 2 * points * nodes * (kept * method.iteration.uses_slopes + 1)
    return numbers * real().itemsize


def pass_work(structure: Structure, method: Method) -> float:
    """About how many numbers one pass of the loop computes. It is the same on every machine."""
    terms = method.psi.terms(structure.arguments.size)
    nodes = method.integration.count(*structure.draws_by_kind) * structure.regimes**2
    periods = point_count(structure, method) * (nodes + _SIMULATED)
    slopes = 1 + structure.expectations.size**0.5 * method.iteration.uses_slopes
    # On knots a period starts from its last root, and in closed form it needs none.
    steps = 1 if method.route is Route.LOCAL or structure.period is not None else _STEPS_TO_A_ROOT
    return periods * steps * period_cost(structure, method.psi, terms) * slopes


def check_size(structure: Structure, method: Method) -> None:
    points, d = point_count(structure, method), structure.arguments.size
    nodes = method.integration.count(*structure.draws_by_kind) * structure.regimes**2
    needed, available, terms = bytes_needed(structure, method), memory(), method.psi.terms(d)
    if needed > available:
        remedy = "Use fewer knots" if method.route is Route.LOCAL else "Lower the degree"
        raise InputError(
            f"This solve would need about {needed / 2**30:,.0f} GB of memory, and there are "
            f"{available / 2**30:,.0f} GB: ψ has {terms:,} terms in {d} arguments "
            f"({listing(structure.arguments.names)}), fitted on {points:,} points with {nodes:,} "
            f"nodes each. {remedy}, or use a rule with fewer nodes."
        )
    if points < terms:
        raise InputError(
            f"{points} points cannot determine the {terms} terms of ψ. Use more points."
        )
