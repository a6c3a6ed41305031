"""The range of each variable that logs, powers and quotients imply, and steps that stay in it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxpea.dynare.expressions import Node
from jaxpea.dynare.steady.static import Equations


class Domain(NamedTuple):
    """`at_zero` is the scale that a variable without bounds has even where it is zero."""

    low: np.ndarray
    high: np.ndarray
    at_zero: np.ndarray

    @classmethod
    def everything(cls, count: int) -> "Domain":
        return cls(np.full(count, -np.inf), np.full(count, np.inf), np.ones(count))

    def take(self, columns: Any) -> "Domain":
        return Domain(*(part[columns] for part in self))

    def holds(self, z: np.ndarray) -> np.ndarray:
        return (self.low < z) & (z < self.high)

    def around(self, z: np.ndarray) -> "Domain":
        """Without the bounds that a guess contradicts."""
        low = np.where(self.low < z, self.low, -np.inf)
        return self._replace(low=low, high=np.where(z < self.high, self.high, np.inf))

    def unbounded(self) -> "Domain":
        return Domain.everything(len(self.low))._replace(at_zero=self.at_zero)

    def inside(self, z: np.ndarray) -> np.ndarray:
        """The guess, or a usual value where it lies outside."""
        usual = np.select(
            [np.isfinite(self.high - self.low), np.isfinite(self.low), np.isfinite(self.high)],
            [(2 * self.low + self.high) / 3, self.low + 1, self.high - 1],
        )
        return np.where(self.holds(z), z, usual)

    def units(self, z: np.ndarray) -> np.ndarray:
        """How far a small step moves each variable."""
        is_free = np.isinf(self.low) & np.isinf(self.high)
        return np.where(
            is_free,
            np.maximum(abs(z), self.at_zero),
            1 / (1 / (z - self.low) + 1 / (self.high - z)),
        )

    def moved(self, z: np.ndarray, step: np.ndarray) -> np.ndarray:
        """In the log of the distance to a bound, or in that of the odds between two."""
        above, below = (z - self.low) * np.exp(step), self.high - z
        return np.select(
            [np.isfinite(self.high - self.low), np.isfinite(self.low), np.isfinite(self.high)],
            [
                self.low + (self.high - self.low) * above / (above + below),
                self.low + above,
                self.high - below * np.exp(-step),
            ],
            z + self.units(z) * step,
        )


def domains_of(equations: Equations) -> tuple[Domain, Domain]:
    """The bounds that the equations need, and these with those that keep divisors positive."""
    count, found = len(equations.static.variables), [*_bounds(equations)]
    domains = Domain.everything(count), Domain.everything(count)
    for is_needed, column, bound, is_lower in sorted(found, key=lambda x: not x[0]):
        for low, high, _ in domains[not is_needed :]:
            if low[column] < bound < high[column]:
                (low if is_lower else high)[column] = bound
    return domains


def _bounds(equations: Equations) -> Iterator[tuple[bool, int, float, bool]]:
    """From each factor, such as `c` or `1 - n`, that is linear in one variable."""
    sources, count = equations.static.sources, len(equations.static.variables)
    factors = {}
    for node in [x for x in sources if sources[x]]:
        if node.op in ("log", "log10", "sqrt"):
            factors |= dict.fromkeys(_factors(node.args[0]), True)
        elif node.op == "/":
            factors = dict.fromkeys(_factors(node.args[1]), False) | factors
        elif node.op == "^":
            power = np.nan if sources[node.args[1]] else equations.value([node.args[1]], None)[0]
            if power % 1 != 0:
                factors |= dict.fromkeys(_factors(node.args[0]), True)
            elif power < 0:
                factors = dict.fromkeys(_factors(node.args[0]), False) | factors
    single = [x for x in factors if len(sources[x]) == 1]
    values = equations.value(single, [np.array([0.0, 1.0, 2.5])] * count)
    for factor, (first, second, third) in zip(single, values, strict=True):
        slope = second - first
        if abs(slope) > 1e-12 * abs(first) and np.isclose(third, first + 2.5 * slope, rtol=1e-9):
            yield factors[factor], min(sources[factor]), -first / slope + 0.0, slope > 0


def _factors(product: Node) -> set[Node]:
    pending, seen = [product], set()
    while pending:
        if (node := pending.pop()) not in seen:
            seen.add(node)
            pending += node.args if node.op in ("*", "/") else ()
    return {node for node in seen if node.op not in ("*", "/")}
