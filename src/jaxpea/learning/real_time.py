"""The entry point: agents learn in real time."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpea.approximation.psi import Psi
from jaxpea.dynamics.draws import check_seed
from jaxpea.equilibrium import queries
from jaxpea.equilibrium.economy import Economy
from jaxpea.equilibrium.model import Model
from jaxpea.errors import InputError, SolveError, Status, listing, require_count, warn
from jaxpea.learning.building import checked_rule
from jaxpea.learning.environment import Environment
from jaxpea.learning.gain import Schedule
from jaxpea.learning.minimal_state import MinimalState
from jaxpea.learning.projection import ProjectionFacility
from jaxpea.learning.result import Learning, summarised
from jaxpea.learning.rules import Rule
from jaxpea.learning.runs import Given, Learner, Record, Run, simulate
from jaxpea.learning.scalars import real_number
from jaxpea.learning.stability import e_stability
from jaxpea.learning.starting import starting_coefficients, starting_moments
from jaxpea.numerics.arrays import real
from jaxpea.runtime import compiled, constant, deadline, is_staged, is_traced
from jaxpea.runtime import memory as device_memory
from jaxpea.solver.time_limit import is_limited, within_time_limit

_RECORDS = 1000
# Under a time limit, the runs are made in so many parts.
_STRETCHES = 1000


@within_time_limit
def learn(
    model: Model,
    parameters: Mapping[str, Any] | None = None,
    *,
    psi: Psi | MinimalState | None = None,
    rule: Rule | None = None,
    gain: Any = None,
    periods: int = 10_000,
    runs: int = 16,
    thin: int | None = None,
    beliefs: Any = None,
    offset: Any = None,
    distance: Any = None,
    moments: Any = None,
    projection: ProjectionFacility | None = None,
    start: Mapping[str, Any] | None = None,
    shocks: Mapping[str, Any] | None = None,
    tolerance: Any = 1e-5,
    within: Any = 0.1,
    seed: Any = 0,
    throw: bool = True,
    time_limit: float | None = None,
) -> Learning:
    """Simulate agents who revise their forecasts each period, and act on them.

    Args:
        parameters: values that replace the model's defaults.
        psi: the family of the forecasts, by default `Polynomial(1)`. `MinimalState()` is linear
            least-squares learning in the linearised model.
        rule: `RecursiveLeastSquares()`, `StochasticGradient()`, or a subclass of `Rule`.
        gain: a number for a constant gain. The default is `DecreasingGain()`, 1 / (100 + t).
        thin: record every so-many-th period. By default, at most 1,000 are recorded.
        beliefs: starting coefficients by forecast, in the order of `terms`, or a `Solution`.
        offset: or start with each coefficient at 1 + `offset` times its fixed point.
        distance: or start with all forecasts too high, this far from the fixed point. The default
            start is 0.5.
        moments: the regressors' starting moment matrix, in the basis of `terms`. A number
            multiplies the identity. The default is their true moments at the fixed point.
        projection: a `ProjectionFacility`.
        start: the states before the first period, by default the steady state.
        shocks: the path of some shocks, for all runs or for each. The others are drawn from `seed`.
        tolerance: of the stopping rule, on the largest step of a coefficient.
        within: a run that ends this close to the fixed point has converged.
        throw: outside `jit` and `vmap`, raise `SolveError` if there is no fixed point to be found.
            With False, read `outcome` instead.
        time_limit: in seconds. After that the runs end at a recorded period, and `SolveError` holds
            them as its `result`. With throw=False they come with a warning. Not available under
            `jit` and `vmap`.
    """
    require_count("periods", periods)
    require_count("runs", runs)
    thin = -(-periods // _RECORDS) if thin is None else thin
    require_count("thin", thin)
    if periods >= 2**30:
        raise InputError(f"`periods` must be below 2**30, not {periods}.")
    periods, runs, thin = int(periods), int(runs), int(min(thin, periods))
    if projection is not None and not isinstance(projection, ProjectionFacility):
        raise InputError(
            f"`projection` must be pea.learning.ProjectionFacility() or None, not {projection!r}."
        )
    rule, schedule = checked_rule(rule), Schedule.of(gain)
    seed = seed if is_traced(seed) else check_seed(seed)
    tolerance, within = real_number("tolerance", tolerance, 0), real_number("within", within, 0)

    environment = e_stability(model, parameters, psi=psi, rule=rule, throw=throw)._environment
    _check_size(environment, runs, periods // thin + 2)
    arguments = (
        Learner(environment, rule, schedule, projection, tolerance),
        starting_coefficients(environment, beliefs, offset, distance),
        starting_moments(environment, moments),
        _starting_states(environment.economy, start, runs),
        _given_shocks(environment.economy, shocks, runs, periods),
        within,
        seed,
    )
    # A transformation may add operations that one kernel cannot hold.
    joined = jax.default_backend() == "cpu" and not is_traced(arguments)
    if not is_limited() or is_staged(constant(arguments)):
        return _learn(*arguments, periods=periods, thin=thin, joined=joined)
    result = _learn_in_stretches(*arguments, periods=periods, thin=thin, joined=joined)
    if (reached := int(result.periods[-1])) < periods:
        message = (
            f"Time ran out after {reached:,} of {periods:,} periods. Give a longer `time_limit` "
            "(--time-limit), or fewer periods or runs."
        )
        if throw:
            raise SolveError(message, Status.TIME_LIMIT, result)
        warn(message, UserWarning)
    return result


@compiled("periods", "thin", "joined")
def _learn(
    learner: Learner,
    coefficients: Array,
    moments: Array,
    states: Array,
    given: Given | None,
    within: Array,
    seed: Array,
    *,
    periods: int,
    thin: int,
    joined: bool,
) -> Learning:
    first, begins = _first(learner, coefficients, moments, states), _begins(periods, thin)
    end, records = simulate(learner, first, given, seed, periods, thin, begins, joined=joined)
    return summarised(
        learner.environment, end, records, np.append(begins, np.int32(periods)), within
    )


def _learn_in_stretches(
    learner: Learner,
    coefficients: Array,
    moments: Array,
    states: Array,
    given: Given | None,
    within: Array,
    seed: Array,
    *,
    periods: int,
    thin: int,
    joined: bool,
) -> Learning:
    """The same runs, with a look at the clock between stretches."""
    batch, begins = _first(learner, coefficients, moments, states), _begins(periods, thin)
    parts: list[Record] = []
    for stretch in np.array_split(begins, min(len(begins), _STRETCHES)):
        batch, records = jax.block_until_ready(
            _stretch(learner, batch, given, seed, periods, thin, stretch, joined=joined)
        )
        # A stretch's first record is the last of the one before.
        parts.append(jax.tree.map(lambda x: x[:, 1 if parts else 0 :], records))
        if deadline.has_passed():
            break
    records = jax.tree.map(lambda *x: jnp.concatenate(x, axis=1), *parts)
    times = np.append(begins, np.int32(periods))[: records.now.shape[1]]
    return _summarised(learner.environment, batch, records, times, within)


_stretch = compiled("periods", "thin", "joined")(simulate)
_summarised = compiled()(summarised)


def _begins(periods: int, thin: int) -> np.ndarray:
    return np.arange(0, periods, thin, dtype=np.int32)


@compiled()
def _first(learner: Learner, coefficients: Array, moments: Array, states: Array) -> Run:
    economy = learner.environment.economy

    def start(lag: Array) -> Run:
        now = economy.steady.at[economy.structure.state_index].set(lag)
        return learner.start(coefficients, moments, now)

    return jax.vmap(start)(states)


def _starting_states(economy: Economy, start: Mapping[str, Any] | None, runs: int) -> Any:
    states = queries.read_states(economy, start)
    if states.shape[:-1] not in ((), (1,), (runs,)):
        raise InputError(f"Each of `start` must be one value, or one for each of the {runs} runs.")
    return (jnp if is_traced(states) else np).broadcast_to(states, (runs, states.shape[-1]))


def _given_shocks(
    economy: Economy, shocks: Mapping[str, Any] | None, runs: int, periods: int
) -> Given | None:
    if shocks is None:
        return None
    structure = economy.structure
    drawn: Any = np.full(structure.shocks.size, np.nan, real())
    values = queries.gather("shock", structure.shocks, shocks, drawn)
    if values.shape[:-1] not in ((), (periods,), (1, periods), (runs, periods)):
        raise InputError(
            f"Each of `shocks` must be one value, a path of {periods} periods, or one such path "
            f"for each of the {runs} runs."
        )
    values = values.reshape((1,) * (3 - values.ndim) + values.shape)
    chains = set(structure.chains)
    if not chains & set(shocks):
        return Given(values, None)
    if not chains <= set(shocks):
        raise InputError(
            f"`shocks` must give all Markov chains or none: {listing(structure.chains)}."
        )
    return Given(values, queries.read_regime(economy, values))


def _check_size(environment: Environment, runs: int, records: int) -> None:
    structure = environment.economy.structure
    beliefs = sum(leaf.size for leaf in jax.tree.leaves(environment.fixed_point))
    recorded = beliefs + structure.variables.size + structure.shocks.size + 4
    needed = 3 * runs * (records * recorded + environment.moments.size) * real().itemsize
    if needed > (available := device_memory()):
        raise InputError(
            f"{runs:,} runs of {records:,} recorded periods would need about {needed / 2**30:,.0f} "
            f"GB of memory, and there are {available / 2**30:,.0f} GB. Raise `thin`, or use "
            "fewer runs."
        )
