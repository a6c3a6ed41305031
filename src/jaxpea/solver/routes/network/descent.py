"""The passes of a network's search, and the schedule that they follow.

Each pass simulates on, measures the residuals on points that no step has seen, and takes one step.
At first the shocks grow, and a step looks only a few periods ahead, as time iteration does: that
picks the stable root. Later the steps remember ever more batches, which averages out their noise.
"""

import dataclasses
import os
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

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

E = lambda n, v: float(os.getenv(n, v))
FIRST_SCALE, _GROWTH = E("S0", 0.3), 1.25
_WIDEST, _JITTER = E("WIDE", 1.3), E("JIT", 0.1)
# The periods that a step looks ahead: at first, and the factor after a sound pass.
_FIRST_HORIZON, _FORESIGHT = 4.0, 1.3
# Until the shocks are whole and the frame stays. Newton's own steps could reach an unstable root.
_OPEN_HORIZON = 10
_FIRST_DAMPING = 1e-3
# The root mean square change in ψ that a step may make.
_LONGEST = 0.1
# A step is taken back if it raises the error by this factor, or the unsolved share by this much.
_WORSE, _MORE_UNSOLVED = 3, 0.05
_MOST_REJECTIONS = 8
# The frame is made anew once the points have outgrown it, or shrunk in it, by this factor.
_STALE = 2
# A window of passes makes progress if its error is at most this share of the last one's.
_PROGRESS, _WINDOW = E("PROG", 0.95), E("WIN", 8)
_LONGEST_MEMORY = E("MEM", 8)
_HOPELESS = 0.03
_LONGEST_HISTORY = 500
# Of the chains, so many parts each start afresh in turn from the points that are required.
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


class Pace(NamedTuple):
    """`memory` is the number of batches that count in a step. `error` and `unsolved` are of the
    last sound pass. `total` adds up the errors of a window's `age` passes, and `earlier` is the
    mean of the window before."""

    scale: Float[Array, ""]
    horizon: Float[Array, ""]
    damping: Float[Array, ""]
    memory: Float[Array, ""]
    error: Float[Array, ""]
    unsolved: Float[Array, ""]
    rejections: Int[Array, ""]
    total: Float[Array, ""]
    age: Int[Array, ""]
    earlier: Float[Array, ""]


class State(NamedTuple):
    """`sound` is the law and the chains of the last pass that was not taken back."""

    law: LawOfMotion
    chains: Chains
    sound: tuple[LawOfMotion, Chains]
    past: Any
    crossed: Bool[Array, " m"]
    pace: Pace
    outcome: Outcome
    history: Float[Array, " steps"]


def first_state(beginning: Beginning, outcome: Outcome) -> State:
    law, chains, is_warm, has_slope = beginning
    size, zero, none = len(weights_of(law)), jnp.zeros(()), jnp.zeros((), jnp.int32)
    pace = Pace(
        scale=jnp.where(is_warm, 1, FIRST_SCALE) + zero,
        horizon=jnp.where(is_warm, 4 * _OPEN_HORIZON, jnp.where(has_slope, _FIRST_HORIZON, 1)) + zero,
        damping=jnp.where(is_warm, _FIRST_DAMPING / 100, _FIRST_DAMPING) + zero,
        memory=zero + 1,
        error=zero + jnp.inf,
        unsolved=zero + 1,
        rejections=none,
        total=zero,
        age=none,
        earlier=zero + jnp.inf,
    )
    past = Past(jnp.zeros((size, size)), zero)
    crossed = jnp.zeros_like(law.outputs.logged)
    return State(law, chains, (law, chains), past, crossed, pace, outcome, jnp.full(_LONGEST_HISTORY, jnp.nan))


def one_pass(setting: Setting, state: State) -> State:
    law, number, scale = state.law, state.outcome.iterations, state.pace.scale
    chains = _simulated(law, state.chains, setting.pool, setting.required, number, scale)
    law, places, is_new = _placed(law, chains, state.crossed, setting.pool, number)
    law, batch = _measured(law, setting.rule, places, scale)
    return _stepped(setting, state._replace(law=law, chains=chains), batch, is_new)


def _saving(**_: Any) -> float:
    return E('SAV', 0.05)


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


def places_of(chains: Chains, pool: Array, number: Array) -> Places:
    noise = _JITTER * fresh(pool, 3 + 2 * number, *chains.points.shape)
    points = simulated.jittered(chains.points, noise)
    return Places(points, chains.regimes, np.arange(len(points), dtype=np.int32) + 97 * number)


@tiered()
def _placed(
    law: LawOfMotion, chains: Chains, crossed: Array, pool: Array, number: Array
) -> tuple[LawOfMotion, Places, Bool[Array, ""]]:
    """Where the points no longer suit the frame, the units move to them and ψ is fitted again.

    So it is where an expectation has `crossed` zero, and leaves its logs.
    """
    places = places_of(chains, pool, number)
    frames, (points, regimes, _) = (law.frame, simulated.frame_of(chains.points)), places
    old, new = (largest(jnp.sqrt(jnp.mean(x(points) ** 2, axis=0))) for x in frames)
    is_new = (old > _STALE * new) | (new > _STALE * old) | crossed.any()
    values = jax.vmap(law.forecast)(points, regimes)
    values = jnp.where(crossed & law.outputs.logged, jnp.expm1(values), values)
    outputs = dataclasses.replace(law.outputs, logged=law.outputs.logged & ~crossed)
    law = select(is_new, fitted(law.replace(outputs=outputs), points, regimes, values), law)
    return law, places, is_new


