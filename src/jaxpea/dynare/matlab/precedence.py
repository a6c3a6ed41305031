"""Group a row of operands and signs by MATLAB's precedence."""

import collections
from typing import Any

Tree = tuple[Any, ...]
"""An expression: its kind, then its parts."""

_LOOSEST_FIRST = "||", "&&", "|", "&", "< <= > >= == ~=", ":", "+ -", r"* / \ .* ./ .\ "
_LEVELS = [signs.split() for signs in _LOOSEST_FIRST]
_PREFIXES, _POWERS, _TRANSPOSES = ("-", "+", "~"), ("^", ".^"), ("'", ".'")


def grouped(tokens: list[Tree | str]) -> Tree:
    rest = collections.deque(tokens)

    def sign_among(signs: Any) -> Any:
        return rest.popleft() if rest and isinstance(rest[0], str) and rest[0] in signs else None

    def chain(level: int) -> Tree:
        """A long sum stays flat, and so needs no deep recursion."""
        if level == len(_LEVELS):
            return signed(powers)
        first, others = chain(level + 1), []
        while sign := sign_among(_LEVELS[level]):
            others.append((sign, chain(level + 1)))
        if not others:
            return first
        if others[0][0] == ":":
            return "range", (first, *(x for _, x in others))
        return "either" if others[0][0] in ("||", "&&") else "chain", first, tuple(others)

    def signed(operand: Any) -> Tree:
        sign = sign_among(_PREFIXES)
        return ("unary", sign, signed(operand)) if sign else operand()

    def atom() -> Any:
        if not rest or isinstance(rest[0], str):
            raise ValueError("an operand is missing")
        return rest.popleft()

    def powers() -> Tree:
        tree = atom()
        while sign := sign_among(_POWERS + _TRANSPOSES):
            is_power = sign in _POWERS
            tree = ("chain", tree, ((sign, signed(atom)),)) if is_power else ("unary", "'", tree)
        return tree

    tree = chain(0)
    if rest:
        raise ValueError("a sign is left over")
    return tree
