"""Evaluate macro expressions. Values are bool, float, str, tuple and list."""

import collections
import itertools
import math
import operator
from collections.abc import Callable, Iterator, MutableMapping
from typing import Any, NamedTuple

import lark

from jaxpea.dynare import limits
from jaxpea.dynare.source import Span, parse
from jaxpea.errors import InputError, unknown

Scope = MutableMapping[str, Any]

_MATH = "exp log log10 sin cos tan asin acos atan sqrt cbrt floor ceil trunc erf erfc gamma lgamma"
_NUMERIC: dict[str, Callable[..., Any]] = {name: getattr(math, name) for name in _MATH.split()} | {
    "ln": math.log,
    "abs": abs,
    "min": min,
    "max": max,
    "mod": math.fmod,
    "sign": lambda x: (x > 0) - (x < 0),
    "round": lambda x: math.copysign(math.floor(abs(x) + 0.5), x),
    "normpdf": lambda x, m=0, s=1: math.exp(-(((x - m) / s) ** 2) / 2) / (s * math.tau**0.5),
    "normcdf": lambda x, m=0, s=1: math.erfc((m - x) / s / 2**0.5) / 2,
    "length": len,
    "sum": math.fsum,
}
_TYPES = {"bool": bool, "real": float, "string": str, "tuple": tuple, "array": list}
_TESTS = {f"is{name}".replace("isbool", "isboolean"): kind for name, kind in _TYPES.items()}
_COMPARISONS = {"<": operator.lt, ">": operator.gt, "<=": operator.le, ">=": operator.ge}
_ARITHMETIC = {"+": operator.add, "-": operator.sub, "*": operator.mul, "/": operator.truediv}


class Function(NamedTuple):
    formals: list[str]
    body: lark.Tree


def parse_macro(span: Span, start: str) -> lark.Tree:
    return parse(span, "macro.lark", ("expression", "definition", "loop"), start)


def shown(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, float):
        return f"{value:.15g}"
    if isinstance(value, str):
        return value
    inside = ", ".join(map(shown, value))
    return f"[{inside}]" if isinstance(value, list) else f"({inside})"


def _is_same(a: Any, b: Any) -> bool:
    """Values of different types differ, `true` and 1 among them."""
    if isinstance(a, list | tuple) and type(a) is type(b):
        return len(a) == len(b) and all(map(_is_same, a, b))
    return type(a) is type(b) and a == b


