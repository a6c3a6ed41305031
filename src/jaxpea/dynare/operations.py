"""What each operation of a formula computes, in NumPy or in JAX."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxpea.equilibrium.bounds import first_is_bound
from jaxpea.equilibrium.spelling import keeping_slope

_NUMPY_NAMES = {name: name for name in "exp log log10 sqrt cbrt abs sign".split()}  # noqa: SIM905
_NUMPY_NAMES |= {name: name for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
_NUMPY_NAMES |= {f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")}
_NUMPY_NAMES |= {"max": "maximum", "min": "minimum"}

FUNCTIONS = dict.fromkeys([*_NUMPY_NAMES, "ln", "erf", "erfc"], (1,))
FUNCTIONS |= {"max": (2,), "min": (2,), "normcdf": (1, 3), "normpdf": (1, 3)}
"""Dynare's functions, with the numbers of arguments that each may take."""

_NUMPY_NAMES |= {"floor": "floor"}
_CONSTRAINTS = {"slack min": "minimum", "slack max": "maximum"}
"""A `min` and a `max` whose first argument is known to be the slack of a constraint."""
_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "+": lambda *terms: functools.reduce(operator.add, terms),
    "neg": operator.neg,
    "*": operator.mul,
    "/": operator.truediv,
}
COMPARISONS = {"<": operator.lt, ">": operator.gt, "<=": operator.le, ">=": operator.ge}
COMPARISONS |= {"==": operator.eq, "!=": operator.ne}
_SPECIAL = dict(erf=jax.lax.erf, erfc=jax.lax.erfc, erfinv=jax.lax.erf_inv, gammaln=jax.lax.lgamma)


def operate(library: Any, op: str, args: list[Any]) -> Any:
    if op in _ARITHMETIC:
        return _ARITHMETIC[op](*args)
    if op in COMPARISONS:
        return library.where(COMPARISONS[op](*args), 1.0, 0.0)
    if op == "^":
        base, power = args
        whole = (
            library is not np
            and isinstance(power, float)
            and power.is_integer()
            and abs(power) < 64
        )
        return base ** int(power) if whole else library.power(base, power)
    if op == "choose":
        return library.where(args[0] > 0, args[1], args[2])
    if op == "gate":
        return args[1]
    if op == "tied":
        return args[0] if library is np else keeping_slope(args[0])
    if op in _SPECIAL:
        return (_in_numpy(op) if library is np else _SPECIAL[op])(*args)
    if op in _CONSTRAINTS:
        kink = getattr(library, _CONSTRAINTS[op])
        return kink(*args) if library is np else first_is_bound(kink, *args)
    return getattr(library, _NUMPY_NAMES[op])(*args)


@functools.cache
def _in_numpy(op: str) -> Callable[..., Any]:
    """SciPy takes long to import, and most models need only what `math` has."""
    if hasattr(math, op):
        return np.vectorize(getattr(math, op), otypes=[float])
    import scipy.special

    return getattr(scipy.special, op)
