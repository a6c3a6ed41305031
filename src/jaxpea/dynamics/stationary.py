"""A quadrature rule for short histories in the stationary distribution, with no simulation.

The points on which ψ was fitted get the weights that give each polynomial, up to some degree, the
same mean today and tomorrow. From each point, a rule over the next few shocks gives the histories.
"""

import itertools
from collections.abc import Iterable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpea.approximation.integration import GaussHermite, Integration, Monomial, Sobol
from jaxpea.approximation.polynomials import Polynomial
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.period import variables_at
from jaxpea.dynamics.simulation import Path, simulate
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import InputError
from jaxpea.numerics.arrays import take
from jaxpea.numerics.orthogonal import qr

_MOST_PERIODS = 3_000_000
_MOST_LOST = 1e-3


class Histories(NamedTuple):
    """Some weights are negative. They are NaN if there is no stationary distribution."""

    now: Float[Array, "t histories n"]
    weights: Float[Array, " histories"]


def memory_of(structure: Structure, names: Iterable[str]) -> int:
    """The periods that must pass before these variables forget what ψ's arguments leave out."""
    equation = dict(structure.reporting + structure.tail)

    def memory(name: str, seen: tuple[str, ...]) -> int:
        if name in seen:
            raise InputError(
                f"'{name}' depends on its own past, which the solution does not hold as a state. "
                "Use simulated moments."
            )
        reads = [equation[name]] if name in equation else []
        lagged = structure.g.reads("lag", reads) - set(structure.arguments.names)
        today = structure.g.reads("now", reads) - {name}
        pairs = [*((x, 1) for x in lagged), *((x, 0) for x in today)]
        return max((lag + memory(x, (*seen, name)) for x, lag in pairs), default=0)

    return max((memory(name, ()) for name in names), default=0)


def _rule(structure: Structure, periods: int) -> Integration:
    normal, uniform = (periods * count for count in structure.draws_by_kind)
    if structure.kinked:
        return Sobol(128)
    rules = GaussHermite(5), Monomial(5), Monomial(3)
    return next((rule for rule in rules if rule.count(normal, uniform) <= 256), Sobol(256))


def _basis(structure: Structure, points: int) -> Polynomial:
    for degree in (5, 4, 3, 2):
        if Polynomial(degree).terms(structure.arguments.size) <= points / 3:
            return Polynomial(degree)
    raise InputError("The model has too many states for quadrature. Use simulated moments.")


def stationary_histories(
    law: LawOfMotion, points: Float[Array, "points d"], periods: int
) -> Histories:
    structure, process, regimes = law.structure, law.economy.shocks, law.structure.regimes
    normal, uniform = structure.draws_by_kind
    nodes, weights = _rule(structure, periods).rule(periods * normal, periods * uniform)
    if len(points) * len(nodes) * regimes ** (periods + 1) * periods > _MOST_PERIODS:
        raise InputError(
            f"Quadrature over {periods} periods of this model is too large. Use shorter lags, or "
            "simulated moments."
        )
    kinds = np.split(nodes, [periods * normal], axis=1)
    draws = np.concatenate([x.reshape(len(nodes), periods, -1) for x in kinds], axis=2)
    routes = np.array(list(itertools.product(range(regimes), repeat=periods + 1)), np.int32)
    chances = process.transition[routes[:, :-1], routes[:, 1:]].prod(axis=1)

    def history(route: Array, point: Array, draws: Array) -> Path:
        start = take(variables_at(law, point, route[0]), structure.state_index)
        return simulate(law, start, jax.vmap(process.value)(draws, route[1:]), route[1:])

    over = jax.vmap(jax.vmap(jax.vmap(history, (None, None, 0)), (None, 0, None)), (0, None, None))
    path = over(jnp.asarray(routes), points, jnp.asarray(draws))
    solved = (path.fault < 0).all(axis=-1)
    onward = chances[:, None, None] * jnp.where(solved, weights, 0)

    features = jnp.vectorize(_basis(structure, len(points)).features, signature="(d)->(k)")
    q, r = qr(features(law.frame(points)))
    later = features(law.frame(jnp.where(solved[..., None], path.point[..., 0, :], 0)))
    moves = (np.eye(regimes)[routes[:, i]] for i in (0, 1))
    expected = jnp.einsum("rs,rt,rij,rijl->sitl", *moves, onward, later)
    inverse = jax.scipy.linalg.solve_triangular(r, jnp.eye(len(r)))
    size = regimes * len(r)
    matrix = jnp.einsum("ik,sitl,lm->tmsk", q, expected, inverse).reshape(size, size)
    total = jnp.tile(q.sum(axis=0), regimes) / len(points) ** 0.5
    mix = jnp.linalg.solve(jnp.eye(size) - matrix + jnp.outer(total, total), total)
    at_points = mix.reshape(regimes, -1) @ q.T / len(points) ** 0.5

    joint = at_points[routes[:, 0], :, None] * onward
    core = structure.variables.index(structure.core_states.names)
    sound = (abs(joint.sum() - 1) < _MOST_LOST) & ~law.economy.linear_covariance()[1][core].any()
    now = jnp.where(solved[..., None, None], path.now, law.economy.steady)
    return Histories(
        now.reshape(-1, periods, structure.variables.size).swapaxes(0, 1),
        joint.ravel() / jnp.where(sound, joint.sum(), jnp.nan),
    )
