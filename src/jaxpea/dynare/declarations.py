"""The names that a file declares, and their kinds."""

import re
from typing import Any, NamedTuple

from jaxpea.dynare import limits
from jaxpea.dynare.parsing import command_of, options_of, parse_statement
from jaxpea.dynare.source import Place, Span
from jaxpea.errors import unknown

_KINDS = {"var": "variable", "varexo": "shock", "varexo_det": "shock", "parameters": "parameter"}
_MARKS = {"e": "variable", "x": "shock", "p": "parameter"}
_TAGS = {"endogenous": "variable", "exogenous": "shock", "parameter": "parameter"}
_ON_THE_FLY = re.compile(
    rf"""\b(?P<tag>{"|".join(_TAGS)})\s*=\s*'(?P<tagged>\w+)'|'[^']*'|\b(?P<name>\w+)\s*\|(?P<mark>[exp])\b"""
)
_RESERVED = *_KINDS, "model", "varobs", "steady_state", "shock_scale"


class Growth(NamedTuple):
    """The expression of a trend's growth, or of a deflator. One that `is_log` is added."""

    tree: Any
    span: Span
    is_log: bool


class Declarations:
    def __init__(self) -> None:
        self.kinds: dict[str, str] = {}
        self.places: dict[str, Place] = {}
        self.labels: dict[str, str] = {}
        self.tex: dict[str, str] = {}
        self.predetermined: set[str] = set()
        self.varobs: list[str] = []
        self.trends: dict[str, Growth] = {}
        self.deflators: dict[str, Growth] = {}
        self.externals: set[str] = set()

    def names(self, kind: str) -> list[str]:
        return [name for name, its_kind in self.kinds.items() if its_kind == kind]

    def read(self, keyword: str, span: Span) -> None:
        if keyword == "external_function":
            if "name" not in (options := command_of(span)[0]):
                raise span.error("`external_function` needs the option `name`.")
            self.externals.add(options["name"].text.strip().strip("'\""))
            return
        tree, *entries = parse_statement(span, "declaration").children
        options = {
            x.children[0].lower(): x.children[1] for x in (tree.children if tree else ()) if x
        }
        for token, tex, attributes in (entry.children for entry in entries):
            name, place = str(token), span.place(token.start_pos)
            if keyword in _KINDS:
                self.declare(name, _KINDS[keyword], place)
                self._take_options(name, options, span)
            elif keyword.endswith("trend_var"):
                if not (growth := options.get(keyword.replace("trend_var", "growth_factor"))):
                    raise span.error(f"`{keyword}` needs its growth factor as an option.")
                self.trends[name] = Growth(growth, span, is_log=keyword.startswith("log"))
            else:
                self._change(keyword, name, place, next(iter(options), ""))
            if tex:
                self.tex[name] = tex[1:-1]
            if label := options_of(attributes).get("long_name"):
                self.labels[name] = label

    def on_the_fly(self, equation: Span) -> Span:
        """Declare the names that an equation marks, as in `c|e`, and blank the marks."""

        def marked(match: re.Match[str]) -> str:
            if match["mark"]:
                self.declare(match["name"], _MARKS[match["mark"]], equation.place(match.start()))
                return match["name"].ljust(len(match[0]))
            if match["tag"] and match["tagged"] not in self.kinds:
                self.declare(match["tagged"], _TAGS[match["tag"]], equation.place(match.start()))
            return match[0]

        return equation._replace(text=_ON_THE_FLY.sub(marked, equation.text))

    def declare(self, name: str, kind: str, place: Place) -> None:
        if name in _RESERVED or "." in name:
            raise place.error(f"'{name}' cannot be a name. Is a ';' missing before it?")
        if self.kinds.setdefault(name, kind) != kind:
            raise place.error(f"'{name}' is already declared as a {self.kinds[name]}.")
        if len(self.kinds) > 5 * limits.VARIABLES:
            raise place.error(f"the names pass the limit of {5 * limits.VARIABLES:,}.")
        self.places[name] = place

    def _take_options(self, name: str, options: dict[str, Any], span: Span) -> None:
        for option, tree in options.items():
            if option in ("deflator", "log_deflator") and tree is not None:
                self.deflators[name] = Growth(tree, span, is_log=option.startswith("log"))
            elif option != "log":
                raise span.error(f"`{option}`: this option is not supported.")

    def _change(self, keyword: str, name: str, place: Place, option: str) -> None:
        if keyword in ("varobs", "predetermined_variables"):
            if self.kinds.get(name) != "variable":
                raise place.error(unknown("variable", name, self.names("variable")))
            self.varobs.append(name) if keyword == "varobs" else self.predetermined.add(name)
        elif name not in self.kinds:
            raise place.error(unknown("name", name, self.kinds))
        elif keyword == "var_remove":
            del self.kinds[name]
        elif option not in _KINDS:
            raise place.error(f"in `change_type`: {unknown('type', option, _KINDS)}")
        else:
            self.kinds[name] = _KINDS[option]
