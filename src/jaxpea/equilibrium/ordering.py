"""Find the equations that can wait until the rest of a period is solved."""

from collections.abc import Callable

from jaxpea.equilibrium.names import Layout
from jaxpea.equilibrium.program import Program

Pairs = tuple[tuple[str, str], ...]
"""(variable, its equation), in the order of evaluation."""

# A shorter tail is cheaper to leave in the period's Newton system than to compile apart.
_SHORTEST_TAIL = 8


def order_equations(
    g: Program, phi: Program, variables: Layout, explodes: Callable[[str, str], bool]
) -> tuple[Pairs, Pairs]:
    """Peel off, one by one, each variable that only its own equation reads.

    Returns the tail, which only next period's φ needs (bond prices, say), and the reporting
    variables, which nothing needs. A variable that `explodes` under its own lag stays: keeping it
    bounded restricts the others, as a budget constraint on debt does.
    """
    now = {name: g.reads("now", [name]) for name in g.outputs.names}
    lag = {name: g.reads("lag", [name]) for name in g.outputs.names}
    left = list(g.outputs.names)

    def own_equation(variable: str) -> str | None:
        readers = [name for name in left if variable in now[name] or variable in lag[name]]
        if len(readers) != 1 or len(left) == 1:
            return None
        (name,) = readers
        fits = g.outputs.shape[name] == variables.shape[variable] and variable in now[name]
        return name if fits and not (variable in lag[name] and explodes(variable, name)) else None

    def peel(kept: set[str], allowed: Callable[[str], bool]) -> Pairs:
        peeled: list[tuple[str, str]] = []
        candidates = [name for name in variables.names if name not in kept]
        while pair := next(
            ((v, name) for v in candidates if (name := own_equation(v)) and allowed(name)), None
        ):
            peeled.append(pair)
            candidates.remove(pair[0])
            left.remove(pair[1])
        return tuple(reversed(peeled))

    reporting = peel(phi.reads("now") | phi.reads("lead"), lambda name: not g.reads("E", [name]))
    tail = peel(
        phi.reads("now") | g.reads("lag", left), lambda name: name not in g.complementarities
    )
    return tail if len(tail) >= _SHORTEST_TAIL else (), reporting
