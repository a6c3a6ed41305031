"""Arrays as the graph holds them: without the axes along which they are constant.

A batched program is mostly broadcasts, slices and joins around its arithmetic. On views, nearly all
of those cost nothing. Memory is in Fortran order, so that the axis of the batch, which `vmap` puts
first, is the one along which NumPy's loops run.
"""

import functools
import itertools
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxpea.runtime.interpreter.arithmetic import for_axes, with_signed_zeros
from jaxpea.runtime.interpreter.graph import Graph, Node

Shape = tuple[int, ...]

# A batch of products goes to BLAS if each number that has to be copied for it is used so often.
_LEAST_FOR_BLAS = 2
# What a call of several steps takes beyond its results, counted in numbers.
_CALL_SIZE = 3000


class View(NamedTuple):
    """The axes of `node` are the `axes` of an array of this `shape`. None of them has length one.

    A join keeps its axis and its `parts`, so that a slice of it can be taken from the part. A
    product keeps its `factors`, so that its sum can do without it.
    """

    node: Node
    shape: Shape
    axes: Shape
    parts: tuple[int, Sequence["View"]] | None = None
    factors: Sequence["View"] = ()


def _long_axes(shape: Shape) -> Shape:
    return tuple(i for i, n in enumerate(shape) if n != 1)


def view_of(graph: Graph, node: Node, shape: Shape) -> View:
    """From a node that has the whole shape."""
    if 1 in shape:
        index = tuple(0 if n == 1 else slice(None) for n in shape)
        node = _indexed(graph, node, index)
    return View(node, shape, _long_axes(shape))


def uniform(graph: Graph, value: Any, dtype: np.dtype, shape: Shape) -> View:
    return View(graph.constant(np.asarray(value).astype(dtype)), shape, ())


def compact(graph: Graph, x: View) -> Node:
    """A node of the view's shape, less its axes of length one."""
    axes = _long_axes(x.shape)
    return spread(graph, x, axes)


def whole(graph: Graph, x: View) -> Node:
    return spread(graph, x, tuple(range(len(x.shape))))


def from_compact(node: Node, shape: Shape) -> View:
    return View(node, shape, _long_axes(shape))


def spread(graph: Graph, x: View, axes: Shape) -> Node:
    """A node that has these axes whole, in order. They include the view's own."""
    shape = tuple(x.shape[i] for i in axes)
    if x.axes == axes:
        return x.node
    if len(x.axes) == len(_long_axes(shape)):
        return _aligned(graph, x, axes)
    fill, size = functools.partial(_filled, shape), math.prod(shape)
    return graph.call(fill, _aligned(graph, x, axes), size=size, key=(_filled, shape))


def _filled(shape: Shape, x: Any) -> np.ndarray:
    result = np.empty(shape, x.dtype, order="F")
    result[...] = x
    return result


def _aligned(graph: Graph, x: View, axes: Shape) -> Node:
    """With these axes in order, and of length one where the view is constant."""
    node, order = x.node, tuple(sorted(range(len(x.axes)), key=x.axes.__getitem__))
    if order != tuple(range(len(order))):
        node = graph.call(operator.methodcaller("transpose", order), node, key=("transpose", order))
    if len(axes) == len(x.axes):
        return node
    return _indexed(graph, node, tuple(slice(None) if i in x.axes else None for i in axes))


def _indexed(graph: Graph, node: Node, index: tuple[Any, ...]) -> Node:
    return graph.call(operator.itemgetter(index), node, key=repr(index))


def _operand(graph: Graph, x: View, axes: Shape) -> Node:
    """NumPy would turn a single number into an array at each use."""
    if not x.axes:
        return graph.call(np.asarray, x.node) if axes else x.node
    return _aligned(graph, x, axes) if x.axes != axes else x.node


def _common_axes(inputs: Sequence[View]) -> Shape:
    patterns = {x.axes for x in inputs if x.axes}
    return patterns.pop() if len(patterns) == 1 else tuple(sorted(set().union(*patterns)))


def elementwise(graph: Graph, function: Callable[..., Any], shape: Shape, *inputs: View) -> View:
    axes = _common_axes(inputs)
    nodes, size = (_operand(graph, x, axes) for x in inputs), math.prod(shape[i] for i in axes)
    node = graph.call(for_axes(function, len(axes)), *nodes, size=size)
    is_outer = function is np.multiply and all(x.axes for x in inputs) and len(axes) > 1
    return View(node, shape, axes, factors=inputs if is_outer else ())


def chosen(graph: Graph, condition: View, if_false: View, if_true: View) -> View:
    if (if_false.node, if_false.axes) == (if_true.node, if_true.axes):
        return if_true
    if not condition.axes and condition.node.value is not None:
        return if_true if condition.node.value else if_false
    count = len(_common_axes([condition, if_false, if_true]))
    choose = _CHOOSERS[len(if_false.axes) == count, len(if_true.axes) == count]
    return elementwise(graph, choose, if_true.shape, condition, if_false, if_true)


