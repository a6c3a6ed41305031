"""The `model` and `occbin_constraints` blocks, as they are written."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

from jaxpea.dynare import limits
from jaxpea.dynare.expressions import FUNCTIONS, ZERO, Node, rewrite, shifted
from jaxpea.dynare.parsing import build, offset_of, options_of, parse_statement
from jaxpea.dynare.source import Place, Span
from jaxpea.errors import unknown


@dataclasses.dataclass(frozen=True)
class Equation:
    """`bound` is the inequality of an `mcp` tag, or of a complementarity sign."""

    residual: Node
    place: Place
    tags: Mapping[str, str] = dataclasses.field(default_factory=dict)
    bound: Node | None = None


@dataclasses.dataclass
class Constraint:
    place: Place
    bind: Node | None = None
    relax: Node | None = None


def at_steady_state(node: Node) -> Node:
    return rewrite(node, lambda leaf: Node("steady", value=leaf.value[0]) if leaf.dated else leaf)


class ModelBlock:
    def __init__(self, kinds: Mapping[str, str]) -> None:
        self.equations: list[Equation] = []
        self.constraints: dict[str, Constraint] = {}
        self.forecasts: dict[Node, str] = {}
        """The variable that stands for each `EXPECTATION`."""
        self._kinds = kinds
        self._locals: dict[str, Node] = {}

    def read_equation(self, span: Span) -> None:
        tree = parse_statement(span, "equation")
        if tree.data == "local":
            name, formula = tree.children
            if name in self._kinds or name in self._locals:
                raise span.error(f"'{name}' is already declared.", name.start_pos)
            self._locals[str(name)] = self._build(formula, span)
            return
        tags, left, right, _, bound = tree.children
        residual = self._build(left, span) - (self._build(right, span) if right else ZERO)
        tags = options_of(tags)
        if bound:
            bound = self._build(bound, span)
        elif "mcp" in tags:
            bound = self._expression(
                span.after(span.text.index(tags["mcp"]))._replace(text=tags["mcp"])
            )
        place = span.place(len(match[0]) if (match := _TAGS.match(span.text)) else 0)
        self.equations.append(Equation(residual, place, tags, bound))

    def read_constraints(self, body: tuple[Span, ...]) -> None:
        current = None
        for span in body:
            match = re.match(
                r"""(?i)name\s*['"](\w+)['"]\s*$|(bind|relax|error_bind|error_relax)\b""", span.text
            )
            if match and match[1]:
                current = self.constraints[match[1]] = Constraint(span.place())
            elif not match or current is None:
                raise span.error("syntax error: expected name 'NAME', then `bind` and `relax`.")
            elif match[2].lower() in ("bind", "relax"):
                setattr(current, match[2].lower(), self._expression(span.after(match.end())))

    def _expression(self, span: Span) -> Node:
        return self._build(parse_statement(span, "expression"), span)

    def _build(self, tree: Any, span: Span) -> Node:
        node = build(tree, span, self._resolve, lambda name: name in self._kinds)
        if node.depth > limits.NESTING:
            raise span.error(f"this expression nests deeper than the limit of {limits.NESTING}.")
        if node.size > limits.EQUATION_SIZE:
            raise span.error(
                f"this expression passes the limit of {limits.EQUATION_SIZE:,} operations."
            )
        return node

    def _resolve(self, name: str, args: list[Node] | None, place: Place) -> Node:
        if name in self._kinds or name in self._locals:
            offset = 0 if args is None else offset_of(name, args, place)
            if name in self._locals:
                return shifted(self._locals[name], offset) if offset else self._locals[name]
            kind = self._kinds[name]
            return Node(kind, value=name if kind == "parameter" else (name, offset))
        match name.lower(), args:
            case "steady_state", [node]:
                return at_steady_state(node)
            case "diff", [node]:
                return node - shifted(node, -1)
            case "expectation", [when, node]:
                offset = offset_of(name, [when], place)
                forecast = shifted(node, -offset)
                label = self.forecasts.setdefault(
                    forecast, f"EXPECTATION({len(self.forecasts) + 1})"
                )
                return Node("variable", value=(label, offset))
        known = [*self._kinds, *self._locals, *(FUNCTIONS if args is not None else ())]
        raise place.error(unknown("name" if args is None else "name or function", name, known))


_TAGS = re.compile(r"""(?:\[(?:'[^']*'|"[^"]*"|[^\]'"])*+\]\s*)+""")
