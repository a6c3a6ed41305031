"""Complete and tensor polynomials, both written in products of Chebyshev polynomials."""

import abc
import collections
import functools
import itertools
import math

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpea.approximation.psi import Psi
from jaxpea.errors import InputError, require_count

Powers = tuple[tuple[int, ...], ...]


class _Products(Psi):
    degree: eqx.AbstractVar[int]

    @abc.abstractmethod
    def exponents(self, dimension: int) -> Powers:
        """For each term, the degree in each argument."""

    def penalty(self, dimension: int) -> Float[np.ndarray, "terms terms"]:
        """Simulations leave the corners of the box empty, where high terms would swing."""
        degrees = np.array([sum(term) for term in self.exponents(dimension)])
        graded = 3e-3 * 4.0 ** np.minimum(degrees - min(self.degree, 8), 1)
        return np.diag(np.where(degrees > 4, np.maximum(graded, 1e-10), 1e-10))

    def features(self, x: Float[Array, " d"]) -> Float[Array, " terms"]:
        degree, factors = _factors(self.exponents(len(x)))
        table = [x]
        for _ in range(1, degree):
            table.append(2 * x * table[-1] - (table[-2] if len(table) > 1 else 1))
        # Outside the box a high term would soon outweigh all others, and a simulation explode.
        table[5:] = [jnp.clip(term, -10, 10) for term in table[5:]]
        flat = jnp.concatenate([jnp.ones(1, x.dtype), *table])
        return functools.reduce(
            jnp.multiply, (flat.at[index].get(mode="promise_in_bounds") for index in factors)
        )


class Polynomial(_Products):
    """All terms of total degree up to `degree`, or only those listed in `powers`."""

    degree: int = eqx.field(static=True)
    powers: Powers | None = eqx.field(static=True)

    def __init__(self, degree: int = 3, *, powers: Powers | None = None) -> None:
        require_count("degree", degree)
        self.degree = int(degree)
        self.powers = None if powers is None else tuple(tuple(map(int, term)) for term in powers)

    def terms(self, dimension: int) -> int:
        if self.powers is None:
            return math.comb(dimension + self.degree, dimension)
        if any(len(t) != dimension or min(t) < 0 or sum(t) > self.degree for t in self.powers):
            raise InputError(
                f"Each of `powers` needs {dimension} exponents, one per argument of ψ, "
                f"that add up to at most {self.degree}."
            )
        return len(self.powers)

    def exponents(self, dimension: int) -> Powers:
        return self.powers or _complete(dimension, self.degree)


class Chebyshev(_Products):
    """The tensor product of Chebyshev polynomials up to `degree` in each argument."""

    degree: int = eqx.field(static=True)

    def __init__(self, degree: int = 5) -> None:
        require_count("degree", degree)
        self.degree = int(degree)

    def terms(self, dimension: int) -> int:
        return (self.degree + 1) ** dimension

    def exponents(self, dimension: int) -> Powers:
        return tuple(itertools.product(range(self.degree + 1), repeat=dimension))


@functools.cache
def _complete(dimension: int, degree: int) -> Powers:
    counts = (
        collections.Counter(chosen)
        for total in range(degree + 1)
        for chosen in itertools.combinations_with_replacement(range(dimension), total)
    )
    return tuple(tuple(count[i] for i in range(dimension)) for count in counts)


@functools.cache
def _factors(exponents: Powers) -> tuple[int, np.ndarray]:
    """The top degree, and where each term's factors stand in [1, T_1(x), T_2(x), ...]."""
    places = [[1 + (n - 1) * len(term) + i for i, n in enumerate(term) if n] for term in exponents]
    width = max(1, *map(len, places))
    table = np.array([place + [0] * (width - len(place)) for place in places])
    return max(max(term, default=0) for term in exponents), table.T
