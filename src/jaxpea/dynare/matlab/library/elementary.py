"""Functions that apply entry by entry."""

import functools
import inspect
from collections.abc import Callable

import numpy as np

from jaxpea.dynare.expressions import ONE, ZERO, Node, apply, number
from jaxpea.dynare.matlab.machine import Machine
from jaxpea.dynare.matlab.registry import built_in
from jaxpea.dynare.matlab.values import Array, Value, each, formulas_of, numbers_of, scalar, tidy
from jaxpea.dynare.operations import FUNCTIONS

_STEPS_PER_ENTRY = 20
_signature = functools.cache(inspect.signature)
_HALF, _TWO = number(0.5), number(2)


def _operation(op: str, m: Machine, x: Value) -> Array:
    return m.numbers.each(op, x)


for _op in {*FUNCTIONS, "floor", "erfinv", "gammaln"} - {"max", "min", "ln", "normcdf", "normpdf"}:
    built_in(_op)(functools.partial(_operation, _op))


def _binary(sign: str, m: Machine, a: Value, b: Value) -> Array:
    return m.numbers.binary(sign, a, b)


_SIGNS = dict(plus="+", minus="-", times=".*", rdivide="./", power=".^", mtimes="*", mpower="^")
for _name, _sign in (_SIGNS | {"mldivide": "\\", "and": "&", "or": "|", "eq": "=="}).items():
    built_in(_name)(functools.partial(_binary, _sign))


def _fix(x: Node) -> Node:
    return apply("sign", x) * apply("floor", apply("abs", x))


def _norminv(p: Node, mean: Node = ZERO, std: Node = ONE) -> Node:
    return mean + std * number(2**0.5) * apply("erfinv", _TWO * p - ONE)


def _gamma(x: Node) -> Node:
    """NaN for a negative number, where the log has lost the sign."""
    return apply("exp", apply("gammaln", x)) + ZERO * apply("sqrt", x)


_FORMULAS: dict[str, Callable[..., Node]] = dict(
    ceil=lambda x: -apply("floor", -x),
    fix=_fix,
    round=lambda x: _fix(x + apply("sign", x) * _HALF),
    mod=lambda x, y: apply("choose", apply("==", y, ZERO), x, x - y * apply("floor", x / y)),
    rem=lambda x, y: x - y * _fix(x / y),
    log2=lambda x: apply("log", x) / apply("log", _TWO),
    log1p=lambda x: apply("log", ONE + x),
    expm1=lambda x: apply("exp", x) - ONE,
    hypot=lambda x, y: apply("sqrt", x * x + y * y),
    nthroot=lambda x, n: apply("sign", x) * apply("abs", x) ** (ONE / n),
    gamma=_gamma,
    factorial=lambda n: apply("floor", _gamma(n + ONE) + _HALF),
    beta=lambda a, b: _gamma(a) * _gamma(b) / _gamma(a + b),
    normcdf=lambda x, mean=ZERO, std=ONE: apply("normcdf", x, mean, std),
    normpdf=lambda x, mean=ZERO, std=ONE: apply("normpdf", x, mean, std),
    norminv=_norminv,
    logncdf=lambda x, mean=ZERO, std=ONE: apply("normcdf", apply("log", x), mean, std),
    lognpdf=lambda x, mean=ZERO, std=ONE: apply("normpdf", apply("log", x), mean, std) / x,
    logninv=lambda p, mean=ZERO, std=ONE: apply("exp", _norminv(p, mean, std)),
)


def _by_formula(formula: Callable[..., Node], m: Machine, *values: Value) -> Array:
    _signature(formula).bind(*values)
    arrays = [*map(m.numbers.floats, values)]
    m.budget.spend(
        _STEPS_PER_ENTRY * np.prod(np.broadcast_shapes(*map(np.shape, arrays)), dtype=float)
    )
    return tidy(each(formula, *map(formulas_of, arrays)))


for _name, _formula in _FORMULAS.items():
    built_in(_name)(functools.partial(_by_formula, _formula))


@built_in("real double full conj")
def _real(m: Machine, x: Value) -> Array:
    return m.numbers.floats(x)


@built_in("imag")
def _imag(m: Machine, x: Value) -> Array:
    """A formula that MATLAB would make complex is NaN here."""
    return 0 * numbers_of(m.numbers.floats(x))


@built_in("isreal")
def _isreal(m: Machine, x: Value) -> Array:
    array = m.numbers.array(x)
    formulas = (x for x in array.flat if x.op != "unset") if array.dtype == object else ()
    return scalar(not any(np.isnan(numbers_of(scalar(x))) for x in formulas))


def _test(test: np.ufunc, m: Machine, x: Value) -> Array:
    """A value that a change of the parameters makes NaN or infinite shows itself."""
    return test(numbers_of(m.numbers.floats(x)))


for _ufunc in (np.isnan, np.isinf, np.isfinite):
    built_in(_ufunc.__name__)(functools.partial(_test, _ufunc))


@built_in("logical")
def _logical(m: Machine, x: Value) -> Array:
    return m.numbers.is_true(x)


@built_in("not")
def _not(m: Machine, x: Value) -> Array:
    return m.numbers.each("==", x, scalar(0))


@built_in("xor")
def _xor(m: Machine, a: Value, b: Value) -> Array:
    return m.numbers.each("!=", m.numbers.is_true(a), m.numbers.is_true(b))
