"""Evaluate expressions. One that cannot be evaluated gives an `Unknown`, and never an exception."""

import abc
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxpea.dynare.formulas import Unknowable
from jaxpea.dynare.matlab import indexing
from jaxpea.dynare.matlab.arithmetic import Arithmetic
from jaxpea.dynare.matlab.budget import Budget
from jaxpea.dynare.matlab.precedence import Tree
from jaxpea.dynare.matlab.scopes import Memory
from jaxpea.dynare.matlab.values import (
    EMPTY,
    Array,
    Cell,
    Handle,
    Partial,
    Unknown,
    Value,
    objects,
    scalar,
    shape_of,
    solid,
    text_of,
)
from jaxpea.errors import InputError, unknown

Step = tuple[str, Any]

FAILURES = Unknowable, ArithmeticError, AttributeError, LookupError, TypeError, ValueError
FAILURES += RecursionError, MemoryError, StopIteration
"""What NumPy and Python raise for arguments that do not suit an operation."""


class Expressions(abc.ABC):
    def __init__(self, budget: Budget) -> None:
        self.budget, self.numbers, self.memory = budget, Arithmetic(budget), Memory()
        self.failures: list[Unknown] = []
        self._ends: list[tuple[Value, int, int]] = []

    @abc.abstractmethod
    def call(self, name: str, arguments: list[Value], wanted: int) -> list[Value]: ...

    @abc.abstractmethod
    def handle(self, name: str) -> Handle: ...

    @abc.abstractmethod
    def closure(
        self, inputs: tuple[str, ...], body: Tree, captured: dict[str, Value]
    ) -> Handle: ...

    def failed(self, error: BaseException) -> Unknown:
        if isinstance(error, InputError):
            raise error
        if not isinstance(error, Unknowable):
            cause = str(error).strip().partition("\n")[0][:100]
            error = Unknowable(f"this MATLAB cannot be evaluated ({cause or 'it is too large'})")
        result = Unknown(error.at(self.budget.place))
        if not error.is_placed:
            self.failures.append(result)
        return result

    def values(self, tree: Tree, wanted: int = 1) -> list[Value]:
        """A call or a list such as `c{:}` may give any number."""
        self.budget.spend()
        try:
            if tree[0] == "name":
                results = self._name(tree[1], tree[2], wanted)
            else:
                results = [getattr(self, f"_{tree[0]}")(*tree[1:])]
            for result in results:
                self.budget.count(result)
        except FAILURES as error:
            return [self.failed(error)] * max(wanted, 1)
        return results

    def value(self, tree: Tree) -> Value:
        return next(iter(self.values(tree)), None) if tree[0] != "constant" else tree[1]

    def listed(self, trees: Sequence[Tree]) -> list[Value]:
        return [x for tree in trees for x in self.values(tree)]

    def truth(self, value: Value) -> Array:
        """Whether `if` would take it, as one boolean or one formula."""
        if type(value) is np.ndarray and value.size == 1 and value.dtype.kind in "bf":
            return value if value.dtype.kind == "b" else value.astype(bool)
        true = self.numbers.is_true(value)
        if true.dtype != object:
            return scalar(bool(true.size and true.all()))
        count = self.numbers.product(true.reshape(1, -1), np.ones((true.size, 1)))
        return true if true.size == 1 else self.numbers.each("==", count, scalar(true.size))

    def _constant(self, value: Value) -> Value:
        return value

    def _string(self, text: str) -> str:
        return text

    def _unsupported(self, text: str) -> Value:
        raise Unknowable(f"the MATLAB `{text}` is not supported")

    def _end(self) -> Array:
        value, position, count = self._ends[-1]
        if getattr(value, "kind", "") == "names" and position == 1:
            raise Unknowable("the width of a list of names is not kept")
        shape = *shape_of(value), *[1] * count
        return scalar(math.prod(shape[position:]) if position == count - 1 else shape[position])

    def _unary(self, sign: str, tree: Tree) -> Value:
        value = self.value(tree)
        if sign == "'":
            return (
                Cell(value.items.T, value.kind) if isinstance(value, Cell) else self._turned(value)
            )
        if sign == "~":
            return self.numbers.each("==", value, scalar(0))
        return self.numbers.each("neg", value) if sign == "-" else self.numbers.floats(value)

    def _turned(self, value: Value) -> Value:
        return (
            Cell.column(value, "names") if isinstance(value, str) else self.numbers.array(value).T
        )

    def _chain(self, first: Tree, others: tuple[tuple[str, Tree], ...]) -> Array:
        # Every operand is evaluated before any can fail, since a call may change a global.
        result, operands = self.value(first), [self.value(tree) for _, tree in others]
        for (sign, tree), operand in zip(others, operands, strict=True):
            self.budget.spend()
            are_texts = isinstance(result, str) and isinstance(operand, str)
            # A string in double quotes is compared whole, and not letter by letter.
            if are_texts and sign in ("==", "~=") and "string" in (first[0], tree[0]):
                result = scalar((result == operand) == (sign == "=="))
                continue
            result = self.numbers.binary(sign, result, operand)
        return result

    def _either(self, first: Tree, others: tuple[tuple[str, Tree], ...]) -> Array:
        result = self.truth(self.value(first))
        for sign, tree in others:
            if result.dtype != object and result.item() == (sign == "||"):
                break
            operand = self.value(tree)
            # MATLAB might not have come to the operand that fails.
            if isinstance(operand, Unknown) and self.numbers.known(result).item() == (sign == "||"):
                return scalar(sign == "||")
            result = self.numbers.binary(sign[0], result, self.truth(operand))
        return result

    def _range(self, trees: tuple[Tree, ...]) -> Array:
        first, *middle, last = map(self.value, trees)
        (step,) = middle or [scalar(1)]
        return self.numbers.range(first, step, last)

    def _matrix(self, rows: tuple[tuple[Tree, ...], ...]) -> Value:
        parts = [*map(self.listed, rows)]
        return indexing.joined(
            self.numbers, [indexing.joined(self.numbers, x, 1) for x in parts], 0
        )

    def _cell(self, rows: tuple[tuple[Tree, ...], ...]) -> Value:
        parts = [Cell(objects(x)[None]) for x in map(self.listed, rows) if x]
        return indexing.joined(self.numbers, parts, 0) if parts else Cell(EMPTY.astype(object))

    def _handle(self, name: str) -> Handle:
        return self.handle(name)

    def _lambda(self, inputs: tuple[str, ...], body: Tree, mentioned: frozenset[str]) -> Handle:
        captured = {name: x for name in mentioned if (x := self.memory.get(name)) is not None}
        return self.closure(inputs, body, captured)

    def _name(self, name: str, steps: tuple[Step, ...], wanted: int) -> list[Value]:
        results = [self.memory.get(name)]
        if results[0] is None:
            is_called = bool(steps) and steps[0][0] == "("
            arguments = self.listed(steps[0][1]) if is_called else []
            steps = steps[is_called:]
            results = self.call(name, arguments, 1 if steps else wanted)
        for count, step in enumerate(steps, 1):
            (value,) = results
            results = self._step(value, *step, wanted if count == len(steps) else 1)
        return results

    def _step(self, value: Value, kind: str, given: Any, wanted: int) -> list[Value]:
        if kind == ".":
            structs = value.listed() if getattr(value, "kind", "") == "structs" else [value]
            return [_field(x, text_of(self.value(given))) for x in structs]
        if isinstance(value, Handle) and kind == "(":
            return value.call(self.listed(given), wanted)
        if kind == "{" and not isinstance(solid(value), Cell):
            raise Unknowable("braces index only a cell array")
        part = indexing.part(self.numbers, value, self._indices(value, given), braces=kind == "{")
        return part.listed() if kind == "{" else [part]

    def _indices(self, value: Value, trees: tuple[Tree, ...]) -> list[Value]:
        indices = []
        for position, tree in enumerate(trees):
            self._ends.append((value, position, len(trees)))
            try:
                indices += self.values(tree)
            finally:
                self._ends.pop()
        return indices

    def store(self, name: str, steps: tuple[Step, ...], new: Value) -> None:
        old = self.memory.get(name)
        if old is None:
            old = self.memory.scopes[-1].anything or EMPTY
        self.memory.set(name, self._replaced(old, steps, new))

    def _replaced(self, old: Value, steps: tuple[Step, ...], new: Value) -> Value:
        """A failure makes unknown only the part within which it happens."""
        if not steps:
            return new
        (kind, given), rest = steps[0], steps[1:]
        is_new = isinstance(old, np.ndarray) and not old.size
        try:
            if kind == ".":
                old, field = {} if is_new else solid(old), text_of(self.value(given))
                self.budget.spend(len(old) / 100)
                return type(old)(old | {field: self._replaced(old.get(field, EMPTY), rest, new)})
            indices = self._indices(solid(old), given)
            if rest:
                new = self._replaced(self._existing(old, indices, kind), rest, new)
            result = indexing.with_part(
                self.numbers, old, indices, Cell.column([new]) if kind == "{" else new
            )
            self.budget.count(result)
            return result
        except FAILURES as error:
            return self.failed(error)

    def _existing(self, container: Value, indices: list[Value], kind: str) -> Value:
        try:
            part = indexing.part(self.numbers, container, indices, braces=kind == "{")
        except Unknowable:
            return EMPTY
        return part.items.item() if kind == "{" else part


def _field(struct: Value, name: str) -> Value:
    if not isinstance(solid(struct), dict):
        raise Unknowable(f"'.{name}' follows something that is no struct")
    if name not in struct:
        kept = f"the field '{name}' of Dynare's own results and settings is not available"
        raise Unknowable(kept if isinstance(struct, Partial) else unknown("field", name, struct))
    return struct[name]
