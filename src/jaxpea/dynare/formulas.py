"""Values as formulas in the parameters, so that a change flows through what a file computes.

A formula also has a `numeric` value, at the file's own parameters. Its special nodes are:

- `version`: one assignment to a parameter.
- `unset`: a parameter before its first assignment.
- `unknown`: what could not be worked out. It stops the reading only if the model needs it.
- `root`: an entry of the root of its arguments, in which the unknowns are `bound` leaves.
- `frozen`: a number that holds only while its arguments keep their values, and has no derivative.
- `gate`: its second argument, with a derivative only where the first is positive.
- `late`: a variable's steady state, which is searched for only if it is read.
"""

import dataclasses
import itertools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxpea.dynare.expressions import Node, nodes_of, number
from jaxpea.dynare.operations import operate
from jaxpea.dynare.source import Place
from jaxpea.errors import InputError


class Unknowable(Exception):
    """Something that cannot be worked out. The message starts with a place if `is_placed`."""

    def __init__(self, reason: str, *, is_placed: bool = False) -> None:
        super().__init__(reason)
        self.is_placed = is_placed

    def at(self, place: Place) -> str:
        if self.is_placed:
            return str(self)
        return (
            f"{place}: {str(self).rstrip('.')}{'.' * (not str(self).endswith('?'))} The model may "
            "depend on this line: mend it, or write out the value that it gives."
        )


@dataclasses.dataclass(frozen=True, eq=False)
class Version:
    name: str
    formula: Node
    place: Place
    serial: int = dataclasses.field(default_factory=itertools.count().__next__)


class Problem:
    """Equations in these `unknowns`. With `is_bracketed`, two more arguments enclose the root."""

    def __init__(self, solution: Iterable[float], *, is_bracketed: bool = False) -> None:
        self.solution, self.is_bracketed = np.array(list(solution), float), is_bracketed
        self.unknowns = [Node("bound", value=(self, i)) for i in range(len(self.solution))]

    def root(self, arguments: Iterable[Node]) -> list[Node]:
        arguments = tuple(arguments)
        return [Node("root", arguments, leaf.value) for leaf in self.unknowns]


class Frozen(NamedTuple):
    number: float
    arguments: tuple[float, ...]
    place: Place


def unknowable(place: Place, reason: str) -> Node:
    return Node("unknown", value=f"{place}: {reason}")


def require_known(formula: Node) -> Node:
    for node in nodes_of([formula]):
        if node.op == "unknown":
            raise InputError(node.value)
    return formula


def inputs_of(formulas: Iterable[Node]) -> tuple[Node, ...]:
    """The leaves through which a change can reach these formulas."""
    nodes = nodes_of(formulas)
    solved = {node.value[0] for node in nodes if node.op == "root"}
    return tuple(
        node
        for node in nodes
        if not node.args
        and node.op not in ("number", "unset")
        and not (node.op == "bound" and node.value[0] in solved)
    )


def frozen(value: float, inputs: tuple[Node, ...], place: Place) -> Node:
    if not inputs:
        return number(value)
    return Node("frozen", inputs, Frozen(float(value), tuple(map(numeric, inputs)), place))


def numeric(formula: Node) -> Any:
    """Raises Unknowable if it has no value."""
    pending = [formula] if formula.number is None else []
    while pending:
        node = pending[-1]
        if node.number is None:
            parts = _parts(node)
            if missing := [part for part in parts if part.number is None]:
                pending.extend(missing)
                continue
            node.number = np.float64(_number(node, [part.number for part in parts]))
        pending.pop()
    return formula.number


def or_nan(formula: Node) -> float:
    try:
        return numeric(formula)
    except Unknowable:
        return math.nan


def _parts(node: Node) -> tuple[Node, ...]:
    if node.op == "version":
        return (node.value.formula,)
    return () if node.op in ("root", "frozen") else node.args


def _number(node: Node, parts: list[Any]) -> Any:
    match node.op:
        case "number":
            return node.value
        case "version":
            return parts[0]
        case "unset":
            return math.nan
        case "unknown":
            raise Unknowable(node.value, is_placed=True)
        case "root" | "bound":
            return node.value[0].solution[node.value[1]]
        case "frozen":
            return node.value.number
        case "late":
            return node.value[0].number(node.value[1])
    if not parts:
        raise Unknowable("this needs a number, and gets a value that changes within the model")
    with np.errstate(all="ignore"):
        return operate(np, node.op, parts)
