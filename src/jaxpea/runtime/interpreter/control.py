"""Loops and branches: their programs become routines, which Python's own loops run."""

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxpea.runtime.interpreter import stragglers, views
from jaxpea.runtime.interpreter.graph import Graph, Node, Routine, foreseen
from jaxpea.runtime.interpreter.views import Shape, View
from jaxpea.runtime.jaxprs import options_for, scan_counts

Runner = Callable[[Shape], Callable[[Any, Sequence[View]], list[View]]]
"""For a shape of the lanes, the function that translates a jaxpr."""

# The passes that a loop of unknown length is taken to make, at least.
_FEWEST_PASSES = 2
# Below this many lanes, a call takes about as long whatever their number.
_MANY_LANES, _FEWER_LANES = 256, 8


def _while_loop(goes_on: Routine, body: Routine, few: int, *given: Any) -> Sequence[Any]:
    count = len(given) - goes_on.width - body.width
    carry, captured = given[:count], given[count:]
    tested, fixed = captured[: goes_on.width], captured[goes_on.width :]
    while np.count_nonzero(goes_on(*carry, *tested)[0]) > few:
        carry = body(*carry, *fixed)
    return carry


def _scan(
    body: Routine, order: range, carried: int, kept: Sequence[tuple[Any, Any]], *given: Any
) -> Sequence[Any]:
    """Time is the last axis. `kept` has the shape and the type of a row of each table."""
    count = len(given) - body.width
    carry, series, fixed = given[:carried], given[carried:count], given[count:]
    tables = [np.empty((*shape, len(order)), dtype, order="F") for shape, dtype in kept]
    for t in foreseen(order):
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
    """The rules of loops and branches. None declines a case."""

    def __init__(
        self, graph: Graph, lanes: Shape, step: Any, runner: Runner, *, is_copy: bool = False
    ) -> None:
        """A copy of a loop is our own doing, and adds nothing to what XLA would compile."""
        self._graph, self._lanes, self._step, self._is_copy = graph, lanes, step, is_copy
        self._runner, self._run = runner, runner(lanes)
        self._shapes = [lanes + var.aval.shape for var in step.outvars]

    def custom_linear_solve(self, *inputs: View, const_lengths: Any, jaxprs: Any) -> list[View]:
        own = inputs[const_lengths.matvec + const_lengths.vecmat :][: const_lengths.solve]
        return self._run(jaxprs.solve, [*own, *inputs[sum(const_lengths) :]])

    def while_(
        self, *inputs: View, cond_jaxpr: Any, body_jaxpr: Any, cond_nconsts: int, body_nconsts: int
    ) -> list[View]:
        """A few slow lanes would keep all at work, so the last to finish go on by themselves."""
        graph, first = self._graph, cond_nconsts + body_nconsts
        count = math.prod(self._lanes)
        few = count // _FEWER_LANES if count >= _MANY_LANES else 0
        ends = self._until(
            few,
            cond_jaxpr,
            body_jaxpr,
            inputs[:cond_nconsts],
            inputs[cond_nconsts:first],
            inputs[first:],
        )
        if not few:
            return ends
        (active,) = self._run(cond_jaxpr, [*inputs[:cond_nconsts], *ends])
        chosen = stragglers.first_active(graph, active, few)
        picked = [stragglers.picked(graph, x, chosen) for x in (*inputs[:first], *ends)]
        copy = Control(graph, (few,), self._step, self._runner, is_copy=True)
        rest = copy.while_(*picked, **options_for(Control.while_, self._step) or {})
        return [stragglers.put_back(graph, *pair, chosen) for pair in zip(ends, rest, strict=True)]

    def _until(
        self,
        few: int,
        test: Any,
        body: Any,
        tested: Sequence[View],
        fixed: Sequence[View],
        starts: Sequence[View],
    ) -> list[View]:
        """The loop, for as long as it goes on in more than a `few` lanes."""
        with self._deeper():
            carry = self._variables(self._shapes)
            (active,) = self._run(test, [*tested, *carry])
            new = self._run(body, [*fixed, *carry])
            if active.axes:
                # The lanes that have finished keep still.
                new = [self._where(active, *pair) for pair in zip(carry, new, strict=True)]
            routines = self._routine(carry, [active]), self._routine(carry, new)
        run = functools.partial(_while_loop, *routines, few)
        ends = self._calling(run, routines, self._compact(starts), _FEWEST_PASSES)
        return [*map(views.from_compact, ends, self._shapes)]

    def scan(self, *inputs: View, jaxpr: Any, length: int, reverse: bool) -> list[View]:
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

    def cond(self, which: View, *inputs: View, branches: Any) -> list[View] | None:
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
            inner=0 if self._is_copy else times * sum(x.least_seconds for x in routines),
            length=0 if self._is_copy else sum(x.length for x in routines),
            is_supported=all(x.is_supported for x in routines),
        )
        return self._graph.parts(node, len(self._shapes))


RULES: dict[str, Callable[..., list[View] | None]] = {
    "cond": Control.cond,
    "custom_linear_solve": Control.custom_linear_solve,
    "scan": Control.scan,
    "while": Control.while_,
}
