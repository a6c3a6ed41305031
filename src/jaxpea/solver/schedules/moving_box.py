"""Solve on a box of knots, simulate, move the box to where the economy went, and repeat."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpea.approximation.piecewise import Piecewise
from jaxpea.arrays import by_precision, in_any_lane, select
from jaxpea.dynamics.guide import Guide
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.errors import Status
from jaxpea.solver.collocation import AtKnots, Collocation, parts_of
from jaxpea.solver.fixed_point import Guess, Outcome, Position, Schedule, Search, Trial, Turn
from jaxpea.solver.iteration import Iteration
from jaxpea.solver.pea_map import Coefficients
from jaxpea.solver.placement import (
    Box,
    Visits,
    mass_of,
    moved,
    next_box,
    shock_paths,
    simulate_table,
)

# The root mean square change in ψ that a step aims at. It doubles on success and falls on failure.
_FIRST_TRUST, _MOST_TRUST = 0.02, 0.1
# No knot moves further in one step, in ψ's coordinates or as a share of its value.
_LONGEST = 0.5
_STEP_ACCURACY = 1e-2
# ψ is good enough to place the box by, after a step this short or after so many Newton steps.
_PLACING_TOLERANCE, _NEWTON_STEPS = 1e-3, 8
_MOST_MOVES = 40
_HALVINGS = 2
_MOST_UNSOLVED = 0.01
KEPT_POINTS = 1024


class _State(NamedTuple):
    """`age` counts the steps on this box. Once it is `final`, it no longer moves."""

    psi: Piecewise
    guide: Guide
    points: Float[Array, "points d"]
    trust: Float[Array, ""]
    age: Int[Array, ""]
    moves: Int[Array, ""]
    final: Bool[Array, ""]


@dataclasses.dataclass
class MovingBox(Schedule):
    """From a constant ψ, iterating G is time iteration from a last period, which needs no steady
    state. Newton's steps stay close to that path: each looks only so many periods ahead.

    The second half of the chains has its shocks widened. The box always covers `required`.
    """

    collocation: Collocation
    iteration: Iteration
    first: LawOfMotion
    draws: Float[Array, "chains t draws"]
    required: Box

    def __post_init__(self) -> None:
        nodes = self.collocation.integration.arrays(self.first.structure.draws_by_kind)[0]
        self._paths = shock_paths(self.first.economy.shocks, nodes, self.draws)

    def begin(self) -> Position:
        economy, none = self.first.economy, jnp.zeros((), jnp.int32)
        state = _State(
            *parts_of(self.first),
            points=jnp.zeros((KEPT_POINTS, self.first.structure.arguments.size)),
            trust=jnp.zeros(()) + _FIRST_TRUST,
            age=none,
            moves=none,
            final=jnp.array(False),
        )
        hopeless = np.array([Status.INVALID_PARAMETERS, Status.INDETERMINATE], np.int32)
        outcome = Outcome.before(economy, jnp.isin(economy.status, hopeless))
        return Position(Trial.at(Guess.of(self.first), self.iteration), state, outcome)

    def _law(self, position: Position) -> LawOfMotion:
        state = position.state
        return position.trial.guess.into(self.first).replace(psi=state.psi, guide=state.guide)

    def apply(self, position: Position) -> tuple[AtKnots, _State]:
        image = self.collocation(self._law(position), slopes=self.iteration.uses_slopes)
        return image, position.state

    def step(self, image: AtKnots, position: Position) -> tuple[Coefficients, Any]:
        if self.iteration.uses_slopes:
            horizon = jnp.maximum(1, position.state.trust / image.size(image.update))
            step = image.newton_solver(0.0, horizon, _STEP_ACCURACY)(image.update)
            memory = position.trial.memory
        else:
            step, memory = super().step(image, position)
        size = jnp.where(image.law.outputs.logged, 1, jnp.maximum(1, abs(image.law.coefficients)))
        return jnp.clip(step, -_LONGEST * size, _LONGEST * size), memory

    def accepts(self, image: AtKnots, proposed: Trial, position: Position) -> Bool[Array, ""]:
        """Time iteration need not shrink the residual, so a short enough step is always taken."""
        old = position.trial
        sound = image.unsolved <= position.outcome.unsolved + _MOST_UNSOLVED
        better = sound & (proposed.merit < 2 * old.merit)
        return better | jnp.isinf(old.merit) | (old.halvings >= _HALVINGS)

    def advance(self, turn: Turn, position: Position) -> Position:
        (image, old, proposed, accepted), state = turn, position.state
        trust = jnp.where(proposed.merit < old.merit, 2 * state.trust, state.trust / 2)
        trust = jnp.where(accepted, trust, jnp.minimum(state.trust, image.size(old.step)) / 4)
        roots = jnp.where(accepted, image.roots, state.guide.roots)
        state = state._replace(
            guide=state.guide._replace(roots=roots),
            trust=jnp.clip(trust, by_precision(1e-9, 1e-5), _MOST_TRUST),
            age=state.age + 1,
        )
        position = position._replace(state=state)
        steps = _NEWTON_STEPS if self.iteration.uses_slopes else self.iteration.patience
        unhindered = proposed.size < state.trust / 10
        ready = (unhindered & (proposed.size < _PLACING_TOLERANCE)) | (state.age >= steps)
        # Until a first simulation, the mass says nothing of where ψ matters.
        due = accepted & ~state.final & ready
        placed = jax.lax.cond(in_any_lane(due), lambda: self._placed(image, position), lambda: position)
        trial, state, outcome = select(due, placed, position)

        remaining = jnp.maximum(proposed.size, proposed.merit)
        settled = accepted & position.state.final & (remaining <= self.iteration.target(image))
        stranded = (settled | (state.moves > _MOST_MOVES)) & (image.unsolved > _MOST_UNSOLVED)
        lost = (state.moves > _MOST_MOVES) | (trial.halvings > _HALVINGS)
        if DEBUG:
            jax.debug.print("{i} acc {a} merit {m:.1e} size {s:.1e} trust {t:.1e} uns {u:.1e} ({k:.3f}) mis {f:.1e} mv {v} {z} {lo} {hi}", i=outcome.iterations, a=accepted, m=proposed.merit, s=proposed.size, t=state.trust, u=image.unsolved, k=1-image.solved.mean(), f=outcome.misfit, v=state.moves, z=state.final, lo=self.first.inputs.level(Box.of(trial.base.frame).low), hi=self.first.inputs.level(Box.of(trial.base.frame).high))
        outcome = outcome.ended(
            (stranded, Status.PERIOD_UNSOLVED), (settled, Status.CONVERGED), (lost, Status.DIVERGED)
        )
        return Position(trial, state, outcome)

    def _placed(self, image: AtKnots, position: Position) -> Position:
        """Simulate, and move the knots unless they have served from the start."""
        state, law = position.state, self._law(position)
        # Chains take turns with the draws, so that each sees ever new shocks of its own width.
        starts = state.guide.chains.reshape(2, len(self.draws) // 2, -1)
        starts = jnp.roll(starts, 1, axis=1).reshape(state.guide.chains.shape)
        visits = simulate_table(law, image.onward, starts, *self._paths)
        visited = Box.around(visits.points[len(visits.points) // 8 :])
        box, fits = next_box(Box.of(law.frame), visited, Box.around(image.onward), self.required)
        visits = Visits(*(x[::4] for x in visits))
        guide = state.guide._replace(mass=mass_of(law, visits), chains=visits.points[-1])
        law = law.replace(guide=guide)
        new = moved(law, box, state.psi, self.collocation.integration)
        new = new.replace(guide=parts_of(new)[1]._replace(mass=mass_of(new, visits)))
        stays = fits & (state.moves == 0)
        law = select(stays, law, new)
        every = np.linspace(0, visits.regimes.size - 1, KEPT_POINTS).astype(int)
        state = _State(
            *parts_of(law),
            points=jax.lax.collapse(visits.points, 0, 2)[every],
            trust=jnp.maximum(state.trust, _FIRST_TRUST),
            age=jnp.zeros_like(state.age),
            moves=state.moves + ~stays,
            final=fits,
        )
        return Position(Trial.at(Guess.of(law), self.iteration), state, position.outcome)

    def finish(self, position: Position, history: Array) -> Search:
        law, points = self._law(position), position.state.points
        return Search(law, position.outcome, points, law.coefficients, history)


import os

DEBUG = os.environ.get("DEBUG")
