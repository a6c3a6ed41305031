"""Run statements. Where a condition depends on the parameters or is unknown, both branches run."""

import abc
import re
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpea.dynare.expressions import ZERO, Node, apply, leaves, nodes_of, substituted
from jaxpea.dynare.formulas import Unknowable, frozen, inputs_of, numeric
from jaxpea.dynare.matlab import indexing
from jaxpea.dynare.matlab.budget import Budget
from jaxpea.dynare.matlab.expressions import FAILURES, Expressions
from jaxpea.dynare.matlab.merging import Unmergeable, merged
from jaxpea.dynare.matlab.precedence import Tree
from jaxpea.dynare.matlab.registry import WITHOUT_EFFECT
from jaxpea.dynare.matlab.scopes import Snapshot
from jaxpea.dynare.matlab.syntax import Block
from jaxpea.dynare.matlab.values import Cell, Unknown, Value, scalar, shape_of
from jaxpea.dynare.source import Place
from jaxpea.errors import InputError

Action = Callable[[], Any]

# Each pass of a loop of unknown length can make one more variable unknown.
_MOST_UNSURE_PASSES = 8
_STEPS_TO_MERGE = 30


class Leave(Exception):
    """`how` is "return", "break", "continue", "error" or "stop", with the `value` that it carries.

    It is "lost" if one of these may have happened, so that nothing after it is certain.
    """

    def __init__(self, how: str, value: Any = None) -> None:
        self.how, self.value = how, value

    def refusal(self) -> InputError:
        """For when nothing catches it."""
        if self.how != "error":
            return InputError(
                getattr(self.value, "reason", "a solving command is called too early.")
            )
        place, message = self.value["place"], self.value["message"]
        return InputError(f"{place}: MATLAB stops here with an error: {message}")


