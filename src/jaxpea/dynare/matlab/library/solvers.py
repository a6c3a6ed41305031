"""Roots, minima and integrals of a user's function.

The search runs on numbers. At the root, one more call gives the equations as formulas, through
which a change of the parameters, and a derivative, can follow it.
"""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxpea.dynare.expressions import Node, leaves
from jaxpea.dynare.formulas import Problem, Unknowable, inputs_of
from jaxpea.dynare.matlab.library.language import handle_of
from jaxpea.dynare.matlab.machine import Machine
from jaxpea.dynare.matlab.registry import built_in
from jaxpea.dynare.matlab.statements import Leave
from jaxpea.dynare.matlab.values import (
    Array,
    Unknown,
    Value,
    formulas_of,
    numbers_of,
    objects,
    scalar,
)

_MOST_CALLS = 200
# A root is accepted if a Newton step from it, relative to its size, is this short.
_STEP = 1e-7
# The slopes come from differences, which hide a worse condition than this.
_WORST_CONDITION = 1e7
_STEPS_PER_CALL = 30
# Searches within searches take many steps, and yet end.
_RATE = 0.15


class _Function:
    """A user's function, of a flat vector."""

    def __init__(self, m: Machine, function: Value, shape: Any, more: tuple[Value, ...]) -> None:
        self._m, self._handle, self._shape, self._more = m, handle_of(m, function), shape, more

    def at(self, x: Array) -> Array:
        self._m.budget.spend(_STEPS_PER_CALL)
        (result,) = self._handle.call([x.reshape(self._shape, order="F"), *self._more], 1)
        return self._m.numbers.floats(result)

    def __call__(self, x: Any) -> Array:
        """On numbers, with NaN where it fails."""
        try:
            return self.numbers(x)
        except (Unknowable, Leave):
            return np.full(1, np.nan)

    def numbers(self, x: Any) -> Array:
        with self._aside(is_numeric=True):
            return self.at(np.array(x, float)).ravel("F")

    def formulas(self, problem: Problem) -> list[Node]:
        with self._aside(is_numeric=False):
            return formulas_of(self.at(objects(problem.unknowns))).ravel("F").tolist()

    @contextlib.contextmanager
    def _aside(self, *, is_numeric: bool) -> Iterator[None]:
        """A trial leaves no trace."""
        m = self._m
        memory, guards, failures = m.memory.snapshot(), len(m.numbers.guards), len(m.failures)
        before, m.numbers.is_numeric = m.numbers.is_numeric, is_numeric
        rate, m.budget.rate = m.budget.rate, _RATE
        try:
            yield
        finally:
            m.budget.rate = rate
            m.memory.restore(memory)
            del m.numbers.guards[guards:], m.failures[failures:]
            m.numbers.is_numeric = before

    def result(
        self, x: Array, *, is_regular: bool, given: list[Node], bracketed: bool = False
    ) -> list[Array]:
        """The point and the value there. `given` holds a bracket, or the limits of a search."""
        m = self._m
        if not m.numbers.is_numeric:
            problem = Problem(x, is_bracketed=bracketed)
            arguments = self.formulas(problem) + given
            inputs = tuple(n for n in inputs_of(arguments) if n not in problem.unknowns)
            if inputs and is_regular and not leaves(arguments, "frozen"):
                x = objects(problem.root(arguments))
            else:
                x = m.numbers.frozen(x, inputs)
        # This call leaves in any globals what belongs to the result.
        return [x.reshape(self._shape, order="F"), self.at(x)]


def _least_squares(function: _Function, start: Array) -> tuple[Array, bool] | None:
    """A root, and whether it is the only one nearby."""
    import scipy.optimize

    size = len(function.numbers(start))

    def residuals(x: Array) -> Array:
        return np.resize(function(x), size)

    def by_trust_region() -> Array:
        options: dict[str, Any] = dict(xtol=1e-15, ftol=1e-15, gtol=None, max_nfev=_MOST_CALLS)
        return scipy.optimize.least_squares(residuals, start, x_scale="jac", **options).x  # pyright: ignore

    def by_powell() -> Array:
        finite = lambda x: np.nan_to_num(residuals(x), nan=1e10, posinf=1e10, neginf=-1e10)  # noqa: E731
        return scipy.optimize.root(finite, start, options=dict(xtol=1e-12, factor=0.1)).x

    for search in (by_powell, by_trust_region)[size != len(start) :]:
        try:
            x = search()
            unit = np.maximum(abs(x), 1e-3)
            differences: Any = scipy.optimize.approx_fprime(x, residuals, 1e-8 * unit)
            slopes = differences.reshape(size, -1) * unit
            rows = abs(slopes).max(axis=1) + 1e-300
            if (abs(residuals(x)) <= _STEP * rows).all():
                condition = np.linalg.cond(slopes / rows[:, None])
                return x, size == len(x) and bool(condition < _WORST_CONDITION)
        except (ValueError, np.linalg.LinAlgError) as error:
            if type(error) not in (ValueError, np.linalg.LinAlgError):
                raise
    return None


