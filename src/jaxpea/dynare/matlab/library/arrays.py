"""Make, measure, rearrange and summarise arrays."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpea.dynare.formulas import Unknowable
from jaxpea.dynare.matlab import indexing
from jaxpea.dynare.matlab.machine import Machine
from jaxpea.dynare.matlab.registry import built_in
from jaxpea.dynare.matlab.values import Array, Cell, Value, numbers_of, scalar, shape_of

_FILLS = dict(zeros=0.0, ones=1.0, NaN=math.nan, nan=math.nan, Inf=math.inf, inf=math.inf)
_FILLS |= dict(true=True, false=False, pi=math.pi)
_LIMITS = dict(eps=np.finfo(float).eps, realmax=np.finfo(float).max, realmin=np.finfo(float).tiny)


def size_from(m: Machine, sizes: tuple[Value, ...]) -> tuple[int, int]:
    counts = [
        max(0, m.numbers.whole(scalar(x))) for size in sizes for x in m.numbers.known(size).flat
    ]
    m.budget.allow(math.prod(counts * 2 if len(counts) == 1 else counts))
    if math.prod(counts[2:]) != 1:
        raise Unknowable("an array of more than two dimensions is not supported")
    rows, columns, *_ = *counts, *counts, 1, 1
    return rows, columns


def _filled(fill: float, m: Machine, *sizes: Value) -> Array:
    return np.full(size_from(m, sizes), fill)


for _name, _fill in _FILLS.items():
    built_in(_name)(functools.partial(_filled, _fill))
for _name, _limit in _LIMITS.items():
    built_in(_name)(lambda _, limit=_limit, /: scalar(limit))


@built_in("eye")
def _eye(m: Machine, *sizes: Value) -> Array:
    return np.eye(*size_from(m, sizes))


@built_in("linspace")
def _linspace(m: Machine, first: Value, last: Value, count: Value = None) -> Array:
    m.budget.allow(n := 100 if count is None else m.numbers.whole(count))
    shares, op = np.linspace(0, 1, n)[None] if n != 1 else scalar(1), m.numbers.binary
    return op("+", op(".*", first, 1 - shares), op(".*", last, shares))


@built_in("size", counts=True)
def _size(m: Machine, x: Value, axis: Value = None, *, wanted: int) -> list[Array]:
    shape = *shape_of(x), *[1] * wanted
    if axis is not None:
        return [scalar((*shape_of(x), 1)[min(m.numbers.whole(axis), 3) - 1])]
    return [*map(scalar, shape)] if wanted > 1 else [np.array([shape[:2]], float)]


_MEASURES: dict[str, Callable[[int, int], Any]] = dict(
    numel=lambda rows, columns: rows * columns,
    length=lambda rows, columns: max(rows, columns) * bool(rows * columns),
    ndims=lambda rows, columns: 2,
    rows=lambda rows, columns: rows,
    columns=lambda rows, columns: columns,
    isempty=lambda rows, columns: rows * columns == 0,
    isscalar=lambda rows, columns: rows * columns == 1,
    isvector=lambda rows, columns: 1 in (rows, columns),
    isrow=lambda rows, columns: rows == 1,
    iscolumn=lambda rows, columns: columns == 1,
)


def _measure(measure: Callable[[int, int], Any], m: Machine, x: Value) -> Array:
    return scalar(measure(*shape_of(x)))


for _name, _function in _MEASURES.items():
    built_in(_name)(functools.partial(_measure, _function))


def _rearranged(m: Machine, x: Value, arrange: Callable[[Array], Array]) -> Value:
    """`arrange` gets the entries' places, counted from 1, and leaves 0 where a zero is to be."""
    places = arrange(np.arange(1.0, math.prod(shape_of(x)) + 1).reshape(shape_of(x), order="F"))
    m.budget.allow(places.size)
    flat = indexing.part(m.numbers, x, [":"])
    if not places.all():
        flat, places = indexing.joined(m.numbers, [scalar(0), flat], 0), places + 1
    if isinstance(x, str):
        return indexing.part(m.numbers, x, [places])
    picked = indexing.part(m.numbers, flat, [places.reshape(-1, 1)])
    grid = (picked.items if isinstance(picked, Cell) else picked).reshape(places.shape)
    return Cell(grid, picked.kind) if isinstance(picked, Cell) else grid


def _moved(arrange: Callable[[Array], Array], m: Machine, x: Value) -> Value:
    return _rearranged(m, x, arrange)


for _function in (np.fliplr, np.flipud, np.transpose, np.tril, np.triu):
    built_in(_function.__name__)(functools.partial(_moved, _function))


@built_in("reshape")
def _reshape(m: Machine, x: Value, *sizes: Value) -> Value:
    counts = [int(n) for size in sizes for n in m.numbers.known(size).ravel().tolist() or [-1]]
    rows, columns = counts
    return _rearranged(m, x, lambda places: places.reshape((rows, columns), order="F"))


@built_in("repmat")
def _repmat(m: Machine, x: Value, *sizes: Value) -> Value:
    copies = size_from(m, sizes)
    m.budget.allow(math.prod(copies + shape_of(x)))
    return _rearranged(m, x, lambda places: np.tile(places, copies))


@built_in("diag")
def _diag(m: Machine, x: Value, offset: Value = None) -> Value:
    k = 0 if offset is None else m.numbers.whole(offset)
    if 1 not in shape_of(x):
        return _rearranged(m, x, lambda places: np.diag(places, k)[:, None])
    m.budget.allow((max(shape_of(x)) + abs(k)) ** 2)
    return _rearranged(m, x, lambda places: np.diag(places.ravel(), k))


