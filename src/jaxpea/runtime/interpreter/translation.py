"""Translate a jaxpr into a graph of NumPy calls."""

import functools
import math
import pickle
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jaxpea.runtime.interpreter import factoring, indexing, views
from jaxpea.runtime.interpreter.arithmetic import NEUTRAL, elementwise_rule
from jaxpea.runtime.interpreter.control import Control
from jaxpea.runtime.interpreter.graph import Graph, Routine
from jaxpea.runtime.interpreter.shaping import Shaping
from jaxpea.runtime.interpreter.views import Shape, View
from jaxpea.runtime.jaxprs import CALLS, SOLVE

_COPIES = {"copy", "device_put", "name", "optimization_barrier", "stop_gradient"}
_ON_WHOLE_ARRAYS: dict[str, Callable[..., Any]] = {
    "argmax": functools.partial(indexing.place_of, np.argmax),
    "argmin": functools.partial(indexing.place_of, np.argmin),
    "cholesky": factoring.cholesky,
    "cummax": functools.partial(indexing.accumulate, np.maximum),
    "cummin": functools.partial(indexing.accumulate, np.minimum),
    "cumsum": functools.partial(indexing.accumulate, np.add),
    "dynamic_slice": indexing.dynamic_slice,
    "dynamic_update_slice": indexing.dynamic_update_slice,
    "eigh": factoring.eigh,
    "gather": indexing.gather,
    "lu": factoring.lu,
    "lu_pivots_to_permutation": factoring.lu_pivots_to_permutation,
    "pad": indexing.pad,
    "qr": factoring.qr,
    "scatter": functools.partial(indexing.scatter, adds=False),
    "scatter-add": functools.partial(indexing.scatter, adds=True),
    "sort": indexing.sort,
    "tile": np.tile,
    "triangular_solve": factoring.triangular_solve,
}
# Parameters that no rule needs, and which cannot all be stored.
_IGNORED = "update_jaxpr", "update_consts", "out_sharding"
_TYPES = frozenset(
    map(np.dtype, ["bool", "int8", "int32", "uint32", "int64", "float32", "float64"])
)
# What a call on whole arrays, and one of XLA, take beyond their results, counted in numbers.
_CALL_SIZE, _XLA_CALL_SIZE = 20_000, 100_000


def translated(jaxpr: Any, saving: float = 1.0) -> Routine:
    """The routine takes and returns whole arrays. Of its arithmetic, `saving` is metered."""
    graph, avals = Graph(saving), jaxpr.in_avals
    inputs = [graph.variable() for _ in avals]
    given = [views.view_of(graph, x, aval.shape) for x, aval in zip(inputs, avals, strict=True)]
    with np.errstate(all="ignore"):
        outputs = [views.whole(graph, x) for x in _Lanes(graph, ()).run(jaxpr, given)]
    return Routine(graph, inputs, outputs)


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
        if not _is_plain(aval):
            return self._refused(aval)
        node = self._graph.constant(np.asarray(value, aval.dtype))
        return self._in_lanes(views.view_of(self._graph, node, aval.shape), ())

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
        if name in CALLS:
            if step.params.get("name") == SOLVE and (len(inputs), len(step.outvars)) == (2, 1):
                return self._on_whole_arrays(step, inputs, factoring.solve, {})
            return self.run(step.params[CALLS[name]], inputs)
        if name in _COPIES:
            return inputs
        avals = [var.aval for var in step.outvars]
        if not all(map(_is_plain, (*avals, *(var.aval for var in step.invars)))):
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
            return self._lanewise(inputs, **step.params)
        results = None
        if hasattr(Shaping, name):
            results = getattr(Shaping(graph, lanes, step), name)(*inputs, **step.params)
        elif hasattr(Control, rule := name.replace("while", "while_")):
            results = getattr(Control(graph, lanes, step, self._runner), rule)(
                *inputs, **step.params
            )
        return results or (self._by_vmap if lanes else self._alone)(step, inputs)

    def _elementwise(self, function: Any, shape: Shape, inputs: list[View]) -> View:
        if function in NEUTRAL:
            for x, other in (inputs, inputs[::-1]):
                if not x.axes and x.node.value == NEUTRAL[function]:
                    return View(other.node, shape, other.axes)
        return views.elementwise(self._graph, function, shape, *inputs)

    def _lanewise(self, inputs: list[View], *, jaxpr: Any, axes: Any, **_: Any) -> list[View]:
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
        if step.primitive.name == "custom_vmap_call":
            return self.run(step.params["call"], inputs)
        function = _ON_WHOLE_ARRAYS.get(step.primitive.name)
        if function is None or step.params.get("pivoting"):
            return self._on_whole_arrays(step, inputs, _ByXla(step.primitive, step.params), None)
        options = {name: x for name, x in step.params.items() if name not in _IGNORED}
        return self._on_whole_arrays(step, inputs, function, options)

    def _on_whole_arrays(
        self, step: Any, inputs: list[View], function: Any, options: dict[str, Any] | None
    ) -> list[View]:
        """Without `options`, the function is XLA's, and is not called unless it is needed."""
        graph, shapes = self._graph, [self._lanes + var.aval.shape for var in step.outvars]
        nodes, size = [views.whole(graph, x) for x in inputs], sum(map(math.prod, shapes))
        if options is None:
            node = graph.opaque(function, nodes, size=_XLA_CALL_SIZE + size)
        else:
            call, key = functools.partial(function, **options), (function, repr(options))
            node = graph.call(call, *nodes, size=_CALL_SIZE + size, key=key)
        several = step.primitive.multiple_results and function is not factoring.solve
        nodes = graph.parts(node, len(shapes)) if several else [node]
        return [views.view_of(graph, *pair) for pair in zip(nodes, shapes, strict=True)]


def _is_plain(aval: Any) -> bool:
    return getattr(aval, "dtype", None) in _TYPES


class _ByXla:
    """An operation that has no rule here is compiled by itself."""

    def __init__(self, primitive: Any, parameters: dict[str, Any]) -> None:
        self._primitive, self._parameters = primitive, parameters
        self._program = jax.jit(
            functools.partial(primitive.bind, **primitive.get_bind_params(parameters))
        )

    def __call__(self, *arrays: Any) -> Any:
        return jax.tree.map(np.asarray, self._program(*arrays))

    def __reduce__(self) -> tuple[Any, ...]:
        if getattr(jax.lax, f"{self._primitive.name}_p", None) is not self._primitive:
            raise pickle.PicklingError(f"{self._primitive} has no public name.")
        return _by_name, (self._primitive.name, self._parameters)


def _by_name(name: str, parameters: dict[str, Any]) -> _ByXla:
    return _ByXla(getattr(jax.lax, f"{name}_p"), parameters)
