"""The variables of the base workspace and of each running function."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from jaxpea.dynare.matlab.syntax import Function
from jaxpea.dynare.matlab.values import EMPTY, Unknown, Value


class Scope:
    """`shared` maps a global or persistent name to its key among the globals.

    After a line that may have made any variable, `anything` stands for those that are not here.
    """

    def __init__(self, name: str, functions: Mapping[str, Function]) -> None:
        self.name, self.functions = name, functions
        self.variables: dict[str, Value] = {}
        self.shared: dict[str, str] = {}
        self.anything: Unknown | None = None


class Snapshot(NamedTuple):
    """The variables of the globals and of each scope, and the scopes' other fields."""

    variables: list[dict[str, Value]]
    fields: list[tuple[dict[str, str], Unknown | None]]


class Memory:
    """Each of the `watchers` sees the new values of one global, and returns what is to be kept."""

    def __init__(self) -> None:
        self.globals: dict[str, Value] = {}
        self.scopes = [Scope("", {})]
        self.watchers: dict[str, Callable[[Value], Value]] = {}

    def get(self, name: str) -> Value | None:
        scope = self.scopes[-1]
        if name in scope.shared:
            return self.globals.get(scope.shared[name], EMPTY)
        return scope.variables.get(name)

    def set(self, name: str, value: Value) -> None:
        scope = self.scopes[-1]
        if name in scope.shared:
            self.set_global(scope.shared[name], value)
        else:
            scope.variables[name] = value

    def set_global(self, key: str, value: Value) -> None:
        self.globals[key] = self.watchers[key](value) if key in self.watchers else value

    def share(self, name: str, key: str) -> None:
        scope = self.scopes[-1]
        if name in scope.variables:
            self.globals.setdefault(key, scope.variables.pop(name))
        scope.shared[name] = key

    def lose_variables(self, unknown: Unknown) -> None:
        """Those of this scope, and the user's own globals."""
        scope = self.scopes[-1]
        scope.variables, scope.anything = dict.fromkeys(scope.variables, unknown), unknown
        self.globals |= dict.fromkeys(self.globals.keys() - self.watchers.keys(), unknown)

    def lose_globals(self, unknown: Unknown) -> None:
        for key in list(self.globals):
            self.set_global(key, unknown)

    def snapshot(self) -> Snapshot:
        variables = self.globals, *(x.variables for x in self.scopes)
        return Snapshot(
            [*map(dict, variables)], [(dict(x.shared), x.anything) for x in self.scopes]
        )

    def restore(self, snapshot: Snapshot) -> None:
        self.globals, *variables = map(dict, snapshot.variables)
        parts: Any = zip(self.scopes, variables, snapshot.fields, strict=True)
        for scope, own, (shared, anything) in parts:
            scope.variables, scope.shared, scope.anything = own, dict(shared), anything
