"""An attempt's choices, checked, and completed by its route."""

import equinox as eqx
import jax

from jaxpea.approximation.integration import (
    Integration,
    RealisedDraw,
)
from jaxpea.approximation.piecewise import Piecewise
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import InputError, listing
from jaxpea.runtime import memory
from jaxpea.solver.method import Choices, Method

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
