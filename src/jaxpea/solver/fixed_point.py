"""Iterate G to its fixed point, with step control and a homotopy in the size of the shocks.

One loop does all three, so that the program holds a single copy of G.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpea.approximation.coordinates import Frame
from jaxpea.arrays import largest, select
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.equilibrium.economy import Economy
from jaxpea.errors import Status
from jaxpea.solver.iteration import Iteration
from jaxpea.solver.pea_map import Coefficients, PeaMap, Refit
from jaxpea.solver.points import Stage

RUNNING = -1
# The share of the shocks at which a model must solve, for its tails to be the likely trouble.
LEAST_REACHED = 0.25
_HALVINGS = 3
_LONGEST_HISTORY = 1000
_LEAST_STRIDE = 1 / 16
_STAGE_TOLERANCE = 1e-3
# The share of points that may go unsolved, with the chains widened and without.
_MOST_UNSOLVED = 0.02, 0.05


class Outcome(NamedTuple):
    """How a solve ended.

    `slowest` is the expectation that moved most in the last step, `reached` the largest share of
    the shocks at which the solve succeeded, and `misfit` the largest mean residual. `wide` is
    false if the points had to be drawn in from the tails.
    """

    status: Int[Array, ""]
    fault: Int[Array, ""]
    slowest: Int[Array, ""]
    iterations: Int[Array, ""]
    reached: Float[Array, ""]
    distance: Float[Array, ""]
    misfit: Float[Array, ""]
    unsolved: Float[Array, ""]
    wide: Bool[Array, ""]

    @classmethod
    def before(cls, economy: Economy) -> "Outcome":
        zero, count, infinite = jnp.zeros(()), jnp.zeros((), jnp.int32), jnp.full((), jnp.inf)
        status = jnp.where(economy.status == Status.CONVERGED, RUNNING, economy.status)
        wide = jnp.array(True)
        return cls(status, economy.fault, count, count, zero, infinite, infinite, zero, wide)

    def after(self, refit: Refit, status: Array, reached: Array) -> "Outcome":
        """With one more iteration."""
        values, level = refit.features @ refit.law.coefficients, refit.law.outputs.level
        gap = level(values + refit.features @ refit.update) - level(values)
        slowest = jnp.argmax(jnp.append(largest(refit.update, axis=(0, 1)), 0))
        return Outcome(
            status=status.astype(jnp.int32),
            fault=refit.fault,
            slowest=slowest.astype(jnp.int32),
            iterations=self.iterations + 1,
            reached=reached,
            distance=jnp.mean(jnp.sum(gap**2, axis=-1)),
            misfit=largest(jnp.mean(jnp.abs(refit.residual), axis=(0, 1))),
            unsolved=refit.unsolved.astype(self.unsolved.dtype),
            wide=self.wide,
        )


class Search(NamedTuple):
    """The end of a search, with its last points and the values that ψ was fitted to there.

    `history` holds the root mean square change in ψ at each iteration, and NaN after the last.
    """

    law: LawOfMotion
    outcome: Outcome
    points: Float[Array, "points d"]
    targets: Float[Array, "regimes points m"]
    history: Float[Array, " steps"]


class Guess(NamedTuple):
    frame: Frame
    coefficients: Coefficients

    @classmethod
    def of(cls, law: LawOfMotion) -> "Guess":
        return cls(law.frame, law.coefficients)

    def into(self, law: LawOfMotion) -> LawOfMotion:
        return law.replace(frame=self.frame, coefficients=self.coefficients)


class _Attempt(NamedTuple):
    """The search at one size of the shocks. The next guess is `base` plus `step`."""

    base: Guess
    step: Coefficients
    state: Any
    size: Array
    merit: Array
    least: Array
    idle: Array
    halvings: Array


class _Loop(NamedTuple):
    attempt: _Attempt
    scale: Array
    solved: Guess
    outcome: Outcome
    points: Array
    targets: Array
    history: Array


def history_length(iteration: Iteration) -> int:
    return min(iteration.max_steps, _LONGEST_HISTORY)


def find_fixed_point(
    pea_map: PeaMap,
    iteration: Iteration,
    linear: LawOfMotion,
    first: LawOfMotion,
    limit: Array | None = None,
    hasty: Array | None = None,
) -> Search:
    """Start from `first`. The homotopy starts from `linear`, which is exact without shocks.

    `limit` replaces the iteration's `max_steps`. A `hasty` search ends if it is stuck again after
    its points were drawn in from the tails.
    """
    structure, steps = linear.structure, history_length(iteration)
    zero, count, infinite = jnp.zeros(()), jnp.zeros((), jnp.int32), jnp.full((), jnp.inf)

    def fresh(guess: Guess) -> _Attempt:
        step, state = jnp.zeros_like(guess.coefficients), iteration.init(guess.coefficients)
        return _Attempt(guess, step, state, zero, infinite, infinite, count, count)

    def advance(loop: _Loop) -> _Loop:
        old, scale, outcome = loop.attempt, loop.scale, loop.outcome
        law = Guess(old.base.frame, old.base.coefficients + old.step).into(linear)
        refit = pea_map(law, Stage(scale, outcome.wide), slopes=iteration.uses_slopes)
        step, state = iteration.step(refit, old.state)
        merit, size = refit.size(refit.update), refit.size(step)
        sound = jnp.isfinite(merit + size) & (
            refit.unsolved <= jnp.where(outcome.wide, *_MOST_UNSOLVED)
        )
        accept = sound & (merit < 2 * old.merit)
        progress = accept & (merit < 0.9 * old.least)
        least, idle = jnp.where(progress, merit, old.least), jnp.where(progress, 0, old.idle + 1)
        moved = _Attempt(Guess.of(refit.law), step, state, size, merit, least, idle, count)
        halved = old._replace(step=old.step / 2, halvings=old.halvings + 1, size=zero)
        attempt = select(accept, moved, halved)

        last = scale == 1
        target = iteration.target(refit)
        remaining = iteration.remaining(refit, step, old.size)
        settled = accept & (
            remaining <= jnp.where(last, target, jnp.maximum(target, _STAGE_TOLERANCE))
        )
        stuck = ~settled & (
            (~accept & (jnp.isinf(old.merit) | (old.halvings >= _HALVINGS)))
            | (idle > iteration.patience)
        )
        arrived = Guess(attempt.base.frame, attempt.base.coefficients + attempt.step)
        solved, stride = select(settled, arrived, loop.solved), scale - outcome.reached
        reached = jnp.where(settled, scale, outcome.reached)
        next_scale = jnp.minimum(1, reached + stride * jnp.where(settled, 1.5, 0.5))
        # Far in the tails a model may have no solution, though it has one where it spends its time.
        narrow = stuck & outcome.wide & (refit.fault >= 0) & (reached > 0)
        next_scale = jnp.where(narrow, 1, next_scale)
        stuck_for_good = stuck & ~narrow & (stride <= _LEAST_STRIDE)
        if hasty is not None:
            stuck_for_good |= stuck & hasty & ~outcome.wide & (reached >= LEAST_REACHED)
        status = jnp.select(
            [
                settled & last,
                stuck_for_good,
                outcome.iterations + 1 >= (iteration.max_steps if limit is None else limit),
            ],
            [Status.CONVERGED, cause(refit, pea_map, scale), Status.ITERATION_LIMIT],
            RUNNING,
        )
        restart = (settled | stuck) & (status == RUNNING)
        return _Loop(
            attempt=select(restart, fresh(solved), attempt),
            scale=jnp.where(restart, next_scale, scale),
            solved=solved,
            outcome=outcome.after(refit, status, reached)._replace(wide=outcome.wide & ~narrow),
            points=refit.points,
            targets=refit.targets(),
            history=jnp.where(np.arange(steps) == outcome.iterations, merit, loop.history),
        )

    points = pea_map.points.count(structure)
    start = _Loop(
        attempt=fresh(Guess.of(first)),
        scale=jnp.ones(()),
        solved=Guess.of(linear),
        outcome=Outcome.before(linear.economy),
        points=jnp.zeros((points, structure.arguments.size)),
        targets=jnp.zeros((structure.regimes, points, structure.expectations.size)),
        history=jnp.full(steps, jnp.nan),
    )
    end = jax.lax.while_loop(lambda loop: loop.outcome.status == RUNNING, advance, start)
    law = select(end.outcome.status == Status.CONVERGED, end.solved, end.attempt.base).into(linear)
    return Search(law, end.outcome, end.points, end.targets, end.history)


def cause(refit: Refit, pea_map: PeaMap, scale: Array) -> Int[Array, ""]:
    """Periods also fail once a simulation has run away, but then that is the cause to report."""
    far: Bool[Array, ""] = largest(refit.points / (scale * pea_map.spread.std)) > 100
    return jnp.where((refit.fault >= 0) & ~far, Status.PERIOD_UNSOLVED, Status.DIVERGED)
