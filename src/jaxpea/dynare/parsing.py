"""Parse one statement, and turn its expressions into nodes."""

import math
import re
from collections.abc import Callable
from typing import Any

from jaxpea.dynare import limits
from jaxpea.dynare.expressions import Node, apply, number
from jaxpea.dynare.operations import FUNCTIONS
from jaxpea.dynare.source import Place, Span, parse

Resolve = Callable[[str, list[Node] | None, Place], Node]
"""What a name means, alone or with the arguments after it, or an error."""

_STARTS = "expression", "declaration", "assignment", "equation", "shock"
_CONSTANTS = {"inf": math.inf, "nan": math.nan}


def parse_statement(span: Span, start: str) -> Any:
    return parse(span, "mod.lark", _STARTS, start)


def options_of(tree: Any) -> dict[str, str]:
    """Options or tags by lower-case name. A value is a string's content, or else empty."""
    options = {}
    entries: list[Any] = [option for option in tree.children if option] if tree else []
    for option in entries:
        name, value = option.children
        text = value.children[0] if value is not None and value.data == "string" else ""
        options[name.lower()] = text[1:-1]
    return options


def build(tree: Any, span: Span, resolve: Resolve, shadows: Callable[[str], bool]) -> Node:
    """`shadows` says which names are the user's own, and so not a built-in function's."""
    built: dict[int, Node] = {}
    for part in tree.iter_subtrees():
        children = [built.get(id(child), child) for child in part.children if child is not None]
        built[id(part)] = _node(str(part.data), children, span, resolve, shadows)
    return built[id(tree)]


def _node(
    kind: str, children: list[Any], span: Span, resolve: Resolve, shadows: Callable[[str], bool]
) -> Node:
    match kind, children:
        case "expression", [node]:
            return node
        case "number", [text]:
            return number(float(text.lower().replace("d", "e")))
        case "signed", [sign, node]:
            return -node if sign == "-" else node
        case "binary", [left, sign, right]:
            return apply(sign.lstrip(".").replace("~", "!"), left, right)
        case "sum", [first, *rest]:
            signed = (
                -x if sign == "-" else x for sign, x in zip(rest[::2], rest[1::2], strict=True)
            )
            return apply("+", first, *signed)
        case "expectation", args:
            return resolve("EXPECTATION", args, span.place())
        case "string", [text]:
            return resolve(str(text), None, span.place(text.start_pos))
    name, *args = children
    place, lower = span.place(name.start_pos), name.lower()
    if not shadows(name):
        if kind == "name" and lower in _CONSTANTS:
            return number(_CONSTANTS[lower])
        if kind == "call" and lower in FUNCTIONS:
            if len(args) not in FUNCTIONS[lower]:
                counts = " or ".join(map(str, FUNCTIONS[lower]))
                raise place.error(f"{name}() takes {counts} argument(s), not {len(args)}.")
            return apply(lower, *args)
    return resolve(str(name), args if kind == "call" else None, place)


def offset_of(name: str, args: list[Node], place: Place) -> int:
    """The lead or lag in `x(-1)`."""
    if len(args) != 1 or args[0].op != "number" or not args[0].value.is_integer():
        raise place.error(f"'{name}(...)' must hold a whole lead or lag. Is a '*' missing?")
    if abs(args[0].value) > limits.OFFSET:
        raise place.error(f"a lead or lag passes the limit of {limits.OFFSET} periods.")
    return int(args[0].value)


def fields_of(span: Span) -> list[Span]:
    """Split at the commas outside brackets and quotes."""
    fields, depth, start = [], 0, 0
    for token in re.finditer(r"""'[^']*'|"[^"]*"|[][(),]""", span.text):
        depth += (token[0] in "([") - (token[0] in ")]")
        if token[0] == "," and not depth:
            fields.append(span.after(start, token.start()))
            start = token.end()
    return [*fields, span.after(start)]


def command_of(span: Span) -> tuple[dict[str, Span], list[str]]:
    """A command's options, by lower-case name, and the names that follow them."""
    match = re.match(r"\s*\((.*)\)", span.text, re.DOTALL)
    options = {}
    for field in fields_of(span.after(*match.span(1))) if match else ():
        name, equals, _ = field.text.partition("=")
        if name.strip():
            options[name.strip().lower()] = field.after(len(name + equals))
    return options, re.findall(r"\w+", span.text[match.end() if match else 0 :])
