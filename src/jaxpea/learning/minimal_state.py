"""The perceived law of motion of linear least-squares learning, read off a model's equations."""

import functools
from typing import NamedTuple

import equinox as eqx

from jaxpea.equilibrium.names import Layout
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import InputError


class MinimalState(eqx.Module):
    """As `psi`: linearise the model, and let agents learn its minimal-state-variable solution.

    They regress each variable that is forecast on the predetermined stocks and the current
    exogenous states (Berardi and Duffy 2012, eq. 12), in log deviations where a variable keeps its
    sign and in deviations elsewhere.

    Args:
        constants: whether the regressions have a constant, so that the steady state is learned too.
        known_laws: whether agents know the states' laws of motion. Otherwise they estimate them.
    """

    constants: bool = eqx.field(static=True, default=True, kw_only=True)
    known_laws: bool = eqx.field(static=True, default=False, kw_only=True)

    def __check_init__(self) -> None:
        for name, value in vars(self).items():
            if not isinstance(value, bool):
                raise InputError(f"`{name}` must be True or False, not {value!r}.")


class Regressions(NamedTuple):
    """The regressors x are `lags`, `current` and `shocks`, in that order.

    The equations explain this period's `outcomes`, then next period's `current` and `shocks`.
    In closed form, `current` is the argument of ψ.
    """

    lags: Layout
    current: Layout
    shocks: Layout
    forward: Layout
    outcomes: Layout
    exogenous: frozenset[str]
    learned: Layout

    @property
    def regressors(self) -> Layout:
        return _joined(_dated(self.lags, "(-1)"), self.current, self.shocks)

    @property
    def equations(self) -> Layout:
        return _joined(self.outcomes, _dated(self.current, "(+1)"), _dated(self.shocks, "(+1)"))

    @property
    def laws(self) -> tuple[str, ...]:
        """For each regressor, the equation that gives its next value."""
        return self.lags.names + self.equations.names[len(self.outcomes.names) :]


@functools.lru_cache(maxsize=64)
def regressions_of(structure: Structure, known_laws: bool) -> Regressions:
    g, variables = structure.g, structure.variables
    given = _given(structure)
    exogenous = _exogenous(structure, given)
    if (state := structure.state) is not None:
        current, lags, read = state.outputs, variables.subset(()), set()
        outside = {name for name in current.names if state.reads("lag", [name]) <= exogenous}
    else:
        current = structure.core_states.subset(exogenous)
        rest = set(structure.deciding.names) - {given[name] for name in current.names}
        lags, read = variables.subset(g.reads("lag", rest)), g.reads("shock", rest)
        outside = {*current.names, *(f"{name}(-1)" for name in exogenous)}
    shocks = structure.shocks.subset({*read, *structure.chains})
    if state is not None:
        # A closed form may pass a shock on as an argument, under its own name.
        shocks = _renamed(shocks, current)
    forward = variables.subset(structure.phi.reads("lead"))
    outcomes = variables.subset({*forward.names, *lags.names})

    # What the states determine without any expectation is an identity, which agents know.
    learned = set(forward.names) - set(given)
    if not known_laws:
        learned |= set(lags.names) - exogenous
        chains = [n for n in shocks.names if n.removeprefix("shock.") in structure.chains]
        learned |= {f"{name}(+1)" for name in (*current.names, *chains)}
    outside = frozenset({*outside, *shocks.names})
    found = Regressions(lags, current, shocks, forward, outcomes, outside, outcomes)
    return found._replace(learned=found.equations.subset(learned))


def _given(structure: Structure) -> dict[str, str]:
    """The variables that follow one by one from lags and shocks, and the equation of each."""
    g, given = structure.g, dict[str, str]()
    backward = [name for name in structure.equations.names if not g.reads("E", [name])]
    for _ in backward:
        before = len(given)
        for equation in backward:
            unknown = g.reads("now", [equation]) - set(given)
            if len(unknown) == 1:
                (name,) = unknown
                if len(structure.variables.span[name]) == len(structure.equations.span[equation]):
                    given[name] = equation
        if len(given) == before:
            break
    return given


def _exogenous(structure: Structure, given: dict[str, str]) -> set[str]:
    g, names = structure.g, set(given)
    while moved := {
        name
        for name in names
        if not g.reads("now", [given[name]]) | g.reads("lag", [given[name]]) <= names
    }:
        names -= moved
    return names


def _renamed(shocks: Layout, taken: Layout) -> Layout:
    names = tuple(f"shock.{name}" if name in taken.names else name for name in shocks.names)
    return Layout(names, shocks.shapes)


def _dated(layout: Layout, date: str) -> Layout:
    return Layout(tuple(name + date for name in layout.names), layout.shapes)


def _joined(*layouts: Layout) -> Layout:
    return Layout(sum((x.names for x in layouts), ()), sum((x.shapes for x in layouts), ()))
