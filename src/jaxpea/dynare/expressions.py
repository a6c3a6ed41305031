"""Expressions as a shared graph: equal ones are one object, so they compare and hash at once."""

import math
import operator
import weakref
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, TypeVar

import numpy as np

from jaxpea.dynare.operations import operate

T = TypeVar("T")


class Node:
    """An operation on `args`, or a leaf that carries a `value`.

    The leaves are `number`, `parameter`, `variable` and `shock` (a name and an offset), `steady`
    and `expected` (a name), and those of `formulas.py`, where some operations carry a value too.
    """

    __slots__ = ("__weakref__", "args", "dated", "depth", "number", "op", "value")
    _all: ClassVar["weakref.WeakValueDictionary[Any, Node]"] = weakref.WeakValueDictionary()
    op: str
    args: tuple["Node", ...]
    value: Any
    dated: frozenset["Node"]
    """The `variable` and `shock` leaves below it."""
    depth: int
    number: Any
    """What it comes to at the file's own values, once that has been worked out."""

    def __new__(cls, op: str, args: tuple["Node", ...] = (), value: Any = None) -> "Node":
        if (known := cls._all.get((op, args, value))) is not None:
            return known
        node = cls._all[op, args, value] = super().__new__(cls)
        node.op, node.args, node.value = op, args, value
        own = [node] if op in ("variable", "shock") else []
        node.dated = frozenset(own).union(*(arg.dated for arg in args))
        # A long product is a chain, but no nesting as a reader would count it.
        chained = op in "*/" and args[0].op in "*/"
        node.depth = max(
            (arg.depth + (i > 0 or not chained) for i, arg in enumerate(args)), default=0
        )
        node.number = None
        return node

    def with_args(self, args: Iterable["Node"]) -> "Node":
        if self.value is None:
            return apply(self.op, *args)
        return Node(self.op, tuple(args), self.value)

    @property
    def lead(self) -> float:
        """The latest date that it reads."""
        return max((leaf.value[1] for leaf in self.dated), default=-math.inf)

    def __add__(self, other: "Node") -> "Node":
        return apply("+", self, other)

    def __sub__(self, other: "Node") -> "Node":
        return apply("+", self, -other)

    def __neg__(self) -> "Node":
        return apply("neg", self)

    def __mul__(self, other: "Node") -> "Node":
        return apply("*", self, other)

    def __truediv__(self, other: "Node") -> "Node":
        return apply("/", self, other)

    def __pow__(self, other: "Node") -> "Node":
        return apply("^", self, other)


def number(value: float) -> Node:
    return Node("number", value=float(value))


ZERO, ONE = number(0), number(1)


def variable(name: str, offset: int = 0) -> Node:
    return Node("variable", value=(name, offset))


def apply(op: str, *args: Node) -> Node:
    """An operation, with constants folded and neutral elements dropped."""
    if op in ("normcdf", "normpdf"):
        x, mean, std = (*args, ZERO, ONE)[:3]
        z = (x - mean) / std
        if op == "normcdf":
            return apply("erfc", -z / number(2**0.5)) / number(2)
        return apply("exp", -(z ** number(2)) / number(2)) / (std * number(math.tau**0.5))
    op = "log" if op == "ln" else op
    if op == "+":
        args = tuple(arg for arg in args if arg is not ZERO) or (ZERO,)
    if all(arg.op == "number" for arg in args):
        with np.errstate(all="ignore"):
            return number(operate(np, op, [np.float64(arg.value) for arg in args]))
    if (op == "+" and len(args) == 1) or (op in "*/^" and args[-1] is ONE):
        return args[0]
    if op == "*" and args[0] is ONE:
        return args[-1]
    if op == "neg" and args[0].op == "neg":
        return args[0].args[0]
    return Node(op, args)


def fold(
    roots: Iterable[Node],
    combine: Callable[[Node, list[T]], T],
    done: dict[Node, T] | None = None,
    parts: Callable[[Node], Sequence[Node]] = operator.attrgetter("args"),
) -> list[T]:
    """Combine results from the leaves up, once per node and without recursion."""
    roots, done = list(roots), {} if done is None else done
    pending = roots[::-1]
    while pending:
        node = pending[-1]
        if node in done:
            pending.pop()
        elif missing := [arg for arg in parts(node) if arg not in done]:
            pending.extend(reversed(missing))
        else:
            done[node] = combine(node, [done[arg] for arg in parts(node)])
    return [done[root] for root in roots]


def rewrite(node: Node, leaf: Callable[[Node], Node]) -> Node:
    return fold([node], lambda n, args: n.with_args(args) if args else leaf(n))[0]


def substituted(node: Node, known: dict[Node, Node]) -> Node:
    """With the `known` nodes replaced. Those worked out on the way are added to `known`."""
    return fold([node], lambda n, args: n.with_args(args) if args else n, known)[0]


def shifted(node: Node, by: int) -> Node:
    return rewrite(
        node, lambda n: Node(n.op, value=(n.value[0], n.value[1] + by)) if n.dated else n
    )


def nodes_of(roots: Iterable[Node]) -> list[Node]:
    """Each node once, after its arguments."""
    seen: dict[Node, None] = {}
    fold(roots, lambda node, _: None, seen)
    return list(seen)


def leaves(roots: Iterable[Node], op: str) -> list[Node]:
    """The nodes of one kind, in the order in which they are written."""
    return [node for node in nodes_of(roots) if node.op == op]


def summands(node: Node) -> list[Node]:
    """The terms of a sum, with their signs, through brackets."""
    terms, pending = [], [node]
    while pending:
        term = pending.pop()
        if term.op == "+":
            pending.extend(reversed(term.args))
        elif term.op == "neg" and term.args[0].op == "+":
            pending.extend(-arg for arg in reversed(term.args[0].args))
        else:
            terms.append(term)
    return terms
