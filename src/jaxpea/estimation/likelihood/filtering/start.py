"""What is known of the state before the data: its stationary law, and nothing of a unit root."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpea.dynamics.ergodic import ergodic_sample
from jaxpea.equilibrium.first_order import accumulated_covariance
from jaxpea.estimation.likelihood.filtering.gaussian import Gaussian
from jaxpea.estimation.likelihood.filtering.state_space import StateSpace
from jaxpea.numerics.arrays import by_precision, largest, safe_sqrt, take
from jaxpea.numerics.orthogonal import qr

# A nonlinear model runs so many periods without data, which adds its risk to the first order.
_BURN_IN = 16
# A model without a first order is simulated instead.
_CHAINS, _PERIODS = 256, 100
# A root counts as a unit root if it survives 2^20 periods: from about 0.99999.
_DOUBLINGS = 20


class Start(NamedTuple):
    """The state of the first period of the burn-in.

    Attributes:
        moves: how far each entry moves in a few periods.
        reach: how far it is likely to lie from its mean, once the data have placed any unit root.
    """

    state: Gaussian
    moves: Float[Array, " k"]
    reach: Float[Array, " k"]


def burn_in(space: StateSpace) -> int:
    return space.depth + (0 if space.law.is_first_order else _BURN_IN)


def start_of(space: StateSpace) -> Start:
    economy, states = space.law.economy, space.structure.states.size
    motion, innovation, response = economy.linear_motion()
    units = jnp.append(
        take(space.chart.unit, space.structure.state_index), jnp.ones(len(motion) - states)
    )
    motion, innovation = motion * units / units[:, None], innovation / jnp.outer(units, units)
    wandering = _unit_root_projector(motion)
    rest = jnp.eye(len(motion)) - wandering
    stationary = accumulated_covariance(rest @ motion @ rest, rest @ innovation @ rest, _DOUBLINGS)

    # The past values that observables read begin at the steady state, and the burn-in sets them.
    past = len(space.entries) - states
    loading = (response * units / space.chart.unit[:, None])[space.entries]
    moves = _stds(loading, accumulated_covariance(motion, innovation, 3))
    long_run = _stds(loading, stationary)
    state = Gaussian(jnp.zeros(states), stationary[:states, :states])
    if space.law.guide is not None:
        state, moves = _simulated(space)
        long_run = moves
    moves = jnp.maximum(moves, 1e-3 * largest(moves) + by_precision(1e-9, 1e-5))
    reach = 2 * long_run + 8 * moves

    # In float64 the likelihood is then that of a flat prior to about seven digits.
    flat = by_precision(300, 10) * largest(wandering[:states, :states] * reach[:states], axis=1)
    flat = wandering[:states, :states] * jax.lax.stop_gradient(flat)
    mean = state.mean + _levels(space, flat, response[:, :states] * units[:states])
    covariance = state.covariance + flat @ flat.T
    return Start(Gaussian(jnp.pad(mean, (0, past)), jnp.pad(covariance, (0, past))), moves, reach)


def _stds(loading: Array, covariance: Array) -> Array:
    return safe_sqrt(jnp.sum(loading @ covariance * loading, axis=1))


def _unit_root_projector(motion: Float[Array, "v v"]) -> Float[Array, "v v"]:
    """Onto the range of a high power M of the motion: M M' (M M' + ε²)⁻¹."""
    power = jax.lax.scan(lambda x, _: (x @ x, None), motion, length=_DOUBLINGS)[0]
    stacked = jnp.vstack([power.T, by_precision(1e-7, 1e-3) * jnp.eye(len(motion))])
    lower = qr(stacked)[0][len(motion) :]
    return jnp.eye(len(motion)) - lower @ lower.T


def _levels(space: StateSpace, flat: Float[Array, "s s"], response: Float[Array, "n s"]) -> Array:
    """Where the first data put the unit roots, which may be far from the steady state."""
    steady, (targets, seen) = space.law.economy.steady, space.targets()
    first = jnp.take_along_axis(targets, jnp.argmax(seen, axis=0)[None], axis=0)[0]

    def observables(variables: Array) -> Array:
        return space.logged(space.at_rest(variables))

    gaps = (first - observables(steady)) / space.spreads()
    usable = seen.any(axis=0) & jnp.isfinite(gaps)
    slopes = jnp.where(usable[:, None], jax.jacfwd(observables)(steady), 0) @ response @ flat
    slopes /= space.spreads()[:, None]
    weights = jnp.linalg.solve(slopes @ slopes.T + jnp.eye(len(gaps)), jnp.where(usable, gaps, 0))
    return flat @ slopes.T @ weights


def _simulated(space: StateSpace) -> tuple[Gaussian, Float[Array, " k"]]:
    """The moments of the model's states, and the standard deviations of the filter's."""
    path = ergodic_sample(space.law, _PERIODS // 2, _CHAINS, 0, _PERIODS // 2).path
    now = take(path.now.reshape(-1, path.now.shape[-1]), space.entries)
    chart = space.chart.take(space.entries)
    usable = jnp.isfinite(chart.coordinate(now))
    points = chart.coordinate(jnp.where(usable, now, chart.centre))
    count = jnp.maximum(usable.sum(axis=0), 1)
    mean = points.sum(axis=0) / count
    centred = jnp.where(usable, points - mean, 0) / jnp.sqrt(count)
    whole = Gaussian(mean, centred.T @ centred)
    return whole.part(slice(space.structure.states.size)), _stds(
        jnp.eye(len(mean)), whole.covariance
    )
