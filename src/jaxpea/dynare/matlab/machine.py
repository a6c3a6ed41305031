"""The interpreter: calls of functions, scripts and handles, and code that is given as text."""

import contextlib
import functools
from collections.abc import Iterator
from typing import Any

from jaxpea.dynare.formulas import Unknowable
from jaxpea.dynare.matlab.budget import Budget
from jaxpea.dynare.matlab.cleaning import lines_of
from jaxpea.dynare.matlab.expressions import FAILURES
from jaxpea.dynare.matlab.folders import Folders
from jaxpea.dynare.matlab.precedence import Tree
from jaxpea.dynare.matlab.registry import BUILT_IN, WITHOUT_EFFECT, BuiltIn
from jaxpea.dynare.matlab.scopes import Scope
from jaxpea.dynare.matlab.statements import Leave, Statements
from jaxpea.dynare.matlab.syntax import Code, Function, parse
from jaxpea.dynare.matlab.values import Cell, Handle, Unknown, Value, objects, scalar, solid
from jaxpea.dynare.source import Place
from jaxpea.errors import unknown

_MOST_ARGUMENTS_GUESSED = 3
# A line takes about as long to parse as so many steps to run, and a character as one.
_STEPS_TO_PARSE = 10
_OF_THE_SHAPE = {"size", "numel", "length", "isempty"}