def _choose(
    whole_false: bool, whole_true: bool, condition: Any, if_false: Any, if_true: Any
) -> Any:
    """Most conditions are the same in every lane, and counting is far quicker than choosing."""
    count = np.count_nonzero(condition)
    if count == condition.size and whole_true:
        return if_true
    if count == 0 and whole_false:
        return if_false
    return np.where(condition, if_true, if_false)


_CHOOSERS = {
    pair: functools.partial(_choose, *pair) for pair in itertools.product([False, True], repeat=2)
}


def moved(x: View, shape: Shape, places: Sequence[int] | dict[int, int]) -> View:
    """Axis i becomes axis `places[i]` of an array of this shape: a broadcast, say."""
    parts = None
    if x.parts and x.shape[x.parts[0]] > 1:
        own, axis = x.parts[0], places[x.parts[0]]
        shapes = ((*shape[:axis], part.shape[own], *shape[axis + 1 :]) for part in x.parts[1])
        parts = axis, [moved(*pair, places) for pair in zip(x.parts[1], shapes, strict=True)]
    return View(x.node, shape, tuple(places[i] for i in x.axes), parts)


def restricted(x: View, axes: Sequence[int]) -> View:
    """With only these axes, in this order. It must be constant along the others."""
    return View(x.node, tuple(x.shape[i] for i in axes), tuple(map(axes.index, x.axes)))


def reshaped(graph: Graph, x: View, shape: Shape, kept: int) -> View:
    """The first `kept` axes stay as they are."""
    old, new = _long_axes(x.shape), _long_axes(shape)
    if [x.shape[i] for i in old] == [shape[i] for i in new]:
        return moved(x, shape, dict(zip(old, new, strict=True)))
    if all(i < kept for i in x.axes):
        return View(x.node, shape, x.axes)
    old, new = (tuple(i for i in axes if i >= kept or i in x.axes) for axes in (old, new))
    lengths = tuple(shape[i] for i in new)
    reshape, size = operator.methodcaller("reshape", lengths), math.prod(lengths)
    return View(graph.call(reshape, spread(graph, x, old), size=size, key=lengths), shape, new)


def sliced(graph: Graph, x: View, ranges: Sequence[range]) -> View:
    if (shape := tuple(map(len, ranges))) == x.shape:
        return x
    if x.parts:
        (axis, parts), start = x.parts, 0
        for part in parts:
            wanted, end = ranges[axis], start + part.shape[axis]
            if wanted and start <= wanted[0] and wanted[-1] < end:
                inside = range(wanted.start - start, wanted.stop - start, wanted.step)
                return sliced(graph, part, [*ranges[:axis], inside, *ranges[axis + 1 :]])
            start = end
    axes = tuple(i for i in x.axes if shape[i] != 1)
    if all(shape[i] == x.shape[i] for i in x.axes):
        return View(x.node, shape, axes)
    index = tuple(
        r.start if len(r) == 1 else slice(r.start, r.stop, r.step)
        for r in map(ranges.__getitem__, x.axes)
    )
    return View(_indexed(graph, x.node, index), shape, axes)


def joined(graph: Graph, parts: Sequence[View], axis: int, dtype: np.dtype) -> View:
    parts = [x for x in parts if x.shape[axis]] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    ends = list(itertools.accumulate(x.shape[axis] for x in parts))
    shape = (*parts[0].shape[:axis], ends[-1], *parts[0].shape[axis + 1 :])
    axes = tuple(sorted({axis}.union(*(x.axes for x in parts))))
    before, others = (slice(None),) * axes.index(axis), tuple(i for i in axes if i != axis)
    places, nodes = [], []
    for x, end in zip(parts, ends, strict=True):
        single = x.shape[axis] == 1
        places.append((*before, end - 1 if single else slice(end - x.shape[axis], end)))
        nodes.append(_operand(graph, x, others if single else axes))
    lengths = tuple(shape[i] for i in axes)
    join = functools.partial(_join, lengths, dtype, places)
    node = graph.call(join, *nodes, size=math.prod(lengths), key=(lengths, repr(places)))
    return View(node, shape, axes, (axis, parts))


def _join(shape: Shape, dtype: np.dtype, places: list[Any], *parts: Any) -> np.ndarray:
    result = np.empty(shape, dtype, order="F")
    for place, part in zip(places, parts, strict=True):
        result[place] = part
    return result


