"""JAX's operations on arrays, done entry by entry on NumPy arrays of nodes."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpea.runtime.jaxprs import options_for
from jaxpea.runtime.kernels import powers
from jaxpea.runtime.kernels.graph import ELEMENTWISE, Entry, Graph, Node, Unsuitable

_RENAMED = {"add_any": "add", "and": "bitwise_and", "or": "bitwise_or", "not": "bitwise_not"}
_ELEMENTARY = {"exp": powers.exp, "log": powers.log, "pow": powers.power}
_REDUCTIONS = {
    "reduce_sum": "add",
    "reduce_prod": "mul",
    "reduce_max": "max",
    "reduce_min": "min",
    "reduce_and": "bitwise_and",
    "reduce_or": "bitwise_or",
}


def each(function: Callable[..., Entry], *arrays: np.ndarray) -> np.ndarray:
    arrays = np.broadcast_arrays(*arrays)
    result = np.empty(arrays[0].size, object)
    result[:] = [function(*row) for row in zip(*(x.flat for x in arrays), strict=True)]
    return result.reshape(arrays[0].shape)


def known(array: Any) -> np.ndarray:
    return each(lambda x: x, np.asarray(array))


def evaluate(graph: Graph, step: Any, arrays: list[np.ndarray]) -> list[np.ndarray]:
    if not any(var.aval.size for var in step.outvars):
        return [np.empty(var.aval.shape, object) for var in step.outvars]
    name = step.primitive.name
    rule = _RULES.get(name)
    if rule is None or (options := options_for(rule, step)) is None:
        raise Unsuitable(name)
    results = rule(_Rules(graph, step), *arrays, **options)
    return results if step.primitive.multiple_results else [results]


class _Rules:
    """The keyword-only arguments of a rule are the parameters that it understands."""

    def __init__(self, graph: Graph, step: Any) -> None:
        self._graph, self._step, self._name = graph, step, str(step.primitive.name)
        self._shape, self._dtype = step.outvars[0].aval.shape, step.outvars[0].aval.dtype

    def elementwise(self, *arrays: np.ndarray) -> np.ndarray:
        if self._name == "div" and self._dtype.kind != "f":
            raise Unsuitable("div")
        name = _RENAMED.get(self._name, self._name)
        return each(functools.partial(self._graph.apply, name, dtype=self._dtype), *arrays)

    def elementary(self, *arrays: np.ndarray) -> np.ndarray:
        return each(functools.partial(_ELEMENTARY[self._name], self._graph), *arrays)

    def integer_pow(self, x: np.ndarray, *, y: int) -> np.ndarray:
        return each(lambda x: powers.integer_power(self._graph, x, y), x)

    def square(self, x: np.ndarray) -> np.ndarray:
        return self.integer_pow(x, y=2)

    def reduce(self, x: np.ndarray, *, axes: Any) -> np.ndarray:
        return _reduced(self._graph, _REDUCTIONS[self._name], x, axes, self._dtype)

    def dot_general(self, a: np.ndarray, b: np.ndarray, *, dimension_numbers: Any) -> np.ndarray:
        if self._dtype.kind == "b" or any(x.aval.dtype != self._dtype for x in self._step.invars):
            raise Unsuitable("dot_general")
        return _product(self._graph, a, b, dimension_numbers, self._dtype)

    def iota(self, *, dimension: int) -> np.ndarray:
        return known(np.indices(self._shape, self._dtype)[dimension])

    def reshape(self, x: np.ndarray) -> np.ndarray:
        return x.reshape(self._shape)

    def squeeze(self, x: np.ndarray, *, dimensions: Any) -> np.ndarray:
        return x.squeeze(tuple(dimensions))

    def broadcast_in_dim(self, x: np.ndarray, *, broadcast_dimensions: Any) -> np.ndarray:
        new = tuple(set(range(len(self._shape))) - set(broadcast_dimensions))
        x = x.transpose(np.argsort(broadcast_dimensions))
        return np.broadcast_to(np.expand_dims(x, new), self._shape)

    def rev(self, x: np.ndarray, *, dimensions: Any) -> np.ndarray:
        return np.flip(x, dimensions) if x.ndim else x

    def transpose(self, x: np.ndarray, *, permutation: Any) -> np.ndarray:
        return x.transpose(permutation)

    def slice(
        self, x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any
    ) -> np.ndarray:
        return x[(*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)]

    def concatenate(self, *parts: np.ndarray, dimension: int) -> np.ndarray:
        return np.concatenate(parts, dimension)

    def stack(self, *parts: np.ndarray, axis: int) -> np.ndarray:
        return np.stack(parts, axis)

    def split(self, x: np.ndarray, *, sizes: Any, axis: int) -> list[np.ndarray]:
        return np.split(x, np.cumsum(sizes)[:-1], axis)

    def unstack(self, x: np.ndarray, *, axis: int) -> list[np.ndarray]:
        return [np.moveaxis(x, axis, 0)[i, ...] for i in range(x.shape[axis])]

    def dynamic_slice(self, x: np.ndarray, *starts: np.ndarray, slice_sizes: Any) -> np.ndarray:
        return _sliced(self._graph, x, [start[()] for start in starts], slice_sizes)

    def gather(
        self,
        x: np.ndarray,
        starts: np.ndarray,
        *,
        dimension_numbers: Any,
        slice_sizes: Any,
        mode: Any,
        fill_value: Any,
    ) -> np.ndarray:
        """A gather that has to fill is left to XLA."""
        if starts.ndim == 1 and mode.name != "FILL_OR_DROP":
            given = dict(zip(dimension_numbers.start_index_map, starts, strict=True))
            corner = [given.get(axis, np.int32(0)) for axis in range(x.ndim)]
            return _sliced(self._graph, x, corner, slice_sizes).reshape(self._shape)
        if any(isinstance(i, Node) for i in starts.flat):
            raise Unsuitable("gather")
        return _gathered(x, starts.astype(int), self._shape, dimension_numbers)


_RULES: dict[str, Callable[..., Any]] = (
    dict.fromkeys([*ELEMENTWISE, *_RENAMED], _Rules.elementwise)
    | dict.fromkeys(_ELEMENTARY, _Rules.elementary)
    | dict.fromkeys(_REDUCTIONS, _Rules.reduce)
    | {
        name: getattr(_Rules, name)
        for name in """
        integer_pow square dot_general iota reshape squeeze broadcast_in_dim rev transpose slice
        concatenate stack split unstack dynamic_slice gather
        """.split()  # noqa: SIM905
    }
)


def _reduced(graph: Graph, operation: str, x: np.ndarray, axes: Any, dtype: np.dtype) -> np.ndarray:
    rows = np.moveaxis(x, axes, range(len(axes)))
    shape = rows.shape[len(axes) :]
    if not x.size:
        return known(np.full(shape, _neutral(operation, dtype), dtype))
    combine = functools.partial(graph.apply, operation)
    return each(
        lambda *row: functools.reduce(combine, row),
        *(r.reshape(shape) for r in rows.reshape(-1, 1, *shape)),
    )


def _neutral(operation: str, dtype: np.dtype) -> Any:
    if operation == "bitwise_and" or dtype.kind == "b":
        return np.invert(dtype.type(0)) if operation in ("bitwise_and", "min") else 0
    if operation not in ("max", "min"):
        return operation == "mul"
    low, high = (
        (-np.inf, np.inf) if dtype.kind == "f" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    )
    return low if operation == "max" else high


def _product(
    graph: Graph, a: np.ndarray, b: np.ndarray, numbers: Any, dtype: np.dtype
) -> np.ndarray:
    a, b = (
        np.moveaxis(x, [*summed, *shared], range(len(summed) + len(shared)))
        for x, summed, shared in zip((a, b), *numbers, strict=True)
    )
    summed, common = len(numbers[0][0]), len(numbers[0][0]) + len(numbers[1][0])
    own, other = a.ndim - common, b.ndim - common
    a, b = a.reshape(a.shape + (1,) * other), np.expand_dims(b, tuple(range(common, common + own)))
    graph.afford(np.broadcast(a, b).size)
    terms = each(functools.partial(graph.apply, "mul"), a, b)
    return _reduced(graph, "add", terms, range(summed), dtype)


def _sliced(graph: Graph, x: np.ndarray, starts: list[Entry], sizes: Any) -> np.ndarray:
    for axis, (start, size) in enumerate(zip(starts, sizes, strict=True)):
        result = x.take(range(size), axis)
        for offset in range(1, min(x.shape[axis] - size, np.iinfo(start.dtype).max) + 1):
            reached = graph.apply("ge", start, start.dtype.type(offset), dtype=bool)
            choose = functools.partial(graph.apply, "select_n", reached)
            result = each(choose, result, x.take(range(offset, offset + size), axis))
        x = result
    return x


def _gathered(x: np.ndarray, starts: np.ndarray, shape: Any, numbers: Any) -> np.ndarray:
    places = np.indices(shape)
    if numbers.operand_batching_dims:
        raise Unsuitable("gather")
    index = np.zeros((x.ndim, *shape), int)
    index[np.delete(range(x.ndim), numbers.collapsed_slice_dims)] = places[
        list(numbers.offset_dims)
    ]
    chosen = starts[tuple(np.delete(places, numbers.offset_dims, axis=0))]
    for i, axis in enumerate(numbers.start_index_map):
        index[axis] += chosen[..., i]
    if any(((i < 0) | (i >= n)).any() for i, n in zip(index, x.shape, strict=True)):
        raise Unsuitable("gather")
    return x.ravel()[np.ravel_multi_index(tuple(index), x.shape).ravel()].reshape(shape)
