"""Run through a file's statements, and keep what is in force at its first solving command."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from jaxpea.dynare import keywords, limits
from jaxpea.dynare.equations import ModelBlock
from jaxpea.dynare.estimated import Row, read_rows
from jaxpea.dynare.expressions import ZERO, Node
from jaxpea.dynare.macros import expand
from jaxpea.dynare.matlab import Matlab, read_code
from jaxpea.dynare.parsing import options_of, parse_statement
from jaxpea.dynare.scanner import Statement, statements
from jaxpea.dynare.shocks import Shocks
from jaxpea.dynare.source import Place, Span
from jaxpea.dynare.values import Workspace, unknowable
from jaxpea.errors import InputError, unknown

_KINDS = {"var": "variable", "varexo": "shock", "varexo_det": "shock", "parameters": "parameter"}


class ModFile:
    """`levels` holds the steady state, or its guess, and the means of the shocks."""

    def __init__(self, path: Path, defines: Mapping[str, Any]) -> None:
        self.path = path
        self.kinds: dict[str, str] = {}
        self.labels: dict[str, str] = {}
        self.tex: dict[str, str] = {}
        self.predetermined: set[str] = set()
        self.varobs: list[str] = []
        self.estimated: dict[str, Row] = {}
        self.levels: dict[str, Node] = {}
        self.skipped: dict[str, int] = {}
        self.notes: list[str] = []
        self.workspace = Workspace()
        self.model = ModelBlock(self.kinds)
        self.shocks = Shocks(self.kinds)
        self.external: Path | None = None
        self._matlab = Matlab(self.workspace, path.parent, self.shocks.spoil)
        self._solved = False

        # As in Dynare, declarations and equations count wherever they stand.
        script: list[Statement] = []
        self._closed_form: list[tuple[Span, Any]] = []
        for statement in statements(expand(path, defines), self.workspace.declared.__contains__):
            if not self._declare(statement):
                script.append(statement)
        if not self.model.equations:
            raise InputError(f"{path.name}: there is no `model;` block with equations.")
        for statement in script:
            self._run(statement)
        self._start_from_estimated()
        self._steady_state()
        self._external_steady_state()

    def names(self, kind: str) -> list[str]:
        return [name for name, its_kind in self.kinds.items() if its_kind == kind]

    def _declare(self, statement: Statement) -> bool:
        kind, span, body = statement
        if kind in keywords.REFUSED:
            raise span.error(f"`{kind}`: {keywords.REFUSED[kind]}", -len(kind))
        if kind in keywords.DECLARATIONS:
            self._declaration(kind, span)
        elif kind in keywords.BLOCKS and not re.fullmatch(r"\s*(\(.*\)\s*)?", span.text, re.DOTALL):
            raise span.error(f"syntax error: a ';' is missing after `{kind}`.")
        elif kind == "model":
            for equation in body:
                self.model.read_equation(equation)
        elif kind == "occbin_constraints":
            self.model.read_constraints(body)
        elif kind == "steady_state_model":
            self._closed_form += [(line, _assignment(line)) for line in body]
        else:
            return False
        return True

    def _declaration(self, keyword: str, span: Span) -> None:
        options, *entries = parse_statement(span, "declaration").children
        for option in options_of(options):
            if option != "log":
                raise span.error(
                    f"`{option}`: {keywords.REFUSED.get(option, 'this option is not supported.')}"
                )
        for token, tex, attributes in (entry.children for entry in entries):
            name, place = str(token), span.place(token.start_pos)
            if keyword not in _KINDS:
                if self.kinds.get(name) != "variable":
                    raise place.error(unknown("variable", name, self.names("variable")))
                self.varobs.append(name) if keyword == "varobs" else self.predetermined.add(name)
                continue
            if name in (*_KINDS, "model", "varobs", "steady_state", "shock_scale") or "." in name:
                raise place.error(f"'{name}' cannot be a name. Is a ';' missing before it?")
            if self.kinds.setdefault(name, _KINDS[keyword]) != _KINDS[keyword]:
                raise place.error(f"'{name}' is already declared as a {self.kinds[name]}.")
            if len(self.kinds) > 5 * limits.VARIABLES:
                raise place.error(f"the names pass the limit of {5 * limits.VARIABLES:,}.")
            if keyword == "parameters":
                self.workspace.declared[name] = place
            if tex:
                self.tex[name] = tex[1:-1]
            if label := options_of(attributes).get("long_name"):
                self.labels[name] = label

    def _run(self, statement: Statement) -> None:
        kind, span, body = statement
        workspace, guard = self.workspace, self._matlab.unless_conditional
        if kind.startswith("estimated_params") and kind in keywords.READ_BLOCKS:
            read_rows(kind, body, self.estimated, self.kinds, workspace)
        elif self._solved:
            return
        elif kind == "assignment":
            name, formula = parse_statement(span, "assignment").children
            workspace.assign(str(name), guard(workspace.read(formula, span), f"'{name}'"))
            workspace.matlab[str(name)] = workspace.parameters[name]
        elif kind in ("matlab", "verbatim"):
            for line in body if kind == "verbatim" else [span]:
                if not self._matlab.run(line, verbatim=kind == "verbatim"):
                    self._skip("MATLAB")
        elif kind in ("initval", "endval"):
            for line in body:
                name, formula = _assignment(line)
                self._set_level(
                    name, line, guard(workspace.read(formula, line, self.levels), f"'{name}'")
                )
        elif kind == "homotopy_setup":
            for line in body:
                name = line.text.partition(",")[0].strip()
                self._set_level(
                    name, line, workspace.read_text(line.after(line.text.rfind(",") + 1))
                )
        elif kind == "shocks":
            if self.shocks.read(span.text.lower(), body, workspace, guard):
                self._skip("deterministic shocks")
        elif kind in keywords.STEADY:
            self._steady_state()
        elif kind in keywords.SOLVING:
            self._solved = True
            self.notes.append(f"Used the values in force at `{kind}`, line {span.place().line}.")
        else:
            self._skip(kind)
            if kind == "load_params_and_steady_state":
                self._matlab.spoil_parameters(span.place(-len(kind)))

    def _skip(self, what: str) -> None:
        self.skipped[what] = self.skipped.get(what, 0) + 1

    def _set_level(self, name: str, line: Span, value: Node) -> None:
        if name not in self.kinds:
            raise line.error(unknown("name", name, self.kinds))
        if self.kinds[name] == "parameter":
            self.workspace.assign(name, value)
        else:
            self.levels[name] = value

    def _steady_state(self) -> None:
        """Run `steady_state_model`, whose other names are temporaries."""
        own = {
            name: self.levels.get(name, ZERO)
            for name, kind in self.kinds.items()
            if kind != "parameter"
        }
        for line, (name, formula) in self._closed_form:
            value = self.workspace.read(formula, line, own)
            if self.kinds.get(name) != "parameter":
                own[name] = value
            if name in self.kinds:
                self._set_level(name, line, value)

    def _start_from_estimated(self) -> None:
        """A file written for estimation may give some values nowhere else."""
        taken = []
        for name, row in self.estimated.items():
            shock = name.removeprefix("stderr.")
            if row.start is None:
                continue
            if name in self.workspace.declared and name not in self.workspace.parameters:
                self.workspace.assign(name, row.start)
                taken.append(name)
            elif self.kinds.get(shock) == "shock" and shock not in self.shocks.std:
                self.shocks.std[shock] = row.start
                taken.append(name)
        if taken:
            self.notes.append(f"Took {len(taken)} missing value(s) from `estimated_params`.")

    def _external_steady_state(self) -> None:
        """A steady-state file is not run, so any parameter that it may set is unknown."""
        path = self.path.with_name(f"{self.path.stem}_steadystate.m")
        if self._closed_form or (code := read_code(path)) is None:
            return
        self.external = path
        self.notes.append(f"{path.name} is not run: the steady state is searched for.")
        for name in self.workspace.declared:
            # Such files copy the parameters in and out by name. Any other assignment calibrates.
            pattern = (
                rf"(?<![\w.]){name}\s*=(?!=|\s*(M_\.)?params\b)"
                rf"|\[[^\]\n=]*\b{name}\b[^\]\n=]*\]\s*="
                rf"|set_param_value\s*\(\s*['\"]{name}['\"]"
            )
            if match := re.search(pattern, code) or re.search(
                r"params\s*\(\s*\d+\s*\)\s*=(?!=)", code
            ):
                place = Place(path.name, code.count("\n", 0, match.start()) + 1)
                self.workspace.assign(
                    name,
                    unknowable(
                        place,
                        f"this line may set the parameter '{name}', and {path.name} is not "
                        f"run. {MOVE_IT}",
                    ),
                )


MOVE_IT = (
    "Move its formulas to a `steady_state_model` block, or give their results as parameter "
    "values and an `initval` block."
)


def _assignment(line: Span) -> tuple[str, Any]:
    if line.text.startswith("["):
        raise line.error("a MATLAB function is not run. Write out the formula of each result.")
    name, formula = parse_statement(line, "assignment").children
    return str(name), formula
