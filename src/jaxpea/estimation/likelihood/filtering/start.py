"""What is known of the state before the data: its stationary law, and nothing of a unit root."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpea.dynamics.ergodic import ergodic_sample, thinned
from jaxpea.equilibrium.first_order import accumulated_covariance
from jaxpea.errors import InputError
from jaxpea.estimation.likelihood.filtering.gaussian import Gaussian, observed
from jaxpea.estimation.likelihood.filtering.state_space import StateSpace
from jaxpea.estimation.likelihood.filtering.unit_roots import (
    Placements,
    at_the_datas_level,
    placements,
    wandering,
)
from jaxpea.numerics.arrays import by_precision, largest, safe_sqrt, take
from jaxpea.runtime import tiered

# A nonlinear model runs so many periods without data, which adds its risk to the first order.
_BURN_IN = 16
# A model without a first order is simulated instead.
_CHAINS, _PERIODS, _POINTS = 256, 100, 2560
_RICCATI_STEPS = 1000
_WIDE_VARIANCE = 10


class Start(NamedTuple):
    """The state before the first period of the burn-in.

    Attributes:
        states: equally likely distributions of it.
        regimes: the Markov state of each, if they come from a simulation.
        moves: how far each entry moves in a few periods.
        reach: how far it is likely to lie from its mean, once the data have placed any unit root.
        flat: for each period, unless there is known to be no unit root.
        roots: the number of unit roots.
    """

    states: Gaussian
    regimes: Int[Array, " parts"] | None
    moves: Float[Array, " k"]
    reach: Float[Array, " k"]
    flat: Placements | None
    roots: Float[Array, ""]


def is_stated(space: StateSpace) -> bool:
    """Whether a file has chosen a start that is neither stationary nor flat."""
    return space.history.start in ("wide", "steady")


def burn_in(space: StateSpace) -> int:
    return 0 if is_stated(space) else space.depth + (0 if space.is_linear else _BURN_IN)


def start_of(space: StateSpace) -> Start:
    economy, states, k = space.law.economy, space.structure.states.size, len(space.entries)
    if is_stated(space) and not space.is_linear:
        raise InputError(
            f"{space.history.place}: the file's `lik_init` describes the start of a linear filter, "
            "and this model is nonlinear. Remove the option, or ask for the first order "
            "(--first-order)."
        )
    motion, innovation, response = economy.linear_motion()
    shocks = len(motion) - states
    units = jnp.append(take(space.chart.unit, space.structure.state_index), jnp.ones(shocks))
    motion, innovation = motion * units / units[:, None], innovation / jnp.outer(units, units)
    may_wander = states > 0 and space.settled.roots != 0
    flat, settling, pushes = jnp.zeros((states, states)), motion, innovation
    if may_wander:
        flat = wandering(space)
        rest = jnp.eye(len(motion)) - jnp.pad(flat, (0, shocks))
        settling, pushes = rest @ motion @ rest, rest @ innovation @ rest
    stationary = accumulated_covariance(settling, pushes, int(by_precision(40, 24)))

    # The past values that observables read begin at the steady state, and the burn-in sets them.
    loading = (response * units / space.chart.unit[:, None])[space.entries]
    moves = _stds(loading, accumulated_covariance(motion, innovation, 3))
    long_run, regimes = _stds(loading, stationary), None
    means, covariance = jnp.zeros((1, k)), jnp.pad(stationary[:states, :states], (0, k - states))
    if space.history.drifts:
        # A difference of a drifting level, for one, has a mean away from the steady state.
        drift, eye = take(space.drift() / space.chart.unit, space.entries[:states]), jnp.eye(states)
        mean = jnp.linalg.solve(eye - settling[:states, :states], (eye - flat) @ drift)
        means += jnp.pad(mean, (0, k - states))
    if space.law.guide is not None:
        means, regimes = _simulated(space)
        moves = long_run = safe_sqrt(means.var(axis=0))
        covariance = jnp.zeros((k, k))
    moves = jnp.maximum(moves, 1e-3 * largest(moves) + by_precision(1e-9, 1e-5))

    flat, placed = jnp.pad(flat, (0, k - states)), None
    if may_wander:
        # The data overrule this where they place a root. They cannot place that of a volatility.
        covariance += (flat * (4 * moves) ** 2) @ flat.T
    if space.history.start == "steady":
        covariance = _filtered_for_ever(space, covariance)
    if may_wander and not is_stated(space):
        seen = jnp.pad(space.targets()[1], ((burn_in(space), 0), (0, 0)))
        placed = placements(space.first_order(), flat, seen)
        # Only a state that ψ does not read can lie far from the steady state.
        if not space.is_linear and space.structure.core_states.size < states:
            means += at_the_datas_level(space, means.mean(axis=0), flat, placed.places.any(axis=0))
    parts = Gaussian(means, jnp.broadcast_to(covariance, (len(means), k, k)))
    return Start(parts, regimes, moves, 2 * long_run + 8 * moves, placed, jnp.trace(flat))


@tiered()
def unit_roots(space: StateSpace) -> Float[Array, ""]:
    return start_of(space).roots


def _stds(loading: Array, covariance: Array) -> Array:
    return safe_sqrt(jnp.sum(loading @ covariance * loading, axis=1))


def _simulated(space: StateSpace) -> tuple[Float[Array, "parts k"], Int[Array, " parts"]]:
    """States and their Markov states. The mean stands in for a period that has no solution."""
    sample = ergodic_sample(space.law, _PERIODS // 2, _CHAINS, 0, _PERIODS // 2)
    path, chart = thinned(sample.path, _POINTS), space.chart.take(space.entries)
    now = take(path.now, space.entries)
    usable: Bool[Array, "parts k"] = jnp.isfinite(chart.coordinate(now))
    points = chart.coordinate(jnp.where(usable, now, chart.centre))
    mean = points.sum(axis=0) / jnp.maximum(usable.sum(axis=0), 1)
    return jnp.where(usable, points, mean), path.regime


def _filtered_for_ever(space: StateSpace, covariance: Float[Array, "k k"]) -> Float[Array, "k k"]:
    """The state's covariance after every series has been seen in a great many periods."""
    linear, m, k = space.first_order(), len(space.noise), len(covariance)
    slopes, least = jnp.vstack(linear[:2]), (by_precision(1e-6, 1e-2) * space.spreads()) ** 2
    added = slopes[:, k:] @ slopes[:, k:].T + jnp.pad(space.noise, (0, k))

    def step(covariance: Array, _: None) -> tuple[Array, None]:
        joint = Gaussian(jnp.zeros(m + k), slopes[:, :k] @ covariance @ slopes[:, :k].T + added)
        after = observed(joint, jnp.zeros(m), jnp.ones(m, bool), least)[0].covariance[m:, m:]
        return (after + after.T) / 2, None

    return jax.lax.scan(step, covariance, length=_RICCATI_STEPS)[0]


def wide_period(space: StateSpace) -> Gaussian:
    """The `Outcome` of a first period whose states and observed variables are independent."""
    chart, steady, sizes = space.chart, space.law.economy.steady, space.sizes
    drawn = jnp.eye(len(steady))[:, np.union1d(space.structure.state_index, space.read)]
    # Under `loglinear`, which logs every observable, the variance is that of each variable's log.
    is_in_logs = all(x.op == "log" for x in space.history.formulas)
    now = drawn * (_WIDE_VARIANCE**0.5 * (steady if is_in_logs else 1) / chart.unit)[:, None]
    past = jnp.zeros((space.depth * len(space.read), now.shape[1]))
    moved = jnp.vstack([*space.outcomes(now, past), now * chart.unit[:, None]])
    slopes = jnp.pad(moved, ((0, int(sum(sizes[4:]))), (0, 0)))
    calm = space.period(jnp.zeros(len(space.entries) + space.structure.draws), jnp.int32(0), None)
    return Gaussian(jnp.concatenate(calm), slopes @ slopes.T)
