"""What a file computes of its steady state: in a `_steadystate.m`, or in `steady_state_model`."""

import re
from typing import NamedTuple

import numpy as np

from jaxpea.dynare.expressions import Node
from jaxpea.dynare.formulas import Unknowable, inputs_of
from jaxpea.dynare.matlab.syntax import Function
from jaxpea.dynare.matlab.values import Unknown, Value, column
from jaxpea.dynare.parsing import parse_statement
from jaxpea.dynare.reader import DISCOUNT
from jaxpea.dynare.source import Place, Span
from jaxpea.dynare.workspace import Workspace
from jaxpea.errors import InputError


class _Run(NamedTuple):
    """What a steady-state file gave, the conditions that it tested, and the globals after it."""

    levels: dict[str, Node]
    tested: list[Node]
    globals: dict[str, Value]


class ClosedForm:
    """Either may also set parameters. As in Dynare, the file comes before the block."""

    def __init__(self, name: str, block: list[Span]) -> None:
        self.file: str | None = None
        """The name of the file, once it has run."""
        self.assigned: set[Node] = set()
        """The versions of parameters that it has made."""
        self.tested: set[Place] = set()
        """Where it has branched."""
        self._last: _Run | None = None
        self._name, self._block = f"{name}_steadystate", [(line, *_parsed(line)) for line in block]

    @property
    def exists(self) -> bool:
        return bool(self.file or self._block)

    def run(self, workspace: Workspace) -> dict[str, Node]:
        """The variables that it gives."""
        before, guards = set(workspace.parameters().values()), workspace.machine.numbers.guards
        count, levels = len(guards), self._run(workspace)
        self.assigned |= set(workspace.parameters().values()) - before
        self.tested |= {place for place, _ in workspace.machine.numbers.guards[count:]}
        return levels

    def _run(self, workspace: Workspace) -> dict[str, Node]:
        try:
            code = workspace.machine.folders.code(self._name)
        except Unknowable as error:
            raise InputError(str(error)) from None
        if code is None:
            return self._run_block(workspace)
        self.file = f"{self._name}.m"
        if code.script or not code.functions:
            raise InputError(f"{self.file}: a steady-state file must start with `function`.")
        if not self._would_repeat(workspace):
            guards = len(workspace.machine.numbers.guards)
            levels = self._run_file(workspace, next(iter(code.functions.values())))
            tested = [condition for _, condition in workspace.machine.numbers.guards[guards:]]
            self._last = _Run(levels, tested, dict(workspace.machine.memory.globals))
        assert self._last is not None
        return self._last.levels

    def _would_repeat(self, workspace: Workspace) -> bool:
        """Whether the file has run, and nothing that it read has changed since or in that run."""
        if self._last is None:
            return False
        (levels, tested, before), now = self._last, workspace.machine.memory.globals
        if any(now[key] is not before.get(key) for key in now.keys() - {"oo_", "M_"}):
            return False
        fields = ("M_", "params"), ("oo_", "exo_steady_state")
        if any(now[key].get(field) is not before[key].get(field) for key, field in fields):
            return False
        versions = set(workspace.parameters().values())
        own = [x.value.formula for x in versions if x.op == "version"]
        is_planned = DISCOUNT in workspace.declared.kinds
        return not is_planned and set(inputs_of([*levels.values(), *tested, *own])) <= versions

    def _run_block(self, workspace: Workspace) -> dict[str, Node]:
        """Its other names are temporaries."""
        kinds, own = workspace.declared.kinds, {}
        for line, names, tree in self._block:
            if len(names) == 1:
                values = [workspace.read(tree, line, own)]
            else:
                values = workspace.results(tree, line, own, len(names))
            for name, value in zip(names, values, strict=True):
                if kinds.get(name) in ("parameter", "shock"):
                    workspace.machine.budget.place = line.place()
                    workspace.assign({name: value})
                else:
                    own[name] = value
        return {name: value for name, value in own.items() if name in kinds}

    def _run_file(self, workspace: Workspace, function: Function) -> dict[str, Node]:
        """Before Dynare 4.6 it took two arguments, and reached the parameters as a global."""
        machine, variables = workspace.machine, workspace.levels("variable")
        structs = machine.memory.globals["M_"], machine.memory.globals["options_"]
        arguments = [
            column(variables.values()),
            column(workspace.levels("shock").values()),
            *structs,
        ]
        is_old = len(function.inputs) <= 2
        wanted = 2 if is_old else 3
        results = machine.function(function, arguments[: len(function.inputs)], wanted)
        if len(results) < wanted:
            raise InputError(f"{self.file}: the function must give [ys, params, check].")
        check = results[-1]
        if isinstance(check, Unknown) and "no value" not in check.reason:
            raise InputError(check.reason)
        try:
            has_failed = isinstance(check, np.ndarray) and machine.numbers.known(check).any()
        except Unknowable as error:
            raise InputError(error.at(machine.budget.place)) from None
        if has_failed:
            causes = [x.reason for x in machine.failures if x.reason.startswith(f"{self.file}:")]
            raise InputError(
                causes[0]
                if causes
                else f"{self.file} reports that it finds no steady state at these parameter values."
            )
        if not is_old:
            workspace.set_field("M_", "params", results[1])
        levels = workspace.entries(results[0], len(variables), f"the result of {self.file}")
        return dict(zip(variables, levels, strict=True))


def _parsed(line: Span) -> tuple[list[str], object]:
    if not (several := re.match(r"\[([\w\s,]+)\]\s*=", line.text)):
        name, tree = parse_statement(line, "assignment").children
        return [str(name)], tree
    blanked = line._replace(text=" " * several.end() + line.text[several.end() :])
    (tree,), names = parse_statement(blanked, "expression").children, re.findall(r"\w+", several[1])
    if not names or (len(names) > 1 and tree.data != "call"):
        raise line.error("several names can only be given by the call of a function.")
    return names, tree
