"""The one loop that iterates G to its fixed point. It holds a single copy of G."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpea.approximation.coordinates import Frame
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.equilibrium.economy import Economy
from jaxpea.errors import Status
from jaxpea.numerics.arrays import largest, select
from jaxpea.runtime import repeat, tiered
from jaxpea.solver.iteration import Image, Iteration
from jaxpea.solver.pea_map import Coefficients

RUNNING = -1
_LONGEST_HISTORY = 1000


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
    def before(cls, economy: Economy, refused: Bool[Array, ""]) -> "Outcome":
        """A solve that is `refused` ends at once, with the status of the first order."""
        zero, count, infinite = jnp.zeros(()), jnp.zeros((), jnp.int32), jnp.full((), jnp.inf)
        return cls(
            status=jnp.where(refused, economy.status, RUNNING),
            fault=economy.fault,
            slowest=count,
            iterations=count,
            reached=zero,
            distance=infinite,
            misfit=infinite,
            unsolved=zero,
            wide=jnp.array(True),
        )

    def after(self, image: Image) -> "Outcome":
        """With one more application of G."""
        level, psi = image.law.outputs.level, image.values(image.law.coefficients)
        gap = level(psi + image.values(image.update)) - level(psi)
        slowest = jnp.argmax(jnp.append(largest(image.update, axis=(0, 1)), 0))
        return self._replace(
            fault=image.fault,
            slowest=slowest.astype(jnp.int32),
            iterations=self.iterations + 1,
            distance=image.mean(jnp.sum(gap**2, axis=-1)),
            misfit=image.worst_misfit(),
            unsolved=image.unsolved.astype(self.unsolved.dtype),
        )

    def ended(self, *endings: tuple[Bool[Array, ""], Any]) -> "Outcome":
        """With the status of the first of the endings whose condition holds, if any does."""
        conditions, statuses = zip(*endings, strict=True)
        return self._replace(status=jnp.select(conditions, statuses, self.status).astype(jnp.int32))


class Guess(NamedTuple):
    frame: Frame
    coefficients: Coefficients

    @classmethod
    def of(cls, law: LawOfMotion) -> "Guess":
        return cls(law.frame, law.coefficients)

    def into(self, law: LawOfMotion) -> LawOfMotion:
        return law.replace(frame=self.frame, coefficients=self.coefficients)


class Trial(NamedTuple):
    """The last guess that was accepted, and the step from it.

    `merit` is the root mean square change that G makes to `base`, and `size` that of the step.
    `memory` is the iteration's own.
    """

    base: Guess
    step: Coefficients
    memory: Any
    merit: Float[Array, ""]
    size: Float[Array, ""]
    halvings: Int[Array, ""]

    @classmethod
    def at(cls, guess: Guess, iteration: Iteration) -> "Trial":
        return cls(
            base=guess,
            step=jnp.zeros_like(guess.coefficients),
            memory=iteration.init(guess.coefficients),
            merit=jnp.full((), jnp.inf),
            size=jnp.zeros(()),
            halvings=jnp.zeros((), jnp.int32),
        )

    @property
    def guess(self) -> Guess:
        return Guess(self.base.frame, self.base.coefficients + self.step)


class Position(NamedTuple):
    """Where the loop stands. `state` is the schedule's own."""

    trial: Trial
    state: Any
    outcome: Outcome


class Turn(NamedTuple):
    """What one pass of the loop did: G gave `image`, which would lead from `old` to `proposed`."""

    image: Any
    old: Trial
    proposed: Trial
    accepted: Bool[Array, ""]


class Search(NamedTuple):
    """The end of a search, with its last points and the values that ψ was fitted to there.

    `history` holds the root mean square change in ψ at each iteration, and NaN after the last.
    """

    law: LawOfMotion
    outcome: Outcome
    points: Float[Array, "points d"]
    targets: Float[Array, "regimes points m"]
    history: Float[Array, " steps"]


class Limits(NamedTuple):
    """The `passes` that a search may make. If it `gives_up_early`, being stuck ends it."""

    passes: Any = np.int32(np.iinfo(np.int32).max)
    gives_up_early: Any = np.False_


