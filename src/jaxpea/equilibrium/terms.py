"""Each entry of a model's outputs as a sum of products, as far as that bears on its sign."""

import collections
import dataclasses
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.extend.core import Literal

from jaxpea.equilibrium.names import Layout
from jaxpea.equilibrium.program import Program

_DATES = "lag", "now", "lead"


class Entry(NamedTuple):
    """One entry of the variables, at one date."""

    date: str
    place: int


class Constant(NamedTuple):
    """One entry of a traced value that only the parameters and the steady state decide.

    `rank` numbers those values, which have no order of their own.
    """

    program: Program
    value: Any
    rank: int
    place: int


class Term(NamedTuple):
    """A product, which is zero where one of its `factors` is.

    While the variables that it `needs` are positive, it has the sign of `sign` times its
    `constants`. If `needs` is None, some part of it may have either sign.
    """

    sign: int = 1
    constants: tuple[Constant, ...] = ()
    factors: frozenset[Entry] = frozenset()
    needs: frozenset[int] | None = frozenset()

    @property
    def has_fixed_sign(self) -> bool:
        return self.needs == frozenset()

    @property
    def key(self) -> tuple[Any, ...]:
        """To sort by, so that every process builds the same program from a set of terms."""
        constants = sorted((x.program.outputs.names, x.rank, x.place) for x in self.constants)
        needs = [-1] if self.needs is None else sorted(self.needs)
        return self.sign, constants, sorted(self.factors), needs

    def times(self, other: "Term") -> "Term":
        needs = None if self.needs is None or other.needs is None else self.needs | other.needs
        # A third power has the sign of a first, so repeated products do not make the list grow.
        powers = collections.Counter(self.constants + other.constants).items()
        constants = tuple(x for x, power in powers for _ in range(2 - power % 2))
        return Term(self.sign * other.sign, constants, self.factors | other.factors, needs)


class Pole(NamedTuple):
    """A value is infinite where this variable is zero, provided that `exponent` is negative."""

    place: int
    exponent: Term = Term(-1)


@dataclasses.dataclass(frozen=True)
class Sum:
    """Terms that differ only in size count once. Zero has no terms."""

    terms: frozenset[Term] = frozenset()
    poles: frozenset[Pole] = frozenset()

    @classmethod
    def of(cls, term: Term, poles: frozenset[Pole] = frozenset()) -> "Sum":
        return cls(frozenset([term]), poles)

    @functools.cached_property
    def product(self) -> Term:
        """The whole as one term."""
        if len(self.terms) == 1:
            return next(iter(self.terms))
        factors = [term.factors for term in self.terms] or [frozenset()]
        return Term(factors=frozenset.intersection(*factors), needs=None)

    def __add__(self, other: "Sum") -> "Sum":
        return Sum(self.terms | other.terms, self.poles | other.poles)

    def __neg__(self) -> "Sum":
        return Sum(frozenset(term._replace(sign=-term.sign) for term in self.terms), self.poles)

    def __sub__(self, other: "Sum") -> "Sum":
        return self + -other

    def __mul__(self, other: "Sum") -> "Sum":
        """Only a fixed sign is multiplied out, since products of sums would grow without end."""
        poles = self.poles | other.poles
        if not self.terms or not other.terms:
            return Sum(poles=poles)
        for scale, rest in ((self.product, other), (other.product, self)):
            if scale.has_fixed_sign:
                return Sum(frozenset(map(scale.times, rest.terms)), poles)
        return Sum.of(self.product.times(other.product), poles)

    def __truediv__(self, other: "Sum") -> "Sum":
        return self * Sum.of(other.product._replace(factors=frozenset()), other._poles_of(Term(-1)))

    def _poles_of(self, exponent: Term) -> frozenset[Pole]:
        """Those of a power of this sum."""
        if not exponent.has_fixed_sign:
            return frozenset()
        return frozenset(Pole(factor.place, exponent) for factor in self.product.factors)

    def whole_power(self, exponent: int) -> "Sum":
        if exponent <= 0:
            return _ONE / self.whole_power(-exponent) if exponent else _ONE
        return self if exponent % 2 else self * self

    def power(self, exponent: "Sum") -> "Sum":
        """The exponent may be whole, so only a positive base makes the result positive."""
        base = self.product
        needs = base.needs if base.sign > 0 and not base.constants else None
        return Sum.of(Term(needs=needs), self._poles_of(exponent.product))

    def log(self) -> "Sum":
        return Sum.of(Term(needs=None), self._poles_of(Term(-1)))


