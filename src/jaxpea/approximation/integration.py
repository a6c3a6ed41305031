"""Rules for the expectation over next period's innovations. Markov chains are summed exactly."""

import abc
import functools
import itertools
import math
from statistics import NormalDist
from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpea.errors import InputError, require_count

Nodes = tuple[np.ndarray, np.ndarray]
"""Standard normal nodes, one per row, and their weights."""

_TURNS, _RERANKINGS = 251, 6
_GOLDEN_ANGLE = math.atan((5**0.5 - 1) / 2)


class Integration(eqx.Module):
    varies_by_point: ClassVar[bool] = False
    """Whether each point has nodes of its own, whose errors the regression averages."""

    @abc.abstractmethod
    def count(self, normal: int, uniform: int) -> int:
        """The number of nodes, at most, without building them."""

    @abc.abstractmethod
    def rule(self, normal: int, uniform: int) -> Nodes:
        """Nodes for so many normal, then uniform, innovations. A uniform one is Φ of its node."""

    def arrays(self, kinds: tuple[int, int]) -> tuple[Array, Array]:
        nodes, weights = self.rule(*kinds)
        return jnp.asarray(nodes), jnp.asarray(weights)

    def at_points(
        self, kinds: tuple[int, int], numbers: Int[Array, " points"]
    ) -> Float[Array, "points nodes innovations"]:
        """The nodes of each point, by its number. The weights are the same for all."""
        nodes = self.arrays(kinds)[0]
        return jnp.broadcast_to(nodes, (len(numbers), *nodes.shape))


class RealisedDraw(Integration):
    """No integration: regress on the φ that the next draw brings, as Marcet does."""

    varies_by_point: ClassVar[bool] = True

    def count(self, normal: int, uniform: int) -> int:
        return 1

    def rule(self, normal: int, uniform: int) -> Nodes:
        return np.zeros((1, normal + uniform)), np.ones(1)


class MirroredDraw(Integration):
    """Each point's next draw and its opposite: two nodes, however many shocks there are.

    Odd moments cancel at each point, and the regression averages the even ones over the points.
    """

    varies_by_point: ClassVar[bool] = True

    def count(self, normal: int, uniform: int) -> int:
        return 2

    def rule(self, normal: int, uniform: int) -> Nodes:
        return np.zeros((2, normal + uniform)), np.full(2, 0.5)


class GaussHermite(Integration):
    """The tensor rule with `nodes` nodes per shock (Gauss-Legendre for a uniform shock)."""

    nodes: int = eqx.field(static=True)

    def __init__(self, nodes: int = 5) -> None:
        require_count("nodes", nodes)
        self.nodes = int(nodes)

    def count(self, normal: int, uniform: int) -> int:
        return self.nodes ** (normal + uniform)

    def rule(self, normal: int, uniform: int) -> Nodes:
        return _product([_hermite(self.nodes)] * normal + [_legendre(self.nodes)] * uniform)


class SparseGrid(Integration):
    """Smolyak's combination of Gaussian rules, exact up to a total degree of 2 · `level` - 1."""

    level: int = eqx.field(static=True)

    def count(self, normal: int, uniform: int) -> int:
        n = normal + uniform
        return sum(math.comb(2 * n + extra - 1, extra) for extra in self._extras(n))

    def _extras(self, n: int) -> range:
        """By how much the sizes of a tensor rule may exceed 1, in all."""
        return range(max(0, self.level - n), self.level)

    def rule(self, normal: int, uniform: int) -> Nodes:
        n, parts = normal + uniform, []
        lines = [[line(k + 1) for k in range(self.level)] for line in (_hermite, _legendre)]
        for extra in self._extras(n):
            factor = (-1) ** (short := self.level - 1 - extra) * math.comb(n - 1, short)
            for axes in itertools.combinations_with_replacement(range(n), extra):
                x, weights = _product([lines[i >= normal][axes.count(i)] for i in range(n)])
                parts.append((x, factor * weights))
        x, weights = map(np.concatenate, zip(*parts, strict=True))
        # The tensor rules share many nodes, which are merged.
        _, first, place = np.unique(x.round(9) + 0.0, True, True, axis=0)
        return x[first], np.bincount(place.ravel(), weights)