def is_fit(pace: Pace) -> Bool[Array, ""]:
    """Whether ψ is near a fixed point at the full size of the shocks."""
    return (pace.scale == 1) & (pace.horizon > 5 * _OPEN_HORIZON) & (pace.error < _HOPELESS)


@tiered(work=lambda **_: np.inf, saving=_saving)
def _measured(
    law: LawOfMotion, rule: Integration, places: Places, scale: Array
) -> tuple[LawOfMotion, Batch]:
    scaled = law.with_shocks_scaled(scale)
    expected = expectations_at(scaled, rule, places, slopes=True)
    if law.guide is not None:
        law = law.replace(guide=better_guide(scaled, rule, places, expected))
    return law, batch_of(law, places, expected)


@tiered(work=lambda **_: np.inf, saving=_saving)
def _stepped(setting: Setting, state: State, batch: Batch, is_new: Array) -> State:
    law, pace, outcome = state.law, state.pace, state.outcome
    error = jnp.sum(batch.errors) / max(len(batch.errors), 1)
    unsolved = jnp.maximum(jnp.mean(~batch.valid, dtype=error.dtype), state.chains.unsolved)
    is_open = is_new | (pace.scale < 1)
    is_sound = (unsolved <= jnp.minimum(pace.unsolved + _MORE_UNSOLVED, 0.5)) & jnp.isfinite(error)
    is_sound &= is_new | (error <= _WORSE * pace.error + by_precision(1e-9, 1e-5)) | (pace.rejections > 1)

    horizon = jnp.where(is_new, jnp.minimum(pace.horizon, _OPEN_HORIZON), pace.horizon)
    memory = jnp.where(is_open, 1, pace.memory)
    past = jax.tree.map(lambda x: (1 - 1 / memory) * x, state.past)
    problem = Problem.of(law, batch, 1 - 1 / horizon)
    gram = past.gram + problem.jacobian.T @ problem.jacobian
    step = damped_step(law, problem, past, gram, pace.damping)
    change = step.change * jnp.minimum(1, _LONGEST / step.size)
    new = with_weights(law, weights_of(law) + jnp.nan_to_num(change))

    age = jnp.where(is_open, 0, pace.age + 1)
    total = jnp.where(is_open, 0, pace.total + error)
    ends = age >= jnp.maximum(_WINDOW, 2 * memory)
    stalls = ends & (total / age > _PROGRESS * pace.earlier)
    onward = Pace(
        scale=jnp.minimum(1, pace.scale * _GROWTH),
        horizon=jnp.minimum(horizon * _FORESIGHT, jnp.where(is_open, _OPEN_HORIZON, 1e6)),
        damping=jnp.maximum(step.damping, E('DF',1)*error**2),
        memory=jnp.where(is_open, 1, jnp.where(stalls, 2 * memory, jnp.maximum(memory, E("M0", 2)))),
        error=jnp.where(is_open | jnp.isinf(pace.error), error, 0.7 * pace.error + 0.3 * error),
        unsolved=unsolved,
        rejections=jnp.maximum(pace.rejections - 1, 0),
        total=jnp.where(ends, 0, total),
        age=jnp.where(ends, 0, age),
        earlier=jnp.where(is_open, jnp.inf, jnp.where(ends, total / age, pace.earlier)),
    )
    back = pace._replace(
        scale=jnp.where((pace.scale < 1) | (pace.rejections > 1), pace.scale / _GROWTH**2, 1),
        horizon=jnp.maximum(1, jnp.minimum(pace.horizon, 10 * _OPEN_HORIZON) / 3),
        damping=jnp.minimum(10 * pace.damping, 1),
        rejections=pace.rejections + 2,
    )
    passes = outcome.iterations + 1
    is_met = (onward.error < setting.aim) & (passes >= setting.free_passes)
    is_spent = (passes >= setting.passes) | (passes >= setting.limits.passes)
    has_stalled = is_sound & stalls & (memory >= _LONGEST_MEMORY)
    is_done = is_sound & ~is_open & is_fit(onward) & (is_met | is_spent | has_stalled)
    is_exact = is_sound & (pace.scale == 1) & (error < by_precision(1e-9, 1e-6))
    fault = jnp.maximum(batch.fault, state.chains.fault)
    cause = jnp.where(unsolved > _MORE_UNSOLVED, Status.PERIOD_UNSOLVED, Status.DIVERGED)
    outcome = outcome._replace(
        fault=fault,
        slowest=jnp.argmax(jnp.append(batch.errors, 0)).astype(jnp.int32),
        iterations=passes,
        reached=jnp.maximum(outcome.reached, jnp.where(is_sound & (error < _HOPELESS), pace.scale, 0)),
        distance=step.size**2,
        misfit=jnp.where(is_sound, onward.error, outcome.misfit),
        unsolved=unsolved,
    ).ended(
        (is_exact | is_done, Status.CONVERGED),
        (passes >= setting.most_steps, Status.ITERATION_LIMIT),
        (passes >= setting.limits.passes, Status.WORK_LIMIT),
        (has_stalled | (pace.rejections >= 2 * _MOST_REJECTIONS) | (passes >= 2 * setting.passes), cause),
    )
    sound = select(is_sound, (law, state.chains), state.sound)
    return State(
        law=select(is_sound, new, sound[0]),
        chains=sound[1],
        sound=sound,
        past=select(is_sound, Past(gram, past.count + 1), state.past),
        crossed=batch.wrong_sign > _CROSSING,
        pace=select(is_sound, onward, back),
        outcome=outcome,
        history=jnp.where(np.arange(len(state.history)) == passes - 1, step.size, state.history),
    )
