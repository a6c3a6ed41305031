"""A model's equations, replaced by their first-order expansion around its steady state."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp

from jaxpea.equilibrium.conditions import side_sizes, side_values, sides_where
from jaxpea.equilibrium.program import Inputs, Program
from jaxpea.equilibrium.structure import Structure
from jaxpea.numerics.arrays import epsilon


def expanded(original: Structure) -> Structure:
    """The slopes are formulas in the parameters and the steady state, so they follow both."""
    variables, g = original.variables, original.g

    def at_rest(inputs: Inputs) -> dict[str, Any]:
        steady = inputs["steady"]
        return {"p": inputs["p"], "steady": steady, "now": steady, "lead": steady}

    def integrands(inputs: Inputs) -> dict[str, Any]:
        rest = at_rest(inputs)
        changes = _changes(original.phi, rest, inputs, "now", "lead")
        return {name: x + changes[name] for name, x in original.phi(rest).items()}

    def equations(inputs: Inputs) -> dict[str, Any]:
        rest = at_rest(inputs)
        mean = original.process({"p": inputs["p"]}, ["mean"])["mean"]
        rest |= {"lag": rest["steady"], "shock": dict(original.shocks.view(mean))}
        rest |= {"E": original.phi(rest)}
        takes_second = {name: _takes_second(g, rest, name) for name in g.complementarities}

        def residuals(point: Inputs) -> dict[str, Any]:
            found = g(point)
            for name, is_second in takes_second.items():
                first, second = side_values(g, point, [name])
                found[name] = jnp.where(is_second, second, first).reshape(g.outputs.shape[name])
            return found

        changes = _changes(residuals, rest, inputs, "now", "lag", "shock", "E")
        return {name: changes[name] for name in g.outputs.names}

    groups = {"p": original.parameters, "steady": variables, "now": variables}
    known = {"lag": variables, "shock": original.shocks, "E": original.expectations}
    return dataclasses.replace(
        original,
        original=original,
        g=Program(equations, groups | known),
        phi=Program(integrands, groups | {"lead": variables}),
        declared_positive=(),
        state=None,
        period=None,
        tail=(),
        reporting=(),
    )


def _changes(
    function: Callable[[Inputs], Mapping[str, Any]], rest: Inputs, inputs: Inputs, *groups: str
) -> Mapping[str, Any]:
    """Of the function, to first order, as these groups move from `rest` to `inputs`."""
    start, end = ({group: dict(x[group]) for group in groups} for x in (rest, inputs))
    # Unlike `jvp`, this keeps the slopes apart from what varies, also inside a nested call.
    _, slope = jax.linearize(lambda moved: function({**rest, **moved}), start)
    return slope(jax.tree.map(jnp.subtract, end, start))


def _takes_second(g: Program, rest: Inputs, name: str) -> Any:
    """Which side of a constraint is zero. As in the steady state's search, a tie is slack."""
    bounds = sides_where(g, lambda side: any(side is bound for _, bound in g.kinks.values()))
    handicap = 16 * epsilon() * bounds[:, g.outputs.index([name])]
    first, second = side_values(g, rest, [name]) + handicap * (1 + side_sizes(g, rest, [name]))
    return second < first