def reduced(graph: Graph, x: View, ufunc: np.ufunc, over: Shape, dtype: np.dtype) -> View:
    """For an array that is not empty."""
    kept = [i for i in range(len(x.shape)) if i not in over]
    if ufunc is np.add and x.factors:
        a, b = (View(factor.node, x.shape, factor.axes) for factor in x.factors)
        return product(graph, a, b, (over, over), (kept, kept))
    axes = tuple(sorted({*x.axes, *(i for i in over if x.shape[i] != 1)}))
    node = spread(graph, x, axes)
    if places := tuple(place for place, i in enumerate(axes) if i in over):
        reduce = functools.partial(ufunc.reduce, axis=places, dtype=dtype)
        if ufunc in (np.maximum, np.minimum):
            reduce = functools.partial(with_signed_zeros, reduce)
        size = math.prod(x.shape[i] for i in axes)
        node = graph.call(reduce, node, size=size, key=(ufunc, places))
    shape = tuple(x.shape[i] for i in kept)
    return View(node, shape, tuple(kept.index(i) for i in axes if i not in over))


def by_rows(graph: Graph, x: View, axis: int) -> Node:
    """With this axis last, and whole. `row_of` is the view of one of its rows."""
    others = [i for i in range(len(x.shape)) if i != axis]
    shape, order = (*(x.shape[i] for i in others), x.shape[axis]), [*others, axis]
    turned = View(x.node, shape, tuple(map(order.index, x.axes)))
    return spread(graph, turned, tuple(sorted({*turned.axes, len(others)})))


def row_of(x: View, axis: int, node: Node) -> View:
    axes = tuple(i - (i > axis) for i in sorted(x.axes) if i != axis)
    return View(node, (*x.shape[:axis], *x.shape[axis + 1 :]), axes)


def from_rows(graph: Graph, node: Node, shape: Shape, axis: int) -> View:
    """From compact rows, along the node's last axis."""
    axes = tuple(i for i in _long_axes(shape) if i != axis)
    if shape[axis] == 1:
        return View(_indexed(graph, node, (..., 0)), shape, axes)
    return View(node, shape, (*axes, axis))


def product(graph: Graph, a: View, b: View, summed: Any, batch: Any) -> View:
    """`summed` and `batch` list such axes of a, and then of b.

    An axis of the batch along which only one of them varies is one of that one's free axes.
    """
    shape = [a.shape[i] for i in batch[0]]
    varies = [[i in x.axes for i in axes] for x, axes in zip((a, b), batch, strict=True)]
    shared = [place for place, pair in enumerate(zip(*varies, strict=True)) if all(pair)]
    nodes, sizes, axes = [], [], [*shared]
    for x, inner, outer, own in zip((a, b), summed, batch, varies, strict=True):
        free = {i: place for place, i in enumerate(outer) if own[place] and place not in shared}
        for i in (i for i in range(len(x.shape)) if i not in (*inner, *outer)):
            free |= {i: len(shape)} if i in x.axes else {}
            shape.append(x.shape[i])
        groups = [outer[place] for place in shared], list(free), inner
        nodes.append(compact(graph, restricted(x, [i for group in groups for i in group])))
        sizes.append(tuple(math.prod(x.shape[i] for i in group) for group in groups))
        axes += free.values()
    lengths = *sizes, tuple(shape[i] for i in axes)
    size = _CALL_SIZE + sum(map(math.prod, lengths))
    node = graph.call(functools.partial(_product, *lengths), *nodes, size=size, key=lengths)
    return View(node, tuple(shape), tuple(axes))


def _product(left: Shape, right: Shape, shape: Shape, a: Any, b: Any) -> np.ndarray:
    """Each operand is a batch of matrices, whose columns are summed over."""
    a, b = a.reshape(left, order="F"), b.reshape(right, order="F")
    if left[0] == 1:
        # With one term, `dot` may call a routine that takes 0 · ∞ to be 0.
        result = (np.multiply if left[2] == 1 else np.dot)(b[0], a[0].T).T
    elif left[1] * left[2] * right[1] < _LEAST_FOR_BLAS * (left[1] + right[1]) * left[2]:
        result = np.einsum("nik,njk->nij", a, b, order="F")
    else:
        result = np.ascontiguousarray(a) @ np.ascontiguousarray(b).swapaxes(1, 2)
    return result.reshape(shape, order="F")


def taken(graph: Graph, x: View, axis: int, index: View) -> View:
    """The axes of `index` take the place of `axis`. An index out of range is clipped."""
    shape = (*x.shape[:axis], *index.shape, *x.shape[axis + 1 :])
    places = [i if i < axis else i + len(index.shape) - 1 for i in range(len(x.shape))]
    if axis not in x.axes:
        return View(x.node, shape, tuple(places[i] for i in x.axes))
    own = x.axes.index(axis)
    axes = [places[i] for i in x.axes]
    axes[own : own + 1] = [axis + i for i in index.axes]
    size = _CALL_SIZE + math.prod(shape[i] for i in axes)
    take = functools.partial(_take, len(x.axes) - 1 - own)
    node = graph.call(take, x.node, index.node, size=size, key=(_take, own))
    return View(node, shape, tuple(axes))


def _take(axis: int, x: Any, index: Any) -> Any:
    """On the transposes, which are in the order that `take` wants."""
    return x.T.take(index.T, axis, mode="clip").T
