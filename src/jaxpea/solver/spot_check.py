"""The error of every fixed point, on a few of its points and under an independent rule."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpea.approximation.integration import (
    GaussHermite,
    Integration,
    LatinNodes,
    Monomial,
    Sobol,
    SparseGrid,
    Trapezoid,
)
from jaxpea.dynamics.expectation import Nodes, chunk_size, integrate
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.equilibrium.structure import Structure
from jaxpea.numerics.arrays import largest, map_in_chunks, or_one, real
from jaxpea.runtime import tiered

_POINTS = 24
# A rule's error that the regression has not averaged away leaves so many times its misfit.
_BIASED = 3
# Nodes of equal weight, enough to see an event with a probability of a thousandth.
_NODES_FOR_JUMPS = 1024


class SpotCheck(NamedTuple):
    """Mean gaps from the true expectation, in the coordinates of ψ, for the worst expectation.

    `error` is that of ψ, and `rule_error` that of the solve's own rule for integration. `unsolved`
    is the probability that next period has no solution.
    """

    error: Float[Array, ""]
    rule_error: Float[Array, ""]
    unsolved: Float[Array, ""]

    @classmethod
    def unknown(cls) -> "SpotCheck":
        nothing: Any = np.full((), np.nan, real())
        return cls(nothing, nothing, nothing)


class AtNodes(NamedTuple):
    """φ after each point and node, over next period's regimes, and the chance that it exists."""

    phi: Float[Array, "points nodes m"]
    solved: Float[Array, "points nodes"]

    def mean(self, weights: Any) -> Float[Array, "points m"]:
        weights = self.solved * weights
        return jnp.sum(weights[..., None] * self.phi, axis=1) / or_one(weights.sum(axis=1))[:, None]


def finer_rule(structure: Structure, used: Integration) -> Integration:
    """A rule for measuring errors, with more nodes than the solve's and at other places."""
    kinds = structure.draws_by_kind
    shocks, nodes = sum(kinds), used.count(*kinds)
    if structure.linear and not structure.uniform:
        return Monomial(3)
    # A rule of even nodes was taken for a kink or a jump, which a Gaussian one would miss.
    is_rough = structure.kinked or structure.jumps or isinstance(used, Trapezoid | Sobol)
    if isinstance(used, SparseGrid) and not is_rough:
        return SparseGrid(used.level + 1)
    if isinstance(used, LatinNodes) and not structure.jumps:
        return LatinNodes(max(512, 4 * nodes))
    if structure.jumps and (structure.uniform or shocks > 2):
        return Sobol(max(_NODES_FOR_JUMPS, 2 ** (2 * nodes - 1).bit_length()))
    if 1 <= shocks <= (2 if is_rough else 4) and not (
        is_rough and structure.uniform and nodes > 64
    ):
        least = (0, 100, 24)[shocks] if is_rough else (0, 16, 8, 6, 4)[shocks]
        per_shock = max(least, int((2 * nodes) ** (1 / shocks)) + 1)
        grid = type(used) if isinstance(used, Trapezoid) else Trapezoid
        return grid(per_shock) if is_rough else GaussHermite(per_shock)
    for rule in () if is_rough else (Monomial(5), SparseGrid(4)):
        if nodes < rule.count(*kinds) <= 512:
            return rule
    return Sobol(max(256, 2 ** (2 * nodes - 1).bit_length()))


def few(law: LawOfMotion, points: Float[Array, "all d"]) -> tuple[Array, Array]:
    """Some of the points, and a regime for each."""
    rows = np.linspace(0, len(points) - 1, _POINTS).astype(int)
    regimes = np.arange(_POINTS, dtype=np.int32) * law.structure.regimes // _POINTS
    return points[rows], jnp.asarray(regimes)


def at_nodes(law: LawOfMotion, points: Array, draws: Float[Array, "nodes innovations"]) -> AtNodes:
    def at(point: Array, regime: Array, draw: Array) -> AtNodes:
        node = Nodes(draw[None], jnp.ones(1), law.economy.shocks.transition[regime])
        expected = integrate(law, point, regime, node)
        return AtNodes(expected.value, 1 - expected.lost)

    def at_point(point: Array, regime: Array) -> AtNodes:
        return jax.vmap(at, (None, None, 0))(point, regime, draws)

    return map_in_chunks(at_point, chunk_size(law, len(draws)), *few(law, points))


def _gaps(one: Float[Array, "points m"], other: Float[Array, "points m"]) -> Array:
    """Between coordinates of ψ. As in the Euler errors, one that is undefined counts as 1."""
    gaps = jnp.abs(one - other)
    return jnp.where(jnp.isfinite(gaps), gaps, 1)


def mean_gap(one: Float[Array, "points m"], other: Float[Array, "points m"]) -> Float[Array, ""]:
    return largest(jnp.mean(_gaps(one, other), axis=0))


@tiered()
def spot_check(law: LawOfMotion, points: Array, rule: Integration, misfit: Array) -> SpotCheck:
    structure, coordinate = law.structure, law.outputs.coordinate
    finer, weights = finer_rule(structure, rule).rule(*structure.draws_by_kind)
    own, own_weights = rule.arrays(structure.draws_by_kind)
    # One point's Latin nodes are a whole rule. The others that vary count only on average.
    is_averaged = rule.varies_by_point and not isinstance(rule, LatinNodes)
    count = 0 if is_averaged else len(own)
    values = at_nodes(law, points, jnp.concatenate([finer, own[:count]]))

    weights = np.pad(weights, (0, count))
    true = coordinate(values.mean(weights))
    gaps = _gaps(true, jax.vmap(law.forecast)(*few(law, points)))
    error = largest(jnp.mean(gaps, axis=0))
    if is_averaged:
        # A bias shows at most points. A large gap at a few of them is ψ's own.
        is_biased = jnp.any(2 * jnp.sum(gaps > _BIASED * misfit, axis=0) >= _POINTS)
        rule_error = jnp.where(is_biased, error, 0)
    else:
        rule_error = mean_gap(true, coordinate(values.mean(jnp.pad(own_weights, (len(finer), 0)))))
    return SpotCheck(
        error, rule_error, jnp.mean(jnp.sum((1 - values.solved) * abs(weights), axis=1))
    )
