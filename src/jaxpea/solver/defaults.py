"""An attempt's choices, checked and completed by its route, and the rule that measures errors."""

import equinox as eqx
import jax

from jaxpea.approximation.integration import (
    GaussHermite,
    Integration,
    LatinNodes,
    Monomial,
    RealisedDraw,
    Sobol,
    SparseGrid,
    Trapezoid,
)
from jaxpea.approximation.piecewise import Piecewise
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import InputError, listing
from jaxpea.runtime import memory
from jaxpea.solver.method import Choices, Method

# Nodes of equal weight, enough to see an event with a probability of a thousandth.
_NODES_FOR_JUMPS = 1024
_EXAMPLES = "Polynomial(3)", "Simulation()", "GaussHermite(5)", "LeastSquares()", "Newton()"


def check_choices(choices: Choices) -> None:
    for (name, choice), example in zip(choices.options.items(), _EXAMPLES, strict=True):
        if choice is not None and not isinstance(choice, Method.__annotations__[name]):
            raise InputError(f"`{name}` must be an object like pea.{example}, not {choice!r}.")
    if any(not eqx.is_array(x) and not isinstance(x, float) for x in jax.tree.leaves(choices.psi)):
        raise InputError(
            f"A field of {type(choices.psi).__name__} is not an array. Declare sizes and functions "
            "as `degree: int = equinox.field(static=True)`."
        )
    if isinstance(choices.psi, Piecewise) and isinstance(choices.integration, RealisedDraw):
        raise InputError(
            "A Piecewise ψ has no regression to average a RealisedDraw. Leave `integration` out."
        )


def complete(structure: Structure, choices: Choices) -> Method:
    check_choices(choices)
    method = choices.taken_route.completed(structure, choices)
    _check_size(structure, method)
    method.points.check(structure)
    return method


def _check_size(structure: Structure, method: Method) -> None:
    size, d = method.route.size(structure, method), structure.arguments.size
    if size.bytes > (available := memory()):
        nodes = method.integration.count(*structure.draws_by_kind) * structure.regimes**2
        raise InputError(
            f"This solve would need about {size.bytes / 2**30:,.0f} GB of memory, and there are "
            f"{available / 2**30:,.0f} GB: ψ has {method.psi.terms(d):,} terms in {d} arguments "
            f"({listing(structure.arguments.names)}), fitted on {size.points:,} points with "
            f"{nodes:,} nodes each. {size.remedy}, or use a rule with fewer nodes."
        )
    if size.points < (terms := method.psi.terms(d)):
        raise InputError(
            f"{size.points} points cannot determine the {terms} terms of ψ. Use more points."
        )


def rule_of(structure: Structure, choices: Choices) -> Integration:
    return choices.integration or choices.taken_route.rule(structure, choices)


def finer_rule(structure: Structure, used: Integration) -> Integration:
    """A rule for measuring errors, with more nodes than the solve's and at other places."""
    kinds = structure.draws_by_kind
    shocks, nodes = sum(kinds), used.count(*kinds)
    if structure.linear and not structure.uniform:
        return Monomial(3)
    # A rule of even nodes was taken for a kink or a jump, which a Gaussian one would miss.
    is_rough = structure.kinked or structure.jumps or isinstance(used, Trapezoid | Sobol)
    if isinstance(used, SparseGrid) and not is_rough:
        return SparseGrid(used.level + 1)
    if isinstance(used, LatinNodes) and not structure.jumps:
        return LatinNodes(max(512, 4 * nodes))
    if structure.jumps and (structure.uniform or shocks > 2):
        return Sobol(max(_NODES_FOR_JUMPS, 2 ** (2 * nodes - 1).bit_length()))
    if 1 <= shocks <= (2 if is_rough else 4) and not (
        is_rough and structure.uniform and nodes > 64
    ):
        least = (0, 100, 24)[shocks] if is_rough else (0, 16, 8, 6, 4)[shocks]
        per_shock = max(least, int((2 * nodes) ** (1 / shocks)) + 1)
        grid = type(used) if isinstance(used, Trapezoid) else Trapezoid
        return grid(per_shock) if is_rough else GaussHermite(per_shock)
    for rule in () if is_rough else (Monomial(5), SparseGrid(4)):
        if nodes < rule.count(*kinds) <= 512:
            return rule
    return Sobol(max(256, 2 ** (2 * nodes - 1).bit_length()))
