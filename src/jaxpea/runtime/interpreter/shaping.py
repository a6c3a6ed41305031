"""Operations on views: those that reshape, slice and join, and sums and products.

A view has the axes of the lanes in front of the axes that the operation knows of.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxpea.runtime.interpreter import indexing, views
from jaxpea.runtime.interpreter.arithmetic import REDUCTIONS
from jaxpea.runtime.interpreter.graph import Graph
from jaxpea.runtime.interpreter.views import Shape, View

Results = list[View] | None


class Shaping:
    """The rules of operations on views. None declines a case."""

    def __init__(self, graph: Graph, lanes: Shape, step: Any) -> None:
        self._graph, self._lanes, self._step, self._k = graph, lanes, step, len(lanes)
        self._shape, self._dtype = lanes + step.outvars[0].aval.shape, step.outvars[0].aval.dtype

    def _shifted(self, axes: Sequence[int]) -> Shape:
        return tuple(self._k + int(i) for i in axes)

    def _moved(self, x: View, places: Sequence[int]) -> list[View]:
        return [views.moved(x, self._shape, (*range(self._k), *self._shifted(places)))]

    def _sliced(self, x: View, ranges: Sequence[range]) -> View:
        return views.sliced(self._graph, x, [*map(range, self._lanes), *ranges])

    def broadcast_in_dim(self, x: View, *, broadcast_dimensions: Any) -> Results:
        return self._moved(x, broadcast_dimensions)

    def transpose(self, x: View, *, permutation: Any) -> Results:
        return self._moved(x, np.argsort(permutation).tolist())

    def reshape(self, x: View) -> list[View]:
        return [views.reshaped(self._graph, x, self._shape, kept=self._k)]

    def squeeze(self, x: View, *, dimensions: Any) -> Results:
        return self.reshape(x)

    def slice(self, x: View, *, start_indices: Any, limit_indices: Any, strides: Any) -> Results:
        steps = strides or itertools.repeat(1)
        return [self._sliced(x, [*map(range, start_indices, limit_indices, steps)])]

    def dynamic_slice(self, x: View, *starts: View, slice_sizes: Any) -> Results:
        if any(i.node.value is None or i.axes for i in starts):
            return None
        window = indexing.window(x.shape[self._k :], [i.node.value for i in starts], slice_sizes)
        return [self._sliced(x, [range(part.start, part.stop) for part in window])]

    def split(self, x: View, *, sizes: Any, axis: int) -> list[View]:
        ranges, ends = [*map(range, x.shape[self._k :])], itertools.accumulate(sizes, initial=0)
        return [
            self._sliced(x, [*ranges[:axis], range(*pair), *ranges[axis + 1 :]])
            for pair in itertools.pairwise(ends)
        ]

    def unstack(self, x: View, *, axis: int) -> Results:
        parts = self.split(x, sizes=[1] * x.shape[self._k + axis], axis=axis)
        return [self.reshape(part)[0] for part in parts]

    def concatenate(self, *parts: View, dimension: int) -> Results:
        return [views.joined(self._graph, parts, self._k + dimension, self._dtype)]

    def stack(self, *parts: View, axis: int) -> Results:
        shape = (*self._shape[: self._k + axis], 1, *self._shape[self._k + axis + 1 :])
        rows = (views.reshaped(self._graph, x, shape, kept=self._k) for x in parts)
        return self.concatenate(*rows, dimension=axis)

    def iota(self, *, shape: Any, dimension: int) -> Results:
        node = self._graph.constant(np.arange(shape[dimension], dtype=self._dtype))
        line = views.view_of(self._graph, node, (shape[dimension],))
        return [views.moved(line, self._shape, [self._k + dimension])]

    def empty(self) -> Results:
        return [views.uniform(self._graph, 0, self._dtype, self._shape)]

    def platform_index(self, *, platforms: Any) -> Results:
        index = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
        return [views.uniform(self._graph, index, self._dtype, self._shape)]

    def reduce_precision(self, x: View, *, exponent_bits: int, mantissa_bits: int) -> Results:
        facts = np.finfo(self._dtype)
        return [x] if mantissa_bits >= facts.nmant and exponent_bits >= facts.nexp else None

    def reduce(self, x: View, *, axes: Any) -> Results:
        ufunc = REDUCTIONS[self._step.primitive.name]
        if 0 not in x.shape:
            return [views.reduced(self._graph, x, ufunc, self._shifted(axes), self._dtype)]
        if (value := ufunc.identity) is None:
            if self._dtype.kind != "f":
                return None
            value = np.inf if ufunc is np.minimum else -np.inf
        return [views.uniform(self._graph, value, self._dtype, self._shape)]

    def dot_general(self, a: View, b: View, *, dimension_numbers: Any) -> Results:
        if any(x.aval.dtype != self._dtype for x in self._step.invars):
            return None
        summed, batch = ([*map(self._shifted, pair)] for pair in dimension_numbers)
        batch = [(*range(self._k), *axes) for axes in batch]
        return [views.product(self._graph, a, b, summed, batch)]

    def gather(
        self,
        x: View,
        indices: View,
        *,
        dimension_numbers: Any,
        slice_sizes: Any,
        mode: Any,
        fill_value: Any,
    ) -> Results:
        """Only the usual one, along one axis, with the same indices in every lane."""
        numbers, sizes, own = dimension_numbers, slice_sizes, x.shape[self._k :]
        if len(numbers.start_index_map) != 1 or numbers.operand_batching_dims:
            return None
        (axis,), known = numbers.start_index_map, indices.node.value
        if sizes != (*own[:axis], 1, *own[axis + 1 :]) or any(i < self._k for i in indices.axes):
            return None
        inside = known is not None and np.all((known >= 0) & (known < own[axis]))
        if mode.name == "FILL_OR_DROP" and not inside:
            return None
        index = View(
            indices.node, indices.shape[self._k : -1], tuple(i - self._k for i in indices.axes)
        )
        windows, rank = iter(numbers.offset_dims), len(self._shape) - self._k
        places = [
            0 if i in numbers.collapsed_slice_dims else next(windows) for i in range(len(own))
        ]
        places[axis : axis + 1] = [i for i in range(rank) if i not in numbers.offset_dims]
        return self._moved(views.taken(self._graph, x, self._k + axis, index), places)


RULES: dict[str, Callable[..., Results]] = {
    name: getattr(Shaping, name)
    for name in """
    broadcast_in_dim transpose reshape squeeze slice dynamic_slice split unstack concatenate stack
    iota empty platform_index reduce_precision dot_general gather
    """.split()  # noqa: SIM905
}
RULES |= dict.fromkeys(REDUCTIONS, Shaping.reduce) | {"empty2": Shaping.empty}
