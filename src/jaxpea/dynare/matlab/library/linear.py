"""Linear algebra, polynomials and interpolation."""

import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxpea.dynare.formulas import Unknowable
from jaxpea.dynare.matlab.machine import Machine
from jaxpea.dynare.matlab.registry import built_in
from jaxpea.dynare.matlab.values import Array, Value, numbers_of, scalar


@built_in("inv")
def _inv(m: Machine, x: Value) -> Array:
    m.budget.allow(len(x) ** 2)
    return m.numbers.solve(m.numbers.floats(x), np.eye(len(x)))


@built_in("trace")
def _trace(m: Machine, x: Value) -> Array:
    return m.numbers.product(np.diag(m.numbers.floats(x))[None], np.ones((len(x), 1)))


@built_in("norm")
def _norm(m: Machine, x: Value, order: Value = "2") -> Array:
    array, numbers = m.numbers.floats(x), m.numbers
    is_entrywise = isinstance(order, str) and order == "fro"
    p = (
        2.0
        if is_entrywise
        else float(order if isinstance(order, str) else numbers.known(order).item())
    )
    if 1 not in array.shape and not is_entrywise:
        return numbers.without_formula(lambda x: np.linalg.norm(x, p), array)[0]
    sizes = numbers.each("abs", array.reshape(-1, 1))
    if math.isinf(p):
        return m.call("max" if p > 0 else "min", [sizes], 1)[0]
    total = numbers.product(np.ones((1, sizes.size)), numbers.each("^", sizes, scalar(p)))
    return numbers.each("^", total, scalar(1 / p))


@built_in("polyval")
def _polyval(m: Machine, coefficients: Value, x: Value) -> Array:
    result = np.zeros(x.shape)
    for coefficient in m.numbers.floats(coefficients).flat:
        m.budget.spend()
        result = m.numbers.each("+", m.numbers.each("*", result, x), scalar(coefficient))
    return result


@built_in("chol")
def _chol(m: Machine, x: Value, side: str = "upper") -> Array:
    rest, numbers, rows = m.numbers.floats(x), m.numbers, []
    rest = {"upper": rest, "lower": rest.T}[side]
    np.linalg.cholesky(numbers_of(rest).T)
    for i in range(len(rest)):
        row = numbers.each("/", rest[:1], numbers.each("sqrt", rest[:1, :1]))
        rows += m.call("horzcat", [np.zeros((1, i)), row], 1)
        rest = numbers.binary("-", rest[1:, 1:], numbers.each("*", row.T[1:], row[:, 1:]))
    upper = m.call("vertcat", rows, 1)[0]
    return upper if side == "upper" else upper.T


@built_in("eig", counts=True)
def _eig(m: Machine, x: Value, form: str = "", *, wanted: int) -> list[Array]:
    is_diagonal = {"": wanted > 1, "matrix": True, "vector": False}[form]

    def decomposed(x: Array) -> tuple[Array, ...]:
        values, vectors = (np.linalg.eigh if np.array_equal(x, x.T) else np.linalg.eig)(x)
        values = np.diag(values) if is_diagonal else values[:, None]
        return (vectors, values) if wanted > 1 else (values,)

    return _numerically(decomposed, m, x)


def _expm(x: Array) -> Array:
    import scipy.linalg

    return scipy.linalg.expm(x)


def _interp1(x: Array, y: Array, wanted: Array) -> Array:
    if not (np.diff(x.ravel()) > 0).all():
        raise Unknowable("interp1 needs increasing points here")
    return np.interp(wanted, x.ravel(), y.ravel(), left=np.nan, right=np.nan)


_WITHOUT_FORMULA: dict[str, Callable[..., Any]] = dict(
    det=lambda x: np.linalg.det(x),
    pinv=lambda x: np.linalg.pinv(x),
    rank=lambda x: np.linalg.matrix_rank(x),
    rcond=lambda x: 1 / np.linalg.cond(x, 1),
    expm=_expm,
    roots=lambda x: np.roots(x.ravel())[:, None],
    interp1=_interp1,
    median=lambda x: np.median(x, axis=None if 1 in x.shape else 0),
    cov=lambda x: np.cov(x.ravel() if 1 in x.shape else x.T),
)


def _numerically(function: Callable[..., Any], m: Machine, *values: Value) -> list[Array]:
    m.budget.allow(max(max(x.shape) for x in values) ** 2 * (function is not _interp1))
    return m.numbers.without_formula(function, *values)


for _name, _function in _WITHOUT_FORMULA.items():
    built_in(_name)(functools.partial(_numerically, _function))
