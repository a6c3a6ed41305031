"""A fresh sample of the stationary distribution, shared by the moments and the diagnostics."""

import weakref
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpea.arrays import is_traced, take
from jaxpea.compilation import compiled, process
from jaxpea.dynamics.draws import Shapes, Use, normal_draws
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.period import variables_at
from jaxpea.dynamics.simulation import Path, linear_root, panel, states_from
from jaxpea.equilibrium.economy import Economy
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import require_count
from jaxpea.matrices import product

PERIODS, CHAINS, BURN_IN = 750, 64, 250


class Ergodic(NamedTuple):
    """`linear` holds the first-order solution's deviations under the same shocks."""

    path: Path
    linear: Float[Array, "chains t n"]


# The errors and the moments of a solution usually ask for the same sample, one after the other.
_last: dict[tuple[int, ...], tuple[Any, list[Array], Ergodic]] = {}


def ergodic_sample(
    law: LawOfMotion, periods: int, chains: int, seed: Any, burn_in: int = BURN_IN
) -> Ergodic:
    require_count("periods", periods, 2)
    require_count("chains", chains)
    draws = normal_draws(seed, Use.ERGODIC, draw_shapes(law.structure, chains, burn_in + periods))
    if is_traced((law, draws)):
        return _sample(law, *draws, burn_in=burn_in)
    key = id(law), id(draws), burn_in
    if key not in _last:
        sample = _sample(law, *draws, burn_in=burn_in)
        if is_traced(sample):
            return sample
        _last.clear()
        _last[key] = weakref.ref(law, lambda _: _last.pop(key, None)), draws, sample
    return _last[key][2]


def draw_shapes(structure: Structure, chains: int, periods: int) -> Shapes:
    """For the chains' starts, and for their shocks."""
    first = chains, structure.states.size + structure.shocks.size
    return first, (chains, periods, structure.draws)


def chain_starts(law: LawOfMotion, draws: Float[Array, "chains v"]) -> tuple[Array, Array]:
    """States near the stationary distribution, and the first-order deviations that go with them."""
    economy, structure = law.economy, law.structure
    # With a unit root there is no distribution to start from, so chains start at the steady state.
    core = structure.states.mask(structure.core_states.names)
    wanders = (economy.linear_covariance()[1][structure.state_index] & core).any()
    drawn = jnp.pad(core, (0, structure.shocks.size)) & ~wanders
    deviations = drawn * (draws @ linear_root(economy).T)
    if law.guide is None:
        return states_from(law, deviations), deviations
    # The first half of a guide's chains had shocks of their true size.
    ends = law.guide.chains[np.arange(len(draws)) % (len(law.guide.chains) // 2)]
    now = jax.vmap(variables_at, (None, 0, None))(law, ends, np.int32(0))
    starts = take(jnp.where(jnp.isfinite(now), now, economy.steady), structure.state_index)
    exogenous = structure.states.mask(
        name for name, _ in structure.exogenous if name in structure.states.names
    )
    own = (starts - economy.steady[structure.state_index]) * exogenous
    return starts, jnp.pad(own, ((0, 0), (0, structure.shocks.size)))


def measuring_cost(law: LawOfMotion) -> int:
    """A period's cost in the errors and the moments. A one-shot process compiles those beside its
    solve, so it pays to optimise them sooner if Newton's steps repeat the period."""
    repeats = process.one_shot and law.structure.period is None
    return law.period_cost() * (4 if repeats else 1)


def _work(law: LawOfMotion, _: Array, later: Array, **__: int) -> float:
    return later.shape[0] * later.shape[1] * measuring_cost(law)


@compiled("burn_in", work=_work)
def _sample(law: LawOfMotion, first: Array, later: Array, *, burn_in: int) -> Ergodic:
    economy, structure = law.economy, law.structure
    starts, deviations = chain_starts(law, first)
    shocks, regimes = jax.vmap(economy.shocks.path, out_axes=1)(later)
    path = panel(law, starts, shocks, regimes)
    linear = _first_order(economy, deviations[:, : structure.states.size], path.shock, burn_in)
    sample = Ergodic(jax.tree.map(lambda x: x[burn_in:], path), linear)
    return jax.tree.map(lambda x: x.swapaxes(0, 1), sample)


def _first_order(
    economy: Economy, start: Array, shocks: Float[Array, "t chains u"], burn_in: int
) -> Float[Array, "kept chains n"]:
    states, surprises = economy.structure.state_index, shocks - economy.shocks.mean
    motion, pushes = economy.transition[states], surprises @ economy.impact[states].T
    lags = _lags(motion, start, pushes)
    return lags[burn_in:] @ economy.transition.T + surprises[burn_in:] @ economy.impact.T


def _recursion(motion: Array, start: Array, pushes: Array) -> Float[Array, "t chains states"]:
    return jax.lax.scan(lambda lag, push: (product(lag, motion) + push, lag), start, pushes)[1]


_lags = jax.custom_jvp(_recursion)


@_lags.defjvp
def _lags_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """The same recursion, with the change in `motion` as one more push, outside the loop."""
    lags = _lags(*primals)
    return lags, _recursion(primals[0], tangents[1], tangents[2] + lags @ tangents[0].T)


def thinned(path: Path, count: int) -> Path:
    """About `count` evenly spaced periods, along one axis."""
    chains, periods = path.fault.shape
    every = max(1, chains * periods // count)
    return jax.tree.map(lambda x: jax.lax.collapse(x[:, ::every], 0, 2), path)
