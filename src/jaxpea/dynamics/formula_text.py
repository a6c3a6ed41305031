"""Read formulas such as `std(log(c)) / std(log(y))`. Nothing in them is run as Python."""

import ast
import re
from collections.abc import Collection

from jaxpea.dynamics.formulas import ARITHMETIC, FUNCTIONS, MOMENTS, Formula, find, number
from jaxpea.errors import InputError, unknown

_LONGEST, _LONGEST_LAG = 1000, 200
_NAME = re.compile(r"(?<![\w.])[^\W\d]\w*(?:\.\w+)*(?:\[[\d, ]+\])?")
_STATISTICS = "mean", "std", "var", "cov", "corr", "autocov", "autocorr", "steady_state"
_EXAMPLES = dict(
    cov="cov(c, y)",
    corr="corr(c, y)",
    autocov="autocov(y, 1)",
    autocorr="autocorr(y, 1)",
    hp="hp(y, 1600)",
    min="min(c, y)",
    max="max(c, y)",
)


def read_statistic(text: str, variables: Collection[str], parameters: Collection[str]) -> Formula:
    """A number: moments of series, and arithmetic on those and the parameters."""
    return _Reader(text, variables, parameters).read(series=False)


def read_series(text: str, variables: Collection[str], parameters: Collection[str]) -> Formula:
    """A time series: arithmetic on variables, their lags, differences and HP cycles."""
    return _Reader(text, variables, parameters).read(series=True)


class _Reader:
    def __init__(self, text: str, variables: Collection[str], parameters: Collection[str]) -> None:
        if not isinstance(text, str) or len(text) > _LONGEST:
            raise InputError(
                f"A formula must be text of at most {_LONGEST} characters, such as 'mean(k/y)', "
                f"not {str(text)[:40]!r}."
            )
        self._text, self._variables, self._parameters = text, variables, parameters
        self._names: dict[str, str] = {}

    def read(self, series: bool) -> Formula:
        # Models use names that Python reserves, such as `lambda`.
        def aliased(match: re.Match[str]) -> str:
            self._names[alias := f"n{len(self._names)}"] = match[0].replace(" ", "")
            return alias

        source = _NAME.sub(aliased, self._text.strip()).replace("^", "**")
        try:
            return self._formula(ast.parse(source, mode="eval").body, series)
        except InputError as error:
            raise InputError(f"In '{self._text}': {error}") from None
        except (SyntaxError, ValueError, RecursionError, MemoryError, OverflowError):
            raise InputError(
                f"'{self._text}' is not a formula. Write one like mean(k/y) or std(log(c))."
            ) from None

    def _formula(self, node: ast.expr, series: bool) -> Formula:
        match node:
            case ast.Constant(value=int() | float() as value):
                return number(value)
            case ast.Name(id=alias):
                return self._name(self._names.get(alias, alias), series)
            case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
                inner = self._formula(operand, series)
                if isinstance(sign, ast.UAdd):
                    return inner
                return number(-inner.value) if inner.op == "number" else Formula("neg", (inner,))
            case (
                ast.BinOp(left=left, op=op, right=right)
                | ast.Compare(left=left, ops=[op], comparators=[right])
            ) if type(op).__name__ in ARITHMETIC:
                parts = self._formula(left, series), self._formula(right, series)
                return Formula(type(op).__name__, parts)
            case ast.Call(func=ast.Name(id=alias), args=arguments, keywords=[]):
                return self._call(self._names.get(alias, alias), arguments, series)
        raise SyntaxError

    def _name(self, name: str, series: bool) -> Formula:
        if name in self._parameters and not (series and name in self._variables):
            return Formula("parameter", value=name)
        if name in self._variables and series:
            return Formula("variable", value=name)
        if name in self._variables:
            raise InputError(f"'{name}' varies. Take a moment of it, such as mean({name}).")
        known = [*self._variables, *self._parameters]
        if entries := [label for label in known if label.startswith(f"{name}[")]:
            raise InputError(f"'{name}' is an array. Name one entry, such as {entries[0]}.")
        raise InputError(unknown("name", name, known))

    def _call(self, name: str, nodes: list[ast.expr], series: bool) -> Formula:
        known = [*_STATISTICS, *FUNCTIONS, "diff", "hp"]
        if name not in known and name not in self._variables:
            raise InputError(unknown("function", name, known))
        inner = series or name in _STATISTICS
        parts = tuple(self._formula(node, inner) for node in nodes)
        if name in self._variables and [part.op for part in parts] == ["number"]:
            if parts[0].value > 0:
                raise InputError(f"leads are not supported. Lag the other terms, as in {name}(-1).")
            return _lagged(self._name(name, series), _count(-parts[0].value))
        if name == "steady_state" and find(parts, "lag", "hp", *MOMENTS):
            raise InputError("steady_state() takes plain arithmetic on the variables.")
        if name in _STATISTICS and name != "steady_state" and series:
            raise InputError(f"{name}() cannot stand inside a moment or a series.")
        if name in ("diff", "hp") and not series:
            raise InputError(f"{name}() gives a series. Take a moment of it, such as its std().")
        match name, parts:
            case "mean" | "steady_state", (_,):
                return Formula(name, parts)
            case "var" | "std", (a,):
                return _variance(a) if name == "var" else Formula("sqrt", (_variance(a),))
            case "cov" | "corr", (a, b):
                scale = Formula("sqrt", (Formula("Mult", (_variance(a), _variance(b))),))
                cov = Formula("cov", parts)
                return cov if name == "cov" else Formula("Div", (cov, scale))
            case "autocov" | "autocorr", (a,) | (a, Formula(op="number")):
                cov = Formula("autocov", (a,), _count(parts[-1].value) if parts[1:] else 1)
                return cov if name == "autocov" else Formula("Div", (cov, _variance(a)))
            case "diff", (a,):
                return Formula("Sub", (a, _lagged(a, 1)))
            case "hp", (a,) | (a, Formula(op="number")) if not parts[1:] or parts[-1].value > 0:
                return Formula("hp", (a,), parts[-1].value if parts[1:] else 1600.0)
            case _ if name in FUNCTIONS and len(parts) == (2 if name in ("min", "max") else 1):
                return Formula(name, parts)
        example = _EXAMPLES.get(name, f"{name}(y)" if name in known else f"{name}(-1)")
        raise InputError(f"write {name} like {example}.")


def _variance(series: Formula) -> Formula:
    return Formula("cov", (series, series))


def _lagged(series: Formula, periods: int) -> Formula:
    return Formula("lag", (series,), periods) if periods else series


def _count(value: float) -> int:
    if not (0 <= value <= _LONGEST_LAG and value == int(value)):
        raise InputError(f"a lag must be a whole number from 0 to {_LONGEST_LAG}.")
    return int(value)
