"""Complete and tensor polynomials, both written in products of Chebyshev polynomials."""

import abc
import collections
import functools
import itertools
import math
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpea.approximation.coordinates import Frame
from jaxpea.approximation.psi import Psi
from jaxpea.errors import InputError, require_count
from jaxpea.numerics.matrices import narrow_product

Powers = tuple[tuple[int, ...], ...]

_HIGHEST_PLAIN = 5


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
        return _products(self.exponents(len(x)), x)

    def _has_cheap_slope(self, dimension: int, outputs: int) -> bool:
        return super()._has_cheap_slope(dimension, outputs) or 0 < dimension * outputs <= 250

    def _slope(
        self, x: Float[Array, " d"], coefficients: Float[Array, "terms m"]
    ) -> Float[Array, "m d"]:
        """A polynomial's slopes are polynomials in the same terms, so they need no new features."""
        exponents = self.exponents(len(x))
        rule = _differentiation(exponents)
        if rule is None or type(self).features is not _Products.features:
            return super()._slope(x, coefficients)
        sources, factors, clipped = rule
        moved = coefficients.T.at[:, sources].get(mode="promise_in_bounds")
        derived = jnp.sum(factors.astype(x.dtype) * moved, axis=1).reshape(-1, len(exponents))
        slope = narrow_product(self.features(x), derived).reshape(-1, len(x))
        if clipped:
            terms = tuple(exponents[term] for term in clipped)
            slope += jax.jacfwd(lambda x: _products(terms, x) @ coefficients[np.array(clipped)])(x)
        return slope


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

    def _suits_normal_equations(self, dimension: int) -> bool:
        return self.degree <= 2 and self.terms(dimension) > 60


class BoundedPolynomial(Psi):
    """A polynomial whose curved terms stop growing at the edge of the fitted region.

    Beyond it ψ is linear, so it cannot turn back and trap a simulation. That suits a state with a
    long tail, such as savings above a borrowing limit.
    """

    degree: int = eqx.field(static=True)

    def __init__(self, degree: int = 6) -> None:
        require_count("degree", degree)
        self.degree = int(degree)

    def terms(self, dimension: int) -> int:
        return math.comb(dimension + self.degree, dimension)

    def penalty(self, dimension: int) -> Float[np.ndarray, "terms terms"]:
        return _bounded_penalty(np.sum(_complete(dimension, self.degree), axis=1))

    def features(self, x: Float[Array, " d"]) -> Float[Array, " terms"]:
        curved = _products(_complete(len(x), self.degree), _inside(x))[1 + len(x) :]
        return jnp.concatenate([jnp.ones(1, x.dtype), x, curved])

    def _has_cheap_slope(self, dimension: int, outputs: int) -> bool:
        return Polynomial(self.degree)._has_cheap_slope(dimension, outputs)

    def _slope(
        self, x: Float[Array, " d"], coefficients: Float[Array, "terms m"]
    ) -> Float[Array, "m d"]:
        if type(self).features is not BoundedPolynomial.features:
            return super()._slope(x, coefficients)
        outside = jnp.abs(x) > 1
        within = Polynomial(self.degree)._slope(jnp.where(outside, jnp.sign(x), x), coefficients)
        return jnp.where(outside, coefficients[1 : 1 + len(x)].T, within)


class PrincipalPolynomial(Psi):
    """A bounded polynomial that is curved only along the directions in which the states vary most.

    The states of a large model move together, so most of their products would add nothing. All
    principal components have a linear term. Products of two are taken among the first `widths[0]`,
    products of three among the first `widths[1]`, and so on.
    """

    widths: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, widths: Sequence[int]) -> None:
        self.widths = tuple(map(int, widths))

    @property
    def degree(self) -> int:
        return 1 + len(self.widths)

    def _curved(self) -> Powers:
        return _graded(self.widths)

    def terms(self, dimension: int) -> int:
        return 1 + dimension + len(self._curved())

    def penalty(self, dimension: int) -> Float[np.ndarray, "terms terms"]:
        return _bounded_penalty([0] * (1 + dimension) + [sum(term) for term in self._curved()])

    def features(self, x: Float[Array, " d"]) -> Float[Array, " terms"]:
        curved = _products(self._curved(), _inside(x[: max(self.widths)]))
        return jnp.concatenate([jnp.ones(1, x.dtype), x, curved])

    def _frame(self, points: Float[Array, "points d"]) -> Frame:
        return Frame.principal(points)

    def _suits_normal_equations(self, dimension: int) -> bool:
        return True


