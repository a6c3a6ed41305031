"""The equations, the constraints and the planner's objective, as they are written."""

import dataclasses
import re
from collections.abc import Mapping
from typing import Any

from jaxpea.dynare import limits
from jaxpea.dynare.declarations import Declarations, Growth
from jaxpea.dynare.expressions import ZERO, Node, fold, rewrite, shifted
from jaxpea.dynare.operations import FUNCTIONS
from jaxpea.dynare.parsing import build, fields_of, offset_of, options_of, parse_statement
from jaxpea.dynare.scanner import Statement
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
    def __init__(self, declared: Declarations) -> None:
        self.equations: list[Equation] = []
        self.constraints: dict[str, Constraint] = {}
        self.forecasts: dict[Node, str] = {}
        """The variable that stands for each `EXPECTATION`."""
        self.objective: Equation | None = None
        self.planners_bounds: list[Equation] = []
        self._declared, self._kinds = declared, declared.kinds
        self._locals: dict[str, Node] = {}
        self._left_sides: dict[Place, Node] = {}

    def read(self, statement: Statement) -> None:
        kind, span, body = statement
        if kind == "occbin_constraints":
            self._read_constraints(body)
        elif kind == "planner_objective":
            self.objective = Equation(self._expression(span), span.place())
        elif kind == "ramsey_constraints":
            self.planners_bounds += [Equation(self._expression(x), x.place()) for x in body]
        elif kind == "model_remove":
            self._retire([*map(self._variable_of, self._remove(span))])
        else:
            if kind == "model_replace":
                self._remove(span)
            for equation in body:
                self._read_equation(equation)

    def growth(self, growth: Growth) -> Node:
        return self._build(growth.tree, growth.span)

    def _remove(self, span: Span) -> list[Equation]:
        """The equations that a list of tags names. A tag without a key is a `name`."""
        removed, inside = [], span.after(span.text.find("(") + 1, span.text.rfind(")"))
        for field in fields_of(inside):
            pairs = re.findall(r"""(?:(\w+)\s*=\s*)?['"]([^'"]*)['"]""", field.text)
            tags = {key.lower() or "name": text for key, text in pairs}
            if not (
                found := [x for x in self.equations if tags and tags.items() <= x.tags.items()]
            ):
                raise field.error(f"no equation has the tag {field.text.strip()[:100]}.")
            removed += found
        self.equations = [x for x in self.equations if x not in removed]
        return removed

    def _variable_of(self, equation: Equation) -> str:
        left = {x.value[0] for x in self._left_sides[equation.place].dated if x.op == "variable"}
        if "endogenous" not in equation.tags and len(left) != 1:
            raise equation.place.error(
                "a removed equation needs one variable on its left side, or an `endogenous` tag."
            )
        return equation.tags.get("endogenous") or left.pop()

    def _retire(self, names: list[str]) -> None:
        """The variable of a removed equation is exogenous from now on, if it is still read."""
        read = {leaf.value[0] for x in self.equations for leaf in x.residual.dated}
        for name in names:
            self._kinds.pop(name, None) if name not in read else self._kinds.update({name: "shock"})

        def retired(leaf: Node) -> Node:
            return (
                Node("shock", value=leaf.value) if leaf.dated and leaf.value[0] in names else leaf
            )

        self.equations = [
            dataclasses.replace(x, residual=rewrite(x.residual, retired)) for x in self.equations
        ]

    def _read_equation(self, span: Span) -> None:
        tree = parse_statement(span, "equation")
        if tree.data == "local":
            name, formula = tree.children
            if name in self._kinds or name in self._locals:
                raise span.error(f"'{name}' is already declared.", name.start_pos)
            self._locals[str(name)] = self._build(formula, span)
            return
        tags, left, right, _, bound = tree.children
        left = self._build(left, span)
        residual = left - (self._build(right, span) if right else ZERO)
        tags = options_of(tags)
        if bound:
            bound = self._build(bound, span)
        elif "mcp" in tags:
            bound = self._expression(
                span.after(span.text.index(tags["mcp"]))._replace(text=tags["mcp"])
            )
        place = span.place(len(match[0]) if (match := _TAGS.match(span.text)) else 0)
        self.equations.append(Equation(residual, place, tags, bound))
        self._left_sides[place] = left

    def _read_constraints(self, body: tuple[Span, ...]) -> None:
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
        if _size(node) > limits.EQUATION_SIZE:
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
        if name in self._declared.trends:
            return Node("shock", value=(name, 0 if args is None else offset_of(name, args, place)))
        if args and name in self._declared.externals:
            return Node("external", tuple(args), (name, place))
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


def _size(expression: Node) -> int:
    """A part that stands twice is worked out once, but a sum is written out term by term."""
    terms: dict[Node, int] = {}
    fold([expression], lambda node, counts: sum(counts) if node.op in ("+", "neg") else 1, terms)
    return max(len(terms), *terms.values())


_TAGS = re.compile(r"""(?:\[(?:'[^']*'|"[^"]*"|[^\]'"])*+\]\s*)+""")
