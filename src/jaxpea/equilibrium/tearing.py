"""Leave Newton's method as few of a period's variables as possible: the rest follow by formula."""

from collections.abc import Collection
from typing import NamedTuple

from jaxpea.equilibrium.inversion import Inversion
from jaxpea.equilibrium.names import Layout
from jaxpea.equilibrium.program import Program


class Tearing(NamedTuple):
    """The `head` needs no unknown, the `body` follows from them, and the `residuals` test them."""

    head: tuple[Inversion, ...]
    unknowns: Layout
    body: tuple[Inversion, ...]
    residuals: Layout


def tear(
    g: Program,
    variables: Layout,
    equations: Layout,
    arguments: Layout,
    signed: Collection[str],
    nonzero: Collection[str],
) -> Tearing:
    """Greedily: each new unknown is the variable from which the most others follow."""
    needs, formulas = {}, {}
    for equation in equations.names:
        through_psi = set(arguments.names if g.reads("E", [equation]) else ())
        needs[equation] = g.reads("now", [equation]) | through_psi
        for name in needs[equation] - through_psi:
            formula = Inversion.of(g, name, equation)
            if formula and formula.never_divides_by_zero(nonzero):
                formulas[name, equation] = formula
    # A trial value of the unknowns must not send a formula out of the model's domain.
    safe = {pair: x for pair, x in formulas.items() if x.stays_in_range(signed)}

    def following(known: set[str], allowed: dict[tuple[str, str], Inversion]) -> list[Inversion]:
        known, found = set(known), []
        while True:
            before = len(found)
            for equation, reads in needs.items():
                if len(left := reads - known) == 1 and (pair := (*left, equation)) in allowed:
                    found.append(allowed[pair])  # pyright: ignore[reportArgumentType]
                    known |= left
            if len(found) == before:
                return found

    def merit(name: str) -> tuple[bool, int, int]:
        has_formula = any(variable == name for variable, _ in safe)
        gained = variables.subset(x.variable for x in following(known | {name}, safe)).size
        return not has_formula, gained, sum(name in reads for reads in needs.values())

    head, body, unknowns = following(set(), formulas), [], []
    known = {formula.variable for formula in head}
    while left := [name for name in variables.names if name not in known]:
        unknowns.append(max(left, key=merit))
        body += following(known | {unknowns[-1]}, safe)
        known |= {unknowns[-1], *(formula.variable for formula in body)}
    used = {formula.equation for formula in head + body}
    residuals = equations.subset(set(equations.names) - used)
    return Tearing(tuple(head), variables.subset(unknowns), tuple(body), residuals)
