"""A cautious way to the fixed point of a smooth model whose shocks are large.

The shocks grow in stages. Each round simulates once, and takes a few damped Newton steps on those
points. Points that ψ cannot fit, such as those beside a pole, count for less.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpea.approximation.coordinates import Frame
from jaxpea.arrays import largest, select
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.errors import Status
from jaxpea.solver.fixed_point import RUNNING, Guess, Outcome, Search, cause, history_length
from jaxpea.solver.iteration import Iteration
from jaxpea.solver.pea_map import Coefficients, PeaMap, Refit
from jaxpea.solver.points import Held, Sample, Stage

HOPELESS_MISFIT = 0.05
_STRIDE = 0.25
_STEPS_PER_ROUND, _MOST_ROUNDS, _HALVINGS = 3, 8, 3
_MOST_UNSOLVED = 0.05
_MOST_GROWTH = 1.3
# Within this distance of the fixed point, the damping fades however well ψ fits.
_CLOSE = 1e-3
# About the longest step, as a change in ψ at any point.
_LONGEST = 0.3


class _Round(NamedTuple):
    """The next guess is `base` plus `step`. `age` counts the steps taken on `sample`, and `number`
    the rounds at the full size of the shocks. The `last` round runs until it converges."""

    base: Guess
    step: Coefficients
    sample: Sample
    error: Array
    age: Array
    number: Array
    last: Array


class _Loop(NamedTuple):
    round: _Round
    scale: Array
    halvings: Array
    outcome: Outcome
    targets: Array
    history: Array


def ascend(
    pea_map: PeaMap, iteration: Iteration, linear: LawOfMotion, first: LawOfMotion
) -> tuple[Search, Held]:
    """Start from `first`, and with small shocks if that is only the `linear` law."""
    structure, economy, steps = linear.structure, linear.economy, history_length(iteration)

    def advance(loop: _Loop) -> _Loop:
        old, stage, full = loop.round, Stage(loop.scale, jnp.array(True)), loop.scale == 1
        law, fresh = _guess(old).into(linear), old.age == 0
        sample = jax.lax.cond(fresh, lambda: pea_map.sample(law, stage), lambda: old.sample)
        refit = pea_map.refit(law, sample, stage, slopes=True)
        merit, misfit = refit.size(refit.update), refit.misfit()
        step = _damped_step(refit, merit / jnp.maximum(misfit, _CLOSE))
        error = jnp.abs(refit.residual).sum()
        size, target = refit.size(step), iteration.target(refit)
        accept = jnp.isfinite(merit + size) & (refit.unsolved <= _MOST_UNSOLVED)
        # A jump that halving does not undo comes from a node that gained or lost its root.
        accept &= fresh | (error <= _MOST_GROWTH * old.error) | (loop.halvings >= _HALVINGS - 1)

        settled = (size < jnp.maximum(misfit, target)) | (old.number >= _MOST_ROUNDS)
        last = old.last | (full & fresh & settled)
        ends = ~last & ((size < misfit) | (old.age + 1 == _STEPS_PER_ROUND))
        moved = _Round(
            base=Guess.of(refit.law),
            step=step,
            sample=sample,
            error=error,
            age=jnp.where(ends, 0, old.age + 1),
            number=old.number + (full & ends),
            last=last,
        )
        rises = accept & ends & ~full
        reached = jnp.where(rises, loop.scale, loop.outcome.reached)
        scale = jnp.where(rises, jnp.minimum(1, loop.scale + _STRIDE), loop.scale)
        # A node on the edge of having a root keeps the steps in a cycle, though G hardly moves ψ.
        remaining = jnp.where(old.age < _STEPS_PER_ROUND, size, jnp.minimum(size, merit))
        converged = accept & last & (remaining <= target)
        hopeless = (old.age >= _STEPS_PER_ROUND) & (misfit > 2 * HOPELESS_MISFIT)
        status = jnp.select(
            [
                converged,
                hopeless | (~accept & (loop.halvings >= _HALVINGS)),
                loop.outcome.iterations + 1 >= iteration.max_steps,
            ],
            [Status.CONVERGED, cause(refit, pea_map, loop.scale), Status.ITERATION_LIMIT],
            RUNNING,
        )
        return _Loop(
            round=select(accept, moved, old._replace(step=old.step / 2)),
            scale=jnp.where(~accept & fresh & (old.number == 0), (reached + scale) / 2, scale),
            halvings=jnp.where(rises | (accept & full), 0, loop.halvings + ~accept),
            outcome=loop.outcome.after(refit, status, jnp.where(converged, 1, reached)),
            targets=refit.targets(),
            history=jnp.where(np.arange(steps) == loop.outcome.iterations, merit, loop.history),
        )

    count, d = pea_map.points.count(structure), structure.arguments.size
    zero, none = jnp.zeros(()), jnp.zeros((), jnp.int32)
    points, draws = jnp.zeros((count, d)), jnp.zeros((count, structure.draws))
    empty = Sample(points, Frame(jnp.zeros(d), jnp.eye(d)), draws, zero, none)
    no_step = jnp.zeros_like(first.coefficients)
    start = _Loop(
        round=_Round(Guess.of(first), no_step, empty, zero, none, none, jnp.array(False)),
        scale=jnp.where((first.coefficients == linear.coefficients).all(), _STRIDE, 1.0) + zero,
        halvings=none,
        outcome=Outcome.before(economy),
        targets=jnp.zeros((structure.regimes, count, structure.expectations.size)),
        history=jnp.full(steps, jnp.nan),
    )
    end = jax.lax.while_loop(lambda loop: loop.outcome.status == RUNNING, advance, start)
    law, sample = _guess(end.round).into(linear), end.round.sample
    return Search(law, end.outcome, sample.points, end.targets, end.history), Held(sample)


def _damped_step(refit: Refit, distance: Array) -> Coefficients:
    """Newton's step, shortened where G moves ψ most. `distance` is that move over the misfit."""
    moves = largest(refit.features @ refit.update, axis=(0, 2))
    # Few points bear on the high terms, and a full step in them is mostly noise.
    caution = 10 * jnp.minimum(1, 3 * distance)
    step = refit.newton_solver(damping=(moves / _LONGEST, caution))(refit.update)
    return step / jnp.maximum(1, largest(refit.features @ step) / (3 * _LONGEST))


def _guess(round_: _Round) -> Guess:
    return Guess(round_.base.frame, round_.base.coefficients + round_.step)
