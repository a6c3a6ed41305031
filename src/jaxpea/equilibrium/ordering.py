"""Find the equations that only report, and can wait until the rest of a period is solved."""

from collections.abc import Callable

from jaxpea.equilibrium.names import Layout
from jaxpea.equilibrium.program import Program


def reporting_equations(
    g: Program, phi: Program, variables: Layout, explodes: Callable[[str, str], bool]
) -> tuple[tuple[str, str], ...]:
    """Peel off, one by one, each variable that only its own equation reads.

    A variable that `explodes` under its own lag stays: keeping it bounded restricts the others,
    as a budget constraint on debt does.
    """
    now = {name: g.reads("now", [name]) for name in g.outputs.names}
    lag = {name: g.reads("lag", [name]) for name in g.outputs.names}
    forecast = phi.reads("now") | phi.reads("lead")
    candidates = [name for name in variables.names if name not in forecast]

    def own_equation(variable: str) -> str | None:
        readers = [name for name in now if variable in now[name] or variable in lag[name]]
        if len(readers) != 1 or len(now) == 1:
            return None
        (name,) = readers
        fits = g.outputs.shape[name] == variables.shape[variable] and variable in now[name]
        if not fits or g.reads("E", [name]) or (variable in lag[name] and explodes(variable, name)):
            return None
        return name

    peeled: list[tuple[str, str]] = []
    while pair := next(((v, name) for v in candidates if (name := own_equation(v))), None):
        peeled.append(pair)
        candidates.remove(pair[0])
        del now[pair[1]]
    return tuple(reversed(peeled))
