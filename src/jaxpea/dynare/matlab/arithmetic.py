"""Arithmetic on arrays of numbers or of formulas, and what a formula's validity rests on."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpea.dynare.expressions import ONE, ZERO, Node, apply, nodes_of, number
from jaxpea.dynare.formulas import Unknowable, frozen, inputs_of, numeric
from jaxpea.dynare.matlab.budget import Budget
from jaxpea.dynare.matlab.values import (
    Array,
    Value,
    alike,
    array_of,
    each,
    formulas_of,
    numbers_of,
    scalar,
    tidy,
)
from jaxpea.dynare.operations import COMPARISONS, operate
from jaxpea.dynare.source import Place

_STEPS_PER_FORMULA = 5
_STEPS_TO_CALL_LAPACK = 15
_OPERATIONS_PER_STEP = 20_000
_MAY_BE_COMPLEX = {"^", "sqrt", "log", "log10", "asin", "acos", "acosh", "atanh"}
_ON_NUMBERS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide} | COMPARISONS


def _is_number(value: Value) -> bool:
    return type(value) is np.ndarray and value.size == 1 and value.dtype.kind == "f"


class Arithmetic:
    """`guards` holds the conditions under which the code runs as it did, each with its place.

    While `is_numeric`, formulas are read as numbers, which is much quicker.
    """

    def __init__(self, budget: Budget) -> None:
        self.budget, self.is_numeric = budget, False
        self.guards: list[tuple[Place, Node]] = []

    def array(self, value: Value) -> Array:
        array = array_of(value)
        if array.dtype == object:
            self.budget.spend(array.size / _STEPS_PER_FORMULA)
            return numbers_of(array) if self.is_numeric else array
        return array

    def floats(self, value: Value) -> Array:
        if type(value) is np.ndarray and value.dtype.kind == "f":
            return value
        array = self.array(value)
        return array.astype(float) if array.dtype == bool else array

    def known(self, value: Value) -> Array:
        """Its numbers, for a decision that no formula can follow, such as a size or an index."""
        array = self.array(value)
        if array.dtype != object:
            return array
        self.budget.spend(3 * _STEPS_PER_FORMULA * array.size)
        numbers = numbers_of(array)
        for formula in array.flat:
            self.require(apply("==", formula, number(numeric(formula))))
        is_logical = any(x.op in COMPARISONS for x in array.flat) and np.isin(numbers, (0, 1)).all()
        return numbers.astype(bool) if is_logical else numbers

    def walk(self, *formulas: Node) -> list[Node]:
        """Their nodes. A loop can make a formula longer with each pass, so its size is charged."""
        nodes = nodes_of(formulas)
        self.budget.spend(len(nodes))
        return nodes

    def whole(self, value: Value) -> int:
        x = float(self.known(value).item())
        if math.isinf(x):
            self.budget.allow(math.inf)
        if not x.is_integer():
            raise Unknowable(f"this needs a whole number, and gets {x:g}")
        return int(x)

    def require(self, condition: Node, place: Place | None = None) -> None:
        if condition.op != "number" and numeric(condition):
            self.guards.append((place or self.budget.place, condition))

    def without_formula(self, function: Callable[..., Any], *values: Value) -> list[Array]:
        """The results of a function that only NumPy has."""
        arrays = [*map(self.floats, values)]
        operations = 30 * max(max(x.shape) * x.size for x in arrays)
        self.budget.spend(_STEPS_TO_CALL_LAPACK + operations / _OPERATIONS_PER_STEP)
        results = function(*map(numbers_of, arrays))
        formulas = [x for array in arrays if array.dtype == object for x in array.flat]
        inputs = inputs_of(self.walk(*formulas))
        return [self.frozen(x, inputs) for x in (results if type(results) is tuple else [results])]

    def frozen(self, numbers: Any, inputs: tuple[Node, ...]) -> Array:
        numbers = np.atleast_2d(np.real_if_close(numbers))
        if np.iscomplexobj(numbers):
            raise Unknowable("this gives a complex number")
        if not inputs:
            return numbers.astype(float)
        self.budget.spend(_STEPS_PER_FORMULA * numbers.size)
        return each(lambda x: frozen(x, inputs, self.budget.place), numbers)

    def each(self, op: str, *values: Value) -> Array:
        """An operation of `operations.py`, entry by entry."""
        arrays, size = [*map(self.floats, values)], 1
        if {x.size for x in arrays} != {1}:
            self.budget.spend(4)
            self.budget.allow(size := np.broadcast(*arrays).size)
        if "O" in [x.dtype.kind for x in arrays]:
            self.budget.spend(_STEPS_PER_FORMULA * (1 + size))
            return tidy(each(functools.partial(apply, op), *alike(arrays)))
        if op in COMPARISONS:
            return COMPARISONS[op](*arrays)
        result = operate(np, op, arrays)
        is_number = size == 1 and not math.isnan(result.item())
        if (
            op in _MAY_BE_COMPLEX
            and not is_number
            and (np.isnan(result) & ~np.isnan(sum(arrays))).any()
        ):
            raise Unknowable("this gives a complex number")
        return result

    def is_true(self, value: Value) -> Array:
        array = self.array(value)
        if array.dtype == object and all(x.op in COMPARISONS for x in array.flat):
            return array
        return array if array.dtype == bool else self.each("!=", array, scalar(0))

    def binary(self, sign: str, a: Value, b: Value) -> Array:
        # Two plain numbers are by far the most common case.
        if sign in _ON_NUMBERS and _is_number(a) and _is_number(b):
            return _ON_NUMBERS[sign](a, b)
        match sign:
            case "+" | "<" | "<=" | ">" | ">=" | "==":
                return self.each(sign, a, b)
            case "-":
                return self.each("+", a, self.each("neg", b))
            case "~=":
                return self.each("!=", a, b)
            case ".*" | "./" | ".^":
                return self.each(sign[1], a, b)
            case ".\\":
                return self.each("/", b, a)
            case "&" | "|":
                both = self.each("*" if sign == "&" else "+", self.is_true(a), self.is_true(b))
                return self.each(">", both, scalar(0))
        a, b = self.floats(a), self.floats(b)
        match sign:
            case "*":
                return self.each("*", a, b) if 1 in (a.size, b.size) else self.product(a, b)
            case "/":
                return self.each("/", a, b) if b.size == 1 else self.solve(b.T, a.T).T
            case "\\":
                return self.each("/", b, a) if a.size == 1 else self.solve(a, b)
        return self.each("^", a, b) if a.size == b.size == 1 else self._power(a, self.whole(b))

    def product(self, a: Array, b: Array) -> Array:
        if a.shape[1] != len(b):
            raise Unknowable(f"matrices of sizes {a.shape} and {b.shape} have no product")
        self.budget.allow(len(a) * b.shape[1])
        if object not in (a.dtype, b.dtype):
            self.budget.spend(a.size * b.shape[1] / _OPERATIONS_PER_STEP)
            return a @ b
        self.budget.spend(_STEPS_PER_FORMULA * a.size * b.shape[1])
        a, b = alike([a, b])
        result = np.empty((len(a), b.shape[1]), object)
        for i, j in np.ndindex(result.shape):
            pairs = zip(a[i], b[:, j], strict=True)
            result[i, j] = apply("+", *(x * y for x, y in pairs if ZERO not in (x, y)))
        return tidy(result)

    def solve(self, a: Array, b: Array) -> Array:
        """By elimination, with the pivots that suit the file's own parameters."""
        if len(a) != len(b):
            raise Unknowable(f"matrices of sizes {a.shape} and {b.shape} have no quotient")
        if len(a) > a.shape[1]:
            a, b = self.product(a.T, a), self.product(a.T, b)
        self.budget.allow(a.shape[1] * b.shape[1])
        self.budget.spend(a.size * (len(a) + b.shape[1]) / _OPERATIONS_PER_STEP)
        numbers = np.linalg.solve(numbers_of(a), numbers_of(b))
        if object not in (a.dtype, b.dtype):
            return numbers
        self.budget.spend(2 * _STEPS_PER_FORMULA * a.size * (len(a) + b.shape[1]))
        rows = np.hstack([formulas_of(a), formulas_of(b)]).tolist()
        for i in range(len(a)):
            rows[i:] = sorted(rows[i:], key=lambda row, i=i: -abs(numeric(row[i])))
            pivot = [x if x is ZERO else x / rows[i][i] for x in rows[i]]
            rows = [
                [
                    x if ZERO in (y, row[i]) else x - row[i] * y
                    for x, y in zip(row, pivot, strict=True)
                ]
                for row in rows
            ]
            rows[i] = [ONE if j == i else x for j, x in enumerate(pivot)]
        return tidy(np.array(rows, object)[:, len(a) :])

    def _power(self, matrix: Array, count: int) -> Array:
        result = np.eye(len(matrix))
        matrix = self.solve(matrix, result) if count < 0 else matrix
        for digit in f"{abs(count):b}":
            result = self.product(result, result)
            result = self.product(result, matrix) if digit == "1" else result
        return result

    def range(self, first: Value, step: Value, last: Value) -> Array:
        first, step, last = (self.floats(x)[:1, :1] for x in (first, step, last))
        if not (first.size and step.size and last.size) or not numbers_of(step).item():
            return np.zeros((1, 0))
        # Rounding must not lose the last entry of 0:0.1:0.3.
        steps = self.each("+", self.each("/", self.binary("-", last, first), step), scalar(1e-10))
        count = max(0, self.whole(self.each("floor", steps)) + 1)
        self.budget.allow(count)
        return self.each("+", first, self.each("*", step, np.arange(count, dtype=float)[None]))
