"""The economy and its agents' beliefs, period by period, in a batch of runs."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpea.learning.environment import Environment, Memory
from jaxpea.learning.gain import Schedule
from jaxpea.learning.projection import ProjectionFacility, within_radius, within_reach
from jaxpea.learning.rules import Beliefs, Rule
from jaxpea.numerics.arrays import largest, select
from jaxpea.runtime import in_one_kernel

# Each block of draws has a fixed cost, of about that of 20 periods.
_LONGEST_BLOCK, _MOST_DRAWS = 1024, 2**21
_STREAM = 15
"""Keeps the shocks apart from those that `dynamics.draws` makes of the same seed."""


class Given(NamedTuple):
    """Shocks that the user chose, NaN where they are drawn, and the regimes that they name."""

    shocks: Float[Array, "#runs #periods u"]
    regimes: Int[Array, "#runs #periods"] | None


class Run(NamedTuple):
    """`left` and `stopped` are periods, and zero until the event."""

    beliefs: Beliefs
    state: Any
    observations: Int[Array, " regimes"] | None
    memory: Memory
    regime: Int[Array, ""]
    left: Int[Array, ""]
    stopped: Int[Array, ""]
    beliefs_when_stopped: Beliefs
    projections: Int[Array, ""]


class Record(NamedTuple):
    beliefs: Beliefs
    now: Float[Array, " n"]
    shock: Float[Array, " u"]
    forecasts: Float[Array, " forecasts"]

    @classmethod
    def of(cls, run: Run) -> "Record":
        return cls(run.beliefs, run.memory.now, run.memory.shock, run.memory.forecasts)


class Learner(eqx.Module):
    environment: Environment
    rule: Rule
    gain: Schedule
    projection: ProjectionFacility | None
    tolerance: Any

    def start(self, coefficients: Array, moments: Array, now: Array) -> Run:
        beliefs = self.environment.fixed_point._replace(coefficients=coefficients)
        state = jax.vmap(self.rule.init, (Beliefs(0, None), 0))(beliefs, moments)  # pyright: ignore[reportArgumentType]
        zero, memory = jnp.zeros((), jnp.int32), self.environment.before_start(now)
        counts = jnp.zeros(len(coefficients), jnp.int32) if len(coefficients) > 1 else None
        return Run(beliefs, state, counts, memory, zero, zero, zero, beliefs, zero)

    def advance(self, run: Run, t: Array, shock: Array, regime: Array) -> Run:
        """Period t under last period's beliefs, then the update from last period's forecast."""
        environment, facility = self.environment, self.projection
        alive, last, acted = run.left == 0, run.memory, jnp.array(False)
        # A lost run idles at the fixed point, so that its periods do not hold up the batch.
        beliefs = select(alive, run.beliefs, environment.fixed_point)
        if facility is not None:
            beliefs, acted = within_reach(facility, environment, beliefs, last, (shock, regime))
        new, solved = environment.period(beliefs, last, shock, regime)

        counts = run.observations
        if counts is not None:
            counts = counts + (t > 1) * (jnp.arange(len(counts)) == last.regime)
        gain = self.gain.at(jnp.maximum(t - 1 if counts is None else counts[last.regime], 1))
        beliefs, state, step, defined = self._revise(beliefs, run.state, last, new, gain, t > 1)
        if facility is None:
            solved &= defined
        else:
            beliefs, shrunk = within_radius(facility, environment, beliefs)
            acted |= shrunk | ~defined
            solved &= jnp.isfinite(gain)
        going = alive & solved
        stops = going & (t > 1) & defined & (run.stopped == 0) & (step < self.tolerance)
        return Run(
            beliefs=beliefs,
            state=state,
            observations=counts,
            memory=new._replace(now=jnp.where(solved, new.now, environment.economy.steady)),
            regime=regime,
            left=jnp.where(alive & ~solved, t, run.left),
            stopped=jnp.where(stops, t, run.stopped),
            beliefs_when_stopped=select(stops, beliefs, run.beliefs_when_stopped),
            projections=run.projections + (alive & acted),
        )

    def _revise(
        self, beliefs: Beliefs, states: Any, last: Memory, new: Memory, gain: Array, due: Array
    ) -> tuple[Beliefs, Any, Float[Array, ""], Bool[Array, ""]]:
        """Apply the rule in the regime of the forecast. Also returns the largest plain step."""
        single = len(beliefs.coefficients) == 1
        index = 0 if single else last.regime
        own, state = jax.tree.map(lambda x: x[index], (beliefs.coefficients, states))
        old = beliefs._replace(coefficients=own)
        observation = self.environment.observe(old, last, new)
        revised, next_state = self.rule.step(old, state, observation, gain)
        step = largest(self.environment.basis.change(revised.coefficients - own))
        defined = jnp.isfinite(step)
        revised, next_state = select(due & defined, (revised, next_state), (old, state))
        coefficients, states = jax.tree.map(
            lambda whole, part: part[None] if single else whole.at[index].set(part),
            (beliefs.coefficients, states),
            (revised.coefficients, next_state),
        )
        return revised._replace(coefficients=coefficients), states, step, defined | ~due


def simulate(
    learner: Learner,
    first: Run,
    given: Given | None,
    seed: Any,
    periods: int,
    thin: int,
    begins: Int[np.ndarray, " records"],
    *,
    joined: bool,
) -> tuple[Run, Record]:
    """From a batch of first states to the last ones, and a record of every `thin`-th period.

    It runs the `thin` periods after each of `begins`, and none after the last of all `periods`.
    A run's draws depend on the seed, its place in the batch and the period, and on nothing else.
    With `joined`, the periods of a block are one kernel where they can be.
    """
    process, runs = learner.environment.economy.shocks, len(first.left)
    longest = min(thin, _LONGEST_BLOCK, max(1, _MOST_DRAWS // (runs * max(1, process.draws))))
    block = max(n for n in range(1, longest + 1) if thin % n == 0)
    keys = jax.vmap(jax.random.fold_in, (None, 0))(
        jax.random.fold_in(jax.random.key(seed), _STREAM), jnp.arange(runs)
    )

    def draw(key: Array, t: Array) -> Array:
        return jax.random.normal(jax.random.fold_in(key, t), (process.draws,))

    def one(run: Run, t: Array, draws: Array, chosen: Given | None) -> Run:
        odds = jnp.where(t == 1, process.stationary, process.transition[run.regime])
        regime = process.regime(odds, draws)
        if chosen is not None and chosen.regimes is not None:
            regime = chosen.regimes
        shock = process.value(draws, regime)
        if chosen is not None:
            shock = jnp.where(jnp.isnan(chosen.shocks), shock, chosen.shocks)
        return learner.advance(run, t, shock, regime)

    def period(batch: Run, exogenous: tuple[Array, Array]) -> tuple[Run, None]:
        t, draws = exogenous
        chosen = jax.tree.map(
            lambda x: jnp.broadcast_to(x[:, jnp.minimum(t, x.shape[1]) - 1], (runs, *x.shape[2:])),
            given,
        )
        moved = jax.vmap(one, (-1, None, 0, 0), -1)(batch, t, draws, chosen)
        return select(t <= periods, moved, batch) if periods % thin else moved, None

    def through(batch: Run, times: Array, draws: Array) -> Run:
        return jax.lax.scan(period, batch, (times, draws))[0]

    def in_block(batch: Run, times: Array) -> tuple[Run, None]:
        times = times + jnp.arange(1, block + 1, dtype=jnp.int32)
        draws = jax.vmap(jax.vmap(draw, (0, None)), (None, 0))(keys, times)
        arguments = batch, times, draws
        return in_one_kernel(through, *arguments) if joined else through(*arguments), None

    # A derivative keeps only the recorded periods, and runs those between them again.
    @jax.checkpoint  # pyright: ignore[reportPrivateImportUsage]
    def recorded(batch: Run, begin: Array) -> tuple[Run, Record]:
        batch = jax.lax.scan(in_block, batch, begin + jnp.arange(0, thin, block, jnp.int32))[0]
        return batch, Record.of(batch)

    # With the runs on the last axis, the processor works on several at a time.
    first = jax.tree.map(lambda x: jnp.moveaxis(x, 0, -1), first)
    end, later = jax.lax.scan(recorded, first, begins)
    records = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), Record.of(first), later)
    return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), (end, records))
