"""Rounds of a few damped steps on points that are held, while the shocks grow in stages.

Where ψ fits only roughly, points that move with every step keep the iteration from settling.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpea.approximation.coordinates import Frame
from jaxpea.approximation.integration import Integration, MirroredDraw, Monomial, TurnedAxes
from jaxpea.approximation.polynomials import BOUNDED, PrincipalPolynomial
from jaxpea.approximation.psi import Psi
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import Status
from jaxpea.numerics.arrays import largest, select
from jaxpea.solver.fixed_point import (
    Course,
    Guess,
    Limits,
    Outcome,
    Position,
    Schedule,
    Search,
    Trial,
    Turn,
)
from jaxpea.solver.found import Found
from jaxpea.solver.iteration import Iteration, Newton, QuasiNewton
from jaxpea.solver.method import Choices, Method, Shortfall
from jaxpea.solver.pea_map import MOST_UNSOLVED, Coefficients, PeaMap, Refit
from jaxpea.solver.points import Held, MixedSimulation, Points, Sample, Stage, TrimmedSimulation
from jaxpea.solver.routes.quick import HOPELESS_MISFIT, cause
from jaxpea.solver.routes.regression import Regressing, point_count

# At most 210 curved terms at first, and then 455.
_PRINCIPAL_WIDTHS = (20,), (24, 8, 4)
_STRIDE = 0.25
_NEWTON_STEPS, _HALVINGS = 3, 3
# New points turn the principal axes a little, so further rounds settle nothing.
_MOST_ROUNDS, _MOST_PRINCIPAL_ROUNDS = 8, 1
_MOST_GROWTH = 1.3
# Within this distance of the fixed point, the damping fades however well ψ fits.
_CLOSE = 1e-3
# About the longest step, as a change in ψ at any point.
_LONGEST = 0.3


class Cautious(Regressing):
    """From the first order, in rounds on held points while the shocks grow."""

    name = "cautious"

    def is_asked_for(self, given: Choices) -> bool:
        return isinstance(given.psi, BOUNDED)

    def rule(self, structure: Structure, choices: Choices) -> Integration:
        if isinstance(choices.psi, PrincipalPolynomial) and not structure.uniform:
            is_cheaper = choices.psi.degree == 2 and sum(structure.draws_by_kind) > 2
            return MirroredDraw() if is_cheaper else TurnedAxes()
        # Large shocks make the fourth moments matter.
        rule = super().rule(structure, choices)
        return TurnedAxes() if rule == Monomial(3) and not structure.uniform else rule

    def points(self, structure: Structure, psi: Psi) -> Points:
        count = point_count(psi.terms(structure.arguments.size))
        if isinstance(psi, PrincipalPolynomial):
            return TrimmedSimulation(
                chains=count // 4, periods=16, thin=4, burn_in=24, jitter=0.05, widen=1.3
            )
        if structure.kinked:
            return MixedSimulation(
                chains=count // 2, periods=32, thin=8, burn_in=64, jitter=0.05, widen=1.2
            )
        return TrimmedSimulation(
            chains=max(128, count // 8), periods=64, thin=8, burn_in=64, jitter=0.05, widen=1.3
        )

    def iteration(self, structure: Structure, psi: Psi) -> Iteration:
        is_large = isinstance(psi, PrincipalPolynomial) and structure.period is None
        return QuasiNewton() if is_large else Newton()

    def has_far_states(self, structure: Structure) -> bool:
        return not structure.kinked

    def described(self, structure: Structure, method: Method) -> str:
        return f"cautiously {super().described(structure, method)}"

    def schedule(self, *parts: Any, limits: Limits, work: float) -> Schedule:
        return Rounds(*parts, limits=limits, work=work)

    def map_at_end(self, g: PeaMap, course: Course) -> PeaMap:
        return dataclasses.replace(g, points=Held(course.position.state.round.sample))

    def richer(
        self, given: Choices, last: Choices, found: Found, shortfall: Shortfall
    ) -> Choices | None:
        first, second = principal_ladder(found.law.structure)
        is_of_use = last.psi == first != second and not shortfall.is_from_gaps
        return last._replace(psi=second) if is_of_use else None


def principal_ladder(structure: Structure) -> list[PrincipalPolynomial]:
    """The families for a heavy, smooth model in general form, in the order in which to try them."""
    d = structure.arguments.size
    return [PrincipalPolynomial([min(d, n) for n in widths]) for widths in _PRINCIPAL_WIDTHS]


class _Round(NamedTuple):
    """`age` counts the steps taken on the `sample`, and `number` the rounds at the full size of the
    shocks. The `last` round runs until it converges."""

    sample: Sample
    error: Float[Array, ""]
    age: Int[Array, ""]
    number: Int[Array, ""]
    last: Bool[Array, ""]


class _State(NamedTuple):
    round: _Round
    scale: Float[Array, ""]
    rejections: Int[Array, ""]
    targets: Float[Array, "regimes points m"]


class Rounds(Schedule):
    """Start from `first`, and with small shocks if that is only the `linear` law."""

    pea_map: PeaMap
    linear: LawOfMotion
    first: LawOfMotion

    @property
    def _steps_per_round(self) -> int:
        return _NEWTON_STEPS if self.iteration.uses_slopes else self.iteration.patience

    @property
    def _most_rounds(self) -> int:
        is_principal = isinstance(self.first.psi, PrincipalPolynomial)
        return _MOST_PRINCIPAL_ROUNDS if is_principal else _MOST_ROUNDS

    def begin(self) -> Position:
        structure, economy = self.linear.structure, self.linear.economy
        count, d = self.pea_map.points.count(structure), structure.arguments.size
        zero, none = jnp.zeros(()), jnp.zeros((), jnp.int32)
        empty = Sample(
            points=jnp.zeros((count, d)),
            frame=Frame(jnp.zeros(d), jnp.eye(d)),
            next_draws=jnp.zeros((count, structure.draws)),
            unsolved=zero,
            fault=none,
        )
        cold = (self.first.coefficients == self.linear.coefficients).all()
        state = _State(
            round=_Round(sample=empty, error=zero, age=none, number=none, last=jnp.array(False)),
            scale=jnp.where(cold, _STRIDE, 1.0) + zero,
            rejections=none,
            targets=jnp.zeros((structure.regimes, count, structure.expectations.size)),
        )
        outcome = Outcome.before(economy, economy.status != Status.CONVERGED)
        return Position(Trial.at(Guess.of(self.first), self.iteration), state, outcome)

    def apply(self, position: Position) -> tuple[Refit, _State]:
        state, law = position.state, position.trial.guess.into(self.linear)
        stage, held = Stage(state.scale, jnp.array(True)), state.round
        sample = jax.lax.cond(
            held.age == 0, lambda: self.pea_map.sample(law, stage), lambda: held.sample
        )
        refit = self.pea_map.refit(law, sample, stage, slopes=self.iteration.uses_slopes)
        return refit, state._replace(round=held._replace(sample=sample), targets=refit.targets())

    def step(self, image: Refit, position: Position) -> tuple[Coefficients, Any]:
        """Newton's step is shortened where G moves ψ most."""
        if not self.iteration.uses_slopes:
            # What was learnt of G on other points, or with smaller shocks, no longer holds.
            blank = self.iteration.init(image.update)
            memory = select(position.state.round.age == 0, blank, position.trial.memory)
            return self.iteration.step(image, memory)
        moves = largest(image.values(image.update), axis=(0, 2))
        distance = image.size(image.update) / jnp.maximum(image.misfit(), _CLOSE)
        # Few points bear on the high terms, and a full step in them is mostly noise.
        caution = 10 * jnp.minimum(1, 3 * distance)
        step = image.newton_solver(damping=(moves / _LONGEST, caution))(image.update)
        step /= jnp.maximum(1, largest(image.values(step)) / (3 * _LONGEST))
        return step, position.trial.memory

    def accepts(self, image: Refit, proposed: Trial, position: Position) -> Bool[Array, ""]:
        state = position.state
        no_worse = (state.round.age == 0) | (_error(image) <= _MOST_GROWTH * state.round.error)
        # A jump that halving does not undo comes from a node that gained or lost its root.
        return (image.unsolved <= MOST_UNSOLVED) & (no_worse | (state.rejections >= _HALVINGS - 1))

    def advance(self, turn: Turn, position: Position) -> Position:
        (refit, _, proposed, accepted), (trial, state, outcome) = turn, position
        old, full, size, misfit = state.round, state.scale == 1, proposed.size, refit.misfit()
        target, overdue = self.iteration.target(refit), old.age >= self._steps_per_round
        settled = (size < jnp.maximum(misfit, target)) | (old.number >= self._most_rounds)
        last = old.last | (full & (old.age == 0) & settled)
        ends = ~last & ((size < misfit) | (old.age + 1 == self._steps_per_round))
        onward = old._replace(
            error=_error(refit),
            age=jnp.where(ends, 0, old.age + 1),
            number=old.number + (full & ends),
            last=last,
        )

        rises = accepted & ends & ~full
        reached = jnp.where(rises, state.scale, outcome.reached)
        scale = jnp.where(rises, jnp.minimum(1, state.scale + _STRIDE), state.scale)
        too_far = ~accepted & (old.age == 0) & (old.number == 0)
        # A node on the edge of having a root keeps the steps in a cycle, though G hardly moves ψ.
        remaining = jnp.where(overdue, jnp.minimum(size, proposed.merit), size)
        converged = accepted & last & (remaining <= target)
        failed = overdue & (misfit > 2 * HOPELESS_MISFIT)
        failed |= ~accepted & (state.rejections >= _HALVINGS)
        outcome = outcome._replace(reached=jnp.where(converged, 1, reached)).ended(
            (converged, Status.CONVERGED), (failed, cause(refit, self.pea_map, state.scale))
        )
        state = state._replace(
            round=select(accepted, onward, old),
            scale=jnp.where(too_far, (reached + scale) / 2, scale),
            rejections=jnp.where(rises | (accepted & full), 0, state.rejections + ~accepted),
        )
        return Position(trial, state, outcome)

    def finish(self, position: Position, history: Array) -> Search:
        trial, state, outcome = position
        law = trial.guess.into(self.linear)
        return Search(law, outcome, state.round.sample.points, state.targets, history)


def _error(refit: Refit) -> Float[Array, ""]:
    return jnp.abs(refit.residual).sum()
