"""Translate a jaxpr into a graph of NumPy calls."""

import functools
import itertools
import math
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxpea.runtime import linear_systems
from jaxpea.runtime.interpreter import control, factoring, indexing, shaping, views
from jaxpea.runtime.interpreter.arithmetic import NEUTRAL, elementwise_rule
from jaxpea.runtime.interpreter.fallback import ByXla, or_by_xla
from jaxpea.runtime.interpreter.graph import LARGEST_FOLDED, Graph, Program, Routine
from jaxpea.runtime.interpreter.views import Shape, View
from jaxpea.runtime.jaxprs import COPIES, called, inner_steps, is_plain, options_for
from jaxpea.runtime.tracers import at_once

_ON_WHOLE_ARRAYS: dict[str, Callable[..., Any]] = {
    "argmax": functools.partial(indexing.place_of, np.argmax),
    "argmin": functools.partial(indexing.place_of, np.argmin),
    "cummax": functools.partial(indexing.accumulate, np.maximum),
    "cummin": functools.partial(indexing.accumulate, np.minimum),
    "cumsum": functools.partial(indexing.accumulate, np.add),
    "dynamic_slice": indexing.dynamic_slice,
    "dynamic_update_slice": indexing.dynamic_update_slice,
    "gather": indexing.gather,
    "lu_pivots_to_permutation": factoring.lu_pivots_to_permutation,
    "pad": indexing.pad,
    "scatter": functools.partial(indexing.scatter, False),
    "scatter-add": functools.partial(indexing.scatter, True),
    "sort": indexing.sort,
    "tile": indexing.tile,
}
_FACTORINGS: dict[str, Callable[..., Any]] = {
    "cholesky": factoring.cholesky,
    "eigh": factoring.eigh,
    "lu": factoring.lu,
    "qr": factoring.qr,
    "triangular_solve": factoring.triangular_solve,
}
# What a call on whole arrays, and one of XLA, take beyond their results, counted in numbers.
_CALL_SIZE, _XLA_CALL_SIZE = 20_000, 100_000


def translated(jaxpr: Any, saving: float = 1.0) -> Routine:
    """The routine takes and returns whole arrays. Of its arithmetic, `saving` is metered."""
    graph, avals = Graph(saving), jaxpr.in_avals
    inputs = [graph.variable() for _ in avals]
    given = [views.view_of(graph, x, aval.shape) for x, aval in zip(inputs, avals, strict=True)]
    with np.errstate(all="ignore"):
        outputs = [views.whole(graph, x) for x in _Lanes(graph, ()).run(jaxpr, given)]
    program = Program(graph, inputs, outputs)
    # NumPy cannot even hand on a random key.
    program.is_supported &= all(isinstance(x.dtype, np.dtype) for x in avals)
    return program


def _is_brief(step: Any) -> bool:
    sizes = (getattr(var.aval, "size", math.inf) for var in (*step.invars, *step.outvars))
    return step.primitive.name not in ("while", "scan") and max(sizes, default=0) <= LARGEST_FOLDED


