"""The passes of a network's search, and the schedule that they follow.

Each pass simulates on, measures the residuals on points that no step has seen, and takes one step.
At first the shocks grow, and a step looks only a few periods ahead, as time iteration does: that
picks the stable root. Later the steps remember ever more batches, which averages out their noise.
"""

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
from jaxpea.solver.routes.network import chains as simulated
from jaxpea.solver.routes.network.batch import (
    Batch,
    Places,
    batch_of,
    better_guide,
    expectations_at,
)
from jaxpea.solver.routes.network.chains import Chains, fresh
from jaxpea.solver.routes.network.start import Beginning, fitted
from jaxpea.solver.routes.network.step import (
    Past,
    Problem,
    damped_step,
    weights_of,
    with_weights,
)

FIRST_SCALE, _GROWTH = 0.3, 1.25
# The widest shocks of a chain as a multiple of the true ones.
_WIDEST = 1.3
# The periods that a step looks ahead: at first, from another solution, and their growth.
_FIRST_HORIZON, _WARM_HORIZON, _FORESIGHT = 4.0, 200.0, 1.3
# Until the shocks are whole and the frame stays. Newton's own steps could reach an unstable root.
_OPEN_HORIZON = 10
_FIRST_DAMPING, _WARM_DAMPING = 1e-4, 1e-5
# The damping is at least the squared residual over this, as a prior on the weights would make it.
_DOUBT = 100
# The root mean square change in ψ that a step may make.
_LONGEST = 0.1
# A step is taken back if it raises the error by this factor, or the unsolved share by this much.
_WORSE, _MORE_UNSOLVED = 3, 0.05
_MOST_SETBACKS = 10
# The frame is made anew once the points have outgrown it, or shrunk in it, by this factor.
_STALE = 2
# A window of so many passes makes progress if its error is at most this share of the last one's.
_WINDOW, _PROGRESS = 8, 0.9
_LONGEST_MEMORY = 8
# The weight of a pass in the running error, and how far noise moves that.
_SMOOTHING, _AS_GOOD = 0.3, 1.3
_HOPELESS = 0.03
_LONGEST_HISTORY = 500
# Of so many parts of the chains, these take turns to start afresh from the points required.
_PARTS, _RESTARTED = 32, 8
# The share of points at which an expectation has the wrong sign, for it to leave its logs.
_CROSSING = 0.02


class Setting(NamedTuple):
    """What all passes share. The search ends when it stalls, after so many `passes`, or when it has
    met its `aim` and made its `free_passes`. It fails if it is no fit by its `limits`."""

    rule: Integration
    pool: Array
    required: Float[Array, "some d"] | None
    aim: Float[Array, ""]
    free_passes: Int[Array, ""]
    passes: Int[Array, ""]
    limits: Limits
    most_steps: Int[Array, ""]


class Window(NamedTuple):
    """`total` adds up the errors of its `age` passes. `earlier` is the mean of the window before."""

    total: Float[Array, ""]
    age: Int[Array, ""]
    earlier: Float[Array, ""]


class Pace(NamedTuple):
    """`memory` is the number of batches that count in a step. `error` is a running mean over the
    sound passes, and the unweighted `residual` and `unsolved` are of the last one. `setbacks` counts the passes taken back, and
    `in_a_row` those since the last sound one."""

    scale: Float[Array, ""]
    horizon: Float[Array, ""]
    damping: Float[Array, ""]
    memory: Float[Array, ""]
    error: Float[Array, ""]
    residual: Float[Array, ""]
    unsolved: Float[Array, ""]
    setbacks: Int[Array, ""]
    in_a_row: Int[Array, ""]
    window: Window

    @property
    def is_settled(self) -> Bool[Array, ""]:
        return (self.scale == 1) & (self.horizon > 5 * _OPEN_HORIZON) & (self.error < _HOPELESS)


