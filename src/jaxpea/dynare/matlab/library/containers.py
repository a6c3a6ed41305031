"""Structs and cell arrays, and the kinds of values."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpea.dynare.formulas import Unknowable
from jaxpea.dynare.matlab import indexing
from jaxpea.dynare.matlab.library.arrays import size_from
from jaxpea.dynare.matlab.library.language import handle_of
from jaxpea.dynare.matlab.machine import Machine
from jaxpea.dynare.matlab.registry import built_in
from jaxpea.dynare.matlab.values import (
    EMPTY,
    Array,
    Cell,
    Handle,
    Partial,
    Value,
    each,
    objects,
    scalar,
    shape_of,
    solid,
    text_of,
    texts_of,
)

_KINDS: dict[str, Callable[[Value], bool]] = dict(
    ischar=lambda x: isinstance(x, str),
    iscell=lambda x: isinstance(x, Cell) and x.kind != "structs",
    isstruct=lambda x: isinstance(x, dict) or getattr(x, "kind", "") == "structs",
    isnumeric=lambda x: isinstance(x, np.ndarray) and x.dtype != bool,
    islogical=lambda x: isinstance(x, np.ndarray) and x.dtype == bool,
    is_function_handle=lambda x: isinstance(x, Handle),
)


def _is_of(kind: Callable[[Value], bool], m: Machine, x: Value) -> Array:
    return scalar(kind(x))


for _name, _kind in _KINDS.items():
    built_in(_name)(functools.partial(_is_of, _kind))


@built_in("isequal")
def _isequal(m: Machine, a: Value, b: Value) -> Array:
    m.budget.spend()
    if shape_of(a) != shape_of(b):
        return scalar(False)
    if isinstance(a, Cell) and isinstance(b, Cell):
        pairs = zip(a.listed(), b.listed(), strict=True)
        return scalar(all(m.numbers.known(_isequal(m, *pair)).item() for pair in pairs))
    return m.truth(m.numbers.binary("==", a, b)) if all(shape_of(a)) else scalar(True)


@built_in("struct", takes_unknown=True)
def _struct(m: Machine, *pairs: Value) -> dict[str, Value]:
    values = (x.items.item() if isinstance(x, Cell) else x for x in pairs[1::2])
    return dict(zip(map(text_of, pairs[::2]), values, strict=True))


def _whole(struct: Value) -> dict[str, Value]:
    if isinstance(struct, Partial):
        raise Unknowable("only some fields of Dynare's own results and settings are available")
    return dict(struct.items())


@built_in("isfield")
def _isfield(m: Machine, struct: Value, name: Value) -> Array:
    return scalar(isinstance(struct, dict) and (text_of(name) in struct or name in _whole(struct)))


built_in("fieldnames")(lambda m, struct: Cell.column(_whole(struct)))
built_in("struct2cell")(lambda m, struct: Cell.column(_whole(struct).values()))
built_in("getfield")(lambda m, struct, name: struct[text_of(name)])
built_in("setfield")(lambda m, struct, name, x: type(struct)(struct | {text_of(name): x}))
built_in("rmfield")(
    lambda m, struct, names: type(struct)(
        {k: struct[k] for k in struct if k not in texts_of(names)}
    )
)
built_in("num2cell")(lambda m, x: Cell(each(scalar, m.numbers.array(x))))


@built_in("cell2struct")
def _cell2struct(m: Machine, values: Cell, names: Value, _: Value = None) -> dict[str, Value]:
    return dict(zip(texts_of(names), values.listed(), strict=True))


@built_in("cell")
def _cell(m: Machine, *sizes: Value) -> Cell:
    items = np.empty(size_from(m, sizes), object)
    items.fill(EMPTY)
    return Cell(items)


@built_in("cell2mat")
def _cell2mat(m: Machine, cell: Cell) -> Value:
    m.budget.spend(cell.items.size)
    return indexing.joined(m.numbers, [indexing.joined(m.numbers, [*x], 1) for x in cell.items], 0)


@built_in("deal", counts=True, takes_unknown=True)
def _deal(m: Machine, *values: Value, wanted: int) -> list[Value]:
    return list(values) * (wanted if len(values) == 1 else 1)


@built_in("cellfun arrayfun", counts=True)
def _mapped(m: Machine, function: Value, *given: Value, wanted: int) -> Any:
    is_uniform = True
    if len(given) > 2 and isinstance(given[-2], str) and given[-2].lower().startswith("uni"):
        given, is_uniform = given[:-2], bool(m.numbers.known(given[-1]).item())
    grids = [x.items if isinstance(x, Cell) else m.numbers.array(x) for x in given]
    entries = (
        x.items.flat if isinstance(x, Cell) else map(scalar, m.numbers.array(x).flat) for x in given
    )
    results = []
    with m.budget.loop(grids[0].size) as begin_pass:
        for arguments in zip(*entries, strict=True):
            begin_pass()
            results += handle_of(m, function).call(list(arguments), min(wanted, 1))
    if not wanted:
        return None
    if is_uniform:
        return solid(indexing.joined(m.numbers, results, 0)).reshape(grids[0].shape)
    return Cell(objects(results).reshape(grids[0].shape))
