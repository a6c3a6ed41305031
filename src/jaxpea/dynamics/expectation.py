"""The expectation of φ that a law of motion implies, at one argument of ψ."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from jaxpea.approximation.integration import Integration
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.period import Given, solve_period, variables_at
from jaxpea.numerics.arrays import first_undefined, map_in_chunks, or_one, over_regimes, take
from jaxpea.runtime import lanewise, numbers_at_once

_MOST_LOST = 0.002
# A period that has to be solved takes many operations, each with a cost of its own to start.
_FEWEST_PERIODS = 768


class Nodes(NamedTuple):
    """Next period's possibilities. The weight of a pair is the product of its two weights."""

    draws: Float[Array, "nodes innovations"]
    weights: Float[Array, " nodes"]
    regime_weights: Float[Array, " regimes"]


class Expectation(NamedTuple):
    """E φ, and how it moves with ψ at this point and at each of next period's `points`.

    Far nodes at which next period has no solution are left out, and `lost` is their probability.
    If it is more than a sliver, `fault` names the cause. For a law with a guide, `roots` are the
    unknowns of next period. Both they and `points` are NaN where it has no solution.
    """

    value: Float[Array, " m"]
    fault: Int[Array, ""]
    lost: Float[Array, ""]
    today: Float[Array, "m m"] | None = None
    tomorrow: Float[Array, "regimes nodes m m"] | None = None
    points: Float[Array, "regimes nodes d"] | None = None
    roots: Float[Array, "regimes nodes unknowns"] | None = None


def integrate(
    law: LawOfMotion,
    point: Array,
    regime: Array,
    nodes: Nodes,
    *,
    slopes: bool = False,
    rough: bool = False,
) -> Expectation:
    structure, economy = law.structure, law.economy
    m, closed = structure.expectations.size, structure.state is not None

    def at_node(point: Array, regime: Array, draw: Array, next_regime: Array) -> tuple[Array, ...]:
        def integrand(shifts: Array) -> tuple[Array, tuple[Any, ...]]:
            now = variables_at(law, point, regime, shifts[0])
            shock = economy.shocks.value(draw, next_regime)
            given = Given(take(now, structure.state_index), shock, next_regime, shifts[-1])
            lead, next_point, fault = solve_period(law, given, rough=rough)
            root = None if law.guide is None else _unknowns(law, lead)
            lead = jnp.where(fault < 0, lead, economy.steady)
            phi = structure.phi.flat(economy.inputs(now=now, lead=lead))
            undefined = first_undefined(phi)
            own = jnp.where(undefined < 0, -1, undefined + structure.equations.size)
            return phi, (phi, next_point, root, jnp.where(fault < 0, own, fault))

        # In general form today's variables are the point itself, so only tomorrow's ψ matters.
        shifts = jnp.zeros((1 + closed, m))
        derivative, rest = (jax.jacfwd(integrand, has_aux=True) if slopes else integrand)(shifts)
        return derivative, *rest

    one_node = functools.partial(lanewise, at_node, fewest=1 if law.guide is None else math.inf)
    by_node = jax.vmap(functools.partial(one_node, point, regime), (0, None))
    derivative, phi, points, roots, faults = over_regimes(
        functools.partial(by_node, nodes.draws), structure.regimes
    )
    weights = nodes.regime_weights[:, None] * nodes.weights
    lost = jnp.sum(jnp.where(faults < 0, 0, jnp.abs(weights)))
    fault = jnp.where(lost > _MOST_LOST, jnp.max(jnp.where(weights == 0, -1, faults)), -1)
    weights = jnp.where(faults < 0, weights, 0)
    weights /= or_one(weights.sum())

    def weighted(values: Array) -> Array:
        spread = weights.reshape(weights.shape + (1,) * (values.ndim - 2))
        return spread * jnp.where(spread == 0, 0, values)

    value = weighted(phi).sum(axis=(0, 1))
    if not slopes:
        return Expectation(value, fault, lost, points=points, roots=roots)
    derivative = weighted(derivative)
    today = derivative[..., 0, :].sum(axis=(0, 1)) if closed else jnp.zeros((m, m))
    return Expectation(value, fault, lost, today, derivative[..., -1, :], points, roots)


def _unknowns(law: LawOfMotion, now: Float[Array, " n"]) -> Float[Array, " unknowns"]:
    structure = law.structure
    if structure.state is not None:
        return jnp.zeros(0)
    index = structure.variables.index(structure.tearing.unknowns.names)
    return law.chart.take(index).coordinate(take(now, index))


def true_expectations(
    law: LawOfMotion, points: Float[Array, "points d"], regimes: Array, rule: Integration
) -> Expectation:
    """E φ at many points, each in its own regime."""
    draws, weights = rule.arrays(law.structure.draws_by_kind)

    def at(point: Array, regime: Array) -> Expectation:
        nodes = Nodes(draws, weights, law.economy.shocks.transition[regime])
        return integrate(law, point, regime, nodes)

    return map_in_chunks(at, chunk_size(law, len(weights)), points, regimes)


def chunk_size(law: LawOfMotion, nodes: int) -> int:
    """How many points to integrate at once, for the periods' Jacobians to suit the device."""
    periods = max(
        numbers_at_once() // law.period_cost(), _FEWEST_PERIODS * (law.structure.period is None)
    )
    return max(1, periods // (nodes * law.structure.regimes))
