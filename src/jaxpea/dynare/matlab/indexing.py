"""Read and replace parts of arrays, cell arrays and texts, and join them."""

import math
from typing import Any

import numpy as np

from jaxpea.dynare.expressions import ZERO, Node
from jaxpea.dynare.formulas import Unknowable
from jaxpea.dynare.matlab.arithmetic import Arithmetic
from jaxpea.dynare.matlab.values import (
    EMPTY,
    Array,
    Cell,
    Unknown,
    Value,
    alike,
    array_of,
    objects,
    scalar,
    shape_of,
    solid,
    tidy,
)

# As many simple steps take as long as indexing or joining in general.
_STEPS = 8
_MOST_BESIDE_UNKNOWN = 100


def _is_all(index: Value) -> bool:
    return isinstance(index, str) and index == ":"


def _is_empty(value: Value) -> bool:
    return isinstance(value, np.ndarray) and not value.size


def _places(numbers: Arithmetic, index: Value, length: int) -> Array:
    """From zero, in the shape of the index."""
    if _is_all(index):
        return np.arange(length)[:, None]
    given = numbers.known(index)
    if given.dtype == bool:
        found = np.flatnonzero(given.ravel("F"))
        return found[None] if len(given) == 1 else found[:, None]
    if not ((given >= 1) & (given % 1 == 0)).all():
        raise Unknowable("an index must be a whole number of at least 1")
    return np.minimum(given, 2**40).astype(int) - 1


def _one_place(index: Value) -> int:
    """Zero, unless it is a single whole number."""
    is_number = type(index) is np.ndarray and index.size == 1 and index.dtype.kind == "f"
    return int(index.item()) if is_number and index.item().is_integer() else 0


def _two_at_most(numbers: Arithmetic, indices: list[Value]) -> list[Value]:
    if any(_places(numbers, x, 1).tolist() != [[0]] for x in indices[2:]):
        raise Unknowable("an array of more than two dimensions is not supported")
    return indices[:2]


def _grid(value: Value) -> Array:
    if isinstance(solid(value), Cell):
        return value.items
    return Cell.column([value]).items if isinstance(value, dict) else array_of(value)


def _like(model: Value, grid: Array) -> Value:
    if isinstance(model, str) and grid.size:
        rows = ["".join(map(chr, row)) for row in grid.astype(int)]
        return rows[0] if len(rows) == 1 else Cell.column(rows, "names")
    if isinstance(model, dict | Cell):
        kind = getattr(model, "kind", "structs")
        return grid.item() if kind == "structs" and grid.size == 1 else Cell(grid, kind)
    return "" if isinstance(model, str) else tidy(grid)


def part(numbers: Arithmetic, value: Value, indices: list[Value], *, braces: bool = False) -> Value:
    grid = _grid(value)
    # One entry by one number is by far the most common case.
    if len(indices) == 1 and 1 <= (place := _one_place(indices[0])) <= grid.size:
        column, row = divmod(place - 1, len(grid))
        return _like(value, grid[row : row + 1, column : column + 1])
    numbers.budget.spend(_STEPS)
    indices = _two_at_most(numbers, indices)
    if getattr(value, "kind", "") == "names" and len(indices) == 2 and not braces:
        rows = part(numbers, value, indices[:1])
        return (
            part(numbers, rows.items.item(), [scalar(1), indices[1]])
            if rows.items.size == 1
            else rows
        )
    try:
        if len(indices) == 2:
            rows, columns = map(_places, [numbers] * 2, indices, grid.shape)
            numbers.budget.allow(rows.size * columns.size)
            grid = grid[np.ix_(rows.ravel("F"), columns.ravel("F"))]
        elif indices:
            places = _places(numbers, indices[0], grid.size)
            if 1 in places.shape and grid.shape.count(1) == 1 and not _is_all(indices[0]):
                places = places.reshape((1, -1) if len(grid) == 1 else (-1, 1))
            numbers.budget.allow(places.size)
            grid = grid.T.flat[places]
    except IndexError:
        raise Unknowable(f"an index is outside an array of size {grid.shape}") from None
    return _like(value, grid)


def column_of(value: Value, index: int) -> Value:
    return _like(value, _grid(value)[:, index : index + 1])


