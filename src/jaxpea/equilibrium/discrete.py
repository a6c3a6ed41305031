"""The variables that take one of a few values, because Markov chains alone decide them.

A model that compares or indexes with them must see those values exactly. The points of ψ do not
have them: they pass through a chart, are jittered, or lie on knots.
"""

from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpea.equilibrium.bounds import Read
from jaxpea.equilibrium.inversion import Inversion
from jaxpea.equilibrium.program import Inputs, Program


class Discrete(NamedTuple):
    """An input of the model that is a `formula` in the chains' state of `age` periods ago."""

    group: str
    name: str
    age: int
    formula: Callable[[Inputs], Array]


def discrete_in_general_form(
    g: Program, head: Iterable[Inversion], chains: Collection[str]
) -> tuple[Discrete, ...]:
    """`head` holds the formulas that need no unknown."""
    rules = {
        ("now", x.variable): (g.inputs_of(g.output[x.equation]) - {("now", x.variable)}, x)
        for x in head
        if not g.reads("E", [x.equation])
    }
    return _following(rules, chains)


def discrete_in_closed_form(
    state: Program, period: Program, chains: Collection[str]
) -> tuple[Discrete, ...]:
    rules = {
        (group, name): (program.inputs_of(var), _output(program, name))
        for group, program in (("x", state), ("now", period))
        for name, var in program.output.items()
    }
    return _following(rules, chains)


def _output(program: Program, name: str) -> Callable[[Inputs], Array]:
    return lambda inputs: program(inputs, [name])[name]


def _following(
    rules: Mapping[Read, tuple[frozenset[Read], Any]], chains: Collection[str]
) -> tuple[Discrete, ...]:
    """Those whose formulas read the chains at one date, in an order in which they can be run."""
    ages: dict[Read, int] = {("shock", name): 0 for name in chains}
    found: list[Discrete] = []
    count = -1
    while count < len(found):
        count = len(found)
        for (group, name), (reads, formula) in rules.items():
            dates = {ages.get(read, -1) for read in reads if read[0] not in ("p", "steady")}
            if (group, name) not in ages and len(dates) == 1 and (age := dates.pop()) >= 0:
                ages[group, name] = age
                if group == "now":
                    ages["lag", name] = age + 1
                found.append(Discrete(group, name, age, formula))
    return tuple(found)


def on_their_values(
    discrete: Iterable[Discrete],
    inputs_at: Callable[[Float[Array, " u"]], Inputs],
    shocks: Float[Array, "regimes u"],
    regime: Int[Array, ""] | None,
    group: str,
    values: Mapping[str, Array],
) -> dict[str, Array]:
    """`values` of one group, with each discrete one at the value that today's `regime` gives it.

    One that an earlier regime decided, or any if there is no `regime`, takes its nearest value.
    """
    discrete = tuple(discrete)

    def if_it_lasts(shock: Array) -> dict[str, Array]:
        known: dict[str, dict[str, Array]] = {"now": {}, "x": {}}
        inputs = {**inputs_at(shock), **known, "lag": known["now"]}
        for one in discrete:
            known[one.group][one.name] = one.formula(inputs)
        return known[group]

    tables, found = jax.vmap(if_it_lasts)(shocks), dict(values)
    for one in (x for x in discrete if x.group == group and x.name in values):
        table = tables[one.name]
        if one.age == 0 and regime is not None:
            found[one.name] = table[regime]
        else:
            nearest = jnp.argmin(jnp.abs(table - values[one.name]), axis=0)
            found[one.name] = jnp.take_along_axis(table, nearest[None], axis=0)[0]
    return found
