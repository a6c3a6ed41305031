"""Parse MATLAB with tree-sitter, into trees that the interpreter walks."""

import functools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import tree_sitter
import tree_sitter_matlab

from jaxpea.dynare.formulas import Unknowable
from jaxpea.dynare.matlab.cleaning import Line
from jaxpea.dynare.matlab.precedence import Tree, grouped
from jaxpea.dynare.matlab.values import scalar
from jaxpea.dynare.source import Place

_OPERATIONS = {f"{x}_operator" for x in ("binary", "unary", "not", "postfix", "comparison")}
_OPERATIONS |= {"boolean_operator", "range", "_expression"}
_UNREAD = "unread_line__"


class Statement(NamedTuple):
    kind: str
    place: Place
    parts: tuple[Any, ...] = ()


Block = tuple[Statement, ...]


class Function(NamedTuple):
    """`neighbours` are the functions of its file."""

    name: str
    inputs: tuple[str, ...]
    outputs: tuple[str, ...]
    body: Block
    neighbours: dict[str, "Function"]


class Code(NamedTuple):
    script: Block
    functions: dict[str, Function]


@functools.cache
def _parser() -> tree_sitter.Parser:
    return tree_sitter.Parser(tree_sitter.Language(tree_sitter_matlab.language()))


def _parsed(texts: Iterable[str]) -> Any:
    return _parser().parse("".join(f"{x}\n" for x in texts).encode(errors="replace")).root_node


def parse(lines: list[Line], place_of: Callable[[int], Place]) -> Code:
    """A line that cannot be read becomes an `unread` statement, unless it is part of a block."""
    texts = [line.text for line in lines]
    if (root := _parsed(texts)).has_error:
        texts = [
            _UNREAD if not line.has_keyword and _parsed([line.text]).has_error else line.text
            for line in lines
        ]
        root = _parsed(texts)
    rows = [
        (line, i)
        for line, text in zip(lines, texts, strict=True)
        for i in range(text.count("\n") + 1)
    ]
    reader = _Reader(rows, place_of)
    if root.has_error:
        while wrong := [child for child in root.children if child.has_error]:
            root = wrong[0]
        raise Unknowable(
            f"{reader.place(root)}: MATLAB syntax error here, or in the block that holds this. "
            "Is an `end` or a bracket missing?",
            is_placed=True,
        )
    try:
        return Code(reader.block(root), reader.functions)
    except RecursionError:
        raise reader.place(root).error("MATLAB's blocks nest too deeply.") from None


def _named(node: Any) -> list[Any]:
    return [x for x in node.named_children if x.type not in ("comment", "line_continuation")]


def _child(node: Any, kind: str) -> Any:
    return next((x for x in node.children if x.type == kind), None)


def _text(node: Any) -> str:
    return node.text.decode(errors="replace")


def _names(node: Any) -> tuple[str, ...]:
    """Those in a list of inputs or outputs, where `~` stands for one that is not used."""
    return tuple(re.findall(r"\w+|~", _text(node))) if node else ()