class Trapezoid(Integration):
    """Evenly spaced nodes, which follow a kink better than Gauss-Hermite's do."""

    nodes: int = eqx.field(static=True)
    farthest: float = eqx.field(static=True, default=5.5)

    def count(self, normal: int, uniform: int) -> int:
        return self.nodes ** (normal + uniform)

    def rule(self, normal: int, uniform: int) -> Nodes:
        # This reach balances the error of cutting the tails against that of the spacing.
        reach = min(math.sqrt(math.pi * (self.nodes - 1)) * 0.9, self.farthest)
        x = np.linspace(-reach, reach, self.nodes)
        x, weights = _normalised(x, np.exp(-(x**2) / 2))
        line = x / np.sqrt(weights @ x**2), weights
        return _product([line] * normal + [_legendre(self.nodes) for _ in range(uniform)])


class TurnedGrid(Trapezoid):
    """For two normal shocks: the nodes within a circle, turned by an angle of irrational slope.

    A kink that one shock decides would lie along a row of the plain grid, and see few distinct
    nodes. Here every node is at another distance from it.
    """

    def count(self, normal: int, uniform: int) -> int:
        return len(self.rule(normal, uniform)[1])

    def rule(self, normal: int, uniform: int) -> Nodes:
        x, weights = super().rule(normal, uniform)
        if (normal, uniform) != (2, 0):
            return x, weights
        inside = np.hypot(*x.T) <= 1.02 * x.max()
        x, weights = x[inside], weights[inside] / weights[inside].sum()
        cos, sin = np.cos(_GOLDEN_ANGLE), np.sin(_GOLDEN_ANGLE)
        return x @ np.array([[cos, sin], [-sin, cos]]) / np.sqrt(weights @ x[:, 0] ** 2), weights