class Tested(NamedTuple):
    """A law, the chains on which a pass has measured it, and their errors so far.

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
    past: Any
    crossed: Bool[Array, " m"]
    pace: Pace
    outcome: Outcome
    history: Float[Array, " steps"]


def first_state(beginning: Beginning, outcome: Outcome) -> State:
    law, chains, is_warm, has_slope = beginning
    size, zero, none = len(weights_of(law)), jnp.zeros(()), jnp.zeros((), jnp.int32)
    pace = Pace(
        scale=zero + jnp.where(is_warm, 1, FIRST_SCALE),
        horizon=zero + jnp.select([is_warm, has_slope], [_WARM_HORIZON, _FIRST_HORIZON], 1.0),
        damping=zero + jnp.where(is_warm, _WARM_DAMPING, _FIRST_DAMPING),
        memory=zero + 1,
        error=zero + jnp.inf,
        residual=zero,
        unsolved=zero + 1,
        setbacks=none,
        in_a_row=none,
        window=Window(zero, none, zero + jnp.inf),
    )
    untested = Tested(law, chains, pace.error, zero, jnp.ones_like(law.frame.centre))
    past = Past(jnp.zeros((size, size)), zero)
    crossed, history = jnp.zeros_like(law.outputs.logged), jnp.full(_LONGEST_HISTORY, jnp.nan)
    return State(law, untested, untested, past, crossed, pace, outcome, history)


def one_pass(setting: Setting, state: State) -> State:
    law, number, scale = state.law, state.outcome.iterations, state.pace.scale
    chains = _simulated(law, state.sound.chains, setting.pool, setting.required, number, scale)
    law, places, is_new = _placed(law, chains, state.crossed, setting.pool, number, state.pace.residual)
    law, batch = _measured(law, setting.rule, places, scale)
    return _stepped(setting, state._replace(law=law), chains, batch, is_new)


def _saving(**_: Any) -> float:
    """NumPy's products are as fast as XLA's, and it waits less for the slowest roots."""
    return 0.05


def _periods(law: LawOfMotion, count: int) -> float:
    return 5 * count * law.period_cost()


@tiered(work=lambda law, chains, **_: 10 * _periods(law, len(chains.points)), saving=_saving)
def _simulated(
    law: LawOfMotion, chains: Chains, pool: Array, required: Array | None, number: Array, scale: Array
) -> Chains:
    """The second half of the chains has wider shocks, and some of these start where required."""
    process, count = law.economy.shocks, len(chains.points)
    widths = 1 + (_WIDEST - 1) * np.maximum(0, np.linspace(-1, 1, count))[:, None]
    widths = np.where(np.arange(process.draws) < process.innovations, widths, 1)
    draws = widths * fresh(pool, 2 + 2 * number, simulated.PERIODS, count, process.draws)
    chains = simulated.moved_on(law.with_shocks_scaled(scale), chains, draws, number > 0)
    if required is None:
        return chains
    starts = scale * required[np.arange(count) % len(required)]
    is_due = (_PARTS - 1 - np.arange(count) * _PARTS // count == number % _RESTARTED)[:, None]
    return chains._replace(points=jnp.where(is_due & jnp.isfinite(starts), starts, chains.points))


def places_of(chains: Chains, pool: Array, number: Array, residual: Array) -> Places:
    noise = fresh(pool, 3 + 2 * number, 2, *chains.points.shape)
    points = simulated.jittered(chains.points, noise, residual)
    return Places(points, chains.regimes, np.arange(len(points), dtype=np.int32) + 97 * number)


@tiered()
def _placed(
    law: LawOfMotion, chains: Chains, crossed: Array, pool: Array, number: Array, residual: Array
) -> tuple[LawOfMotion, Places, Bool[Array, ""]]:
    """Where the points no longer suit the frame, the units move to them and ψ is fitted again.

    So it is where an expectation has `crossed` zero, and leaves its logs.
    """
    places = places_of(chains, pool, number, residual)
    frames, (points, regimes, _) = (law.frame, simulated.frame_of(places.points)), places
    old, new = (largest(jnp.sqrt(jnp.mean(x(points) ** 2, axis=0))) for x in frames)
    is_new = (old > _STALE * new) | (new > _STALE * old) | crossed.any()
    outputs = Chart(law.outputs.centre, law.outputs.unit, law.outputs.logged & ~crossed)
    values = outputs.coordinate(law.outputs.level(jax.vmap(law.forecast)(points, regimes)))
    law = select(is_new, fitted(law.replace(outputs=outputs), points, regimes, values), law)
    return law, places, is_new


@tiered(work=lambda **_: np.inf, saving=_saving)
def _measured(
    law: LawOfMotion, rule: Integration, places: Places, scale: Array
) -> tuple[LawOfMotion, Batch]:
    scaled = law.with_shocks_scaled(scale)
    expected = expectations_at(scaled, rule, places, slopes=True)
    if law.guide is not None:
        law = law.replace(guide=better_guide(scaled, rule, places, expected))
    return law, batch_of(law, places, expected)


def is_mostly_noise(law: LawOfMotion, rule: Integration, points: Float[Array, "points d"]) -> bool:
    """Whether the nodes cause over half of the residuals' variance, as other nodes there show."""
    numbers, whole = np.arange(len(points), dtype=np.int32), np.ones((), points.dtype)
    given: Any = [Places(points, numbers % law.structure.regimes, numbers + i) for i in (0, 1)]
    one, other = (np.asarray(_measured(law, rule, x, whole)[1].residuals) for x in given)
    return bool(np.abs(one - other).mean() > np.abs(one).mean())