class _Reader:
    def __init__(self, rows: list[tuple[Line, int]], place_of: Callable[[int], Place]) -> None:
        self.functions: dict[str, Function] = {}
        self._rows, self._place_of = rows, place_of

    def _row(self, node: Any) -> tuple[Line, int]:
        return self._rows[min(node.start_point[0], len(self._rows) - 1)]

    def place(self, node: Any) -> Place:
        line, further = self._row(node)
        return self._place_of(line.number + further).shifted(node.start_point[1])

    def block(self, node: Any) -> Block:
        statements = []
        for child in _named(node) if node else ():
            if child.type == "function_definition":
                self._function(child)
                continue
            kind, *parts = self._statement(child)
            statements.append(Statement(kind, self.place(child), tuple(parts)))
        return tuple(statements)

    def _body(self, node: Any) -> Block:
        return self.block(node and _child(node, "block"))

    def _function(self, node: Any) -> None:
        name = _text(node.child_by_field_name("name"))
        inputs, outputs = (_names(_child(node, f"function_{x}")) for x in ("arguments", "output"))
        # Taking its place first keeps the file's main function in front.
        self.functions.setdefault(name, Function(name, inputs, outputs, (), self.functions))
        body = self._body(node)
        declared = _child(node, "arguments_statement")
        if declared and "=" in _text(declared):
            body = (Statement("refused", self.place(declared), ("a default argument",)),)
        self.functions[name] = self.functions[name]._replace(body=body)

    def _statement(self, node: Any) -> tuple[Any, ...]:
        parts = _named(node)
        match node.type.removesuffix("_statement"):
            case "assignment":
                left, right = parts
                targets = _named(left) if left.type == "multioutput_variable" else [left]
                return "assign", tuple(map(_expression, targets)), _expression(right)
            case "command":
                name, *words = map(_text, parts)
                if name == _UNREAD:
                    return "unread", self._row(node)[0].text
                return "command", name, tuple(word.strip("'\"") for word in words)
            case "if":
                clauses = [node, *(x for x in parts if x.type == "elseif_clause")]
                otherwise = self._body(_child(node, "else_clause"))
                for clause in reversed(clauses):
                    branches = _expression(_named(clause)[0]), self._body(clause), otherwise
                    otherwise = (Statement("if", self.place(clause), branches),)
                return "if", *otherwise[0].parts
            case "switch":
                clauses = (x for x in parts if x.type == "case_clause")
                cases = [(_expression(_named(x)[0]), self._body(x)) for x in clauses]
                otherwise = self._body(_child(node, "otherwise_clause"))
                return "switch", _expression(parts[0]), cases, otherwise
            case "for":
                name, values = _named(_child(node, "iterator"))
                return "for", _text(name), _expression(values), self._body(node)
            case "while":
                return "while", _expression(parts[0]), self._body(node)
            case "try":
                catch = _child(node, "catch_clause")
                name = _names(catch and _child(catch, "identifier"))
                return "try", self._body(node), name, self._body(catch)
            case "return" | "break" | "continue" as word:
                return "leave", word
            case "global_operator" | "persistent_operator" as word:
                return word.removesuffix("_operator"), tuple(map(_text, parts))
        return "expression", _expression(node)


def _expression(node: Any) -> Tree:
    try:
        return _tree(node)
    except (RecursionError, ValueError):
        return "unsupported", _text(node)[:60]


def _tree(node: Any) -> Tree:
    """Raises ValueError for what the interpreter does not have."""
    if node.type in _OPERATIONS:
        return grouped(list(_tokens(node)))
    parts = _named(node)
    match node.type:
        case "number":
            return "constant", scalar(float(_text(node).lower().replace("d", "e")))
        case "string":
            text = _text(node)
            kind = "string" if text[0] == '"' else "constant"
            return kind, text[1:-1].replace(2 * text[0], text[0])
        case "identifier" | "function_call" | "field_expression":
            (_, first), *steps = _steps(node)
            return "name", first[1], tuple(steps)
        case "parenthesis":
            return _expression(parts[0])
        case "matrix" | "cell":
            return node.type, tuple(tuple(map(_expression, _named(row))) for row in parts)
        case "spread_operator":
            return "constant", ":"
        case "end_keyword":
            return ("end",)
        case "ignored_argument":
            return "name", "~", ()
        case "handle_operator":
            return "handle", re.sub(r"[@\s]", "", _text(node))
        case "lambda":
            body = node.child_by_field_name("expression")
            inputs, mentioned = _names(_child(node, "arguments")), frozenset(_names(body))
            return "lambda", inputs, _expression(body), mentioned
    raise ValueError(node.type)


def _steps(node: Any) -> Iterator[tuple[str, Any]]:
    """`a.b(1){2}` as the steps "." a, "." b, "(" 1 and "{" 2."""
    first, *others = _named(node) or [None]
    match node.type:
        case "identifier":
            yield ".", ("constant", _text(node))
        case "indirect_access":
            yield ".", _expression(first)
        case "field_expression":
            for part in (first, *others):
                yield from _steps(part)
        case "function_call":
            yield from _steps(first)
            if "=" in (x.type for part in others for x in part.children):
                raise ValueError("a named argument")
            arguments = tuple(_expression(x) for part in others for x in _named(part))
            yield "{" if _child(node, "{") else "(", arguments
        case _:
            raise ValueError(node.type)


def _tokens(node: Any) -> Iterator[Tree | str]:
    """Operands and signs in their order. The grammar groups some of them unlike MATLAB."""
    pending = [node]
    while pending:
        part = pending.pop()
        if part.type in _OPERATIONS:
            pending.extend(reversed(part.children))
        elif part.type in ("comment", "line_continuation"):
            continue
        elif part.is_named:
            yield _expression(part)
        else:
            yield _text(part).strip()
