"""The equations with every date at the steady state, evaluated in NumPy."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxpea.dynare.equations import at_steady_state
from jaxpea.dynare.expressions import ZERO, Node, fold, nodes_of, summands
from jaxpea.dynare.operations import operate
from jaxpea.dynare.system import System

# Central differences over this relative step have ten digits.
_STEP = 1e-5


def steady(name: str) -> Node:
    return Node("steady", value=name)


def is_zero_product(node: Node) -> bool:
    """Dynare drops these unevaluated, so that a term can be switched off where it is undefined."""
    return (node.op == "*" and ZERO in node.args) or (node.op == "/" and node.args[0] is ZERO)


def _is_dated(node: Node) -> bool:
    return any(x.op in ("variable", "expected") for x in nodes_of([node]))


def _bare(residual: Node, varies: Callable[[Node], bool]) -> Node:
    """A `min` or a `max` without the constant factors around it. Any other equation as it is."""
    node = residual
    while node.op in ("neg", "*", "/"):
        moving = [x for x in node.args if varies(x)]
        if len(moving) != 1 or (node.op == "/" and moving[0] is node.args[1]):
            break
        node = moving[0]
    return node if _sides_of(node) else residual


def _sides_of(node: Node) -> list[Node]:
    """max(a, b) = 0 is min(-a, -b) = 0."""
    if node.op.endswith("min"):
        return list(node.args)
    return [-x for x in node.args] if node.op.endswith("max") else []


class Static:
    """Row i is an equation, and `reads[i]` holds the places of its variables.

    After the equations come more rows, for the sides of those that are a `min` or a `max`.
    `sides[:, i]` are the rows a and b by which equation i says min(a, b) = 0, or twice i itself.
    """

    def __init__(self, system: System) -> None:
        self.system, self.keys, self.variables = system, list(system.residuals), system.variables
        self._integrands = {name: node for node, name in system.integrands.items()}
        self._done: dict[Node, Node] = {}
        self.residuals = [*map(self.of, system.residuals.values())]
        self.places = {steady(name): i for i, name in enumerate(self.variables)}
        self.sources: dict[Node, frozenset[int]] = {}
        """The variables that each node depends on."""
        self.note_sources(self.residuals)
        self.terms = [summands(self._bare(x)) for x in self.residuals]
        self.sides = np.tile(np.arange(len(self.residuals)), (2, 1))
        dated = list(system.residuals.values())
        for row, residual in enumerate(dated[:]):
            if sides := _sides_of(self._bare(self.residuals[row])):
                self.sides[:, row] = len(self.terms) + np.arange(2)
                self.terms += map(summands, sides)
                dated += _sides_of(_bare(residual, _is_dated)) or [residual] * 2
        self.note_sources([term for terms in self.terms for term in terms])
        self.reads = [sorted(frozenset().union(*map(self.sources.get, x))) for x in self.terms]  # pyright: ignore
        self.steps = [
            [x for x in nodes_of(terms) if x.args and self.sources[x]] for terms in self.terms
        ]
        dynamic = [nodes_of([residual]) for residual in dated]
        self.is_forward = [any(x.op == "expected" for x in nodes) for nodes in dynamic]
        self.lags = [
            {x.value[0] for x in nodes if x.op == "variable" and x.value[1] < 0}
            for nodes in dynamic[: len(self.residuals)]
        ]

    def _bare(self, residual: Node) -> Node:
        return _bare(residual, lambda node: bool(self.sources[node]))

    def of(self, formula: Node) -> Node:
        """The static version of a part of the system."""

        def combine(node: Node, args: list[Node]) -> Node:
            if node.op == "expected":
                return self.of(self._integrands[node.value])
            result = node.with_args(args) if args else at_steady_state(node)
            return ZERO if is_zero_product(result) else result

        return fold([formula], combine, self._done)[0]

    def note_sources(self, roots: list[Node]) -> None:
        def combine(node: Node, args: list[frozenset[int]]) -> frozenset[int]:
            return frozenset([self.places[node]] if node in self.places else []).union(*args)

        fold(roots, combine, self.sources)


class Slopes(NamedTuple):
    """`size` is the sum of the terms' sizes. The slopes are per unit of each variable."""

    residual: np.ndarray
    size: np.ndarray
    jacobian: np.ndarray
    of_size: np.ndarray


class Equations:
    """The static equations at `given` values of the parameters and of the shocks."""

    def __init__(self, static: Static, given: Mapping[Node, float]) -> None:
        self.static, self._given = static, given
        self._constants: dict[Node, Any] = {}
        self._leaves = list(static.places)
        self.value([node for node, sources in static.sources.items() if not sources], None)

    def value(self, formulas: list[Node], z: Any) -> list[Any]:
        """Of static formulas. Without `z`, they hold no variable and their values are kept."""

        def combine(node: Node, args: list[Any]) -> Any:
            if args:
                return operate(np, node.op, args)
            if node in self.static.places:
                return z[self.static.places[node]]
            return np.float64(
                node.value if node.op == "number" else self._given.get(node, math.nan)
            )

        with np.errstate(all="ignore"):
            return fold(formulas, combine, self._constants if z is None else dict(self._constants))

    def row(self, row: int, z: Mapping[int, Any] | np.ndarray) -> tuple[Any, Any]:
        """The residual and the size of its terms. Entries of `z` may be arrays of one shape."""
        known = {self._leaves[i]: z[i] for i in self.static.reads[row]}
        constants = self._constants
        for node in self.static.steps[row]:
            args = [known[x] if x in known else constants[x] for x in node.args]
            known[node] = operate(np, node.op, args)
        terms = [known[x] if x in known else constants[x] for x in self.static.terms[row]]
        return sum(terms), sum(map(abs, terms))

    def slopes(self, rows: Any, columns: Any, z: np.ndarray, units: np.ndarray) -> Slopes:
        at = {column: i for i, column in enumerate(columns)}
        values, slopes = np.zeros((2, len(rows))), np.zeros((2, len(rows), len(columns)))
        with np.errstate(all="ignore"):
            for i, row in enumerate(rows):
                moving = [x for x in self.static.reads[row] if x in at]
                steps = _stencil(len(moving))
                points = {x: z[x] for x in self.static.reads[row]}
                points |= {
                    x: z[x] + units[at[x]] * step for x, step in zip(moving, steps, strict=True)
                }
                results = np.empty((2, steps.shape[1]))
                results[0], results[1] = self.row(row, points)
                values[:, i] = results[:, 0]
                slopes[:, i, [at[x] for x in moving]] = results[:, 1::2] - results[:, 2::2]
        return Slopes(values[0], values[1], *(slopes / (2 * _STEP)))


@functools.cache
def _stencil(count: int) -> np.ndarray:
    """The point itself, and then a step up and down in each variable."""
    return np.hstack([np.zeros((count, 1)), np.kron(np.eye(count), [_STEP, -_STEP])])