class Machine(Statements):
    """`own` holds functions that come before all others, and `printed` formulas by their texts."""

    def __init__(self, folders: Folders, place: Place) -> None:
        super().__init__(Budget(place))
        self.folders = folders
        self.own: dict[str, BuiltIn] = {}
        self.printed: dict[str, Any] = {}
        self._misspelt: dict[tuple[str, Place], str] = {}
        self._parsed: dict[tuple[str, Place], Code] = {}

    def lose_everything(self, unknown: Unknown) -> None:
        self.memory.lose_variables(unknown)
        self.memory.lose_globals(unknown)

    def call(self, name: str, arguments: list[Value], wanted: int) -> list[Value]:
        return self.handle(name).call(arguments, wanted)

    def handle(self, name: str) -> Handle:
        return Handle(functools.partial(self._call, name, self.memory.scopes[-1].functions))

    def _call(self, name: str, nearby: Any, arguments: list[Value], wanted: int) -> list[Value]:
        if name in self.own:
            return self._built_in(self.own[name], arguments, wanted)
        if name in nearby:
            return self.function(nearby[name], arguments, wanted)
        try:
            # A project's own copy of a solver gives the same root, but no formula for it.
            code = None if name == "csolve" else self.folders.code(name)
        except FAILURES as error:
            self.lose_everything(self.failed(error))
            raise
        if code and (code.script or not code.functions):
            return self.script(code)
        if code:
            return self.function(next(iter(code.functions.values())), arguments, wanted)
        if name in BUILT_IN:
            if name not in _OF_THE_SHAPE:
                self.budget.read(arguments)
            return self._built_in(BUILT_IN[name], arguments, wanted)
        return self._missing(name, arguments, wanted)

    def _built_in(self, function: BuiltIn, arguments: list[Value], wanted: int) -> list[Value]:
        self.budget.spend(2)
        try:
            given = arguments if function.takes_unknown else map(solid, arguments)
            results = function.run(self, *given, **{"wanted": wanted} if function.counts else {})
        except FAILURES as error:
            failure = self.failed(error)
            self._may_have_called(arguments, failure)
            return [failure] * max(wanted, 1)
        if results is None:
            return []
        return results[: max(wanted, 1)] if isinstance(results, list) else [results]

    def _missing(self, name: str, arguments: list[Value], wanted: int) -> list[Value]:
        scope = self.memory.scopes[-1]
        if not wanted and name in WITHOUT_EFFECT:
            return []
        if arguments or not wanted:
            cause = f"'{name}' is neither in the model's folder nor a function that jaxpea has"
        else:
            if (key := (name, self.budget.place)) not in self._misspelt:
                self.budget.spend(len(scope.variables))
                self._misspelt[key] = unknown("name", name, scope.variables)
            cause = self._misspelt[key]
        failure = (wanted and scope.anything) or self.failed(Unknowable(cause))
        self._may_have_called(arguments, failure)
        # Standing alone, it is there for its effects.
        if not wanted:
            self.memory.lose_globals(failure)
            if not arguments:
                self.memory.lose_variables(failure)
        return [failure] * max(wanted, 1)

    def _may_have_called(self, arguments: list[Value], failure: Unknown) -> None:
        """A function that was handed on may set globals. With unknown arguments, it shows which."""
        for handle in (x for x in arguments if isinstance(x, Handle)):
            for count in range(1, _MOST_ARGUMENTS_GUESSED + 1):
                with contextlib.suppress(Unknowable, Leave):
                    handle.call([failure] * count, 1)
                    break

    @contextlib.contextmanager
    def _within(self, scope: Scope, code: object) -> Iterator[None]:
        with self.budget.deeper(code):
            self.memory.scopes.append(scope)
            try:
                yield
            finally:
                self.memory.scopes.pop()

    def in_workspace(self, name: str) -> contextlib.AbstractContextManager[None]:
        """That of "base", or of the "caller"."""
        scopes = self.memory.scopes
        return self._within(scopes[0] if name == "base" else scopes[-2:][0], object())

    def closure(self, inputs: tuple[str, ...], body: Tree, captured: dict[str, Value]) -> Handle:
        outer = self.memory.scopes[-1]

        def call(arguments: list[Value], wanted: int) -> list[Value]:
            scope = Scope(outer.name, outer.functions)
            scope.variables, scope.anything = captured | _bound(inputs, arguments), outer.anything
            with self._within(scope, body):
                return self.values(body, wanted)

        return Handle(call)

    def function(self, function: Function, arguments: list[Value], wanted: int) -> list[Value]:
        scope = Scope(function.name, function.neighbours)
        scope.variables = _bound(function.inputs, arguments)
        scope.variables |= {"nargin": scalar(len(arguments)), "nargout": scalar(wanted)}
        self.budget.spend(len(scope.variables))
        with self._within(scope, function):
            try:
                self.run(function.body)
            except Leave as leave:
                if leave.how == "lost":
                    self.memory.lose_globals(leave.value)
                    return [leave.value] * max(wanted, 1)
                if leave.how in ("error", "stop"):
                    raise
            results = []
            for name in function.outputs[: max(wanted, 1)]:
                value = self.memory.get(name)
                if value is None:
                    value = self.failed(Unknowable(f"{function.name} gives '{name}' no value"))
                results += (
                    value.listed() if name == "varargout" and type(value) is Cell else [value]
                )
        return results[: max(wanted, 1)]

    def script(self, code: Code) -> list[Value]:
        scope = self.memory.scopes[-1]
        functions, scope.functions = scope.functions, {**scope.functions, **code.functions}
        try:
            with self.budget.deeper(code):
                self.run(code.script)
        except Leave as leave:
            if leave.how == "lost":
                self.lose_everything(leave.value)
            elif leave.how != "return":
                raise
        finally:
            scope.functions = functions
        return []

    def parsed(self, text: str) -> Code:
        """Code in a text, all of it placed at the statement that is running."""
        place = self.budget.place
        if (text, place) not in self._parsed:
            self.budget.spend(_STEPS_TO_PARSE + len(text))
            code = parse(list(lines_of(text)), lambda _: place)
            script = tuple(statement._replace(place=place) for statement in code.script)
            self._parsed[text, place] = code._replace(script=script)
        return self._parsed[text, place]


def _bound(inputs: tuple[str, ...], arguments: list[Value]) -> dict[str, Value]:
    if inputs[-1:] == ("varargin",):
        count = len(inputs) - 1
        rest = Cell(objects(arguments[count:])[None])
        return dict(zip(inputs, arguments[:count], strict=False)) | {"varargin": rest}
    if len(arguments) > len(inputs):
        raise Unknowable(f"this gives {len(arguments)} arguments to a function of {len(inputs)}")
    return dict(zip(inputs, arguments, strict=False))
