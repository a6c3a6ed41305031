"""JAX's operations on arrays, done entry by entry on NumPy arrays of nodes."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from jax import lax

from jaxpea.runtime.kernels import powers
from jaxpea.runtime.kernels.graph import ELEMENTWISE, Entry, Graph, Node, Unsuitable

_RENAMED = {"add_any": "add", "and": "bitwise_and", "or": "bitwise_or", "not": "bitwise_not"}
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
    name, result, options = step.primitive.name, step.outvars[0].aval, step.params
    name, dtype = str(_RENAMED.get(name, name)), np.dtype(result.dtype)
    if not any(var.aval.size for var in step.outvars):
        return [np.empty(var.aval.shape, object) for var in step.outvars]
    if function := _elementwise(graph, name, dtype, options):
        return [each(function, *arrays)]
    if name in _REDUCTIONS:
        return [_reduced(graph, _REDUCTIONS[name], arrays[0], options["axes"], dtype)]
    if name == "dot_general":
        return [_product(graph, arrays[0], arrays[1], options["dimension_numbers"], dtype)]
    if name == "dynamic_slice":
        return [_sliced(graph, arrays[0], [x[()] for x in arrays[1:]], result.shape)]
    if name == "gather" and arrays[1].ndim == 1 and options["mode"].name != "FILL_OR_DROP":
        given = dict(zip(options["dimension_numbers"].start_index_map, arrays[1], strict=True))
        starts = [given.get(axis, np.int32(0)) for axis in range(arrays[0].ndim)]
        return [_sliced(graph, arrays[0], starts, options["slice_sizes"]).reshape(result.shape)]
    if name == "iota":
        return [known(np.indices(result.shape, dtype)[options["dimension"]])]
    return _rearranged(name, arrays, result.shape, options)


def _elementwise(
    graph: Graph, name: str, dtype: np.dtype, options: Any
) -> Callable[..., Entry] | None:
    match name:
        case "log":
            return functools.partial(powers.log, graph)
        case "pow":
            return functools.partial(powers.power, graph)
        case "integer_pow" | "square":
            return lambda x: powers.integer_power(graph, x, options.get("y", 2))
        case "div" if dtype.kind != "f":
            return None
        case "div":
            # Slopes divide by the same few numbers again and again.
            return lambda a, b: graph.apply("mul", a, powers.integer_power(graph, b, -1))
    return functools.partial(graph.apply, name, dtype=dtype) if name in ELEMENTWISE else None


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
    if operation not in ("max", "min"):
        return operation in ("mul", "bitwise_and")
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
        for offset in range(1, x.shape[axis] - size + 1):
            reached = graph.apply("ge", start, start.dtype.type(offset), dtype=bool)
            choose = functools.partial(graph.apply, "select_n", reached)
            result = each(choose, result, x.take(range(offset, offset + size), axis))
        x = result
    return x


def _rearranged(name: str, arrays: list[np.ndarray], shape: Any, options: Any) -> list[np.ndarray]:
    x = arrays[0] if arrays else np.empty(0)
    match name:
        case "reshape" | "squeeze" if options.get("dimensions") is None or name == "squeeze":
            return [x.reshape(shape)]
        case "broadcast_in_dim":
            new = tuple(set(range(len(shape))) - set(options["broadcast_dimensions"]))
            return [np.broadcast_to(np.expand_dims(x, new), shape)]
        case "rev":
            return [np.flip(x, options["dimensions"])]
        case "transpose":
            return [x.transpose(options["permutation"])]
        case "slice":
            ends = options["start_indices"], options["limit_indices"]
            return [x[(*map(slice, *ends, options["strides"] or [1] * x.ndim), ...)]]
        case "concatenate":
            return [np.concatenate(arrays, options["dimension"])]
        case "stack":
            return [np.stack(arrays, options["axis"])]
        case "split":
            return np.split(x, np.cumsum(options["sizes"])[:-1], options["axis"])
        case "unstack":
            return [
                np.moveaxis(x, options["axis"], 0)[i, ...] for i in range(x.shape[options["axis"]])
            ]
        case "gather" if not any(isinstance(i, Node) for i in arrays[1].flat):
            return [_gathered(x, arrays[1].astype(int), shape, **options)]
    raise Unsuitable(name)


def _gathered(
    x: np.ndarray,
    starts: np.ndarray,
    shape: Any,
    dimension_numbers: lax.GatherDimensionNumbers,
    **_: Any,
) -> np.ndarray:
    numbers, places = dimension_numbers, np.indices(shape)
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
