"""A graph of NumPy calls, and the routines that run it."""

import contextlib
import contextvars
import dataclasses
import functools
import operator
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxpea.runtime.interpreter.arithmetic import flushed

# Rough seconds for a call, and for each number that it computes. They are constants, and no clock
# is read, so that a script makes the same choices in every run.
_PER_CALL, _PER_NUMBER = 1.2e-6, 1e-9
LARGEST_FOLDED = 2**16
_FORESIGHT = 32


class OverBudget(Exception):
    """The run has taken as long as it was allowed to."""


@dataclasses.dataclass
class Meter:
    """The estimated seconds that routines have run, and may run. `check` may raise to stop them.

    A run may pass its `budget` by `overshoot`, unless that can be foreseen.
    """

    budget: float
    overshoot: float
    check: Callable[[], None]
    spent: float = 0.0


_meter: contextvars.ContextVar[Meter] = contextvars.ContextVar("meter")


@functools.cache
def _keep_memory() -> None:
    """glibc hands arrays of over 128 kB back to the system, and mapping them again can take ten
    times as long as filling them. Once it has freed a large one, it keeps all smaller ones."""
    np.empty(30_000_000, np.uint8)


@contextlib.contextmanager
def metered(
    budget: float, overshoot: float = 0.0, check: Callable[[], None] = lambda: None
) -> Iterator[Meter]:
    """Routines run inside this."""
    _keep_memory()
    token = _meter.set(meter := Meter(budget, overshoot, check))
    try:
        yield meter
    finally:
        _meter.reset(token)


def foreseen(passes: range) -> Iterator[int]:
    """The passes of a loop. Raises OverBudget once the first few show that the rest would."""
    meter, early = _meter.get(), len(passes) // _FORESIGHT
    before = meter.spent
    yield from passes[:early]
    if early and before < meter.budget < before + _FORESIGHT * (meter.spent - before):
        raise OverBudget
    yield from passes[early:]


@dataclasses.dataclass(eq=False, slots=True)
class Node:
    """`function(*arguments)`. Without a function it is a constant `value`, or else a variable.

    `depth` counts the loops and branches that it stands in. Any deeper one takes it as given.
    `inner` is the least time of the routines that the function runs, and `length` their calls.
    """

    function: Callable[..., Any] | None = None
    arguments: Sequence["Node"] = ()
    size: int = 0
    depth: int = 0
    value: Any = None
    inner: float = 0.0
    length: int = 0
    is_supported: bool = True


class Graph:
    """It computes constants at once, equal calls once, and each call outside the loops that it can
    leave. `floor` keeps calls inside a branch, which may not be taken."""

    def __init__(self, saving: float) -> None:
        self.depth, self.floor, self.per_number = 0, 0, saving * _PER_NUMBER
        self.captured: dict[Routine, list[Node]] = {}
        self.foreign: dict[Node, Callable[[], Any]] = {}
        """What computes the constants that NumPy has no type for, such as random keys."""
        self._made: dict[Hashable, Node] = {}

    def variable(self) -> Node:
        return Node(depth=self.depth)

    def constant(self, value: Any) -> Node:
        if value.ndim:
            return Node(value=flushed(value))
        if (key := (value.dtype, value.tobytes())) not in self._made:
            self._made[key] = Node(value=flushed(value)[()])
        return self._made[key]

    def call(
        self, function: Callable[..., Any], *arguments: Node, size: int = 0, key: Hashable = None
    ) -> Node:
        """`key` stands for the function, if equal functions are not one object."""
        key = key or function, *arguments
        node = self._made.get(key)
        # An equal call that was kept inside a branch is of no use outside it.
        if node is None or node.depth > self._least_depth(arguments):
            if size <= LARGEST_FOLDED and all(x.value is not None for x in arguments):
                node = Node(value=flushed(function(*(x.value for x in arguments))))
            else:
                node = self.opaque(function, arguments, size=size)
            self._made[key] = node
        return node

    def opaque(self, function: Callable[..., Any], arguments: Sequence[Node], **cost: Any) -> Node:
        """A call that is made only when the program runs."""
        return Node(function, arguments, depth=self._least_depth(arguments), **cost)

    def _least_depth(self, arguments: Sequence[Node]) -> int:
        return max([self.floor, *(x.depth for x in arguments)])

    def parts(self, node: Node, count: int) -> list[Node]:
        """The results of a call that has several."""
        return [self.call(operator.itemgetter(i), node, key=str(i)) for i in range(count)]


