"""JAX's operations on single numbers, as NumPy functions with the same results."""

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpea.runtime.jaxprs import options_for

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
    "mul": np.multiply,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "or": np.bitwise_or,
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
# NumPy chooses among no more.
_MOST_CASES = 32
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
    if name == "integer_pow" and (options := options_for(_whole_power, step)):
        return _with(_whole_power, **options)
    if options_for(None, step) is None:
        return None
    if name in _UFUNCS:
        return _UFUNCS[name] if len(set(given)) == 1 else None
    match name:
        case "select_n" if len(given) <= _MOST_CASES:
            return _nth
        case "convert_element_type":
            return conversion(given[0], result)
        case "max" | "min":
            return maximum if name == "max" else minimum
        case "div":
            return np.divide if result.kind == "f" else _whole_quotient
        case "rem":
            return np.fmod if result.kind == "f" else _whole_remainder
        case "pow" if given[0] == given[1]:
            return _power
        case "erf" | "erfc":
            return _with(_special, name)
        case "round":
            return np.rint
    return {"rsqrt": _rsqrt, "clamp": _clamp, "logistic": _logistic, "sign": _sign}.get(name)


def conversion(given: np.dtype, result: np.dtype) -> Callable[[Any], Any]:
    return _with(_truncated if given.kind == "f" and result.kind in "iu" else _cast, result)


def flushed(x: Any) -> Any:
    """With zeros for the numbers below the least normal one, as XLA has them on a CPU."""
    if isinstance(x, tuple | list):
        return [*map(flushed, x)]
    if x.dtype.kind != "f":
        return x
    is_tiny = np.abs(x) < np.finfo(x.dtype).tiny
    return np.where(is_tiny, np.copysign(0, x), x)[()] if x[is_tiny].any() else x


def with_signed_zeros(extreme: Callable[..., Any], *arrays: Any) -> Any:
    """The greatest or least values. NumPy takes 0 and -0 to be equal, and XLA puts -0 first."""
    result = extreme(*arrays)
    if result.dtype.kind != "f" or np.count_nonzero(result) == result.size:
        return result
    return np.copysign(result, extreme(*(np.copysign(1, x) for x in arrays)))


maximum = functools.partial(with_signed_zeros, functools.partial(np.maximum, order="F"))
minimum = functools.partial(with_signed_zeros, functools.partial(np.minimum, order="F"))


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
    """Rounded towards zero. XLA's quotient by zero has every bit set."""
    return np.where(b == 0, ~(0 * a), (a - np.fmod(a, b)) // b)[()]


def _whole_remainder(a: Any, b: Any) -> Any:
    return np.where(b == 0, a, np.fmod(a, b))[()]


def _whole_power(x: Any, *, y: int) -> Any:
    if y < 0:
        return 1 / flushed(_whole_power(x, y=-y))
    if y < 2:
        return x if y else np.ones_like(x)
    half = np.square(_whole_power(x, y=y // 2))
    return half * x if y % 2 else half


def _power(x: Any, y: Any) -> Any:
    """NumPy may take a square root for y = 1/2, which differs from the power at -∞ and -0."""
    if np.count_nonzero(y == 0.5):
        x = np.where(((x == -np.inf) | (x == 0)) & (y == 0.5), np.abs(x), x)
    return np.power(x, y, order="F")


def _sign(x: Any) -> Any:
    """A zero keeps its own."""
    return np.where(x == 0, x, np.sign(x))[()]


def _special(name: str, x: Any) -> Any:
    import scipy.special  # Few models need it, and it is slow to import.

    return flushed(getattr(scipy.special, name)(x))


def _rsqrt(x: Any) -> Any:
    return 1 / np.sqrt(x)


def _clamp(low: Any, x: Any, high: Any) -> Any:
    return minimum(maximum(low, x), high)


def _logistic(x: Any) -> Any:
    return 1 / (1 + np.exp(-x))
