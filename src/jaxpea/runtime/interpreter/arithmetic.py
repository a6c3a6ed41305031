"""JAX's operations on single numbers, as NumPy functions with the same results."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

_UFUNCS = {
    "abs": np.abs,
    "add": np.add,
    "add_any": np.add,
    "and": np.bitwise_and,
    "atan": np.arctan,
    "ceil": np.ceil,
    "cos": np.cos,
    "eq": np.equal,
    "exp": np.exp,
    "exp2": np.exp2,
    "expm1": np.expm1,
    "floor": np.floor,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "log": np.log,
    "log1p": np.log1p,
    "log2": np.log2,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
    "rem": np.fmod,
    "sign": np.sign,
    "sin": np.sin,
    "sqrt": np.sqrt,
    "square": np.square,
    "sub": np.subtract,
    "tanh": np.tanh,
    "xor": np.bitwise_xor,
}
# On single numbers these take a tenth of the time.
_OPERATORS: dict[Any, Callable[..., Any]] = {
    np.add: operator.add,
    np.subtract: operator.sub,
    np.multiply: operator.mul,
    np.divide: operator.truediv,
    np.negative: operator.neg,
}
NEUTRAL = {np.add: 0, np.multiply: 1, np.bitwise_or: False}
"""The operand that leaves the other as it is."""
REDUCTIONS = {
    "reduce_sum": np.add,
    "reduce_prod": np.multiply,
    "reduce_max": np.maximum,
    "reduce_min": np.minimum,
    "reduce_and": np.bitwise_and,
    "reduce_or": np.bitwise_or,
}


def elementwise_rule(step: Any) -> Callable[..., Any] | None:
    name, result = step.primitive.name, step.outvars[0].aval.dtype
    given = [x.aval.dtype for x in step.invars]
    if name in _UFUNCS:
        return _UFUNCS[name] if len(set(given)) == 1 else None
    match name:
        case "select_n":
            return _nth
        case "convert_element_type":
            return _with(_truncated if given[0].kind + result.kind == "fi" else _cast, result)
        case "div":
            return np.divide if result.kind == "f" else _whole_quotient
        case "pow" if given[0] == given[1]:
            return np.power
        case "erf" | "erfc":
            return _with(_special, name)
        case "integer_pow":
            return _with(_whole_power, step.params["y"])
        case "round" if step.params["rounding_method"].name == "TO_NEAREST_EVEN":
            return np.rint
    return {"rsqrt": _rsqrt, "clamp": _clamp, "logistic": _logistic}.get(name)


@functools.cache
def for_axes(function: Callable[..., Any], count: int) -> Callable[..., Any]:
    """The form of the function that suits arrays with so many axes."""
    if count > 1 and isinstance(function, np.ufunc):
        return functools.partial(function, order="F")
    return function if count else _OPERATORS.get(function, function)


_with = functools.cache(functools.partial)


def _nth(which: Any, *cases: Any) -> Any:
    return np.choose(which, cases, mode="clip")


def _cast(dtype: np.dtype, x: Any) -> Any:
    return x.astype(dtype)


def _truncated(dtype: np.dtype, x: Any) -> Any:
    """XLA takes NaN to zero, and what is out of range to the nearest end."""
    limits = np.iinfo(dtype)
    inside = np.where(np.abs(x) < limits.max, x, 0).astype(dtype)
    return np.where(x >= limits.max, limits.max, np.where(x <= limits.min, limits.min, inside))


def _whole_quotient(a: Any, b: Any) -> Any:
    """Rounded towards zero."""
    return (a - np.fmod(a, b)) // b


def _whole_power(power: int, x: Any) -> Any:
    if power < 0:
        return 1 / _whole_power(-power, x)
    if power < 2:
        return x if power else np.ones_like(x)
    half = np.square(_whole_power(power // 2, x))
    return half * x if power % 2 else half


def _special(name: str, x: Any) -> Any:
    import scipy.special  # Few models need it, and it is slow to import.

    return getattr(scipy.special, name)(x)


def _rsqrt(x: Any) -> Any:
    return 1 / np.sqrt(x)


def _clamp(low: Any, x: Any, high: Any) -> Any:
    return np.minimum(np.maximum(low, x), high)


def _logistic(x: Any) -> Any:
    return 1 / (1 + np.exp(-x))