class Routine:
    """The calls that lead from `inputs` to `outputs`. It is called with the values of the inputs,
    and then with those of the `width` outer nodes that it reads."""

    def __init__(self, graph: Graph, inputs: Sequence[Node], outputs: Sequence[Node]) -> None:
        nodes = _ancestors(outputs, graph.depth)
        calls = [x for x in nodes if x.function is not None and x.depth >= graph.depth]
        constants = [x for x in nodes if x.value is not None]
        known = {*inputs, *calls, *constants}
        graph.captured[self] = captured = [x for x in nodes if x not in known]
        self._steps, slots = _in_slots([*inputs, *captured, *constants], calls, outputs)
        spare = max(slots.values(), default=0) + 1 - len(inputs) - len(captured) - len(constants)
        self._rest = [*(x.value for x in constants), *[None] * spare]
        self._outputs = _getter([slots[x] for x in outputs])
        self._seconds = sum(_PER_CALL + graph.per_number * x.size for x in calls)
        self.width = len(captured)
        self.least_seconds = self._seconds + sum(x.inner for x in calls)
        self.length = len(calls) + sum(x.length for x in calls)
        self.is_supported = all(x.is_supported for x in calls)

    def __call__(self, *given: Any) -> Sequence[Any]:
        meter = _meter.get()
        meter.spent += self._seconds
        if meter.spent > meter.budget + meter.overshoot:
            raise OverBudget
        meter.check()
        values = [*given, *self._rest]
        for function, arguments, slot in self._steps:
            try:
                values[slot] = function(*arguments(values))
            except FloatingPointError:
                with np.errstate(under="ignore"):
                    values[slot] = flushed(function(*arguments(values)))
        return self._outputs(values)


class Program(Routine):
    """The outermost routine. NumPy raises at an underflow, so that the result can be flushed."""

    def __call__(self, *given: Any) -> Sequence[Any]:
        with np.errstate(all="ignore", under="raise"):
            return super().__call__(*map(flushed, given))


def _ancestors(outputs: Iterable[Node], depth: int) -> list[Node]:
    """Each after its arguments. The search ends at nodes outside this depth."""
    order: list[Node] = []
    seen: set[Node] = set()
    stack = [(None, iter(outputs))]
    while stack:
        node, arguments = stack[-1]
        for x in arguments:
            if x not in seen:
                seen.add(x)
                stack.append((x, iter(x.arguments if x.depth >= depth else ())))  # pyright: ignore[reportArgumentType]
                break
        else:
            stack.pop()
            order += [node] if node else []
    return order


def _in_slots(
    given: list[Node], calls: list[Node], outputs: Sequence[Node]
) -> tuple[list[tuple[Any, Any, int]], dict[Node, int]]:
    """A result takes the slot of one that is no longer needed, and so frees its memory."""
    slots = {x: slot for slot, x in enumerate(given)}
    last_use: dict[Node, Node | None] = {x: node for node in calls for x in node.arguments}
    last_use |= dict.fromkeys(outputs)
    steps, free, count = [], [], len(given)
    for node in calls:
        arguments = _getter([slots[x] for x in node.arguments])
        free += [slots[x] for x in dict.fromkeys(node.arguments) if last_use[x] is node]
        slots[node], count = (free.pop(), count) if free else (count, count + 1)
        steps.append((node.function, arguments, slots[node]))
    return steps, slots


def _getter(slots: list[int]) -> Callable[[list[Any]], Sequence[Any]]:
    if len(slots) > 1:
        return operator.itemgetter(*slots)
    return operator.itemgetter(slice(slots[0], slots[0] + 1) if slots else slice(0))
