"""Write a traced function out as a graph of single numbers, with its loops kept as loops."""

import contextlib
import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import ClosedJaxpr, Literal

from jaxpea.runtime import linear_systems
from jaxpea.runtime.interpreter.arithmetic import flushed
from jaxpea.runtime.jaxprs import COPIES, all_steps, called, is_plain, options_for, scan_counts
from jaxpea.runtime.kernels import elementary, rules
from jaxpea.runtime.kernels.graph import Entry, Graph, Node, Unsuitable, ancestors
from jaxpea.runtime.tracers import is_traced


class Value:
    """An array, as its entries or as one node. `shared` is the array, if all lanes agree.

    Only a shared array may be of another type than the usual numbers, such as a random key.
    """

    def __init__(
        self,
        graph: Graph,
        aval: Any,
        *,
        entries: np.ndarray | None = None,
        node: Node | None = None,
        shared: Any = None,
    ) -> None:
        self.graph, self.shape, self.dtype = graph, aval.shape, aval.dtype
        self._entries, self.shared, self.node = entries, shared, node
        self.aval, self._is_plain = aval, is_plain(aval)
        if shared is not None and self._is_plain:
            self.node = Node("shared", (), self.dtype, shared)

    @property
    def entries(self) -> np.ndarray:
        if not self._is_plain:
            raise Unsuitable(self.dtype)
        if self._entries is None:
            self.graph.afford(math.prod(self.shape))
            self._entries = (
                rules.known(flushed(np.asarray(self.shared))) if self.is_known else self.read()
            )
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

    def __init__(self, graph: Graph) -> None:
        self.graph, self.depth = graph, 0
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
        if not is_plain(aval):
            return Value(self.graph, aval, shared=array)
        array = np.asarray(array, aval.dtype)
        value = Value(self.graph, aval, shared=array)
        return self._made.setdefault((array.dtype, array.shape, array.tobytes()), value)

    def _step(self, step: Any, inputs: list[Value]) -> list[Value]:
        name = step.primitive.name
        if step.effects:
            raise Unsuitable(name)
        if name in COPIES:
            return inputs
        if name == "lanewise" and not step.params["axes"]:
            return self.run(step.params["jaxpr"], inputs)
        if step.primitive is linear_systems.SOLVE:
            return self.run(linear_systems.program_of(step), inputs)
        if (inner := called(step)) is not None:
            return self.run(inner, inputs)
        if all(x.shared is not None for x in inputs):
            # Equal arrays must be one object, or what follows from them is computed twice.
            if (key := (name, *step.params.items(), *inputs)) not in self._made:
                self._made[key] = self._shared(step, inputs)
            return self._made[key]
        loop = {"while": Unroller._while, "scan": Unroller._scan, "cond": Unroller._cond}.get(name)
        if loop and (options := options_for(loop, step)) is not None:
            return loop(self, step, inputs, **options)
        if not all(is_plain(var.aval) for var in step.outvars):
            raise Unsuitable(name)
        self.graph.afford(sum(var.aval.size for var in step.outvars))
        results = rules.evaluate(self.graph, step, [x.entries for x in inputs])
        return [
            Value(self.graph, v.aval, entries=x) for v, x in zip(step.outvars, results, strict=True)
        ]

    def _shared(self, step: Any, inputs: list[Value]) -> list[Value]:
        """Entries that are known stay so, and later spare choices and factors of one."""
        results = [None] * len(step.outvars)
        is_usual = all(is_plain(var.aval) for var in step.outvars)
        if is_usual and (not inputs or any(x.has_known_entries for x in inputs)):
            with contextlib.suppress(Unsuitable):
                results = rules.evaluate(Graph(10_000), step, [x.entries for x in inputs])
        if all(x is not None and not any(isinstance(e, Node) for e in x.flat) for x in results):
            return [self._known(v.aval, x) for v, x in zip(step.outvars, results, strict=True)]
        options = step.primitive.get_bind_params(step.params)
        given = [x.shared for x in inputs]
        if is_usual and step.primitive.name == "log":
            given = [*map(elementary.unseen, given)]
        arrays = step.primitive.bind(*given, **options)
        arrays, values = arrays if step.primitive.multiple_results else [arrays], []
        for var, array, entries in zip(step.outvars, arrays, results, strict=True):
            value = Value(self.graph, var.aval, shared=array)
            if entries is not None:
                value._entries = rules.each(
                    lambda a, b: b if isinstance(a, Node) else a, entries, value.read()
                )
            values.append(value)
        return values

    def _while(
        self,
        step: Any,
        inputs: list[Value],
        *,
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

    def _cond(self, step: Any, inputs: list[Value], *, branches: Any) -> list[Value]:
        """The second branch is a loop that runs at most once.

        The first runs in every lane, as under `vmap`. But where all lanes choose alike, `vmap` runs
        only one branch, and a loop in the other may be endless.
        """
        inner = (x.primitive.name for branch in branches for x in all_steps(branch))
        is_shared, by_device = inputs[0].shared is not None, step.params.get("branches_platforms")
        if len(branches) != 2 or by_device or (is_shared and "while" in inner):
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

    def _scan(
        self, step: Any, inputs: list[Value], *, jaxpr: Any, length: int, reverse: bool
    ) -> list[Value]:
        num_consts, num_carry = scan_counts(step)
        fixed, inputs = inputs[:num_consts], inputs[num_consts:]
        starts, series = inputs[:num_carry], inputs[num_carry:]
        if reverse or not length or any(x.node is None for x in series):
            raise Unsuitable("scan")
        self.depth += 1
        carried = [self._variable(x.dtype) for x in _flat(starts)]
        rows = [self._variable(x.dtype) for x in series]
        avals = jaxpr.in_avals[num_consts + num_carry :]
        row = [Value(self.graph, a, node=x) for a, x in zip(avals, rows, strict=True)]
        results = self.run(jaxpr, fixed + self._split(carried, starts) + row)
        loop = Loop(carried, rows, _flat(results[:num_carry]), _flat(results[num_carry:]), length)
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
            Value(self.graph, x.aval, entries=rules.each(lambda _: next(rest), np.empty(x.shape)))
            for x in like
        ]


def _flat(values: Sequence[Value]) -> list[Entry]:
    return [entry for value in values for entry in value.entries.flat]
