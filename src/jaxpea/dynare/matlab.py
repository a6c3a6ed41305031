"""Native MATLAB lines: evaluate plain assignments, and mark what the others could change."""

import math
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from jaxpea.dynare.expressions import Node, number
from jaxpea.dynare.parsing import parse_statement
from jaxpea.dynare.scanner import MATLAB_STRING
from jaxpea.dynare.source import Place, Span
from jaxpea.dynare.values import Workspace, skipped
from jaxpea.errors import InputError, unknown
from jaxpea.files import read_text

_TOKEN = re.compile(rf"{MATLAB_STRING}|[(\[{{]|[)\]}}]|[;,]|[<>~!=]=|=")
_NAME = re.compile(r"[A-Za-z_]\w*", re.ASCII)
_SET = re.compile(r"""set_param_value\s*\(\s*['"](\w+)['"]\s*,(.*)\)\s*""", re.DOTALL)
_SETS_PARAMETERS = re.compile(
    r"set_param_value|set_all_parameters|M_\.params[^=;\n]*(?<![<>~=])=(?!=)"
)
_SETS_SHOCKS = re.compile(
    r"set_shock_stderr_value|set_all_parameters|M_\.(Sigma_e|Correlation_matrix)[^=;\n]*(?<![<>~=])=(?!=)"
)
_OPENERS = {"if", "for", "parfor", "while", "switch", "try"}
_BRANCHES = {"else", "elseif", "case", "otherwise", "catch"}
_CLOSERS = {"end", "endif", "endfor", "endwhile", "endswitch", "end_try_catch"}
_RUNS_TEXT = {"eval", "evalc", "evalin", "assignin", "run", "source", "feval"}
# Commands that may stand alone on a line, and are not a user's script.
_HARMLESS = {"clc", "clear", "clearvars", "close", "clf", "figure", "tic", "toc", "format", "more"}
_HARMLESS |= {"pause", "beep", "skipline", "drawnow", "hold", "grid", "warning", "diary", "pwd"}
_HARMLESS |= {"break", "continue", "return", "keyboard", "who", "whos", "rng", "dbstop"}


class Matlab:
    def __init__(
        self, workspace: Workspace, folder: Path, spoil_shocks: Callable[[Node], None]
    ) -> None:
        self._workspace, self._folder, self._spoil_shocks = workspace, folder, spoil_shocks
        self._open: list[Place] = []

    def unless_conditional(self, formula: Node, what: str) -> Node:
        """Inside an `if` or a loop, a statement may run never or many times."""
        return skipped(self._open[0], what) if self._open else formula

    def run(self, line: Span, *, verbatim: bool = False) -> bool:
        """Follow a line's effects. Returns whether all of it was evaluated."""
        if verbatim:
            self._open.append(line.place())
        done = [self._statement(span, equals) for span, equals in _split(line)]
        if verbatim:
            self._open.pop()
        return all(done) and not verbatim

    def spoil_parameters(self, place: Place) -> None:
        for name in self._workspace.declared:
            self._workspace.assign(name, skipped(place, f"'{name}'"))

    def _statement(self, span: Span, equals: int | None) -> bool:
        workspace, text, place = self._workspace, span.text, span.place()
        first = word[0] if (word := _NAME.match(text)) else ""
        if first in _CLOSERS:
            del self._open[-1:]
            return False
        if first in _OPENERS or first in _BRANCHES:
            if first in _OPENERS:
                self._open.append(place)
            # The loop's own variable, or a statement on the same line as the condition.
            for name in re.findall(r"(\w+)\s*=(?!=)", text):
                workspace.matlab[name] = skipped(place, f"'{name}'")
            self._spoil(text, place)
            return False
        if match := _SET.fullmatch(text):
            if match[1] not in workspace.declared:
                raise span.error(unknown("parameter", match[1], workspace.declared), match.start(1))
            workspace.assign(match[1], self._value(span.after(*match.span(2)), place, match[1]))
            return True
        if (
            equals is not None
            and _NAME.fullmatch(target := text[:equals].strip())
            and target != "M_"
        ):
            workspace.matlab[target] = self._value(span.after(equals + 1), place, target)
            self._spoil_by_calls(text[equals:], place)
            return workspace.matlab[target].op != "unknown"
        self._spoil(text, place)
        self._spoil_by_calls(text, place)
        if equals is not None:
            several = text.startswith("[")
            for name in _NAME.findall(text[:equals]) if several else [first]:
                workspace.matlab[name] = skipped(place, f"'{name}'")
            if re.search(r"\bM_\b(?!\.)", text[:equals]):
                self._spoil("set_all_parameters", place)
        elif first == "load" or first in _RUNS_TEXT:
            self._spoil_workspace(place)
            if first != "load":
                self._spoil("set_all_parameters", place)
        elif text.strip() == first and first not in {
            *_HARMLESS,
            *workspace.matlab,
            *workspace.declared,
        }:
            self._spoil_workspace(place)
            if self._script(first) is None:
                self._spoil("set_all_parameters", place)
        return False

    def _value(self, span: Span, place: Place, name: str) -> Node:
        workspace, unknowable = self._workspace, skipped(place, f"'{name}'")
        # MATLAB and Dynare group a^-b^c differently.
        if re.search(r"\^\s*[-+][^-+*/]*\^", span.text):
            return unknowable
        constants = {"pi": math.pi, "true": 1, "false": 0, "eps": 2.0**-52}
        own = {n: number(x) for n, x in constants.items() if n not in workspace.declared}
        try:
            formula = workspace.read(
                parse_statement(span, "expression"), span, own | workspace.matlab
            )
        except InputError:
            return unknowable
        return self.unless_conditional(formula, f"'{name}'")

    def _spoil(self, code: str, place: Place) -> None:
        if _SETS_PARAMETERS.search(code):
            self.spoil_parameters(place)
        if _SETS_SHOCKS.search(code):
            self._spoil_shocks(skipped(place, "the size of the shocks"))

    def _spoil_by_calls(self, text: str, place: Place) -> None:
        """A function beside the file can reach Dynare's globals."""
        for name in set(_NAME.findall(text)) - {*self._workspace.matlab, *self._workspace.declared}:
            self._spoil(self._script(name) or "", place)

    def _spoil_workspace(self, place: Place) -> None:
        self._workspace.any_name = skipped(place, "a MATLAB variable")
        self._workspace.matlab.clear()

    def _script(self, name: str) -> str | None:
        return read_code(self._folder / f"{name[:200]}.m")


def read_code(path: Path) -> str | None:
    """A MATLAB file without its comment lines, if there is one."""
    return re.sub(r"(?m)^[ \t]*%.*", "", read_text(path)) if path.is_file() else None


def _split(line: Span) -> Iterator[tuple[Span, int | None]]:
    """The statements of a line, each with the position of its `=`."""
    depth, start, equals = 0, 0, None
    for token in [*_TOKEN.finditer(line.text), None]:
        depth += (token[0] in "([{") - (token[0] in ")]}") if token else 0
        if token is None or (depth == 0 and token[0] in ";,"):
            text = line.text[start : token.start() if token else None]
            start += len(text) - len(text.lstrip())
            if text.strip():
                yield line.after(start, start + len(text.strip())), equals and equals - start
            start, equals = token.end() if token else 0, None
        elif depth == 0 and token[0] == "=" and equals is None:
            equals = token.start()