class Schedule(eqx.Module):
    """When the points are drawn again, how the shocks grow, how the box moves, and when to stop.

    `work` is about how many numbers a search computes.
    """

    iteration: Iteration
    limits: Limits = eqx.field(kw_only=True)
    work: float = eqx.field(static=True, kw_only=True)

    @abc.abstractmethod
    def begin(self) -> Position: ...

    @abc.abstractmethod
    def apply(self, position: Position) -> tuple[Image, Any]:
        """G at the trial's guess, and the schedule's state with any new points."""

    def step(self, image: Any, position: Position) -> tuple[Coefficients, Any]:
        return self.iteration.step(image, position.trial.memory)

    @abc.abstractmethod
    def accepts(self, image: Any, proposed: Trial, position: Position) -> Bool[Array, ""]:
        """Whether the guess is better than the one before, or at least not much worse."""

    @abc.abstractmethod
    def advance(self, turn: Turn, position: Position) -> Position:
        """Go on, begin the next stage, or give the outcome its final status."""

    @abc.abstractmethod
    def finish(self, position: Position, history: Array) -> Search: ...


class Course(NamedTuple):
    """The loop's position, and the history of a `Search` so far."""

    position: Position
    history: Float[Array, " steps"]

    @classmethod
    def at_start(cls, schedule: Schedule) -> "Course":
        length = min(schedule.iteration.max_steps, _LONGEST_HISTORY)
        return cls(schedule.begin(), jnp.full(length, jnp.nan))


def find_fixed_point(schedule: Schedule, course: Course) -> Course:
    """It is still `RUNNING` if a user's time limit has stopped it."""
    return repeat(_one_pass, schedule, course, lambda x: Progress.of(x.position.outcome))


class Progress(NamedTuple):
    """`distance` is the mean square change that G makes to ψ."""

    status: Array
    iterations: Array
    distance: Array
    misfit: Array
    reached: Array

    @classmethod
    def of(cls, outcome: Outcome) -> "Progress":
        return cls(*(getattr(outcome, name) for name in cls._fields))

    @property
    def goes_on(self) -> Array:
        return self.status == RUNNING

    def __str__(self) -> str:
        text = f"iteration {max(int(self.iterations), 1)}"
        if np.isfinite(self.distance):
            text += f", change {self.distance**0.5:.0e}, error of the fit {self.misfit:.0e}"
        return text + f", solved at {self.reached:.0%} of the shocks" * bool(0 < self.reached < 1)


@tiered(
    work=lambda schedule, course: schedule.work,
    saving=lambda schedule, course: schedule.first.compiled_saving(),
)
def _one_pass(schedule: Schedule, course: Course) -> Course:
    position, history = course
    old, outcome = position.trial, position.outcome
    # 1. Apply G.
    image, state = schedule.apply(position)
    position = position._replace(state=state)
    # 2. Propose a step from this guess.
    step, memory = schedule.step(image, position)
    merit, size = image.size(image.update), image.size(step)
    proposed = Trial(Guess.of(image.law), step, memory, merit, size, jnp.zeros((), jnp.int32))
    # 3. Accept the guess, or halve the step that led to it.
    accepted = jnp.isfinite(merit + size) & schedule.accepts(image, proposed, position)
    halved = old._replace(step=old.step / 2, halvings=old.halvings + 1, size=jnp.zeros(()))
    position = Position(select(accepted, proposed, halved), state, outcome.after(image))
    # 4. Ask the schedule what comes next.
    position = schedule.advance(Turn(image, old, proposed, accepted), position)
    passes, running = position.outcome.iterations, position.outcome.status == RUNNING
    endings = (
        (running & (passes >= schedule.iteration.max_steps), Status.ITERATION_LIMIT),
        (running & (passes >= schedule.limits.passes), Status.WORK_LIMIT),
    )
    return Course(
        position._replace(outcome=position.outcome.ended(*endings)),
        jnp.where(np.arange(len(history)) == outcome.iterations, merit, history),
    )