class _Lanes:
    """Translates for a batch of lanes of this shape, whose axes come first in every view.

    That does the work of `vmap`, which would trace each loop again several times.
    """

    def __init__(self, graph: Graph, lanes: Shape) -> None:
        self._graph, self._lanes = graph, lanes

    def run(self, jaxpr: Any, inputs: Sequence[View]) -> list[View]:
        constants, jaxpr = getattr(jaxpr, "consts", ()), getattr(jaxpr, "jaxpr", jaxpr)
        values = dict(zip(jaxpr.invars, inputs, strict=True))
        for var, constant in zip(jaxpr.constvars, constants, strict=True):
            values[var] = self._constant(constant, var.aval)

        def read(var: Any) -> View:
            return self._constant(var.val, var.aval) if type(var) is Literal else values[var]

        for step in jaxpr.eqns:
            results = self._step(step, [*map(read, step.invars)])
            values.update(zip(step.outvars, results, strict=True))
        return [*map(read, jaxpr.outvars)]

    def _runner(self, lanes: Shape) -> Callable[[Any, Sequence[View]], list[View]]:
        return _Lanes(self._graph, lanes).run

    def _constant(self, value: Any, aval: Any) -> View:
        if not is_plain(aval):
            return self._foreign(lambda: value, aval)
        node = self._graph.constant(np.asarray(value, aval.dtype))
        return self._in_lanes(views.view_of(self._graph, node, aval.shape), ())

    def _foreign(self, value: Callable[[], Any], aval: Any) -> View:
        view = self._refused(aval)
        self._graph.foreign[view.node] = value
        return view

    def _refused(self, aval: Any) -> View:
        """It does no harm unless the program needs it."""
        node = self._graph.opaque(tuple, (), is_supported=False)
        return View(node, self._lanes + getattr(aval, "shape", ()), ())

    def _in_lanes(self, x: View, own: Sequence[int]) -> View:
        """`x` begins with its `own` axes among those of the lanes."""
        rest, first = x.shape[len(own) :], len(self._lanes)
        return views.moved(x, self._lanes + rest, [*own, *range(first, first + len(rest))])

    def _step(self, step: Any, inputs: list[View]) -> Sequence[View]:
        name, graph, lanes = step.primitive.name, self._graph, self._lanes
        if step.primitive is linear_systems.SOLVE:
            return self._on_whole_arrays(step, inputs, factoring.solve, factoring.solve)
        is_usual = all(map(is_plain, [var.aval for var in (*step.invars, *step.outvars)]))
        if not is_usual and (results := self._folded(step, inputs)) is not None:
            return results
        # A function with its own rule for a batch may be much faster by that rule.
        if (inner := called(step)) is not None and not (lanes and name == "custom_vmap_call"):
            return self.run(inner, inputs)
        if name in COPIES:
            return inputs
        avals = [var.aval for var in step.outvars]
        if step.effects or not is_usual:
            return [*map(self._refused, avals)]
        if not any(x.size for x in avals):
            return [views.uniform(graph, 0, x.dtype, lanes + x.shape) for x in avals]
        if name == "convert_element_type" and step.invars[0].aval.dtype == avals[0].dtype:
            return inputs
        if name == "select_n" and len(inputs) == 3 and step.invars[0].aval.dtype == np.bool_:
            return [views.chosen(graph, *inputs)]
        if function := elementwise_rule(step):
            return [self._elementwise(function, lanes + avals[0].shape, inputs)]
        if name == "lanewise":
            return self._lanewise(inputs, step.params["jaxpr"], step.params["axes"])
        results = None
        if (rule := shaping.RULES.get(name)) and (options := options_for(rule, step)) is not None:
            results = rule(shaping.Shaping(graph, lanes, step), *inputs, **options)
        if (rule := control.RULES.get(name)) and (options := options_for(rule, step)) is not None:
            results = rule(control.Control(graph, lanes, step, self._runner), *inputs, **options)
        return results or (self._by_vmap if lanes else self._alone)(step, inputs)

    def _folded(self, step: Any, inputs: list[View]) -> list[View] | None:
        """XLA works out at once what is constant and has no type in NumPy, such as fixed draws."""
        graph, first = self._graph, len(self._lanes)

        def is_known(x: View) -> bool:
            is_constant = x.node.value is not None and all(i >= first for i in x.axes)
            return is_constant or x.node in graph.foreign

        def value(x: View) -> Any:
            if x.node in graph.foreign:
                return graph.foreign[x.node]()
            return views.whole(graph, views.restricted(x, range(first, len(x.shape)))).value

        steps = itertools.chain([step], inner_steps(step))
        if step.effects or not (all(map(is_known, inputs)) and all(map(_is_brief, steps))):
            return None

        @functools.cache
        def results() -> Sequence[Any]:
            options = step.primitive.get_bind_params(step.params)
            with at_once():
                arrays = step.primitive.bind(*map(value, inputs), **options)
            return arrays if step.primitive.multiple_results else [arrays]

        # A key that nothing draws from is never made.
        return [
            self._constant(results()[i], var.aval)
            if is_plain(var.aval)
            else self._foreign(lambda i=i: results()[i], var.aval)
            for i, var in enumerate(step.outvars)
        ]

    def _elementwise(self, function: Any, shape: Shape, inputs: list[View]) -> View:
        if function in NEUTRAL:
            for x, other in (inputs, inputs[::-1]):
                if not x.axes and x.node.value == NEUTRAL[function]:
                    return View(other.node, shape, other.axes)
        return views.elementwise(self._graph, function, shape, *inputs)

    def _lanewise(self, inputs: list[View], jaxpr: Any, axes: Any) -> list[View]:
        outer = len(self._lanes)
        inner = _Lanes(self._graph, (*self._lanes, *(size for size, _ in axes)))
        own = (
            [*range(outer), *(outer + level for level, (_, mapped) in enumerate(axes) if mapped[i])]
            for i in range(len(inputs))
        )
        return inner.run(jaxpr, [*map(inner._in_lanes, inputs, own)])

    def _by_vmap(self, step: Any, inputs: list[View]) -> list[View]:
        """JAX batches the one operation, along the lanes in which its arguments differ."""
        first, single = len(self._lanes), _Lanes(self._graph, ())
        own = [sorted(i for i in x.axes if i < first) for x in inputs]
        inputs = [
            views.restricted(x, [*axes, *range(first, len(x.shape))])
            for x, axes in zip(inputs, own, strict=True)
        ]
        if not (every := sorted(set().union(*own))):
            return [self._in_lanes(x, ()) for x in single._step(step, inputs)]
        function = functools.partial(
            step.primitive.bind, **step.primitive.get_bind_params(step.params)
        )
        for axis in reversed(every):
            function = jax.vmap(function, tuple(0 if axis in axes else None for axes in own))
        types = (var.aval.update(shape=x.shape) for var, x in zip(step.invars, inputs, strict=True))
        results = single.run(jax.make_jaxpr(function)(*types), inputs)
        return [self._in_lanes(x, every) for x in results]

    def _alone(self, step: Any, inputs: list[View]) -> list[View]:
        name = step.primitive.name
        rule = _ON_WHOLE_ARRAYS.get(name) or _FACTORINGS.get(name)
        if rule is None or (options := options_for(rule, step)) is None:
            return self._on_whole_arrays(step, inputs, ByXla(step.primitive, step.params), None)
        function = functools.partial(rule, **options)
        if name in _FACTORINGS:
            function = functools.partial(or_by_xla, function, ByXla(step.primitive, step.params))
        return self._on_whole_arrays(step, inputs, function, (rule, repr(options)))

    def _on_whole_arrays(
        self, step: Any, inputs: list[View], function: Callable[..., Any], key: Hashable
    ) -> list[View]:
        """Without a `key`, the function is XLA's, and is not called unless it is needed."""
        graph, shapes = self._graph, [self._lanes + var.aval.shape for var in step.outvars]
        nodes, size = [views.whole(graph, x) for x in inputs], sum(map(math.prod, shapes))
        if key is None:
            node = graph.opaque(function, nodes, size=_XLA_CALL_SIZE + size)
        else:
            node = graph.call(function, *nodes, size=_CALL_SIZE + size, key=key)
        nodes = graph.parts(node, len(shapes)) if step.primitive.multiple_results else [node]
        return [views.view_of(graph, *pair) for pair in zip(nodes, shapes, strict=True)]
