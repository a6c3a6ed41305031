"""A fresh sample of the stationary distribution, shared by the moments and the diagnostics."""

import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpea.arrays import is_traced
from jaxpea.compilation import compiled
from jaxpea.dynamics.draws import Use, normal_draws
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.simulation import Path, linear_root, simulate, states_from
from jaxpea.errors import require_count

_BURN_IN = 250


class Ergodic(NamedTuple):
    """`linear` holds the first-order solution's deviations under the same shocks."""

    path: Path
    linear: Float[Array, "chains t n"]


# The errors and the moments of a solution usually ask for the same sample, one after the other.
_last: dict[tuple[int, int], tuple[Any, list[Array], Ergodic]] = {}


def ergodic_sample(law: LawOfMotion, periods: int, chains: int, seed: Any) -> Ergodic:
    require_count("periods", periods, 2)
    require_count("chains", chains)
    structure = law.structure
    shapes = (
        (chains, structure.states.size + structure.shocks.size),
        (chains, _BURN_IN + periods, structure.draws),
    )
    draws = normal_draws(seed, Use.ERGODIC, shapes)
    if is_traced((law, draws)):
        return _sample(law, *draws)
    key = id(law), id(draws)
    if key not in _last:
        sample = _sample(law, *draws)
        if is_traced(sample):
            return sample
        _last.clear()
        _last[key] = weakref.ref(law, lambda _: _last.pop(key, None)), draws, sample
    return _last[key][2]


@compiled()
def _sample(law: LawOfMotion, first: Array, later: Array) -> Ergodic:
    economy, structure = law.economy, law.structure
    # With a unit root there is no distribution to start from, so chains start at the steady state.
    core = structure.states.mask(structure.core_states.names)
    wanders = (economy.linear_covariance()[1][structure.state_index] & core).any()
    drawn = jnp.pad(core, (0, structure.shocks.size)) & ~wanders
    deviations = drawn * (first @ linear_root(economy).T)

    def advance(lag: Array, shock: Array) -> tuple[Array, Array]:
        now = economy.transition @ lag + economy.impact @ (shock - economy.shocks.mean)
        return now[structure.state_index], now

    def run(deviation: Array, draws: Array) -> Ergodic:
        shocks, regimes = economy.shocks.path(draws)
        path = simulate(law, states_from(law, deviation), shocks, regimes, restart=True)
        return Ergodic(path, jax.lax.scan(advance, deviation[: structure.states.size], shocks)[1])

    return jax.tree.map(lambda x: x[:, _BURN_IN:], jax.vmap(run)(deviations, later))


def thinned(path: Path, count: int) -> Path:
    """About `count` evenly spaced periods, along one axis."""
    chains, periods = path.fault.shape
    every = max(1, chains * periods // count)
    return jax.tree.map(lambda x: jax.lax.collapse(x[:, ::every], 0, 2), path)