def _no_root(m: Machine, name: str) -> list[Unknown]:
    return [m.failed(Unknowable(f"{name} finds no root from this start"))] * 2


def _solved(m: Machine, name: str, function: Value, start: Value, more: tuple[Value, ...]) -> Any:
    start = numbers_of(m.numbers.floats(start))
    m.budget.allow(start.size**2)
    users = _Function(m, function, start.shape, more)
    if (found := _least_squares(users, start.ravel("F"))) is None:
        return _no_root(m, name), False
    return users.result(found[0], is_regular=found[1], given=[]), True


@built_in("fsolve")
def _fsolve(m: Machine, function: Value, start: Value, _: Value = None, *more: Value) -> Any:
    results, is_found = _solved(m, "fsolve", function, start, more)
    return [*results, scalar(1 if is_found else -2), {}]


@built_in("csolve")
def _csolve(m: Machine, function: Value, start: Value, *rest: Value) -> Any:
    """Its other arguments are the gradient, a tolerance and a limit, and then the function's."""
    results, is_found = _solved(m, "csolve", function, start, rest[3:])
    return [results[0], scalar(0 if is_found else 4)]


@built_in("fzero")
def _fzero(m: Machine, function: Value, start: Value, _: Value = None, *more: Value) -> Any:
    import scipy.optimize

    users, start = _Function(m, function, (1, 1), more), m.numbers.floats(start).ravel()
    ends = numbers_of(start).tolist()
    users.numbers(ends[0])
    if len(ends) == 1 and not (ends := _bracket(users, ends[0])):
        return _fsolve(m, function, start[None], None, *more)
    if not math.prod(users(x).item() for x in ends) <= 0:
        cause = "the function has one sign at both ends of fzero's interval"
        m.call("error", [cause], 0)
    root = scipy.optimize.brentq(lambda x: users(x).item(), *ends, xtol=1e-300, disp=False)
    bracket = formulas_of(start).tolist() if len(start) == 2 else []
    found = users.result(np.array([root]), is_regular=True, given=bracket, bracketed=bool(bracket))
    return [*found, scalar(1), {}]


def _bracket(function: _Function, x: float) -> list[float]:
    """As MATLAB widens it, so that the same root is found."""
    reach, sign = abs(x) / 50 or 1 / 50, np.sign(function(x).item())
    for _ in range(_MOST_CALLS):
        reach *= 2**0.5
        for end in (x - reach, x + reach):
            if not np.isfinite(value := function(end).item()):
                return []
            if value * sign <= 0:
                return [x - reach, x + reach if end > x else x + reach / 2**0.5]
    return []


@built_in("fminsearch fminunc")
def _fminsearch(m: Machine, function: Value, start: Value, _: Value = None, *more: Value) -> Any:
    import scipy.optimize

    start = numbers_of(m.numbers.floats(start))
    m.budget.allow(start.size**2)
    users = _Function(m, function, start.shape, more)
    users.numbers(start.ravel("F"))
    found = scipy.optimize.minimize(
        lambda x: np.nan_to_num(users(x).item(), nan=np.inf),
        start.ravel("F"),
        method="Nelder-Mead",
        options=dict(xatol=1e-9, fatol=1e-14, maxfev=5 * _MOST_CALLS * start.size),
    )
    if not found.success:
        raise Unknowable("no minimum is found from this start")
    return [*users.result(found.x, is_regular=False, given=[]), scalar(1), {}]


@built_in("fminbnd")
def _fminbnd(m: Machine, function: Value, low: Value, high: Value, _: Value = None) -> Any:
    import scipy.optimize

    users, ends = _Function(m, function, (1, 1), ()), _ends(m, low, high)
    found: Any = scipy.optimize.minimize_scalar(
        lambda x: users.numbers(x).item(), bounds=numbers_of(ends), options=dict(xatol=1e-11)
    )
    return [*users.result(np.array([found.x]), is_regular=False, given=[*ends]), scalar(1), {}]


@built_in("integral quad quadl quadgk quadv")
def _integral(m: Machine, function: Value, low: Value, high: Value, *_options: Value) -> Array:
    import scipy.integrate

    users, ends = _Function(m, function, (1, 1), ()), _ends(m, low, high)
    value, error, *_ = scipy.integrate.quad(
        lambda x: users.numbers(x).item(), *numbers_of(ends), epsabs=1e-12, full_output=1
    )
    if not error <= 1e-6 * max(1, abs(value)):
        raise Unknowable("this integral does not converge")
    if m.numbers.is_numeric:
        return scalar(value)
    inside = Problem([np.clip(numbers_of(ends), -1e3, 1e3).mean()])
    inputs = inputs_of([*users.formulas(inside), *ends])
    return m.numbers.frozen(value, tuple(x for x in inputs if x not in inside.unknowns))


def _ends(m: Machine, low: Value, high: Value) -> Array:
    return objects(formulas_of(m.numbers.floats(x)).item() for x in (low, high))