_ONE, _ANYTHING = Sum.of(Term()), Sum.of(Term(needs=None))


def expanded(program: Program, variables: Layout, names: Sequence[str]) -> list[Sum]:
    """The entries of these outputs, in their order."""
    known: dict[Any, np.ndarray] = {}
    for var, (group, name) in program.input.items():
        if group in _DATES:
            places = variables.span[name]
            terms = (
                Term(factors=frozenset([Entry(group, i)]), needs=frozenset([i])) for i in places
            )
            known[var] = _array([*map(Sum.of, terms)], var)

    def read(var: Any) -> np.ndarray:
        if not isinstance(var, Literal) and var not in known and not program.varies(var):
            constants = (Constant(program, var, len(known), i) for i in range(var.aval.size))
            known[var] = _array([Sum.of(Term(constants=(x,))) for x in constants], var)
        return _read(known, var)

    for var, step in program.maker.items():
        if program.varies(var) and var not in known:
            known |= _results(step, read)
    return [entry for name in names for entry in read(program.output[name]).flat]


def _array(entries: list[Sum], var: Any) -> np.ndarray:
    return np.array(entries, object).reshape(var.aval.shape)


def _read(known: Mapping[Any, np.ndarray], var: Any) -> np.ndarray:
    if isinstance(var, Literal):
        return _array([_number(float(x)) for x in np.ravel(var.val)], var)
    return known[var] if var in known else np.full(var.aval.shape, _ANYTHING)


def _number(value: float) -> Sum:
    return _ONE if value > 0 else -_ONE if value < 0 else Sum() if value == 0 else _ANYTHING


def _results(step: Any, read: Callable[[Any], np.ndarray]) -> dict[Any, np.ndarray]:
    """An operation without a rule, as any kink or choice is, gives a value of unknown sign."""
    if step.primitive.name == "jit":
        body = step.params["jaxpr"].jaxpr
        known = dict(zip(body.invars, map(read, step.invars), strict=True))
        for inner in body.eqns:
            known |= _results(inner, functools.partial(_read, known))
        return {var: _read(known, own) for var, own in zip(step.outvars, body.outvars, strict=True)}
    rule, result = _RULES.get(step.primitive.name), step.outvars[0]
    if rule is None or not np.issubdtype(result.aval.dtype, np.floating):
        return {var: np.full(var.aval.shape, _ANYTHING) for var in step.outvars}
    value = rule(*map(read, step.invars), **step.params)
    return {result: np.broadcast_to(np.asarray(value, object), result.aval.shape)}


def _each(function: Callable[..., Sum]) -> Callable[..., Any]:
    return lambda *operands, **_: np.frompyfunc(function, len(operands), 1)(*operands)


def _broadcast(x: np.ndarray, *, shape: Any, broadcast_dimensions: Any, **_: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    return x.reshape([sizes.get(axis, 1) for axis in range(len(shape))])


def _slice(x: np.ndarray, *, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


def _reshape(x: np.ndarray, *, new_sizes: Any, dimensions: Any, **_: Any) -> np.ndarray:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


_RULES: dict[str, Callable[..., Any]] = {
    "add": _each(Sum.__add__),
    "sub": _each(Sum.__sub__),
    "neg": _each(Sum.__neg__),
    "mul": _each(Sum.__mul__),
    "div": _each(Sum.__truediv__),
    "pow": _each(Sum.power),
    "sqrt": _each(lambda x: x.power(_ONE)),
    "log": _each(Sum.log),
    "exp": _each(lambda _: _ONE),
    "integer_pow": lambda x, *, y, **_: _each(lambda base: base.whole_power(y))(x),
    "reduce_sum": lambda x, *, axes, **_: np.add.reduce(x, tuple(axes), initial=Sum()),
    "convert_element_type": lambda x, **_: x,
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "reshape": _reshape,
    "squeeze": lambda x, *, dimensions, **_: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, *, permutation, **_: x.transpose(permutation),
    "rev": lambda x, *, dimensions, **_: np.flip(x, tuple(dimensions)),
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "stack": lambda *parts, axis, **_: np.stack(parts, axis),
}
