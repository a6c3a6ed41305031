"""Write a traced function out as a graph of single numbers, with its loops kept as loops."""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from jaxpea.runtime.jaxprs import CALLS, scan_counts
from jaxpea.runtime.kernels import rules
from jaxpea.runtime.kernels.graph import Entry, Graph, Node, Unsuitable, ancestors
from jaxpea.runtime.tracers import is_traced

_CALLS = CALLS | {"lanewise": "jaxpr", "custom_vmap_call": "call"}
_COPIES = {"name", "stop_gradient", "copy"}


class Value:
    """An array, as its entries or as one node. `shared` is the array, if all lanes agree."""

    def __init__(
        self,
        graph: Graph,
        aval: Any,
        *,
        entries: np.ndarray | None = None,
        node: Node | None = None,
        shared: Any = None,
    ) -> None:
        self.graph, self.shape, self.dtype = graph, aval.shape, np.dtype(aval.dtype)
        self._entries, self.shared = entries, shared
        self.node = node if shared is None else Node("shared", (), self.dtype, shared)

    @property
    def entries(self) -> np.ndarray:
        if self._entries is None:
            self.graph.afford(math.prod(self.shape))
            self._entries = rules.known(self.shared) if self.is_known else self.read()
        return self._entries

    @property
    def is_known(self) -> bool:
        return self.shared is not None and not is_traced(self.shared)

    @property
    def has_known_entries(self) -> bool:
        entries = () if self._entries is None else self._entries.flat
        return self.is_known or not all(isinstance(x, Node) for x in entries)

    def read(self) -> np.ndarray:
        entries = np.empty(self.shape, object)
        for index in np.ndindex(*self.shape):
            entries[index] = Node("entry", [self.node], self.dtype, index)
        return entries


class Loop(NamedTuple):
    """The detail of a loop's node, whose arguments are its starts, its series, and all else that
    it reads. It runs `length` times, or else while the first of `carried` holds in any lane."""

    carried: list[Node]
    rows: list[Node]
    following: list[Entry]
    kept: list[Entry]
    length: int | None