class Evaluator:
    """One budget of steps is shared by all the expressions of a file."""

    def __init__(self) -> None:
        self.names: Scope = {"true": True, "false": False}
        self._steps = 0
        self._depth = 0
        self._bracketed_ranges: dict[int, list[Any]] = {}

    def spend(self, steps: float = 1) -> None:
        self._steps += steps
        if not self._steps <= limits.MACRO_STEPS:
            raise InputError(f"macro expansion passes the limit of {limits.MACRO_STEPS:,} steps.")

    def guarded(self, span: Span, action: Callable[[], Any]) -> Any:
        """Run `action`, and place whatever goes wrong at `span`."""
        indent = len(span.text) - len(span.text.lstrip())
        try:
            return action()
        except InputError as error:
            raise span.error(str(error), indent) from None
        except (ArithmeticError, ValueError, TypeError, IndexError, RecursionError) as error:
            text = span.text.strip()[:60]
            raise span.error(
                f"the macro expression '{text}' has no value: {error}.", indent
            ) from None

    def value(self, tree: Any, scope: Scope | None = None) -> Any:
        self.spend()
        if self._depth >= limits.NESTING:
            raise InputError(f"macro expressions nest deeper than the limit of {limits.NESTING}.")
        self._depth += 1
        try:
            value = getattr(self, f"_{tree.data}")(scope or self.names, *tree.children)
        finally:
            self._depth -= 1
        if tree.data != "name":
            self._weigh(value)
        return value

    def _weigh(self, value: Any) -> None:
        """Charge for size, nested parts included, so that doubling cannot run away."""
        if isinstance(value, str):
            self.spend(len(value) // 16)
        elif isinstance(value, list | tuple):
            self.spend(len(value) / 4)
            for item in value:
                self._weigh(item)

    def truth(self, tree: Any, scope: Scope | None = None) -> bool:
        value = self.value(tree, scope)
        if not isinstance(value, bool | float):
            raise TypeError("a condition must be a number, true or false")
        return bool(value)

    def iterate(self, loop: lark.Tree, scope: Scope) -> Iterator[None]:
        """Bind the loop's names in `scope`, once for each item that passes its `when`."""
        target, items, condition = loop.children
        names = list(map(str, target.children)) if isinstance(target, lark.Tree) else str(target)
        for _ in self._bind(names, self.value(items, scope), scope):
            if condition is None or self.truth(condition, scope):
                yield

    def _bind(self, names: str | list[str], items: Any, scope: Scope) -> Iterator[Any]:
        if not isinstance(items, list):
            raise TypeError("a loop needs an array")
        # [1:3] holds one range, but a loop over it is from before Dynare 4.6, and means 1:3.
        for item in items[0] if id(items) in self._bracketed_ranges else items:
            self.spend()
            scope.update({names: item} if isinstance(names, str) else zip(names, item, strict=True))
            yield item

    def _expression(self, scope: Scope, tree: Any) -> Any:
        return self.value(tree, scope)

    def _items(self, scope: Scope, *trees: Any) -> list[Any]:
        return [self.value(tree, scope) for tree in trees]

    def _number(self, _: Scope, text: str) -> float:
        return float(text.lower().replace("d", "e"))

    def _string(self, _: Scope, text: str) -> str:
        return text[1:-1]

    def _name(self, scope: Scope, name: str) -> Any:
        if name not in scope or isinstance(scope[name], Function):
            advice = f" Set one with @#define, or with -D {name}=VALUE."
            raise InputError(unknown("macro variable", str(name), scope) + advice)
        return scope[name]

    def _array(self, scope: Scope, items: Any) -> list[Any]:
        values = [] if items is None else self.value(items, scope)
        if items and [tree.data for tree in items.children] == ["range"]:
            self._bracketed_ranges[id(values)] = values
        return values

    def _tuple(self, scope: Scope, first: Any, rest: Any) -> tuple[Any, ...]:
        return self.value(first, scope), *(self.value(rest, scope) if rest else ())

    def _either(self, scope: Scope, a: Any, b: Any) -> bool:
        return self.truth(a, scope) or self.truth(b, scope)

    def _both(self, scope: Scope, a: Any, b: Any) -> bool:
        return self.truth(a, scope) and self.truth(b, scope)

    def _negation(self, scope: Scope, a: Any) -> bool:
        return not self.truth(a, scope)

    def _sign(self, scope: Scope, sign: str, a: Any) -> float:
        return (-1.0 if sign == "-" else 1.0) * self.value(a, scope)

    def _contains(self, scope: Scope, item: Any, items: Any) -> bool:
        values = self.value(items, scope)
        self.spend(len(values) / 8)
        wanted = self.value(item, scope)
        return any(_is_same(wanted, x) for x in values)

    def _cast(self, scope: Scope, cast: str, tree: Any) -> Any:
        kind, value = _TYPES[cast.strip("() \t")], self.value(tree, scope)
        if kind is str:
            return shown(value)
        several = isinstance(value, list | tuple)
        if kind in (list, tuple):
            return kind(value if several else [value])
        (value,) = value if several else (value,)
        words = {"true": "1", "false": "0"}
        return kind(
            float(
                words.get(text := shown(value).lower(), text) if isinstance(value, str) else value
            )
        )

    def _range(self, scope: Scope, *trees: Any) -> list[float]:
        first, *middle, last = (self.value(tree, scope) for tree in trees if tree is not None)
        step = middle[0] if middle else 1.0
        self.spend(max(0, (last - first) / step) / 4)
        # Dynare adds the steps up, so that rounding leaves 0.3 out of 0:0.1:0.3.
        values = itertools.accumulate(itertools.repeat(step), initial=first)
        count = max(0, math.floor((last - first) / step) + 2)
        return [x for x in itertools.islice(values, count) if (last - x) * step >= 0]

    def _index(self, scope: Scope, tree: Any, items: Any) -> Any:
        value, given = self.value(tree, scope), self.value(items, scope)
        places = [i for item in given for i in (item if isinstance(item, list) else [item])]
        if any(i != int(i) or not 1 <= i <= len(value) for i in places):
            raise IndexError(f"an index is outside 1 to {len(value)}")
        picked = [value[int(i) - 1] for i in places]
        if isinstance(value, str):
            return "".join(picked)
        return picked[0] if len(places) == 1 else picked

    def _binary(self, scope: Scope, left: Any, sign: str, right: Any) -> Any:
        a, b = self.value(left, scope), self.value(right, scope)
        if sign in ("==", "!="):
            return _is_same(a, b) == (sign == "==")
        if sign in _COMPARISONS:
            return _COMPARISONS[sign](a, b)
        if isinstance(a, bool | float) and isinstance(b, bool | float) and sign not in "|&":
            return math.pow(a, b) if sign == "^" else float(_ARITHMETIC[sign](a, b))
        if sign == "+":
            return a + b
        if isinstance(a, list) and sign == "^" and b == int(b) and b >= 1:
            self.spend(b * len(a) ** b)
            return a if b == 1 else list(itertools.product(a, repeat=int(b)))
        if not (isinstance(a, list) and isinstance(b, list)) or sign in "/^":
            raise TypeError(f"'{sign}' does not apply to these values")
        self.spend(len(a) * len(b) / (1 if sign == "*" else 64))
        if sign == "*":
            a, b = ([x if isinstance(x, tuple) else (x,) for x in side] for side in (a, b))
            return [x + y for x in a for y in b]
        if sign == "|":
            return a + [x for x in b if x not in a]
        return [x for x in b if x in a] if sign == "&" else [x for x in a if x not in b]

    def _call(self, scope: Scope, name: str, items: Any) -> Any:
        if name == "defined" and items and items.children[0].data == "name":
            return items.children[0].children[0] in scope
        values = self.value(items, scope) if items else []
        if isinstance(function := scope.get(name), Function):
            self.spend(2 + self._depth / 4)
            own = dict(zip(function.formals, values, strict=True))
            return self.value(function.body, collections.ChainMap(own, scope))
        if name in _TESTS or name == "isempty":
            (value,) = values
            return len(value) == 0 if name == "isempty" else type(value) is _TESTS[name]
        if name not in _NUMERIC:
            raise InputError(unknown("macro function", str(name), [*_NUMERIC, *_TESTS]))
        self._weigh(values if name == "sum" else None)
        return float(_NUMERIC[name](*values))

    def _comprehension(self, scope: Scope, item: Any, loop: Any) -> list[Any]:
        """As in Dynare, the loop's names keep their last values afterwards."""
        return [self.value(item, scope) for _ in self.iterate(loop, scope)]

    def _filter(self, scope: Scope, member: Any, condition: Any) -> list[Any]:
        if member.data != "contains":
            raise TypeError("`when` must follow `NAME in ARRAY`")
        target, items = member.children
        names = [
            str(tree.children[0]) for tree in target.iter_subtrees_topdown() if tree.data == "name"
        ]
        bound = self._bind(
            names if target.data == "tuple" else names[0], self.value(items, scope), scope
        )
        return [item for item in bound if self.truth(condition, scope)]
