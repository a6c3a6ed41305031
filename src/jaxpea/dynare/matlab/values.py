"""MATLAB's values. None is ever changed in place, so a copy of a workspace is a shallow one.

Numbers are two-dimensional arrays of floats, of booleans, or of formulas. A text is a `str`, and a
struct a `dict`.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxpea.dynare.expressions import Node, number
from jaxpea.dynare.formulas import Unknowable, numeric

Value = Any
Array = np.ndarray

EMPTY = np.zeros((0, 0))


@dataclasses.dataclass(frozen=True)
class Unknown:
    """What a line that could not be run may have made. The `reason` starts with its place."""

    reason: str


@dataclasses.dataclass(frozen=True, eq=False)
class Cell:
    """Of the kind "cell", "structs" for a struct array, or "names".

    Names serve both as a cell array and as the rows of a character matrix, since Dynare has held
    its lists of names in either way.
    """

    items: Array
    kind: str = "cell"

    @classmethod
    def column(cls, items: Iterable[Value], kind: str = "cell") -> "Cell":
        return cls(objects(items)[:, None], kind)

    def listed(self) -> list[Value]:
        return self.items.ravel("F").tolist()


@dataclasses.dataclass(frozen=True, eq=False)
class Handle:
    """`call` takes the arguments and the number of results that are wanted."""

    call: Callable[[list[Value], int], list[Value]]


class Partial(dict[str, Value]):
    """One of Dynare's structs, of which only some fields are kept."""


def objects(items: Iterable[Any]) -> Array:
    return np.fromiter(items, object)


def scalar(x: Any) -> Array:
    if isinstance(x, Node):
        return tidy(np.full((1, 1), x, object))
    return np.array([[x]], bool if isinstance(x, bool | np.bool_) else float)


def column(formulas: Iterable[Node]) -> Array:
    return tidy(objects(formulas)[:, None])


def solid(value: Value) -> Value:
    if isinstance(value, Unknown):
        raise Unknowable(value.reason, is_placed=True)
    return value


def array_of(value: Value) -> Array:
    if isinstance(value, np.ndarray):
        return value
    if isinstance(solid(value), str):
        return np.array([[*map(ord, value)]], float) if value else EMPTY
    raise Unknowable("this needs numbers, and gets a cell array, a struct or a function")


def text_of(value: Value) -> str:
    if isinstance(value, Cell) and value.items.size == 1:
        value = value.items.item()
    if isinstance(value := solid(value), np.ndarray) and not value.size:
        return ""
    if not isinstance(value, str):
        raise Unknowable("this needs a text")
    return value


def texts_of(value: Value) -> list[str]:
    return [*map(text_of, value.listed() if isinstance(value, Cell) else [value])]


def shape_of(value: Value) -> tuple[int, ...]:
    if isinstance(solid(value), str):
        return int(bool(value)), len(value)
    return getattr(value.items if isinstance(value, Cell) else value, "shape", (1, 1))


def formulas_of(array: Array) -> Array:
    return array if array.dtype == object else each(number, array)


def numbers_of(array: Array) -> Array:
    """At the file's own parameters."""
    if array.dtype.kind != "O":
        return array
    return np.array([numeric(x) for x in array.flat], float).reshape(array.shape)


def tidy(array: Array) -> Array:
    """As floats, if no formula is left."""
    if array.dtype == object and all(x.op == "number" for x in array.flat):
        return numbers_of(array)
    return array


def each(function: Callable[..., Any], *arrays: Array) -> Array:
    return np.frompyfunc(function, len(arrays), 1)(*arrays)


def alike(arrays: list[Array]) -> list[Array]:
    """All as formulas, if any is."""
    return [*map(formulas_of, arrays)] if any(x.dtype == object for x in arrays) else arrays