class Unroller:
    """What all lanes share is computed at once, as arrays, and so outside every loop."""

    def __init__(self, most: int) -> None:
        self.graph, self.depth = Graph(most), 0
        self._made: dict[Any, Any] = {}

    def run(self, jaxpr: Any, inputs: Sequence[Value]) -> list[Value]:
        jaxpr, constants = (
            (jaxpr.jaxpr, jaxpr.consts) if isinstance(jaxpr, ClosedJaxpr) else (jaxpr, ())
        )
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, constant in zip(jaxpr.constvars, constants, strict=True):
            values[var] = self._known(var.aval, constant)

        def read(var: Any) -> Value:
            return self._known(var.aval, var.val) if isinstance(var, Literal) else values[var]

        for step in jaxpr.eqns:
            values.update(
                zip(step.outvars, self._step(step, [*map(read, step.invars)]), strict=True)
            )
        return [*map(read, jaxpr.outvars)]

    def _known(self, aval: Any, array: Any) -> Value:
        array = np.asarray(array, aval.dtype)
        value = Value(self.graph, aval, shared=array)
        return self._made.setdefault((array.dtype, array.shape, array.tobytes()), value)

    def _step(self, step: Any, inputs: list[Value]) -> list[Value]:
        name = step.primitive.name
        if name in _COPIES:
            return inputs
        if name in _CALLS and not step.params.get("axes"):
            return self.run(step.params[_CALLS[name]], inputs)
        if all(x.shared is not None for x in inputs):
            # Equal arrays must be one object, or what follows from them is computed twice.
            if (key := (name, *step.params.items(), *inputs)) not in self._made:
                self._made[key] = self._shared(step, inputs)
            return self._made[key]
        if loop := {"while": self._while, "scan": self._scan, "cond": self._cond}.get(name):
            return loop(step, inputs, **step.params)
        self.graph.afford(sum(var.aval.size for var in step.outvars))
        results = rules.evaluate(self.graph, step, [x.entries for x in inputs])
        return [
            Value(self.graph, v.aval, entries=x) for v, x in zip(step.outvars, results, strict=True)
        ]

    def _shared(self, step: Any, inputs: list[Value]) -> list[Value]:
        """Entries that are known stay so, which keeps the zeros of a Jacobian."""
        results = [None] * len(step.outvars)
        if not inputs or any(x.has_known_entries for x in inputs):
            with contextlib.suppress(Unsuitable):
                results = rules.evaluate(Graph(10_000), step, [x.entries for x in inputs])
        if all(x is not None and not any(isinstance(e, Node) for e in x.flat) for x in results):
            return [self._known(v.aval, x) for v, x in zip(step.outvars, results, strict=True)]
        options = step.primitive.get_bind_params(step.params)
        arrays = step.primitive.bind(*(x.shared for x in inputs), **options)
        arrays, values = arrays if step.primitive.multiple_results else [arrays], []
        for var, array, entries in zip(step.outvars, arrays, results, strict=True):
            value = Value(self.graph, var.aval, shared=array)
            if entries is not None:
                value._entries = rules.each(
                    lambda a, b: b if isinstance(a, Node) else a, entries, value.read()
                )
            values.append(value)
        if step.primitive.name == "sub" and inputs[1].is_known and np.all(inputs[1].shared == 1):
            lower, higher = np.broadcast_arrays(values[0].entries, inputs[0].entries)
            self.graph.one_more.update(zip(lower.flat, higher.flat, strict=True))
        return values

    def _while(
        self,
        step: Any,
        inputs: list[Value],
        cond_jaxpr: Any,
        body_jaxpr: Any,
        cond_nconsts: int,
        body_nconsts: int,
    ) -> list[Value]:
        tested, inputs = inputs[:cond_nconsts], inputs[cond_nconsts:]
        fixed, starts = inputs[:body_nconsts], inputs[body_nconsts:]

        def goes_on(carry: list[Value]) -> Entry:
            return self.run(cond_jaxpr, tested + carry)[0].entries[()]

        def advance(carry: list[Value]) -> tuple[Entry, list[Value]]:
            return goes_on(carry := self.run(body_jaxpr, fixed + carry)), carry

        return self._repeated(goes_on(starts), starts, advance)

    def _cond(self, step: Any, inputs: list[Value], branches: Any, **_: Any) -> list[Value]:
        """The second branch is a loop that runs at most once."""
        if len(branches) != 2:
            raise Unsuitable("cond")
        which, *operands = inputs
        chosen = self.graph.apply("gt", which.entries[()], which.dtype.type(0), dtype=bool)
        otherwise = self.run(branches[0], operands)
        return self._repeated(
            chosen, otherwise, lambda _: (np.False_, self.run(branches[1], operands))
        )

    def _repeated(self, begins: Entry, starts: list[Value], advance: Any) -> list[Value]:
        self.depth += 1
        first = [begins, *_flat(starts)]
        active, *old = carried = [self._variable(x.dtype) for x in first]
        again, new = advance(self._split(old, starts))
        moved = functools.partial(self.graph.apply, "select_n", active)
        following = [self.graph.apply("bitwise_and", active, again), *map(moved, old, _flat(new))]
        return self._split(self._closed(Loop(carried, [], following, [], None), first)[1:], starts)

    def _scan(self, step: Any, inputs: list[Value], jaxpr: Any, **options: Any) -> list[Value]:
        num_consts, num_carry = scan_counts(step)
        fixed, inputs = inputs[:num_consts], inputs[num_consts:]
        starts, series = inputs[:num_carry], inputs[num_carry:]
        if options["reverse"] or any(x.node is None for x in series):
            raise Unsuitable("scan")
        self.depth += 1
        carried = [self._variable(x.dtype) for x in _flat(starts)]
        rows = [self._variable(x.dtype) for x in series]
        avals = jaxpr.in_avals[num_consts + num_carry :]
        row = [Value(self.graph, a, node=x) for a, x in zip(avals, rows, strict=True)]
        results = self.run(jaxpr, fixed + self._split(carried, starts) + row)
        loop = Loop(
            carried, rows, _flat(results[:num_carry]), _flat(results[num_carry:]), options["length"]
        )
        ends = iter(self._closed(loop, [*_flat(starts), *(x.node for x in series)]))
        values = self._split([next(ends) for _ in carried], starts)
        for var in step.outvars[num_carry:]:
            columns = [next(ends) for _ in range(math.prod(var.aval.shape[1:]))]
            node = Node("table", columns, var.aval.dtype, var.aval.shape)
            values.append(Value(self.graph, var.aval, node=node))
        return values

    def _variable(self, dtype: Any) -> Node:
        return Node("variable", (), dtype, depth=self.depth)

    def _closed(self, loop: Loop, arguments: list[Entry]) -> list[Node]:
        def outside(node: Node) -> bool:
            return node.depth <= self.depth and node.operation != "entry"

        self.depth -= 1
        results = loop.following + loop.kept
        node = Node("loop", [*arguments, *filter(outside, ancestors(results, outside))], bool, loop)
        return [Node("result", [node], x.dtype, i) for i, x in enumerate(results)]

    def _split(self, entries: Sequence[Entry], like: list[Value]) -> list[Value]:
        rest = iter(entries)
        return [
            Value(self.graph, x, entries=rules.each(lambda _: next(rest), np.empty(x.shape)))
            for x in like
        ]


def _flat(values: Sequence[Value]) -> list[Entry]:
    return [entry for value in values for entry in value.entries.flat]
