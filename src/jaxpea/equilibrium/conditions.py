"""Equations as conditions min(a, b) = 0: their sides, their sizes and their domain."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpea.equilibrium.program import HELD, Inputs, Program


def paired(g: Program, inputs: Inputs) -> list[str]:
    """The equations with two sides. One that is held on a side is an ordinary equation."""
    return [name for name in g.complementarities if g.output[name] not in inputs.get(HELD, ())]


def _sides(g: Program, inputs: Inputs, name: str) -> list[Any]:
    output = g.output[name]
    return list(g.maker[output].invars) if name in paired(g, inputs) else [output, output]


def _stacked(g: Program, names: Sequence[str], values: Sequence[Array]) -> Float[Array, "2 n"]:
    pairs = (
        jnp.stack([jnp.broadcast_to(x, g.outputs.shape[name]).ravel() for x in pair])
        for name, *pair in zip(names, values[::2], values[1::2], strict=True)
    )
    return jnp.concatenate([jnp.zeros((2, 0)), *pairs], axis=1)


def side_values(g: Program, inputs: Inputs, names: Sequence[str]) -> Float[Array, "2 n"]:
    """a and b. An equation is its own two sides, and max(a, b) = 0 is min(-a, -b) = 0."""
    values = g.run(inputs, [side for name in names for side in _sides(g, inputs, name)])
    turned = [g.operation(g.output[name]) == "max" for name in names for _ in range(2)]
    return _stacked(g, names, [-x if turn else x for x, turn in zip(values, turned, strict=True)])


def side_sizes(g: Program, inputs: Inputs, names: Sequence[str]) -> Float[Array, "2 n"]:
    """The sum of the magnitudes of each side's terms."""
    sums = [g.summands([side]) or [side] for name in names for side in _sides(g, inputs, name)]
    values = iter(g.run(inputs, [term for terms in sums for term in terms]))
    return _stacked(g, names, [sum(jnp.abs(next(values)) for _ in terms) for terms in sums])  # pyright: ignore[reportArgumentType]


def past_a_pole(g: Program, inputs: Inputs, names: Sequence[str]) -> Bool[Array, ""]:
    """Whether a negative base has a negative power. (c - h)^-σ is finite there if σ is whole."""
    values = g.run(inputs, [operand for power in g.powers(names) for operand in power])
    wrong = ((x < 0) & (power < 0) for x, power in zip(values[::2], values[1::2], strict=True))
    return jnp.array([x.any() for x in wrong], bool).any()


def vanishing(g: Program) -> set[str]:
    """The variables that a condition may set to zero: the factors of one of its sides."""
    sides = (side for name in g.complementarities for side in _sides(g, {}, name))
    reads = (g.deciding_sign(side) or () for side in sides)
    return {name for factors in reads for group, name in factors if group == "now"}