@built_in("kron")
def _kron(m: Machine, a: Value, b: Value) -> Array:
    m.budget.allow(math.prod(shape_of(a) + shape_of(b)))
    blocks = _rearranged(m, a, lambda places: np.kron(places, np.ones(shape_of(b))))
    return m.numbers.each("*", blocks, _rearranged(m, b, lambda x: np.tile(x, shape_of(a))))


built_in("horzcat")(lambda m, *parts: indexing.joined(m.numbers, list(parts), 1))
built_in("vertcat")(lambda m, *parts: indexing.joined(m.numbers, list(parts), 0))


def _rows(m: Machine, x: Value, axis: Value) -> tuple[Array, Callable[[Array], Array]]:
    """With the axis to work along first, and the function that turns a result back."""
    array = m.numbers.floats(x)
    array = array.reshape(0, 1) if array.shape == (0, 0) else array
    if isinstance(axis, str):
        array, axis = {"all": array.reshape(-1, 1)}[axis], scalar(1)
    along = 1 + (len(array) == 1) if axis is None else m.numbers.whole(axis)
    turn = {1: np.asarray, 2: np.transpose}[along]
    return turn(array), turn


def _running(op: str, m: Machine, x: Value, axis: Value = None) -> Array:
    rows, turn = _rows(m, x, axis)
    if rows.dtype != object:
        return turn(
            {"+": np.add, "*": np.multiply, "max": np.fmax, "min": np.fmin}[op].accumulate(rows)
        )
    results = [rows[:1]]
    for row in rows[1:]:
        results.append(m.numbers.each(op, results[-1], row[None]))
    return turn(indexing.joined(m.numbers, results, 0))


def _total(op: str, m: Machine, x: Value, axis: Value = None) -> Array:
    rows, turn = _rows(m, x, axis)
    if not len(rows):
        return turn(np.full((1, rows.shape[1]), {"+": 0.0, "*": 1.0}[op]))
    return turn(_running(op, m, rows, scalar(1))[-1:])


for _name, _op in dict(sum="+", prod="*").items():
    built_in(_name)(functools.partial(_total, _op))
    built_in(f"cum{_name}")(functools.partial(_running, _op))


def _extreme(
    op: str, m: Machine, x: Value, other: Value = None, axis: Value = None, *, wanted: int
) -> Any:
    if other is not None and axis is None:
        a, b = m.numbers.floats(x), m.numbers.floats(other)
        result = m.numbers.each(op, a, b)
        return result if object in (a.dtype, b.dtype) else getattr(np, f"f{op}")(a, b)
    rows, turn = _rows(m, x, axis)
    if not rows.size:
        return [np.zeros((0, 0))] * 2
    extreme = _running(op, m, rows, scalar(1))[-1:]
    if wanted < 2:
        return turn(extreme)
    is_it = m.numbers.known(m.numbers.each("==", rows, extreme))
    return [turn(extreme), turn(1.0 + is_it.argmax(axis=0)[None])]


for _op in ("max", "min"):
    built_in(_op, counts=True)(functools.partial(_extreme, _op))


@built_in("mean")
def _mean(m: Machine, x: Value, axis: Value = None) -> Array:
    return m.numbers.each("/", _total("+", m, x, axis), scalar(len(_rows(m, x, axis)[0])))


built_in("demean")(lambda m, x: m.numbers.binary("-", x, _mean(m, x)))


@built_in("var")
def _var(m: Machine, x: Value) -> Array:
    gaps = m.numbers.binary("-", x, _mean(m, x))
    squares = _total("+", m, m.numbers.each("*", gaps, gaps))
    return m.numbers.each("/", squares, scalar(max(1, len(_rows(m, x, None)[0]) - 1)))


built_in("std")(lambda m, x: m.numbers.each("sqrt", _var(m, x)))
built_in("dot")(
    lambda m, a, b: m.numbers.product(
        m.numbers.floats(a).reshape(1, max(a.shape)), m.numbers.floats(b).reshape(max(b.shape), 1)
    )
)


def _quantifier(op: str, m: Machine, x: Value, axis: Value = None) -> Array:
    return m.numbers.each(">", _total(op, m, m.numbers.is_true(x), axis), scalar(0))


built_in("any")(functools.partial(_quantifier, "+"))
built_in("all")(functools.partial(_quantifier, "*"))


@built_in("diff")
def _diff(m: Machine, x: Value) -> Array:
    rows, turn = _rows(m, x, None)
    return turn(m.numbers.binary("-", rows[1:], rows[:-1]))


@built_in("find", counts=True)
def _find(m: Machine, x: Value, count: Value = None, end: str = "first", *, wanted: int) -> Any:
    true = m.numbers.known(m.numbers.is_true(x))
    places = np.flatnonzero(true.ravel("F"))
    if count is not None:
        n = m.numbers.whole(count)
        places = {"first": places[:n], "last": places[-n:]}[end]
    places = places[None] if len(true) == 1 else places[:, None]
    return [1.0 + x for x in np.divmod(places, len(true))[::-1]] if wanted > 1 else 1.0 + places


@built_in("sort")
def _sort(m: Machine, x: Value, direction: str = "ascend") -> list[Array]:
    rows, turn = _rows(m, x, None)
    sign = {"ascend": 1, "descend": -1}[direction]
    order = np.argsort(sign * numbers_of(rows), axis=0, kind="stable")
    ordered = np.take_along_axis(rows, order, axis=0)
    m.numbers.known(m.numbers.each("<=", ordered[:-1], ordered[1:]))
    return [turn(ordered), turn(order + 1.0)]
