"""Arithmetic on single numbers, recorded without its repeats and its neutral operands."""

import itertools
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxpea.runtime.interpreter.arithmetic import conversion, flushed, maximum, minimum

Entry = Any
"""A `Node`, or a NumPy scalar if the number is known."""

# By their names in `jax.lax`, with what computes them on known numbers.
# Without tanh: XLA runs out of memory on a joined kernel that holds a small network.
ELEMENTWISE: dict[str, Callable[..., Any] | None] = {
    "add": np.add,
    "sub": np.subtract,
    "mul": np.multiply,
    "div": np.divide,
    "neg": np.negative,
    "abs": np.abs,
    "max": maximum,
    "min": minimum,
    "eq": np.equal,
    "ne": np.not_equal,
    "lt": np.less,
    "le": np.less_equal,
    "gt": np.greater,
    "ge": np.greater_equal,
    "bitwise_and": np.bitwise_and,
    "bitwise_or": np.bitwise_or,
    "bitwise_not": np.invert,
    "is_finite": np.isfinite,
} | dict.fromkeys(["sqrt", "rsqrt", "sign", "floor", "select_n", "convert_element_type"])

_LOG_NODES = 45
_serial = itertools.count()


class Unsuitable(Exception):
    """The function is too large to be written out, or does something that no rule covers."""


class Node:
    """One number in each lane. `depth` counts the loops in which it changes, and it is `uniform`
    if all lanes agree."""

    __slots__ = "arguments", "depth", "detail", "dtype", "operation", "serial", "uniform"

    def __init__(
        self,
        operation: str,
        arguments: Iterable[Entry],
        dtype: Any,
        detail: Any = None,
        depth: int = 0,
    ) -> None:
        self.operation, self.arguments, self.detail = operation, tuple(arguments), detail
        self.dtype, self.serial = np.dtype(dtype), next(_serial)
        self.depth = max([depth, *(x.depth for x in self.arguments if isinstance(x, Node))])
        self.uniform = operation not in ("variable", "loop") and all(
            map(is_uniform, self.arguments)
        )


def is_uniform(entry: Entry) -> bool:
    return not isinstance(entry, Node) or entry.uniform


def ancestors(entries: Iterable[Entry], stop: Callable[[Node], bool]) -> list[Node]:
    """These nodes and all that they need, in order. Those where it stops are included."""
    pending, seen = list(entries), set()
    while pending:
        node = pending.pop()
        if isinstance(node, Node) and node not in seen:
            seen.add(node)
            pending.extend(() if stop(node) else node.arguments)
    return sorted(seen, key=lambda node: node.serial)


class Graph:
    """It holds at `most` so many nodes. If it `writes_out`, it has its own exp, log and power."""

    def __init__(self, most: int, *, writes_out: bool = False) -> None:
        self._most, self._made, self.writes_out = most, {}, writes_out

    def apply(
        self, operation: str, *arguments: Entry, dtype: Any = None, detail: Any = None
    ) -> Entry:
        dtype = np.dtype(arguments[-1].dtype if dtype is None else dtype)
        known = ELEMENTWISE.get(operation)
        if operation == "convert_element_type":
            known = conversion(arguments[0].dtype, dtype)
        if known and not any(isinstance(x, Node) for x in arguments):
            with np.errstate(all="ignore"):
                return flushed(np.asarray(known(*arguments), dtype))[()]
        if (simple := _simplified(operation, arguments, dtype)) is not None:
            return simple
        names = (x if isinstance(x, Node) else x.tobytes() for x in arguments)
        if (key := (operation, dtype, detail, *names)) not in self._made:
            self.afford(1)
            self._most -= _LOG_NODES * (operation == "log_size")
            self._made[key] = Node(operation, arguments, dtype, detail)
        return self._made[key]

    def afford(self, count: int) -> None:
        if len(self._made) + count > self._most:
            raise Unsuitable


def _simplified(operation: str, arguments: tuple[Entry, ...], dtype: np.dtype) -> Entry | None:
    """A product with 0 stays, since it is NaN where the other factor is not finite."""
    a, b = arguments[0], arguments[-1]
    left, right = (None if isinstance(x, Node) else x.item() for x in (a, b))
    match operation, left, right:
        case ("add", 0, _) | ("mul", 1, _) | ("bitwise_and", True, _) | ("bitwise_or", False, _):
            return b
        case ("add" | "sub", _, 0) | ("mul" | "div", _, 1):
            return a
        case ("bitwise_and", _, True) | ("bitwise_or", _, False):
            return a
        case ("bitwise_and", False, _) | ("bitwise_or", True, _):
            return a
        case ("bitwise_and", _, False) | ("bitwise_or", _, True):
            return b
        case ("select_n", int(which), _) if 0 <= which < len(arguments) - 1:
            return arguments[1 + which]
        case ("select_n", _, _) if all(_same(x, b) for x in arguments[1:]):
            return b
        case ("convert_element_type", _, _) if a.dtype == dtype:
            return a
    return None


def _same(a: Entry, b: Entry) -> bool:
    return a is b if isinstance(a, Node) or isinstance(b, Node) else a.tobytes() == b.tobytes()
