"""A fresh sample of the stationary distribution, shared by the moments and the diagnostics."""

import itertools
import weakref
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpea.dynamics.draws import Shapes, Use, check_seed, normal_draws
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.period import variables_at
from jaxpea.dynamics.simulation import Path, linear_root, panel, states_from
from jaxpea.equilibrium.economy import Economy
from jaxpea.equilibrium.queries import read_states
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import Status, require_count
from jaxpea.numerics.arrays import select, take
from jaxpea.numerics.matrices import product
from jaxpea.runtime import full_precision, is_traced, kept_on_host, tiered

PERIODS, CHAINS, BURN_IN = 750, 64, 250


class Ergodic(NamedTuple):
    """`linear` holds the first-order solution's deviations under the same shocks."""

    path: Path
    linear: Float[Array, "chains t n"]


class _Handover(NamedTuple):
    """Where earlier chains stopped, if there are `any`, and the chances of their next regime."""

    any: Bool[Array, ""]
    states: Float[Array, "chains states"]
    deviations: Float[Array, "chains states"]
    chances: Float[Array, "chains regimes"]


# The errors and the moments of a solution usually ask for the same sample, one after the other.
_last: dict[tuple[int, ...], tuple[Any, list[Array], Ergodic]] = {}


def ergodic_sample(
    law: LawOfMotion, periods: int, chains: int, seed: Any, burn_in: int = BURN_IN
) -> Ergodic:
    require_count("periods", periods, 2)
    require_count("chains", chains)
    draws = normal_draws(seed, Use.ERGODIC, draw_shapes(law.structure, chains, burn_in + periods))
    (first, later), fresh = draws, _no_handover(law, chains)
    if is_traced((law, draws)):
        return _sample(law, first, later, fresh, burn_in=burn_in)
    key = id(law), id(draws), burn_in
    if key not in _last:
        sample = _sample(law, first, later, fresh, burn_in=burn_in)
        if is_traced(sample):
            return sample
        _last.clear()
        _last[key] = weakref.ref(law, lambda _: _last.pop(key, None)), draws, sample
    return _last[key][2]


def prepare_sample(law: LawOfMotion) -> Ergodic | None:
    """Begin to compile the default sample, for any law of this one's shape."""
    shapes = draw_shapes(law.structure, CHAINS, BURN_IN + PERIODS)
    first, later = (np.zeros(shape, law.economy.steady.dtype) for shape in shapes)
    given: Any = law, first, later, _no_handover(law, CHAINS)
    return _sample.prepare(*given, burn_in=BURN_IN)


def sample_with_shocks(
    law: LawOfMotion, kept: Float[np.ndarray, "chains draws"], seed: Any
) -> Ergodic:
    """From the steady state, with each chain's draws multiplied by its row."""
    shapes = draw_shapes(law.structure, CHAINS, BURN_IN + PERIODS)
    first, later = map(np.asarray, normal_draws(seed, Use.ERGODIC, shapes))
    first, later = kept_on_host((0 * first, later * kept[:, None].astype(later.dtype)))
    return _sample(law, first, later, _no_handover(law, CHAINS), burn_in=BURN_IN)


def later_samples(law: LawOfMotion, sample: Ergodic, seed: Any) -> Iterator[Ergodic]:
    """The same chains, run on and on by the same compiled program. Not for traced values."""
    chains, periods = sample.path.fault.shape
    shapes, real = draw_shapes(law.structure, chains, BURN_IN + periods), sample.linear.dtype
    for number in itertools.count(1):
        generator = np.random.default_rng([check_seed(seed), number])
        first, later = kept_on_host([generator.standard_normal(x).astype(real) for x in shapes])
        sample = _sample(law, first, later, _handover(law, sample), burn_in=BURN_IN)
        yield sample


def _no_handover(law: LawOfMotion, chains: int) -> _Handover:
    structure, real = law.structure, law.economy.steady.dtype
    states, chances = (
        np.zeros((chains, n), real) for n in (structure.states.size, structure.regimes)
    )
    return _Handover(np.False_, states, states, chances)  # pyright: ignore[reportArgumentType]


def _handover(law: LawOfMotion, sample: Ergodic) -> _Handover:
    last, states = jax.tree.map(lambda x: np.asarray(x)[:, -1], sample), law.structure.state_index
    first = np.asarray(sample.path.lag)[:, 0]
    now = np.where(last.path.fault[:, None] < 0, last.path.now[:, states], first)
    chances = np.asarray(law.economy.shocks.transition)[last.path.regime]
    return _Handover(np.True_, now, last.linear[:, states], chances)  # pyright: ignore[reportArgumentType]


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
    now = jax.vmap(variables_at, (None, 0, None))(law, ends, jnp.int32(0))
    starts = take(jnp.where(jnp.isfinite(now), now, economy.steady), structure.state_index)
    exogenous = structure.states.mask(
        name for name, _ in structure.exogenous if name in structure.states.names
    )
    own = (starts - economy.steady[structure.state_index]) * exogenous
    return starts, jnp.pad(own, ((0, 0), (0, structure.shocks.size)))


@tiered()
def usual_start(law: LawOfMotion) -> Float[Array, " states"]:
    """The steady state or, if no first-order solution leads there, a mean of simulated states."""
    economy, structure = law.economy, law.structure
    if law.guide is None:
        return read_states(economy, None)
    draws = jnp.zeros(draw_shapes(structure, CHAINS, 0)[0])
    mean = chain_starts(law, draws)[0].mean(axis=0)
    return jnp.where(
        economy.status == Status.CONVERGED, economy.steady[structure.state_index], mean
    )


def _work(law: LawOfMotion, later: Array, **_: Any) -> float:
    return later.shape[0] * later.shape[1] * law.period_cost()


@tiered("burn_in", work=_work)
def _sample(
    law: LawOfMotion, first: Array, later: Array, earlier: _Handover, *, burn_in: int
) -> Ergodic:
    economy, structure = law.economy, law.structure
    starts, deviations = chain_starts(law, first)
    starts, deviations, chances = select(
        earlier.any,
        (earlier.states, earlier.deviations, earlier.chances),
        (starts, deviations[:, : structure.states.size], economy.shocks.stationary),
    )
    shocks, regimes = jax.vmap(economy.shocks.path, out_axes=1)(later, chances)
    path = panel(law, starts, shocks, regimes)
    linear = _first_order(economy, deviations, path.shock, burn_in)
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
@full_precision
def _lags_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    """The same recursion, with the change in `motion` as one more push, outside the loop."""
    lags = _lags(*primals)
    return lags, _recursion(primals[0], tangents[1], tangents[2] + lags @ tangents[0].T)


def thinned(path: Path, count: int) -> Path:
    """About `count` evenly spaced periods, along one axis."""
    chains, periods = path.fault.shape
    every = max(1, chains * periods // count)
    return jax.tree.map(lambda x: jax.lax.collapse(x[:, ::every], 0, 2), path)
