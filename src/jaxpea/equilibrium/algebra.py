"""Sums of products of unnamed quantities, by which two formulas are shown to be equal."""

import dataclasses
import itertools
from collections import Counter
from collections.abc import Iterable

from jaxpea.numerics.arrays import by_precision

Product = tuple[tuple[int, int], ...]
"""Pairs of a quantity's number and its whole exponent, in the order of the numbers."""

_MOST_QUOTIENT_TERMS = 8


@dataclasses.dataclass(frozen=True)
class Sum:
    """Each term is a product and its coefficient, which is not zero."""

    terms: tuple[tuple[Product, float], ...]

    @classmethod
    def of(cls, terms: Iterable[tuple[Product, float]]) -> "Sum":
        """Like terms are collected. They cancel if they differ only by rounding."""
        rounding, total = by_precision(1e-15, 5e-7), {}
        for product, coefficient in terms:
            new = total.get(product, 0.0) + coefficient
            total[product] = 0.0 if abs(new) <= rounding * abs(coefficient) else new
        return cls(tuple(sorted(term for term in total.items() if term[1])))

    @classmethod
    def constant(cls, value: float) -> "Sum":
        return cls.of([((), value)])

    @classmethod
    def quantity(cls, number: int) -> "Sum":
        return cls(((((number, 1),), 1.0),))

    @property
    def number(self) -> float | None:
        """Its value, if it holds no quantity."""
        return None if self.factors else sum(coefficient for _, coefficient in self.terms)

    @property
    def factors(self) -> set[tuple[int, int]]:
        return {factor for product, _ in self.terms for factor in product}

    def __add__(self, other: "Sum") -> "Sum":
        return Sum.of(self.terms + other.terms)

    def __neg__(self) -> "Sum":
        return Sum(tuple((product, -coefficient) for product, coefficient in self.terms))

    def __sub__(self, other: "Sum") -> "Sum":
        return self + -other

    def __mul__(self, other: "Sum") -> "Sum":
        pairs = itertools.product(self.terms, other.terms)
        return Sum.of((_times(a, b), x * y) for (a, x), (b, y) in pairs)

    def reciprocal(self) -> "Sum":
        """Of a single term."""
        ((product, coefficient),) = self.terms
        return Sum(((tuple((n, -power) for n, power in product), 1 / coefficient),))

    def over(self, divisor: "Sum") -> "Sum | None":
        """The quotient by long division, if it is short, exact and free of negative powers."""
        numbers = sorted({number for number, _ in self.factors | divisor.factors})

        def leading(x: Sum) -> Sum:
            return Sum((max(x.terms, key=lambda t: [dict(t[0]).get(n, 0) for n in numbers]),))

        quotient, rest = Sum(()), self
        for _ in range(_MOST_QUOTIENT_TERMS):
            if rest.terms and divisor.terms:
                term = leading(rest) * leading(divisor).reciprocal()
                quotient, rest = quotient + term, rest - term * divisor
        is_whole = all(power > 0 for _, power in quotient.factors)
        return quotient if is_whole and not rest.terms else None


def _times(a: Product, b: Product) -> Product:
    powers = Counter(dict(a))
    powers.update(dict(b))
    return tuple(sorted(factor for factor in powers.items() if factor[1]))