def with_part(numbers: Arithmetic, old: Value, indices: list[Value], new: Value) -> Value:
    """`old`, grown if need be, after `old(indices) = new`."""
    numbers.budget.spend(_STEPS)
    indices = _two_at_most(numbers, indices)
    if _is_empty(new) and new.shape == (0, 0):
        return _like(old, _without(numbers, _grid(old), indices))
    if isinstance(new, Unknown) and isinstance(old, np.ndarray) and old.size:
        # One unknown parameter leaves the others known. A long series of numbers is not worth that.
        if old.dtype != object and old.size > _MOST_BESIDE_UNKNOWN:
            return new
        new = scalar(Node("unknown", value=new.reason))
    if isinstance(old, Cell) and old.kind != "structs" and not isinstance(new, Cell):
        new = Cell.column([new])
    model = new if _is_empty(old) else old
    if isinstance(model, dict | Cell) != isinstance(solid(new), dict | Cell):
        raise Unknowable("this puts a value into an array of another kind")
    grids = [_grid(old), _grid(new)]
    if isinstance(model, dict | Cell):
        blank = EMPTY if getattr(model, "kind", "structs") != "structs" else {}
        grids[0] = grids[0].astype(object)
    else:
        grids = alike(grids)
        blank = ZERO if grids[0].dtype == object else 0
        model = model if isinstance(new, str) else EMPTY
    return _like(model, _stored(numbers, grids[0], grids[1], indices, blank))


def _stored(
    numbers: Arithmetic, grid: Array, new: Array, indices: list[Value], blank: Any
) -> Array:
    if len(indices) == 2:
        lengths = [n or m for n, m in zip(grid.shape, new.shape, strict=True)]
        if not grid.size and sum(map(_is_all, indices)) == 1 and 1 in new.shape:
            lengths = [n or new.size for n in grid.shape]
        rows, columns = (
            _places(numbers, *x).ravel("F") for x in zip(indices, lengths, strict=True)
        )
        needed = rows.max(initial=-1) + 1, columns.max(initial=-1) + 1
        numbers.budget.allow(len(rows) * len(columns))
        wanted = len(rows), len(columns)
        if new.size != 1 and np.squeeze(new).shape != tuple(n for n in wanted if n != 1):
            raise Unknowable(f"a value of size {new.shape} does not fit a place of size {wanted}")
        places, new = np.ix_(rows, columns), new if new.size == 1 else new.reshape(wanted)
    else:
        (index,) = indices
        flat = _places(numbers, index, grid.size).ravel("F")
        needed, count = grid.shape, flat.max(initial=-1) + 1
        if count > grid.size:
            if min(grid.shape) > 1:
                raise Unknowable("a matrix cannot grow by a single index")
            needed = (count, 1) if grid.shape[1] == 1 != len(grid) else (1, count)
        places, new = np.divmod(flat, max(needed[0], 1))[::-1], new.ravel("F")
    shape = [int(max(pair)) for pair in zip(grid.shape, needed, strict=True)]
    numbers.budget.allow(math.prod(shape))
    result = np.empty(shape, np.result_type(grid, new) if grid.size else new.dtype)
    result.fill(blank)
    result[: len(grid), : grid.shape[1]] = grid
    result[places] = new
    return result


def _without(numbers: Arithmetic, grid: Array, indices: list[Value]) -> Array:
    if len(indices) == 1:
        kept = np.delete(grid.ravel("F"), _places(numbers, indices[0], grid.size))
        return kept[:, None] if grid.shape[1] == 1 != len(grid) else kept[None]
    if not any(map(_is_all, indices)):
        raise Unknowable("only whole rows or columns can be deleted")
    axis = 0 if _is_all(indices[1]) else 1
    return np.delete(grid, _places(numbers, indices[axis], grid.shape[axis]).ravel(), axis)


def joined(numbers: Arithmetic, values: list[Value], axis: int) -> Value:
    """`[a; b]` along axis 0, and `[a, b]` along axis 1."""
    if len(values) == 1:
        return values[0]
    if axis and values and all(type(x) is str for x in values):
        numbers.budget.allow(sum(map(len, values)))
        return "".join(values)
    numbers.budget.spend(_STEPS)
    sizes = [math.prod(shape_of(x)) for x in values]
    numbers.budget.allow(sum(sizes))
    filled = [x for x, size in zip(values, sizes, strict=True) if size]
    if cells := [x for x in values if isinstance(x, Cell | dict)]:
        grids = [x.items if isinstance(x, Cell) else objects([x])[None] for x in filled]
        return _like(cells[0], np.concatenate(grids, axis)) if grids else cells[0]
    if any(isinstance(x, str) for x in values):
        texts = [x if isinstance(x, str) else _like("", numbers.known(x)) for x in filled]
        return "".join(texts) if axis or len(texts) < 2 else Cell.column(texts, "names")
    arrays = alike([*map(numbers.array, filled)])
    if len({x.shape[1 - axis] for x in arrays}) > 1:
        raise Unknowable("the parts of this matrix differ in size")
    return np.concatenate(arrays, axis) if arrays else EMPTY