@tiered(work=lambda **_: np.inf, saving=_saving)
def _stepped(setting: Setting, state: State, chains: Chains, batch: Batch, is_new: Array) -> State:
    law, pace = state.law, state.pace
    # 1. Judge the last step, by a batch that it has not seen.
    residual, errors = batch.errors.mean(), batch.errors * jnp.maximum(1, chains.importance)
    error = errors.mean()
    unsolved = jnp.maximum(batch.unsolved, chains.unsolved)
    # A few large residuals come from states that are new, and are what the next step must learn.
    is_worse = jnp.mean(jnp.abs(batch.residuals) > _WORSE * pace.residual + _exact()) > 1 / 3
    is_worse &= ~is_new & (pace.in_a_row == 0) & jnp.isfinite(pace.error)
    is_sound = unsolved <= jnp.minimum(pace.unsolved + _MORE_UNSOLVED, 0.5)
    is_sound &= jnp.isfinite(error) & ~is_worse
    # 2. Take the next one. Batches of another frame, or of smaller shocks, no longer count.
    is_open = is_new | (pace.scale < 1)
    horizon = jnp.where(is_new, jnp.minimum(pace.horizon, _OPEN_HORIZON), pace.horizon)
    past = jax.tree.map(lambda x: jnp.where(is_open, 0, 1 - 1 / pace.memory) * x, state.past)
    problem = Problem.of(law, batch, 1 - 1 / horizon, chains.importance)
    gram = past.gram + problem.jacobian.T @ problem.jacobian
    step = damped_step(law, problem, past, gram, pace.damping)
    # The first pass only measures the residual, by which the points must then spread.
    share = jnp.minimum(1, _LONGEST / step.size) * (state.outcome.iterations > 0)
    change = jnp.nan_to_num(share * step.change)
    # 3. Go on, or back to the last sound pass.
    damping = jnp.maximum(step.damping, residual**2 / _DOUBT)
    stepped = pace._replace(horizon=horizon, damping=damping, residual=residual, unsolved=unsolved)
    pace = select(is_sound, _onward(stepped, error, is_open), _back(pace))
    extent = largest(law.frame(chains.points), axis=0)
    extent = jnp.maximum(extent, jnp.where(is_new, 1, state.sound.extent))
    sound = select(is_sound, Tested(law, chains, pace.error, unsolved, extent), state.sound)
    is_exact = is_sound & (state.pace.scale == 1) & (error < _exact()) & (unsolved == 0)
    # A later law has had more time for what moves slowly, which the error hardly shows.
    is_best = is_sound & ~is_open & pace.is_settled & (pace.error < _AS_GOOD * state.best.error)
    best = select(is_best | is_exact, sound, state.best)
    least = jnp.minimum(best.error, state.best.error)
    # Once the points have moved far, an error on the earlier ones sets no standard.
    best = best._replace(error=jnp.where(is_new & is_sound & jnp.isfinite(least), _HOPELESS, least))

    passes = state.outcome.iterations + 1
    reached = jnp.where(is_sound & (error < _HOPELESS), state.pace.scale, 0)
    outcome = state.outcome._replace(
        fault=jnp.maximum(batch.fault, chains.fault),
        slowest=jnp.argmax(jnp.append(errors, 0)).astype(jnp.int32),
        iterations=passes,
        reached=jnp.maximum(state.outcome.reached, reached),
        distance=step.size**2,
        misfit=pace.error,
        unsolved=unsolved,
    )
    return State(
        law=select(is_sound, with_weights(law, weights_of(law) + change), sound.law),
        sound=sound,
        best=best,
        past=select(is_sound, Past(gram, past.count + 1), state.past),
        crossed=batch.wrong_sign > _CROSSING,
        pace=pace,
        outcome=_ended(setting, outcome, pace, is_best, is_exact),
        history=jnp.where(np.arange(len(state.history)) == passes - 1, step.size, state.history),
    )


