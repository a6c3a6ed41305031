"""New points at every step, and smaller shocks only if the full ones fail."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpea.dynamics.law import LawOfMotion
from jaxpea.errors import Status
from jaxpea.numerics.arrays import largest, select
from jaxpea.solver.fixed_point import (
    RUNNING,
    Guess,
    Outcome,
    Position,
    Schedule,
    Search,
    Trial,
    Turn,
)
from jaxpea.solver.pea_map import MOST_UNSOLVED, PeaMap, Refit
from jaxpea.solver.points import Stage

# The share of the shocks at which a model must solve, for its tails to be the likely trouble.
LEAST_REACHED = 0.25
_HALVINGS, _MOST_LOST = 3, 2
_LEAST_STRIDE = 1 / 16
_STAGE_TOLERANCE = 1e-3
# The share of points that may go unsolved, with the chains widened and without.
_MOST_UNSOLVED = 0.02, MOST_UNSOLVED
# In first-order standard deviations.
_RUN_AWAY = 100


class _State(NamedTuple):
    """`solved` holds at the last share of the shocks that was reached. At the share `scale`, the
    `least` merit so far is `idle` steps old. `lost` counts the steps that left too many periods
    without a solution."""

    scale: Float[Array, ""]
    solved: Guess
    least: Float[Array, ""]
    idle: Int[Array, ""]
    lost: Int[Array, ""]
    points: Float[Array, "points d"]
    targets: Float[Array, "regimes points m"]


class Continuation(Schedule):
    """Start from `first`. The homotopy starts from `linear`, which is exact without shocks.

    A search that gives up early has no homotopy.
    """

    pea_map: PeaMap
    linear: LawOfMotion
    first: LawOfMotion

    def begin(self) -> Position:
        structure, economy = self.linear.structure, self.linear.economy
        count = self.pea_map.points.count(structure)
        state = _State(
            scale=jnp.ones(()),
            solved=Guess.of(self.linear),
            least=jnp.full((), jnp.inf),
            idle=jnp.zeros((), jnp.int32),
            lost=jnp.zeros((), jnp.int32),
            points=jnp.zeros((count, structure.arguments.size)),
            targets=jnp.zeros((structure.regimes, count, structure.expectations.size)),
        )
        outcome = Outcome.before(economy, economy.status != Status.CONVERGED)
        return Position(Trial.at(Guess.of(self.first), self.iteration), state, outcome)

    def apply(self, position: Position) -> tuple[Refit, _State]:
        trial, state, outcome = position
        law, stage = trial.guess.into(self.linear), Stage(state.scale, outcome.wide)
        refit = self.pea_map(law, stage, slopes=self.iteration.uses_slopes)
        return refit, state._replace(points=refit.points, targets=refit.targets())

    def accepts(self, image: Refit, proposed: Trial, position: Position) -> Bool[Array, ""]:
        return _is_sound(image, position.outcome) & (proposed.merit < 2 * position.trial.merit)

    def advance(self, turn: Turn, position: Position) -> Position:
        (refit, old, proposed, accepted), (trial, state, outcome) = turn, position
        progress = accepted & (proposed.merit < 0.9 * state.least)
        idle = jnp.where(progress, 0, state.idle + 1)
        full, target = state.scale == 1, self.iteration.target(refit)
        target = jnp.where(full, target, jnp.maximum(target, _STAGE_TOLERANCE))
        settled = accepted & (self.iteration.remaining(refit, proposed.step, old.size) <= target)
        no_way_back = jnp.isinf(old.merit) | (old.halvings >= _HALVINGS)
        lost = state.lost + ~_is_sound(refit, outcome)
        no_way_back |= self.limits.gives_up_early & (lost >= _MOST_LOST)
        stuck = ~settled & ((~accepted & no_way_back) | (idle > self.iteration.patience))

        solved, stride = select(settled, trial.guess, state.solved), state.scale - outcome.reached
        reached = jnp.where(settled, state.scale, outcome.reached)
        # Far in the tails a model may have no solution, though it has one where it spends its time.
        narrow = stuck & outcome.wide & (refit.fault >= 0) & (reached > 0)
        next_scale = jnp.minimum(1, reached + stride * jnp.where(settled, 1.5, 0.5))
        failed = stuck & (self.limits.gives_up_early | (~narrow & (stride <= _LEAST_STRIDE)))
        outcome = outcome._replace(reached=reached, wide=outcome.wide & ~narrow).ended(
            (settled & full, Status.CONVERGED), (failed, cause(refit, self.pea_map, state.scale))
        )

        restart = (settled | stuck) & (outcome.status == RUNNING)
        state = state._replace(
            scale=jnp.where(restart, jnp.where(narrow, 1, next_scale), state.scale),
            solved=solved,
            lost=lost,
            least=jnp.where(restart, jnp.inf, jnp.where(progress, proposed.merit, state.least)),
            idle=jnp.where(restart, 0, jnp.where(accepted, idle, state.idle)),
        )
        return Position(select(restart, Trial.at(solved, self.iteration), trial), state, outcome)

    def finish(self, position: Position, history: Array) -> Search:
        trial, state, outcome = position
        law = select(outcome.status == Status.CONVERGED, state.solved, trial.base).into(self.linear)
        return Search(law, outcome, state.points, state.targets, history)


def _is_sound(refit: Refit, outcome: Outcome) -> Bool[Array, ""]:
    return refit.unsolved <= jnp.where(outcome.wide, *_MOST_UNSOLVED)


def cause(refit: Refit, pea_map: PeaMap, scale: Array) -> Int[Array, ""]:
    """Periods also fail once a simulation has run away, but then that is the cause to report."""
    far = largest(refit.points / (scale * pea_map.spread.std)) > _RUN_AWAY
    return jnp.where((refit.fault >= 0) & ~far, Status.PERIOD_UNSOLVED, Status.DIVERGED)
