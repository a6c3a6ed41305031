"""Equations as conditions min(a, b) = 0: their sides, their sizes and their domain.

The two sides of a constraint have unrelated units, so they are never compared as they stand.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpea.equilibrium.names import Layout
from jaxpea.equilibrium.program import HELD, UNITS, Inputs, Program
from jaxpea.numerics.arrays import take


def paired(g: Program, inputs: Inputs) -> list[str]:
    """The equations with two sides. One that is held on a side is an ordinary equation."""
    return [name for name in g.complementarities if g.bare[name] not in inputs.get(HELD, ())]


def _sides(g: Program, inputs: Inputs, names: Sequence[str]) -> dict[str, list[Any]]:
    pairs = paired(g, inputs)
    return {n: list(g.maker[g.bare[n]].invars) if n in pairs else [g.bare[n]] for n in names}


def _evaluated(g: Program, inputs: Inputs, names: Sequence[str]) -> dict[str, list[Array]]:
    """max(a, b) = 0 is min(-a, -b) = 0."""
    sides = _sides(g, inputs, names)
    values = iter(g.run(inputs, [side for own in sides.values() for side in own]))
    turned = {n for n, own in sides.items() if len(own) == 2 and g.operation(g.bare[n]) == "max"}
    return {
        name: [-next(values) if name in turned else next(values) for _ in own]
        for name, own in sides.items()
    }


def _stacked(g: Program, sides: dict[str, list[Any]]) -> Float[Array, "2 n"]:
    """An equation is its own two sides."""
    layout = Layout(tuple(sides), tuple(g.outputs.shape[name] for name in sides))
    first = layout.join({name: own[0] for name, own in sides.items()})
    if all(len(own) == 1 for own in sides.values()):
        return jnp.broadcast_to(first, (2, layout.size))
    return jnp.stack([first, layout.join({name: own[-1] for name, own in sides.items()})])


def side_values(g: Program, inputs: Inputs, names: Sequence[str]) -> Float[Array, "2 n"]:
    """a and b."""
    return _stacked(g, _evaluated(g, inputs, names))


def side_sizes(g: Program, inputs: Inputs, names: Sequence[str]) -> Float[Array, "2 n"]:
    """The sum of the magnitudes of each side's terms."""
    sums = {
        name: [
            (g.summands([side]) or [side]) + (_behind(g, inputs, names, side) if own[1:] else [])
            for side in own
        ]
        for name, own in _sides(g, inputs, names).items()
    }
    values = iter(g.run(inputs, [x for own in sums.values() for terms in own for x in terms]))
    return _stacked(
        g, {n: [sum(abs(next(values)) for _ in terms) for terms in own] for n, own in sums.items()}
    )


def _behind(g: Program, inputs: Inputs, names: Sequence[str], side: Any) -> list[Any]:
    """For a side that is a bare variable, the terms from which another equation gives it.

    A multiplier that is the difference of two huge terms is zero only to their rounding.
    """
    if g.operation(side) is not None or not g.varies(side):
        return []
    others = [
        n for n in g.outputs.names if n not in names and g.reads("now", [n]) <= {*inputs["now"]}
    ]
    sums = (g.summands([g.bare[n]]) for n in others if g.outputs.shape[n] == side.aval.shape)
    terms = (term for own in sums if any(x is side for x in own) for term in own)
    return [term for term in terms if term is not side and not g.expects(term)]


def side_units(g: Program, inputs: Inputs, names: Sequence[str]) -> Float[Array, "2 n"]:
    """The usual size of each side. A constraint that is held has that of the side that it takes."""
    units = take(inputs[UNITS]["sides"], g.outputs.index(names))
    if not (held := inputs.get(HELD)):
        return units
    layout = Layout(tuple(names), tuple(g.outputs.shape[name] for name in names))
    firsts = [layout.join({n: held.get(g.bare[n], own) for n in names}) for own in (True, False)]
    return jnp.where(jnp.stack(firsts) > 0, units[0], units[1])


def sides_where(g: Program, holds: Callable[[Any], bool]) -> Bool[np.ndarray, "2 n"]:
    """Which sides pass a test of their traced values."""
    sides = _sides(g, {}, g.outputs.names)
    return np.stack(
        [g.outputs.mask(n for n, own in sides.items() if holds(own[i])) for i in (0, -1)]
    )


def measured_side(g: Program, name: str) -> int:
    """The side in whose units an equation's residual is stated: one with an expectation, if any."""
    return int(np.argmax([g.expects(side) for side in _sides(g, {}, [name])[name]]))


def residuals(g: Program, inputs: Inputs, names: Sequence[str]) -> dict[str, Array]:
    """The equations. A constraint takes the side that is the lesser in its own units."""
    found = {}
    for name, own in _evaluated(g, inputs, names).items():
        if len(own) == 2:
            units = g.units(inputs, name)
            a, b = own[0] / units[0], own[1] / units[1]
            # The derivative of `min` would test two roundings of a side for equality.
            lesser = jnp.where((a <= b) | jnp.isnan(a), a, b)
            own = [units[measured_side(g, name)] * lesser]
        found[name] = own[0]
    return found


def past_a_pole(g: Program, inputs: Inputs, names: Sequence[str]) -> Bool[Array, ""]:
    """Whether a negative base has a negative power. (c - h)^-σ is finite there if σ is whole."""
    values = g.run(inputs, [operand for power in g.powers(names) for operand in power])
    wrong = ((x < 0) & (power < 0) for x, power in zip(values[::2], values[1::2], strict=True))
    return jnp.array([x.any() for x in wrong], bool).any()


def vanishing(g: Program) -> set[str]:
    """The variables that a condition may set to zero: the factors of one of its sides."""
    sides = (side for own in _sides(g, {}, g.complementarities).values() for side in own)
    reads = (g.deciding_sign(side) or () for side in sides)
    return {name for factors in reads for group, name in factors if group == "now"}