def _exact() -> float:
    return by_precision(1e-9, 1e-6)


def _onward(pace: Pace, error: Array, is_open: Array) -> Pace:
    """The memory doubles whenever a window of passes has brought no progress."""
    total, age, earlier = pace.window.total + error, pace.window.age + 1, pace.window.earlier
    ends = age >= jnp.maximum(_WINDOW, 2 * pace.memory)
    stalls = ends & (total / age > _PROGRESS * earlier)
    anew = Window(0 * total, 0 * age, jnp.where(is_open, jnp.inf, total / age))
    is_first = is_open | jnp.isinf(pace.error)
    return pace._replace(
        scale=jnp.minimum(1, pace.scale * _GROWTH),
        horizon=jnp.minimum(pace.horizon * _FORESIGHT, jnp.where(is_open, _OPEN_HORIZON, 1e6)),
        memory=jnp.where(is_open, 1, jnp.where(stalls, 2 * pace.memory, jnp.maximum(pace.memory, 2))),
        error=jnp.where(is_first, error, pace.error + _SMOOTHING * (error - pace.error)),
        in_a_row=0 * pace.in_a_row,
        window=select(is_open | ends, anew, Window(total, age, earlier)),
    )


def _back(pace: Pace) -> Pace:
    """Shorter steps, and smaller shocks unless the whole ones have been met before."""
    shrinks = (pace.scale < 1) | (pace.in_a_row > 0) | jnp.isinf(pace.error)
    return pace._replace(
        scale=jnp.where(shrinks, pace.scale / _GROWTH**2, 1),
        horizon=jnp.maximum(1, jnp.minimum(pace.horizon, 10 * _OPEN_HORIZON) / 3),
        damping=jnp.minimum(10 * pace.damping, 1),
        setbacks=pace.setbacks + 1,
        in_a_row=pace.in_a_row + 1,
    )


def _ended(setting: Setting, outcome: Outcome, pace: Pace, is_best: Array, is_exact: Array) -> Outcome:
    passes = outcome.iterations
    is_met = (pace.window.age == 0) & (pace.error < setting.aim) & (passes >= setting.free_passes)
    is_stuck = (pace.setbacks >= _MOST_SETBACKS) | (passes >= 2 * setting.passes)
    cause = jnp.where(outcome.unsolved > _MORE_UNSOLVED, Status.PERIOD_UNSOLVED, Status.DIVERGED)
    return outcome.ended(
        (is_exact | (is_best & (is_met | (passes >= setting.passes))), Status.CONVERGED),
        (passes >= setting.most_steps, Status.ITERATION_LIMIT),
        (passes >= setting.limits.passes, Status.WORK_LIMIT),
        (is_stuck | (pace.memory > _LONGEST_MEMORY), cause),
    )


def result_of(state: State) -> tuple[Tested, Outcome]:
    """However a search has ended, its best settled law is a fixed point for the verdict to judge."""
    has_settled = jnp.isfinite(state.best.error)
    tested = select(has_settled, state.best, state.sound)
    settled = state.outcome._replace(
        status=jnp.int32(Status.CONVERGED), reached=jnp.ones(()), misfit=tested.error, unsolved=tested.unsolved
    )
    return tested, select(has_settled, settled, state.outcome)
