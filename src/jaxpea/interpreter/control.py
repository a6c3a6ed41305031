"""Loops and branches: their programs become routines, which Python's own loops run."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxpea.interpreter import views
from jaxpea.interpreter.graph import Graph, Node, Routine
from jaxpea.interpreter.views import Shape, View
from jaxpea.jaxprs import scan_counts

Run = Callable[[Any, Sequence[View]], list[View]]

# The passes that a loop of unknown length is taken to make, at least.
_FEWEST_PASSES = 2


def _while_loop(goes_on: Routine, body: Routine, *given: Any) -> Sequence[Any]:
    count = len(given) - goes_on.width - body.width
    carry, captured = given[:count], given[count:]
    tested, fixed = captured[: goes_on.width], captured[goes_on.width :]
    while goes_on(*carry, *tested)[0]:
        carry = body(*carry, *fixed)
    return carry


def _scan(
    body: Routine, order: range, carried: int, kept: Sequence[tuple[Any, Any]], *given: Any
) -> Sequence[Any]:
    """Time is the last axis. `kept` has the shape and the type of a row of each table."""
    count = len(given) - body.width
    carry, series, fixed = given[:carried], given[carried:count], given[count:]
    tables = [np.empty((*shape, len(order)), dtype, order="F") for shape, dtype in kept]
    for t in order:
        results = body(*carry, *[x[..., t] for x in series], *fixed)
        carry = results[:carried]
        for table, row in zip(tables, results[carried:], strict=True):
            table[..., t] = row
    return *carry, *tables


def _branch(branches: Sequence[Routine], which: Any, *captured: Any) -> Sequence[Any]:
    which = min(max(int(which), 0), len(branches) - 1)
    start = sum(x.width for x in branches[:which])
    return branches[which](*captured[start : start + branches[which].width])


class Control:
    """Each public method is the rule of the operation with its name. None declines a case."""

    def __init__(self, graph: Graph, lanes: Shape, step: Any, run: Run) -> None:
        self._graph, self._lanes, self._step, self._run = graph, lanes, step, run
        self._shapes = [lanes + var.aval.shape for var in step.outvars]

    def custom_linear_solve(self, *inputs: View, const_lengths: Any, jaxprs: Any) -> list[View]:
        own = inputs[const_lengths.matvec + const_lengths.vecmat :][: const_lengths.solve]
        return self._run(jaxprs.solve, [*own, *inputs[sum(const_lengths) :]])

    def while_(
        self, *inputs: View, cond_nconsts: int, body_nconsts: int, **jaxprs: Any
    ) -> list[View]:
        tested, inputs = inputs[:cond_nconsts], inputs[cond_nconsts:]
        fixed, starts = inputs[:body_nconsts], inputs[body_nconsts:]
        with self._deeper():
            carry = self._variables(self._shapes)
            (active,) = self._run(jaxprs["cond_jaxpr"], [*tested, *carry])
            new = self._run(jaxprs["body_jaxpr"], [*fixed, *carry])
            if active.axes:
                # The loop goes on while any lane does, and the others keep still.
                new = [self._where(active, *pair) for pair in zip(carry, new, strict=True)]
            every = tuple(range(len(active.shape)))
            in_any = views.reduced(self._graph, active, np.bitwise_or, every, np.dtype(bool))
            routines = self._routine(carry, [in_any]), self._routine(carry, new)
        run = functools.partial(_while_loop, *routines)
        ends = self._calling(run, routines, self._compact(starts), _FEWEST_PASSES)
        return [*map(views.from_compact, ends, self._shapes)]

    def scan(self, *inputs: View, jaxpr: Any, length: int, reverse: bool, **_: Any) -> list[View]:
        consts, made = scan_counts(self._step)
        fixed, starts, series = inputs[:consts], inputs[consts:][:made], inputs[consts + made :]
        graph, time = self._graph, len(self._lanes)
        with self._deeper():
            carry = self._variables(self._shapes[:made])
            rows = [views.row_of(x, time, graph.variable()) for x in series]
            results = self._run(jaxpr, [*fixed, *carry, *rows])
            body = self._routine([*carry, *rows], results)
        kept = [
            ([n for n in x.shape if n != 1], aval.dtype)
            for x, aval in zip(results[made:], jaxpr.out_avals[made:], strict=True)
        ]
        run = functools.partial(_scan, body, range(length)[:: -1 if reverse else 1], made, kept)
        tables = (views.by_rows(graph, x, time) for x in series)
        ends = self._calling(run, [body], [*self._compact(starts), *tables], length)
        return [
            views.from_compact(x, shape) if i < made else views.from_rows(graph, x, shape, time)
            for i, (x, shape) in enumerate(zip(ends, self._shapes, strict=True))
        ]

    def cond(self, which: View, *inputs: View, branches: Any, **_: Any) -> list[View] | None:
        graph = self._graph
        if which.axes:
            return None
        if which.node.value is not None:
            return self._run(branches[np.clip(which.node.value, 0, len(branches) - 1)], inputs)
        with self._deeper():
            floor, graph.floor = graph.floor, graph.depth
            routines = [self._routine([], self._run(x, inputs)) for x in branches]
            graph.floor = floor
        ends = self._calling(functools.partial(_branch, routines), routines, [which.node], 0)
        return [*map(views.from_compact, ends, self._shapes)]

    @contextlib.contextmanager
    def _deeper(self) -> Iterator[None]:
        self._graph.depth += 1
        yield
        self._graph.depth -= 1

    def _where(self, lanes: View, old: View, new: View) -> View:
        chosen = views.moved(lanes, old.shape, range(len(lanes.shape)))
        return views.chosen(self._graph, chosen, old, new)

    def _variables(self, shapes: Sequence[Shape]) -> list[View]:
        return [views.from_compact(self._graph.variable(), shape) for shape in shapes]

    def _compact(self, values: Sequence[View]) -> list[Node]:
        return [views.compact(self._graph, x) for x in values]

    def _routine(self, variables: Sequence[View], results: Sequence[View]) -> Routine:
        return Routine(self._graph, [x.node for x in variables], self._compact(results))

    def _calling(
        self, run: Any, routines: Sequence[Routine], starts: list[Node], times: int
    ) -> list[Node]:
        """The results of `run`, which calls the routines at least so many `times`."""
        node = self._graph.opaque(
            run,
            [*starts, *(x for routine in routines for x in self._graph.captured[routine])],
            inner=times * sum(x.least_seconds for x in routines),
            length=sum(x.length for x in routines),
            is_supported=all(x.is_supported for x in routines),
        )
        return self._graph.parts(node, len(self._shapes))
