"""A pass of a network's search: simulate on, measure the residuals there, and take one step."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpea.approximation.coordinates import Chart
from jaxpea.approximation.integration import Integration
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.errors import Status
from jaxpea.numerics.arrays import by_precision, largest, select
from jaxpea.runtime import tiered
from jaxpea.solver.fixed_point import Limits, Outcome
from jaxpea.solver.routes.network.batch import (
    Batch,
    Places,
    batch_of,
    better_guide,
    expectations_at,
)
from jaxpea.solver.routes.network.chains import (
    PERIODS,
    Chains,
    frame_of,
    fresh,
    jittered,
    moved_on,
    without_strays,
)
from jaxpea.solver.routes.network.pace import HOPELESS, Pace
from jaxpea.solver.routes.network.start import Beginning, fitted
from jaxpea.solver.routes.network.step import (
    Past,
    Problem,
    damped_step,
    decay_at,
    weights_of,
    with_weights,
)

# The widest shocks of a chain, as a multiple of the true ones.
_WIDEST = 1.3
# How far a chain may go in the frame, before ψ has settled and after. A young ψ extrapolates badly.
_FARTHEST = 2.5, 6.0
# The damping is at least the squared residual over this, as a prior on the weights would make it.
_DOUBT = 100
# The root mean square change in ψ that a step may make, and the one that it looks ahead for.
_LONGEST, _TRUST = 0.1, 0.05
# A step is taken back if it raises most residuals by this factor, or the unsolved share by so much.
_WORSE, _MORE_UNSOLVED = 3, 0.05
# The frame is made anew once the points have outgrown it, or shrunk in it, by these factors: before
# ψ has settled, and after, when a new frame would throw away what the units have learnt.
_STALE = 2, 3
# Noise moves the running error by up to this factor.
_AS_GOOD = 1.3
_LONGEST_HISTORY = 500
# The periods after which chains start afresh from the points required.
_RUN_LENGTHS = 4, 8, 16, 32, 64, 128, 256
# If none is required, one chain in so many starts afresh from the steady state.
_FROM_REST = 16
# The share of points at which an expectation has the wrong sign, for it to leave its logs.
_CROSSING = 0.02


class Setting(NamedTuple):
    """What all passes share. A search ends when it is stuck, after so many `passes`, or when it
    has met its `aim` and made its `free_passes`. The `limits` and `most_steps` cut it short."""

    rule: Integration
    pool: Array
    required: Float[Array, "some d"] | None
    aim: Float[Array, ""]
    free_passes: Int[Array, ""]
    passes: Int[Array, ""]
    limits: Limits
    most_steps: Int[Array, ""]


class Tested(NamedTuple):
    """A law, the chains on which a pass has measured it, and the running error.

    `extent` is how far the points have gone in its frame.
    """

    law: LawOfMotion
    chains: Chains
    error: Float[Array, ""]
    unsolved: Float[Array, ""]
    extent: Float[Array, " d"]


class State(NamedTuple):
    """`sound` is of the last pass that was not taken back, and `best` of a settled one, if any."""

    law: LawOfMotion
    sound: Tested
    best: Tested
    past: Past | None
    crossed: Bool[Array, " m"]
    pace: Pace
    outcome: Outcome
    history: Float[Array, " steps"]


def first_state(beginning: Beginning, outcome: Outcome) -> State:
    law, chains, is_warm, has_slope = beginning
    size, zero, pace = len(weights_of(law)), jnp.zeros(()), Pace.first(is_warm, has_slope)
    untested = Tested(law, chains, pace.error, zero, jnp.ones_like(law.frame.centre))
    crossed, history = jnp.zeros_like(law.outputs.logged), jnp.full(_LONGEST_HISTORY, jnp.nan)
    past = Past(jnp.zeros((size, size)), zero)
    return State(law, untested, untested, past, crossed, pace, outcome, history)


def one_pass(setting: Setting, state: State) -> State:
    """Each stage is a program of its own, so that each runs where it is fastest."""
    law, pace, number = state.law, state.pace, state.outcome.iterations
    chains = _simulated(law, state.sound.chains, setting.pool, setting.required, number, pace)
    law, places, is_new = _placed(law, chains, state.crossed, setting.pool, number, pace)
    law, batch = _measured(law, setting.rule, places, pace.scale)
    return _stepped(setting, state._replace(law=law), chains, batch, is_new)


def _saving(**_: Any) -> float:
    """NumPy's products are as fast as XLA's, and it waits less for the slowest roots."""
    return 0.05


_large = tiered(work=lambda **_: np.inf, saving=_saving)


@tiered(work=lambda law, chains, **_: 50 * len(chains.points) * law.period_cost(), saving=_saving)
def _simulated(
    law: LawOfMotion,
    chains: Chains,
    pool: Array,
    required: Array | None,
    number: Array,
    pace: Pace,
) -> Chains:
    """The second half of the chains has wider shocks, and starts again where required."""
    process, count, scale = law.economy.shocks, len(chains.points), pace.scale
    widths = 1 + (_WIDEST - 1) * np.maximum(0, np.linspace(-1, 1, count))[:, None]
    widths = np.where(np.arange(process.draws) < process.innovations, widths, 1)
    draws = fresh(pool, 2 + 2 * number, PERIODS, count, process.draws) * widths
    index = np.arange(count, dtype=np.int32)
    lengths = np.resize(np.array(_RUN_LENGTHS, np.int32), count)
    periods = PERIODS * number + np.arange(PERIODS, dtype=np.int32)[:, None]
    is_due = (periods + index // len(_RUN_LENGTHS)) % lengths == 0
    if required is None:
        # Simulations and responses begin at the steady state, if a first order leads from there.
        is_due &= (index >= count - count // _FROM_REST) & (law.economy.status == Status.CONVERGED)
        required = jnp.zeros((1, chains.points.shape[1]))
    is_due &= index >= count // 2
    restarts = jnp.where(is_due[..., None], scale * required[index % len(required)], jnp.nan)
    # The first frame comes from the first order, and may be far too small.
    farthest = jnp.select([number == 0, pace.is_settled], [jnp.inf, _FARTHEST[1]], _FARTHEST[0])
    return moved_on(law.with_shocks_scaled(scale), chains, draws, restarts, farthest)


def places_of(chains: Chains, pool: Array, number: Array, pace: Pace) -> Places:
    noise = fresh(pool, 3 + 2 * number, 2, *chains.points.shape)
    numbers = 97 * number + np.arange(len(chains.points), dtype=np.int32)
    return Places(
        jittered(chains.points, noise, pace.residual, pace.setbacks), chains.regimes, numbers
    )


def later_places(law: LawOfMotion, chains: Chains, pool: Array, pace: Pace, count: int) -> Places:
    """Those of so many more passes, in which the law stays as it is."""

    def one(chains: Chains, number: Array) -> tuple[Chains, Places]:
        onward = _simulated(law, chains, pool, None, number, pace._replace(scale=jnp.ones(())))
        return onward, places_of(chains, pool, number, pace)

    places = jax.lax.scan(one, chains, jnp.arange(1, count + 1, dtype=jnp.int32))[1]
    return jax.tree.map(lambda x: jax.lax.collapse(x, 0, 2), places)


@tiered()
def _placed(
    law: LawOfMotion, chains: Chains, crossed: Array, pool: Array, number: Array, pace: Pace
) -> tuple[LawOfMotion, Places, Bool[Array, ""]]:
    """Where the points no longer suit the frame, the units move to them and ψ is fitted again.

    So it is where an expectation has `crossed` zero, and leaves its logs.
    """
    points, regimes, _ = places = places_of(chains, pool, number, pace)
    frames = law.frame, frame_of(points)
    old, new = (largest(jnp.sqrt(jnp.mean(x(points) ** 2, axis=0))) for x in frames)
    stale = jnp.where(pace.is_settled, _STALE[1], _STALE[0])
    is_new = (old > stale * new) | (new > stale * old) | crossed.any()
    outputs = Chart(law.outputs.centre, law.outputs.unit, law.outputs.logged & ~crossed)
    values = outputs.coordinate(law.outputs.level(jax.vmap(law.forecast)(points, regimes)))
    anew = fitted(law.replace(outputs=outputs), points, regimes, values, decay_at(pace.residual))
    law = select(is_new, anew, law)
    return law, places, is_new


@_large
def _measured(
    law: LawOfMotion, rule: Integration, places: Places, scale: Array
) -> tuple[LawOfMotion, Batch]:
    scaled = law.with_shocks_scaled(scale)
    expected = expectations_at(scaled, rule, places, slopes=True)
    if law.guide is not None:
        law = law.replace(guide=better_guide(scaled, rule, places, expected))
    return law, batch_of(law, places, expected)


@_large
def _stepped(setting: Setting, state: State, chains: Chains, batch: Batch, is_new: Array) -> State:
    assert state.past is not None
    law, passes, is_open = state.law, state.outcome.iterations, is_new | (state.pace.scale < 1)
    # 1. Judge the last step, by a batch that it has not seen.
    residual, errors = batch.errors.mean(), batch.errors * jnp.maximum(1, chains.importance)
    error, unsolved = errors.mean(), jnp.maximum(batch.unsolved, chains.unsolved)
    is_sound = jnp.isfinite(error) & _is_no_worse(state.pace, batch, unsolved, is_new)
    # 2. Take the next one. The first pass only measures the residual, by which the points spread.
    pace = state.pace.opened(is_open)
    past = jax.tree.map(lambda x: (1 - 1 / pace.memory) * x, state.past)
    horizon = jnp.clip(_TRUST / residual, 1, pace.horizon)
    problem = Problem.of(law, batch, 1 - 1 / horizon, chains.importance)
    gram = past.gram + problem.gram()
    step = damped_step(law, problem, past, gram, pace.damping)
    change = jnp.nan_to_num(step.change * jnp.minimum(1, _LONGEST / step.size) * (passes > 0))
    # 3. Go on, or back to the last sound pass.
    damping = jnp.maximum(step.damping, residual**2 / _DOUBT)
    pace = pace._replace(damping=damping, residual=residual, unsolved=unsolved)
    pace = select(is_sound, pace.onward(error, is_open), state.pace.back())
    extent = largest(law.frame(chains.points), axis=0)
    extent = jnp.maximum(extent, jnp.where(is_new, 1, state.sound.extent))
    chains = without_strays(chains, largest(batch.residuals, axis=1), law.frame.centre)
    sound = select(is_sound, Tested(law, chains, pace.error, unsolved, extent), state.sound)
    # 4. Keep the best law. A later one has had more time for what moves slowly, which its error
    # hardly shows. And once the points have moved far, an earlier error sets no standard.
    is_exact = is_sound & (state.pace.scale == 1) & (error < _rounding()) & (unsolved == 0)
    is_best = is_sound & pace.is_settled & (pace.error < _AS_GOOD * state.best.error)
    best = select(is_best | is_exact, sound, state.best)
    least = jnp.where(is_exact, error, jnp.minimum(best.error, state.best.error))
    is_outdated = is_new & is_sound & ~is_exact & jnp.isfinite(least)

    reached = jnp.where(is_sound & (error < HOPELESS), state.pace.scale, 0)
    outcome = state.outcome._replace(
        fault=jnp.maximum(batch.fault, chains.fault),
        slowest=jnp.argmax(errors).astype(jnp.int32),
        iterations=passes + 1,
        reached=jnp.maximum(state.outcome.reached, reached),
        distance=step.size**2,
        misfit=pace.error,
        unsolved=unsolved,
    )
    return State(
        law=select(is_sound, with_weights(law, weights_of(law) + change), sound.law),
        sound=sound,
        best=best._replace(error=jnp.where(is_outdated, HOPELESS, least)),
        past=select(is_sound, Past(gram, past.batches + 1), state.past),
        crossed=batch.wrong_sign > _CROSSING,
        pace=pace,
        outcome=_ended(setting, outcome, pace, is_best, is_exact),
        history=jnp.where(np.arange(len(state.history)) == passes, step.size, state.history),
    )


def _rounding() -> float:
    return by_precision(1e-9, 1e-6)


def _is_no_worse(pace: Pace, batch: Batch, unsolved: Array, is_new: Array) -> Bool[Array, ""]:
    """A few large residuals come from states that are new, and are what the next step must learn.

    A new frame brings more of them. After a setback the law is one that was sound before, and is
    not judged by its residuals again.
    """
    limit = jnp.where(is_new, _WORSE**2, _WORSE) * pace.residual + _rounding()
    are_larger = jnp.mean(jnp.abs(batch.residuals) > limit) > 1 / 3
    is_judged = (pace.in_a_row == 0) & jnp.isfinite(pace.error)
    is_solved = unsolved <= jnp.minimum(pace.unsolved + _MORE_UNSOLVED, 0.5)
    return is_solved & ~(is_judged & are_larger)


def _ended(
    setting: Setting, outcome: Outcome, pace: Pace, is_best: Array, is_exact: Array
) -> Outcome:
    passes = outcome.iterations
    is_met = (pace.window.age == 0) & (pace.error < setting.aim) & (passes >= setting.free_passes)
    cause = jnp.where(outcome.unsolved > _MORE_UNSOLVED, Status.PERIOD_UNSOLVED, Status.DIVERGED)
    return outcome.ended(
        (is_exact | (is_best & (is_met | (passes >= setting.passes))), Status.CONVERGED),
        (passes >= setting.most_steps, Status.ITERATION_LIMIT),
        (passes >= setting.limits.passes, Status.WORK_LIMIT),
        (pace.is_stuck | (passes >= 2 * setting.passes), cause),
    )


def result_of(state: State) -> tuple[Tested, Outcome]:
    """However a search has ended, its best settled law is for the verdict to judge."""
    has_settled = jnp.isfinite(state.best.error)
    tested = select(has_settled, state.best, state.sound)
    settled = state.outcome._replace(
        status=jnp.int32(Status.CONVERGED),
        reached=jnp.ones(()),
        misfit=tested.error,
        unsolved=tested.unsolved,
    )
    return tested, select(has_settled, settled, state.outcome)
