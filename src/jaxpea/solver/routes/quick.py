"""New points at every step, and smaller shocks only if the full ones fail."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpea.approximation.polynomials import Polynomial
from jaxpea.approximation.psi import Psi
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.equilibrium.linearization import compiled_economy
from jaxpea.equilibrium.model import Settings
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import Status
from jaxpea.numerics.arrays import largest, select
from jaxpea.runtime import tiered
from jaxpea.solver.fixed_point import (
    RUNNING,
    Guess,
    Limits,
    Outcome,
    Position,
    Schedule,
    Search,
    Trial,
    Turn,
)
from jaxpea.solver.found import Ending, Found, Start
from jaxpea.solver.method import Choices, Method, Shortfall
from jaxpea.solver.pea_map import MOST_UNSOLVED, PeaMap, Refit
from jaxpea.solver.points import Points, QuickSimulation, Stage
from jaxpea.solver.routes.regression import (
    Regressing,
    affords,
    default_psi,
    map_and_law,
    point_count,
)
from jaxpea.solver.spot_check import SpotCheck
from jaxpea.solver.start import first_laws, first_order_points

HOPELESS_MISFIT = 0.05
_HALVINGS, _MOST_LOST = 3, 2
_LEAST_STRIDE = 1 / 16
_STAGE_TOLERANCE = 1e-3
# The share of points that may go unsolved, with the chains widened and without.
_MOST_UNSOLVED = 0.02, MOST_UNSOLVED
# In first-order standard deviations.
_RUN_AWAY = 100


class Quick(Regressing):
    """From the first order, with new points at every step."""

    name = "quick"

    def points(self, structure: Structure, psi: Psi) -> Points:
        d = structure.arguments.size
        # The richer ψ is, the worse it extrapolates, so the farther out its points must go.
        rich = psi.terms(d) > Polynomial(5).terms(d)
        return QuickSimulation(
            chains=32 * -(-point_count(psi.terms(d)) // 64),
            periods=8,
            thin=4,
            burn_in=48 if structure.kinked else 24,
            jitter=0.05,
            widen=2.0 if rich else 1.5,
        )

    def completed(self, structure: Structure, choices: Choices) -> Method:
        """An option asks for the iteration, and the first order takes a chain for an AR(1)."""
        method = super().completed(structure, choices)
        is_plain = all(x is None for x in choices.options.values())
        is_exact = structure.linear and structure.regimes == 1 and structure.period is None
        return method._replace(route=_Exact()) if is_plain and is_exact else method

    def schedule(self, *parts: Any, limits: Limits, work: float) -> Schedule:
        return Continuation(*parts, limits=limits, work=work)

    def law_to_come(
        self, structure: Structure, settings: Settings, method: Method, draws: list[Any]
    ) -> LawOfMotion | None:
        return map_and_law(compiled_economy(structure, settings), method, draws)[1]

    def richer(
        self, given: Choices, last: Choices, found: Found, shortfall: Shortfall
    ) -> Choices | None:
        """The next degree, up to the default."""
        structure = found.law.structure
        psi, default = found.law.psi, default_psi(structure)
        if type(psi) is not Polynomial or psi.degree >= max(default.degree, 2):
            return None
        if float(found.outcome.misfit) > HOPELESS_MISFIT or shortfall.is_from_gaps:
            return None
        higher = given._replace(psi=Polynomial(psi.degree + 1), route=self)
        return higher if affords(structure, psi.degree + 1) else None


class _Exact(Quick):
    """What the quick route comes to in a linear model: the first order, and no iteration."""

    def search(
        self,
        structure: Structure,
        settings: Settings,
        method: Method,
        draws: list[Array],
        start: Start | None,
        limits: Limits,
        spent: Any,
    ) -> Ending:
        g, blank = map_and_law(compiled_economy(structure, settings), method, draws)
        return _first_order(g, blank, draws[0])

    def law_to_come(
        self, structure: Structure, settings: Settings, method: Method, draws: list[Any]
    ) -> None:
        return None


@tiered()
def _first_order(g: PeaMap, blank: LawOfMotion, cloud: Array) -> Ending:
    structure, zero = blank.structure, jnp.zeros(())
    law = first_laws(blank, g.spread, cloud, None)[0].replace(is_first_order=True)
    points = first_order_points(g.spread, cloud)[np.arange(g.points.count(structure)) % len(cloud)]
    outcome = Outcome.before(blank.economy, refused=jnp.array(True))
    solved = outcome.status == Status.CONVERGED
    outcome = outcome._replace(reached=zero + solved, distance=zero, misfit=zero).ended(
        (solved & ~jnp.isfinite(law.coefficients).all(), Status.DIVERGED)
    )
    # As on any route, a failure has no derivative.
    law = law.replace(coefficients=law.coefficients * jnp.where(solved, 1, jnp.nan))
    found = Found(law, outcome, points, zero[None], SpotCheck.unknown())
    return found, jnp.zeros(structure.expectations.size, bool)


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