BOUNDED = BoundedPolynomial, PrincipalPolynomial


def _inside(x: Float[Array, " d"]) -> Float[Array, " d"]:
    return jnp.where(jnp.abs(x) > 1, jnp.sign(x), x)


def _bounded_penalty(of_terms: Any) -> Float[np.ndarray, "terms terms"]:
    degrees = np.asarray(of_terms)
    return np.diag(np.where(degrees > 1, 1e-3 * 2.0 ** (degrees - 2), 1e-10))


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
def _graded(widths: tuple[int, ...]) -> Powers:
    """The terms of degree 2 in the first `widths[0]` arguments, and so on."""
    return tuple(
        term + (0,) * (max(widths) - width)
        for degree, width in enumerate(widths, 2)
        for term in _complete(width, degree)
        if sum(term) == degree
    )


def _products(exponents: Powers, x: Float[Array, " d"]) -> Float[Array, " terms"]:
    degrees, factors = _factors(exponents)
    table = [jnp.ones_like(x), x]
    while len(table) <= max(degrees, default=0):
        table.append(2 * x * table[-1] - table[-2])
    # Outside the box a high term would soon outweigh all others, and a simulation explode.
    rows = [table[n] if n <= _HIGHEST_PLAIN else _clipped(table[n]) for n in degrees]
    flat = jnp.concatenate([jnp.ones(1, x.dtype), *rows])
    if len(factors) == 1 and (np.diff(factors[0]) == 1).all():
        return flat[factors[0, 0] : factors[0, -1] + 1]
    return functools.reduce(
        jnp.multiply, (flat.at[index].get(mode="promise_in_bounds") for index in factors)
    )


def _clipped(term: Array) -> Array:
    return jnp.where(jnp.abs(term) > 10, jnp.where(term > 0, 10, -10), term)


@functools.cache
def _factors(exponents: Powers) -> tuple[list[int], np.ndarray]:
    """The degrees n that occur, and where each term's factors stand in [1, T_n(x), ...]."""
    degrees = sorted({n for term in exponents for n in term if n})
    places = [
        [1 + degrees.index(n) * len(term) + i for i, n in enumerate(term) if n]
        for term in exponents
    ]
    width = max(1, *map(len, places))
    return degrees, np.array([place + [0] * (width - len(place)) for place in places]).T


@functools.cache
def _differentiation(exponents: Powers) -> tuple[np.ndarray, np.ndarray, list[int]] | None:
    """T_n' = 2n (T_{n-1} + T_{n-3} + ...), with T_0 halved, for the terms that are not clipped.

    For each argument and term: the terms whose slopes hold it, and how often. Then the clipped
    terms. None if a slope needs a term that is not there.
    """
    place = {term: k for k, term in enumerate(exponents)}
    clipped = [k for k, term in enumerate(exponents) if max(term) > _HIGHEST_PLAIN]
    shape = (min(np.max(exponents), _HIGHEST_PLAIN) + 1) // 2, len(exponents[0]), len(exponents)
    sources, factors = np.zeros(shape, np.int32), np.zeros(shape)
    for k in sorted(set(range(len(exponents))) - set(clipped)):
        for i, n in enumerate(term := exponents[k]):
            for slot, lower in enumerate(range(n - 1, -1, -2)):
                target = place.get((*term[:i], lower, *term[i + 1 :]))
                if target is None or len(place) < len(exponents):
                    return None
                sources[slot, i, target], factors[slot, i, target] = k, 2 * n if lower else n
    return sources, factors, clipped
