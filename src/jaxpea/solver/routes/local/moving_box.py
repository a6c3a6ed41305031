"""Solve on a box of knots, simulate, move the box to where the economy went, and repeat."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpea.approximation.coordinates import Chart
from jaxpea.approximation.piecewise import Piecewise
from jaxpea.dynamics.guide import Guide
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.errors import Status
from jaxpea.numerics.arrays import by_precision, in_any_lane, largest, select
from jaxpea.solver.fixed_point import Guess, Outcome, Position, Schedule, Search, Trial, Turn
from jaxpea.solver.pea_map import Coefficients
from jaxpea.solver.routes.local.collocation import AtKnots, Collocation, errors_by_axis, parts_of
from jaxpea.solver.routes.local.placement import (
    Box,
    Visits,
    mass_of,
    moved,
    next_box,
    simulate_table,
    with_influence,
    within_reach,
)

# The root mean square change in ψ that a step aims at. It doubles on success and falls on failure.
_FIRST_TRUST, _MOST_TRUST = 0.02, 0.1
# No knot moves further in one step, in ψ's coordinates or as a share of its value.
_LONGEST = 0.5
# A flat ψ is an unstable fixed point, with a root like the gross interest rate. A step that looks
# only so far ahead leaves it, where Newton's own would return to it.
_OPEN_HORIZON = 10
_STEP_ACCURACY = 1e-2
# ψ is good enough to place the box by, after a step this short or after so many Newton steps.
_PLACING_TOLERANCE, _NEWTON_STEPS = 1e-3, 8
_MOST_MOVES = 30
# The last box has this many times the steps of another.
_FINAL_PATIENCE = 4
_HALVINGS = 2
# Shares of the stationary distribution: one that may be neglected, and one that leaves no hope.
_NEGLIGIBLE, _HOPELESS = 0.01, 0.5
# A box is cut back if periods end in less than this share of it.
_LEAST_REACHED = 0.9
# The slopes of ψ say nothing of states so many times farther out than the edge of its box.
_MOST_EXTRAPOLATED = 17
# A cold start softens each constraint by this barrier. It falls whenever ψ has settled on a box
# that encloses the economy, and below the last value it is removed.
_FIRST_BARRIER, _BARRIER_FALL, _LEAST_BARRIER = 1e-4, 0.03, 1e-7
# The half width of a box within which the units of the steady state hold, in those units.
_NEAR = 1
KEPT_POINTS = 1024


class _Stage(NamedTuple):
    """What the last simulation showed.

    The box `encloses` the economy, `grew` in its last move, or is `final` and moves no more.
    `hopeless` counts the boxes in a row on which most periods had no solution.
    """

    encloses: Bool[Array, ""]
    grew: Bool[Array, ""]
    final: Bool[Array, ""]
    moves: Int[Array, ""]
    hopeless: Int[Array, ""]


class _State(NamedTuple):
    """`age` counts the steps on this box, and `worst` is the last one's largest residual.

    `error` is the misfit, with the knots' influence.
    """

    psi: Piecewise
    guide: Guide
    outputs: Chart
    points: Float[Array, "points d"]
    trust: Float[Array, ""]
    error: Float[Array, ""]
    worst: Float[Array, ""]
    age: Int[Array, ""]
    stage: _Stage


class MovingBox(Schedule):
    """From a constant ψ, iterating G is time iteration from a last period, which needs no steady
    state. Newton's steps stay close to that path: each looks only so many periods ahead. A barrier
    lets agents feel a constraint from afar, which gives wealth a value and a portfolio a home.

    `paths` are the shocks of the chains, widened in their second half.
    The box always covers `required`.
    """

    collocation: Collocation
    first: LawOfMotion
    paths: Any
    required: Box

    @property
    def _steps(self) -> int:
        return _NEWTON_STEPS if self.iteration.uses_slopes else self.iteration.patience

    def begin(self) -> Position:
        economy, (psi, guide) = self.first.economy, parts_of(self.first)
        none, no, warm = jnp.zeros((), jnp.int32), jnp.array(False), self.first.coefficients.any()
        paired = bool(economy.structure.g.complementarities)
        state = _State(
            psi=psi,
            guide=guide._replace(barrier=jnp.zeros(()) + ~warm * paired * _FIRST_BARRIER),
            outputs=self.first.outputs,
            points=jnp.zeros((KEPT_POINTS, self.first.structure.arguments.size)),
            trust=jnp.zeros(()) + _FIRST_TRUST,
            error=jnp.zeros(()),
            worst=jnp.zeros(()),
            age=none,
            stage=_Stage(encloses=warm, grew=no, final=no, moves=none, hopeless=none),
        )
        refused = np.array([Status.INVALID_PARAMETERS, Status.INDETERMINATE], np.int32)
        outcome = Outcome.before(economy, jnp.isin(economy.status, refused))
        return Position(Trial.at(Guess.of(self.first), self.iteration), state, outcome)

    def _law(self, position: Position) -> LawOfMotion:
        state, law = position.state, position.trial.guess.into(self.first)
        return law.replace(psi=state.psi, guide=state.guide, outputs=state.outputs)

    def apply(self, position: Position) -> tuple[AtKnots, _State]:
        image = self.collocation(self._law(position), slopes=self.iteration.uses_slopes)
        return image, position.state

    def step(self, image: AtKnots, position: Position) -> tuple[Coefficients, Any]:
        state, old = position.state, image.law.coefficients
        if self.iteration.uses_slopes:
            farthest = jnp.where(state.stage.encloses, jnp.inf, _OPEN_HORIZON)
            # The slopes of G jump where a constraint stops binding, so a large change at any knot
            # leaves a ledge there. At an edge that is extrapolated, ψ would then slope the wrong
            # way: the richer would consume less, and G would confirm it.
            change = jnp.where(
                state.stage.encloses, image.size(image.update), largest(image.update)
            )
            horizon = jnp.clip(state.trust / change, 1, farthest)
            step = image.newton_solver(0.0, horizon, _STEP_ACCURACY)(image.update)
            memory = position.trial.memory
        else:
            step, memory = super().step(image, position)
        longest = _LONGEST * jnp.where(state.outputs.logged, 1, jnp.maximum(1, jnp.abs(old)))
        solved = image.solved[..., None]
        step = jnp.where(solved, jnp.clip(step, -longest, longest), jnp.nan)
        # A knot after which a period has no solution moves with its neighbours. Once the box is
        # placed it takes their value: its own may be the cause, and G would never correct it.
        kept = jnp.where(state.stage.encloses, old, 0)
        step = jnp.where(solved, step, state.psi.filled(kept + step) - kept)
        return jnp.clip(jnp.nan_to_num(step), -longest, longest), memory

    def accepts(self, image: AtKnots, proposed: Trial, position: Position) -> Bool[Array, ""]:
        """Time iteration need not shrink the residual, so a short enough step is always taken."""
        old = position.trial
        sound = image.unsolved <= position.outcome.unsolved + _NEGLIGIBLE
        better = sound & (
            (proposed.merit < 2 * old.merit) | _gains_elsewhere(image, position.state)
        )
        return better | jnp.isinf(old.merit) | (old.halvings >= _HALVINGS)

    def advance(self, turn: Turn, position: Position) -> Position:
        position = position._replace(state=self._after(turn, position.state))
        state, stage = position.state, position.state.stage
        image, proposed, accepted = turn.image, turn.proposed, turn.accepted

        # A box that has grown past a constraint has knots that no period leads to.
        box = Box.of(image.law.frame)
        reached = box.within(Box.around(image.onward).joined(self.required))
        cuts = stage.grew & (state.age == 1) & (reached.half < _LEAST_REACHED * box.half).any()
        remaining = jnp.maximum(proposed.size, proposed.merit)
        calm = remaining < jnp.minimum(state.trust / 10, _PLACING_TOLERANCE)
        ready = calm | (state.age >= self._steps) | _is_blind(stage) | cuts
        due = accepted & ((ready & ~stage.final) | image.crosses_zero.any())
        placed = jax.lax.cond(
            in_any_lane(due),
            lambda: self._placed(image, position, calm, cuts, reached),
            lambda: position,
        )
        trial, state, outcome = select(due, placed, position)

        last = stage.final & ~due
        spent = (last & (state.age > _FINAL_PATIENCE * self._steps)) | (stage.moves > _MOST_MOVES)
        # Where a few periods come and go, ψ settles no further than to well within its error.
        # That is so near a natural borrowing limit, where marginal utility has no bound.
        attainable = jnp.maximum(outcome.misfit / 10, jnp.minimum(state.error, _PLACING_TOLERANCE))
        target = jnp.where(spent, attainable, self.iteration.target(image))
        settled = accepted & last & (remaining <= target)
        stranded = ((settled | spent) & (image.unsolved > _NEGLIGIBLE)) | (stage.hopeless > 1)
        outcome = outcome.ended(
            (stranded, Status.PERIOD_UNSOLVED),
            (settled, Status.CONVERGED),
            (spent & ~stage.encloses, Status.RUNS_AWAY),
            (spent | (trial.halvings > _HALVINGS), Status.DIVERGED),
        )
        return Position(trial, state, outcome)

    def _after(self, turn: Turn, state: _State) -> _State:
        """With the trust that this turn has earned, and its roots as the next guesses."""
        image, old, proposed, accepted = turn
        gains = (proposed.merit < old.merit) | _gains_elsewhere(image, state)
        trust = jnp.where(gains, 2 * state.trust, state.trust / 2)
        trust = jnp.where(accepted, trust, jnp.minimum(state.trust, image.size(old.step)) / 4)
        roots = jnp.where(accepted & jnp.isfinite(image.roots), image.roots, state.guide.roots)
        return state._replace(
            guide=state.guide._replace(roots=roots),
            trust=jnp.clip(trust, by_precision(1e-9, 1e-5), _MOST_TRUST),
            worst=jnp.where(accepted, largest(image.update), state.worst),
            age=state.age + 1,
        )

    def _placed(
        self, image: AtKnots, position: Position, calm: Array, cuts: Array, reached: Box
    ) -> Position:
        """Simulate, and move the knots unless they have served from the start.

        A step is dropped if it was made on the first box, or on one that is cut back to `reached`.
        """
        state, stage, law = position.state, position.state.stage, self._law(position)
        late = stage.moves > _MOST_MOVES // 2
        dropped = cuts | _is_blind(stage)
        law = law.replace(coefficients=jnp.where(dropped, image.law.coefficients, law.coefficients))
        law = _in_levels(law, image.crosses_zero)
        # Chains take turns with the draws, so that each sees ever new shocks of its own width.
        starts = state.guide.chains.reshape(2, len(state.guide.chains) // 2, -1)
        starts = jnp.roll(starts, 1, axis=1).reshape(state.guide.chains.shape)
        visits = simulate_table(law, image.onward, starts, *self.paths)
        visited = Box.around(visits.points[len(visits.points) // 8 :])
        trusted = visited.within(Box.of(law.frame).scaled(_MOST_EXTRAPOLATED))
        visited = select(_is_blind(stage), visited, trusted)
        # A barrier rounds a constraint off, so that it would look like a drift.
        drifting = within_reach(law, image.onward, visited)
        reachable = select(state.guide.barrier > 0, Box.around(image.onward), drifting)
        box, fits = next_box(Box.of(law.frame), visited, reachable, self.required)
        # Without the barrier, XLA compiles the choice of the box into every kernel that reads it.
        box, fits = jax.lax.optimization_barrier((select(cuts, reached, box), fits & ~cuts))

        visits = Visits(*(x[::4] for x in visits))
        points = jax.lax.collapse(visits.points, 0, 2)
        outside = jnp.mean(largest(law.frame(points), axis=-1) > 1 / _LEAST_REACHED)
        encloses = outside < _NEGLIGIBLE
        # A barrier is slight only near the steady state. Far from it, marginal utility may be
        # slighter still, and agents would save without end to keep away from their limit.
        drives_away = ~encloses & (Box.of(law.frame).half > _NEAR).any()
        falls = ((calm | late) & encloses) | drives_away
        barrier = state.guide.barrier * jnp.where(falls, _BARRIER_FALL, 1)
        guide = state.guide._replace(
            mass=mass_of(law, visits),
            chains=visits.points[-1],
            barrier=jnp.where(barrier < _LEAST_BARRIER, 0, barrier),
        )
        law = law.replace(guide=guide)
        weighed = law.replace(guide=guide._replace(mass=with_influence(image, guide.mass)))
        new = moved(weighed, box, state.psi, self.collocation.integration)
        new = new.replace(guide=parts_of(new)[1]._replace(mass=mass_of(new, visits)))
        stays = fits & calm & (stage.moves == 0)
        law = select(stays, law, new)

        every = np.linspace(0, visits.regimes.size - 1, KEPT_POINTS).astype(int)
        state = _State(
            psi=parts_of(law)[0],
            guide=parts_of(law)[1],
            outputs=law.outputs,
            points=points[every],
            trust=jnp.maximum(state.trust, _FIRST_TRUST),
            error=errors_by_axis(weighed).sum(),
            worst=jnp.zeros_like(state.worst),
            age=jnp.zeros_like(state.age),
            stage=_Stage(
                encloses=encloses,
                grew=(box.half > Box.of(image.law.frame).half / _LEAST_REACHED).any() & ~stays,
                final=fits & (guide.barrier == 0) & (calm | late),
                moves=stage.moves + ~stays,
                hopeless=jnp.where(~cuts & (image.unsolved > _HOPELESS), stage.hopeless + 1, 0),
            ),
        )
        return Position(Trial.at(Guess.of(law), self.iteration), state, position.outcome)

    def finish(self, position: Position, history: Array) -> Search:
        law, points = self._law(position), position.state.points
        return Search(law, position.outcome, points, law.coefficients, history)


def _gains_elsewhere(image: AtKnots, state: _State) -> Bool[Array, ""]:
    """Whether a step on the last box has halved the largest residual, and left all others slight.

    Mending a knot that has influence and no mass can raise the residual where the economy goes.
    """
    slight = image.size(image.update) < _PLACING_TOLERANCE
    return state.stage.final & slight & (largest(image.update) < state.worst / 2)


def _is_blind(stage: _Stage) -> Bool[Array, ""]:
    """On the first box of a cold start, which is too small for its slopes to hold further out."""
    return (stage.moves == 0) & ~stage.encloses


def _in_levels(law: LawOfMotion, which: Bool[Array, " m"]) -> LawOfMotion:
    """The same values at the knots, with these expectations no longer in logs."""
    outputs = dataclasses.replace(law.outputs, logged=law.outputs.logged & ~which)
    coefficients = jnp.where(which, jnp.expm1(law.coefficients), law.coefficients)
    return law.replace(outputs=outputs, coefficients=coefficients)