class Statements(Expressions):
    def __init__(self, budget: Budget) -> None:
        super().__init__(budget)
        self._merged: dict[Node, Place] = {}
        self._doubts: list[Unknown] = []

    @abc.abstractmethod
    def lose_everything(self, unknown: Unknown) -> None: ...

    def require_certain(self) -> None:
        """Before an effect outside the workspace, which a trial of a branch could not undo."""
        if self._doubts:
            raise Leave("lost", self._doubts[0])

    def _try_out(self, branch: Action, doubt: Unknown) -> None:
        self._doubts.append(doubt)
        try:
            branch()
        finally:
            self._doubts.pop()

    def run(self, block: Block) -> None:
        for kind, self.budget.place, parts in block:
            self.budget.spend()
            getattr(self, f"_run_{kind}")(*parts)

    def _run_assign(self, targets: tuple[Tree, ...], tree: Tree) -> None:
        results = self.values(tree, len(targets))
        if len(results) < len(targets):
            results = [self.failed(Unknowable("this gives too few values"))] * len(targets)
        for target, result in zip(targets, results, strict=False):
            if target[0] != "name":
                self._run_refused("this assignment")
            self.store(target[1], target[2], result)

    def _run_expression(self, tree: Tree) -> None:
        if (
            tree[0] != "name"
            or tree[1] not in WITHOUT_EFFECT
            or self.memory.get(tree[1]) is not None
        ):
            for result in self.values(tree, 0)[:1]:
                self.memory.set("ans", result)

    def _run_command(self, name: str, words: tuple[str, ...]) -> None:
        if words and self.memory.get(name) is not None:
            self._run_unread(f"{name} =" if words[0][0] in "+-*/^" else "")
        else:
            steps = (("(", tuple(("constant", word) for word in words)),) * bool(words)
            self._run_expression(("name", name, steps))

    def _run_unread(self, text: str) -> None:
        unknown = self.failed(Unknowable("this is not MATLAB that can be read"))
        if re.search(r"\b(set_\w+|eval\w*|assignin|load|run)\b", text):
            self.lose_everything(unknown)
        for name in re.findall(r"(?<![\w.])[A-Za-z]\w*", text.rpartition("=")[0]):
            self.memory.set(name, unknown)

    def _run_refused(self, what: str) -> None:
        raise Leave("lost", self.failed(Unknowable(f"{what} is not supported")))

    def _run_leave(self, how: str) -> None:
        raise Leave(how)

    def _run_global(self, names: tuple[str, ...]) -> None:
        for name in names:
            self.memory.share(name, name)

    def _run_persistent(self, names: tuple[str, ...]) -> None:
        for name in names:
            self.memory.share(name, f"{self.memory.scopes[-1].name}>{name}")

    def _condition(self, value: Callable[[], Value]) -> bool | Node | Unknown:
        try:
            truth = self.truth(value()).item()
            for node in self.numbers.walk(truth) if isinstance(truth, Node) else ():
                if node.op == "unknown":
                    return Unknown(node.value)
        except FAILURES as error:
            return self.failed(error)
        return truth

    def _run_if(self, tree: Tree, body: Block, otherwise: Block) -> None:
        condition = self._condition(lambda: self.value(tree))
        self._branch(condition, lambda: self.run(body), lambda: self.run(otherwise))

    def _run_switch(self, tree: Tree, cases: list[tuple[Tree, Block]], otherwise: Block) -> None:
        value = self.value(tree)

        def matches(case: Value) -> Value:
            result = scalar(False)
            for option in case.listed() if isinstance(case, Cell) else [case]:
                if shape_of(option) == shape_of(value):
                    equal = self.truth(self.numbers.binary("==", option, value))
                    result = self.numbers.binary("|", result, equal)
            return result

        def from_case(index: int) -> None:
            if index == len(cases):
                return self.run(otherwise)
            condition = self._condition(lambda: matches(self.value(cases[index][0])))
            self._branch(condition, lambda: self.run(cases[index][1]), lambda: from_case(index + 1))

        from_case(0)

    def _branch(self, condition: bool | Node | Unknown, first: Action, second: Action) -> None:
        if isinstance(condition, Unknown):
            self._unsure(condition, first, second)
        elif not isinstance(condition, Node):
            first() if condition else second()
        elif _is_in_the_model(condition) or numeric(condition):
            self._both(condition, first, second)
        else:
            self._both(apply("==", condition, ZERO), second, first)

    def _both(self, condition: Node, taken: Action, other: Action) -> None:
        """Values become choices between the branches. Failing that, the condition is a guard."""
        place, before, guards = self.budget.place, self.memory.snapshot(), self.numbers.guards
        try:
            taken()
        except Leave:
            self._guard(condition, place)
            raise
        after, count, failures = self.memory.snapshot(), len(guards), len(self.failures)
        self.memory.restore(before)
        try:
            self._try_out(other, Unknown(f"{place}: this branch is not taken."))
            if len(guards) > count:
                raise Unmergeable
            entry = self._chooser(condition, place)
            self._adopt(merged(after, self.memory.snapshot(), entry, None), before)
        except (Leave, Unmergeable, Unknowable, InputError):
            del guards[count:], self.failures[failures:]
            self.memory.restore(after)
            self._guard(condition, place)

    def _guard(self, condition: Node, place: Place) -> None:
        if _is_in_the_model(condition):
            raise place.error(
                "the branches of this condition on the model's variables cannot be joined. Let "
                "each assign numbers of the same size, with no `return`, `break` or `error`."
            )
        self.numbers.require(condition, place)

    def _chooser(self, condition: Node, place: Place) -> Callable[[Node, Node], Node]:
        in_model, is_not = _is_in_the_model(condition), apply("==", condition, ZERO)
        # A search such as bisection: its result has a derivative that its choices do not show.
        is_search = not in_model and any(
            self._merged.get(x) == place for x in nodes_of([condition])
        )

        def choose(a: Node, b: Node) -> Node:
            self.numbers.walk(a, b)
            if leaves([b], "unknown") or b.op == "unset":
                raise Unmergeable
            if is_search:
                result = frozen(numeric(a), inputs_of([condition, a, b]), place)
            else:
                a, b = (_gated(*pair) for pair in ((a, condition), (b, is_not)))
                result = apply("choose", condition, a, b)
            self._merged[result] = place
            return result

        return choose

    def _adopt(self, snapshot: Snapshot, before: Snapshot) -> None:
        self.budget.spend(_STEPS_TO_MERGE + sum(map(len, snapshot.variables)) / 4)
        self.memory.restore(snapshot)
        for key in self.memory.watchers:
            new, self.memory.globals[key] = self.memory.globals[key], before.variables[0][key]
            self.memory.set_global(key, new)

    def _unsure(self, unknown: Unknown, *branches: Action) -> None:
        """What differs between the branches is unknown. One that ends in an error is not taken."""
        before, ends = self.memory.snapshot(), []
        for branch in branches:
            self.memory.restore(before)
            try:
                self._try_out(branch, unknown)
                ends.append(self.memory.snapshot())
            except Leave as leave:
                if leave.how != "error":
                    raise Leave("lost", unknown) from None
        if not ends:
            raise Leave("lost", unknown)
        lost = Node("unknown", value=unknown.reason)
        self._adopt(merged(ends[0], ends[-1], lambda *_: lost, unknown), before)

    def _pass(self, body: Block) -> bool:
        """Whether the loop goes on."""
        try:
            self.run(body)
        except Leave as leave:
            if leave.how not in ("break", "continue"):
                raise
            return leave.how == "continue"
        return True

    def _unsure_loop(self, unknown: Unknown, body: Block) -> None:
        with self.budget.loop(_MOST_UNSURE_PASSES) as begin_pass:
            for _ in range(_MOST_UNSURE_PASSES):
                begin_pass()
                self._unsure(unknown, lambda: None, lambda: self._pass(body))

    def _run_for(self, name: str, tree: Tree, body: Block) -> None:
        values = self.value(tree)
        if not isinstance(values, np.ndarray | Cell | str):
            cause = values if isinstance(values, Unknown) else self.failed(Unknowable("no range"))
            self.memory.set(name, cause)
            return self._unsure_loop(cause, body)
        rows, columns = shape_of(values)
        with self.budget.loop(columns) as begin_pass:
            for index in range(columns * bool(rows)):
                begin_pass()
                self.memory.set(name, indexing.column_of(values, index))
                if not self._pass(body):
                    break

    def _run_while(self, tree: Tree, body: Block) -> None:
        place = self.budget.place
        with self.budget.loop() as begin_pass:
            while True:
                self.budget.place = place
                begin_pass()
                holds = self._condition(lambda: self.numbers.known(self.truth(self.value(tree))))
                if isinstance(holds, Unknown):
                    return self._unsure_loop(holds, body)
                if not holds or not self._pass(body):
                    return

    def _run_try(self, body: Block, names: tuple[str, ...], handler: Block) -> None:
        def handle(exception: Value) -> None:
            for name in names:
                self.memory.set(name, exception)
            self.run(handler)

        before, count = self.memory.snapshot(), len(self.failures)
        try:
            self.run(body)
        except Leave as leave:
            if leave.how != "error":
                raise
            return handle(leave.value)
        # What could not be evaluated here may have been an error in MATLAB too.
        if len(self.failures) > count:
            failure = self.failures[count]
            self._unsure(
                failure, lambda: None, lambda: (self.memory.restore(before), handle(failure))
            )


def _is_in_the_model(formula: Node) -> bool:
    """Within an external function, a value may be a formula in the model's own names."""
    return bool(formula.dated) or any(x.op in ("parameter", "steady") for x in nodes_of([formula]))


def _gated(formula: Node, condition: Node) -> Node:
    """With derivatives that pass only while the condition holds."""
    if not formula.args or _is_in_the_model(formula):
        return formula
    return substituted(formula, {x: Node("gate", (condition, x)) for x in inputs_of([formula])})
