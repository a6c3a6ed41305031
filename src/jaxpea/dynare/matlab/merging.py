"""One workspace from the two that the branches of a condition leave."""

from collections.abc import Callable

import numpy as np

from jaxpea.dynare.expressions import Node
from jaxpea.dynare.matlab.scopes import Snapshot
from jaxpea.dynare.matlab.values import Cell, Unknown, Value, each, formulas_of


class Unmergeable(Exception):
    """The branches leave values of different kinds or sizes."""


def merged(
    first: Snapshot, second: Snapshot, entry: Callable[[Node, Node], Node], other: Unknown | None
) -> Snapshot:
    """`entry` merges two numbers that differ. Any other difference gives `other`, if there is one.

    Without one, a name that only one branch makes keeps the first's meaning: code that reads it
    after the other branch would fail anyway.
    """

    def value(a: Value, b: Value) -> Value:
        if a is b or (isinstance(a, str) and isinstance(b, str) and a == b):
            return a
        if isinstance(a, Unknown):
            return a
        if isinstance(a, dict) and isinstance(b, dict):
            return struct(a, b)
        if isinstance(a, np.ndarray) and isinstance(b, np.ndarray) and a.shape == b.shape:
            if np.array_equal(a, b):
                return a
            return each(lambda x, y: x if x is y else entry(x, y), formulas_of(a), formulas_of(b))
        if isinstance(a, Cell) and isinstance(b, Cell) and a.items.shape == b.items.shape:
            return Cell(each(value, a.items, b.items), a.kind)
        if other is None:
            raise Unmergeable
        return other

    def struct(a: dict[str, Value], b: dict[str, Value]) -> dict[str, Value]:
        both = {name: value(x, b[name]) for name, x in a.items() if name in b}
        lone = dict.fromkeys(a.keys() ^ b.keys(), other) if other else {}
        return type(a)(a | both | lone)

    fields = []
    for (shared, anything), (more, also) in zip(first.fields, second.fields, strict=True):
        if also and not anything and not other:
            raise Unmergeable
        fields.append((more | shared, anything or also))
    return Snapshot([*map(struct, first.variables, second.variables)], fields)