class Monomial(Integration):
    """Stroud's rules, exact up to `degree` 3 (2n nodes) or 5 (2n² + 1) in n normal shocks."""

    degree: int = eqx.field(static=True)

    def __init__(self, degree: int = 3) -> None:
        if degree not in (3, 5):
            raise InputError(f"A monomial rule has degree 3 or 5, not {degree!r}.")
        self.degree = int(degree)

    def count(self, normal: int, uniform: int) -> int:
        gaussian = max(1, 2 * normal) if self.degree == 3 else 2 * normal**2 + 1
        return gaussian * (self.degree // 2 + 1) ** uniform

    def rule(self, normal: int, uniform: int) -> Nodes:
        n, rules = normal, [_legendre(self.degree // 2 + 1)] * uniform
        if n == 0:
            return _product(rules)
        axes = np.vstack([np.eye(n), -np.eye(n)])
        if self.degree == 3:
            return _product([(math.sqrt(n) * axes, np.full(2 * n, 1 / (2 * n))), *rules])
        pairs = [a + b for a, b in itertools.combinations(axes, 2) if a @ b == 0]
        nodes = math.sqrt(n + 2) * np.vstack([np.zeros(n), axes, *(p / 2**0.5 for p in pairs)])
        weights = np.repeat([2 * (n + 2), (4 - n) / 2, 1], [1, 2 * n, len(pairs)]) / (n + 2) ** 2
        return _product([(nodes, weights), *rules])


class TurnedAxes(Integration):
    """The centre and 2n nodes on the axes, turned at random for each point. Normal shocks only.

    It is exact up to degree 3 at each point, and up to degree 5 on average, which the regression
    takes.
    """

    varies_by_point: ClassVar[bool] = True

    def count(self, normal: int, uniform: int) -> int:
        return 2 * normal + 1

    def rule(self, normal: int, uniform: int) -> Nodes:
        axes = np.vstack([np.zeros(normal), np.eye(normal), -np.eye(normal)])
        return math.sqrt(normal + 2) * axes, np.r_[2, np.full(2 * normal, 0.5)] / (normal + 2)

    def at_points(
        self, kinds: tuple[int, int], numbers: Int[Array, " points"]
    ) -> Float[Array, "points nodes innovations"]:
        drawn = np.random.default_rng(0).standard_normal((_TURNS, kinds[0], kinds[0]))
        turns = jnp.asarray(np.linalg.qr(drawn)[0].swapaxes(1, 2))
        return self.arrays(kinds)[0] @ turns[numbers % _TURNS]


class LatinNodes(Integration):
    """For kinks in several shocks: `nodes` mirrored nodes of equal weight, others at each point.

    Each shock alone sees one node in each of as many equally likely intervals, with its second and
    fourth moments right. The shocks are paired as in scrambled Sobol points, and are uncorrelated.
    """

    varies_by_point: ClassVar[bool] = True
    nodes: int = eqx.field(static=True)

    def count(self, normal: int, uniform: int) -> int:
        return self.nodes

    def rule(self, normal: int, uniform: int) -> Nodes:
        half = _latin_halves(self.nodes, normal, uniform)[0]
        return np.vstack([half, -half]), np.full(self.nodes, 1 / self.nodes)

    def at_points(
        self, kinds: tuple[int, int], numbers: Int[Array, " points"]
    ) -> Float[Array, "points nodes innovations"]:
        halves = jnp.asarray(_latin_halves(self.nodes, *kinds))[numbers % _TURNS]
        return jnp.concatenate([halves, -halves], axis=1)


class Sobol(Integration):
    """Quasi-Monte Carlo: `nodes` scrambled Sobol points in mirrored pairs, a power of two."""

    nodes: int = eqx.field(static=True)

    def __init__(self, nodes: int = 64) -> None:
        require_count("nodes", nodes, 2)
        if nodes & (nodes - 1):
            raise InputError(f"Sobol points are balanced only in powers of two, not {nodes}.")
        self.nodes = int(nodes)

    def count(self, normal: int, uniform: int) -> int:
        return self.nodes

    def rule(self, normal: int, uniform: int) -> Nodes:
        from scipy.special import ndtri
        from scipy.stats import qmc

        if normal + uniform == 0:
            return _product([])
        half = ndtri(qmc.Sobol(normal + uniform, rng=0).random(self.nodes // 2))
        if len(half) > normal:
            # With the covariance exact, the rule is exact up to third moments.
            root = np.linalg.cholesky(half[:, :normal].T @ half[:, :normal] / len(half))
            half[:, :normal] = np.linalg.solve(root, half[:, :normal].T).T
        return np.vstack([half, -half]), np.full(self.nodes, 1 / self.nodes)


@functools.cache
def _latin_halves(nodes: int, normal: int, uniform: int) -> Float[np.ndarray, "sets half shocks"]:
    from scipy.optimize import brentq
    from scipy.special import ndtri
    from scipy.stats import qmc

    rng, half, shocks = np.random.default_rng(0), nodes // 2, normal + uniform
    middles = ndtri(0.5 + (np.arange(half) + 0.5) / nodes)

    def stretched(tail: float) -> np.ndarray:
        x = middles + tail * middles**7
        return x / np.sqrt(np.mean(x**2))

    # The outer intervals are long, and their middles alone would leave the tails too thin.
    fat = stretched(brentq(lambda tail: np.mean(stretched(tail) ** 4) - 3, 0, 1))  # pyright: ignore[reportArgumentType]
    sizes = np.column_stack([fat] * normal + [middles] * uniform)[None]
    # Flipping the same binary digits in all of Sobol's points keeps them as even as they were.
    digits = (qmc.Sobol(shocks, rng=0).random_base2((half - 1).bit_length()) * 2**30).astype(int)
    flipped = digits[:half] ^ rng.integers(2**30, size=(_TURNS, 1, shocks))
    x = rng.permuted(np.tile(np.arange(shocks), (_TURNS, 1)), axis=1)[:, None]
    x = np.take_along_axis(ndtri((flipped + 0.5) / 2**30), x, axis=2)

    def uncorrelated(x: np.ndarray) -> np.ndarray:
        left, _, right = np.linalg.svd(x, full_matrices=False)
        return half**0.5 * left @ right

    for _ in range(_RERANKINGS):
        ranks = np.abs(x := uncorrelated(x)).argsort(axis=1).argsort(axis=1)
        x = np.copysign(np.take_along_axis(sizes, ranks, axis=1), x)
    return np.concatenate([uncorrelated(x[..., :normal]), x[..., normal:]], axis=2)


def _normalised(x: np.ndarray, weights: np.ndarray) -> Nodes:
    return x[:, None], weights / weights.sum()


def _hermite(count: int) -> Nodes:
    """By Golub and Welsch. NumPy's rule overflows at many nodes, and SciPy's is slow to import."""
    x, vectors = np.linalg.eigh(np.diag(np.sqrt(np.arange(1, count)), -1))
    return _normalised((x - x[::-1]) / 2, vectors[0] ** 2 + vectors[0, ::-1] ** 2)


def _legendre(count: int) -> Nodes:
    x, weights = np.polynomial.legendre.leggauss(count)
    return _normalised(np.array([*map(NormalDist().inv_cdf, (x + 1) / 2)]), weights)


def _product(rules: list[Nodes]) -> Nodes:
    nodes, weights = np.zeros((1, 0)), np.ones(1)
    for x, w in rules:
        nodes = np.hstack([np.repeat(nodes, len(x), axis=0), np.tile(x, (len(nodes), 1))])
        weights = np.kron(weights, w)
    # Nodes this unlikely add nothing, and lie where a model is often undefined.
    kept = np.abs(weights) > 1e-12 * weights.max()
    return nodes[kept], weights[kept] / weights[kept].sum()
