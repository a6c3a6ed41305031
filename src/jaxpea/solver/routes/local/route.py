"""The route on knots: its defaults, its search and its refinement."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpea.approximation.integration import (
    GaussHermite,
    Integration,
    Monomial,
    Sobol,
    Trapezoid,
    TurnedGrid,
)
from jaxpea.approximation.piecewise import FEWEST_KNOTS, Piecewise
from jaxpea.approximation.regression import LeastSquares
from jaxpea.dynamics.draws import Shapes
from jaxpea.dynamics.law import LawOfMotion, period_cost
from jaxpea.equilibrium.economy import Economy
from jaxpea.equilibrium.linearization import compiled_economy
from jaxpea.equilibrium.model import Settings
from jaxpea.equilibrium.structure import Structure
from jaxpea.numerics.arrays import real
from jaxpea.runtime import constant, tiered
from jaxpea.solver.coordinates import require_logs
from jaxpea.solver.defaults import rule_of
from jaxpea.solver.derivative import differentiable
from jaxpea.solver.fixed_point import Course, Guess, Limits, find_fixed_point
from jaxpea.solver.found import Ending, Found, Known, Start, ending
from jaxpea.solver.iteration import Newton
from jaxpea.solver.method import Choices, Method, Route, Shortfall, Size
from jaxpea.solver.points import Points, Simulation
from jaxpea.solver.routes.local.collocation import Collocation
from jaxpea.solver.routes.local.finer_grid import finer_grid, periods_per_knot
from jaxpea.solver.routes.local.moving_box import KEPT_POINTS, MovingBox
from jaxpea.solver.routes.local.placement import Box, shock_paths
from jaxpea.solver.routes.local.start import constant_law, law_from
from jaxpea.solver.spot_check import finer_rule

# On the first grid: the periods that one application of G solves, its knots, and those of an axis.
_FIRST_PERIODS, _FIRST_TERMS, _FIRST_KNOTS = 30_000, 1300, 192
# On a grid that only tests an estimate.
_MOST_PERIODS = 2_000_000
# An expectation is smoother in an exogenous state, whose shock it has averaged over.
_EXOGENOUS_SHARE = 0.5
# Each move of the box starts the count of Newton's steps again, in effect.
_STEPS = 400
# About how many periods are simulated for each knot.
_SIMULATED = 8


class Local(Route):
    """From a constant, on a box of knots that moves."""

    name, finds_its_size, follows_kinks = "local", True, True

    def is_asked_for(self, given: Choices) -> bool:
        return isinstance(given.psi, Piecewise)

    def needs_first_order(self, structure: Structure) -> bool:
        return False

    def trusts_spot_check(self, structure: Structure) -> bool:
        """With continuous shocks, the errors gather in a few cells."""
        return not any(structure.draws_by_kind)

    def rule(self, structure: Structure, choices: Choices) -> Integration:
        """No regression averages the rule's error over the points, so a kink needs more nodes."""
        shocks = sum(structure.draws_by_kind)
        if structure.kinked and shocks <= 2:
            return Trapezoid(25, 4.8) if shocks <= 1 else TurnedGrid(11, 4.2)
        if structure.kinked or structure.uniform > 2:
            return Sobol(64)
        if shocks <= 2:
            return GaussHermite(7 if shocks <= 1 else 5)
        return Monomial(5 if shocks <= 4 else 3)

    def completed(self, structure: Structure, choices: Choices) -> Method:
        rule = rule_of(structure, choices)
        return Method(
            psi=choices.psi or _first_grid(structure, rule),
            points=choices.points or _placing_chains(None),
            integration=rule,
            regression=choices.regression or LeastSquares(),
            iteration=choices.iteration or Newton(max_steps=_STEPS),
            route=self,
        )

    def with_rule(self, method: Method, choices: Choices, rule: Integration) -> Choices:
        """The default grid would shrink to make room for the nodes."""
        return choices._replace(psi=method.psi, integration=rule)

    def size(self, structure: Structure, method: Method) -> Size:
        d, m = structure.arguments.size, structure.expectations.size
        knots = method.psi.terms(d)
        nodes = method.integration.count(*structure.draws_by_kind) * structure.regimes**2
        stencils = (m * 4**d + 16 * d + 4 * structure.core.size) // structure.regimes
        # A period starts from its last root, and so takes about one step.
        work = knots * (nodes + _SIMULATED) * period_cost(structure, method.psi, knots)
        work *= 1 + m**0.5 * method.iteration.uses_slopes
        needed = knots * nodes * (3 * m * m + stencils) * real().itemsize
        return Size(knots, needed, work, "Use fewer knots", searches_nodes=True)

    def described(self, structure: Structure, method: Method) -> str:
        return f"on {method.psi.terms(structure.arguments.size):,} knots"

    def draw_shapes(self, structure: Structure, method: Method) -> Shapes:
        chains = _placing_chains(method.points)
        return ((chains.chains, chains.periods, structure.draws),)

    def start_from(self, found: Found, least: int = 0) -> Start:
        return Known.of(found)

    def first_start(
        self, structure: Structure, settings: Settings, method: Method, start: Start | None
    ) -> Start:
        law = _constant_law(compiled_economy(structure, settings, first_order=False), method)
        if isinstance(start, Known):
            law = law_from(start.law, start.points, law, method.integration)
        return Known(law, jnp.zeros((KEPT_POINTS, structure.arguments.size)), jnp.zeros(()))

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
        economy = compiled_economy(structure, settings, first_order=False)
        schedule, course = _schedule(*constant((economy, method, draws[0], start, limits)))
        found, reversed_ = _result(economy, schedule, find_fixed_point(schedule, course), spent)
        if method.regression.needs_logs:
            require_logs(found.law, found.law.outputs.logged)
        return found, reversed_

    def richer(
        self, given: Choices, last: Choices, found: Found, shortfall: Shortfall
    ) -> Choices | None:
        return finer_grid(given, last, found, shortfall.error, shortfall.aim)

    def refined(
        self, last: Choices, found: Found, shortfall: Shortfall, is_idle: bool
    ) -> Choices | None:
        # Only the solver chooses a Trapezoid. Any other rule is the user's, and stays.
        given = Choices() if isinstance(last.integration, Trapezoid) else last
        return self.richer(given, last, found, shortfall)

    def enlarged(self, structure: Structure, last: Choices) -> Choices | None:
        rule = rule_of(structure, last)
        psi = last.psi or _first_grid(structure, rule)
        assert isinstance(psi, Piecewise)
        knots = np.asarray(psi.knots)
        psi = Piecewise((knots + knots // 2).tolist())
        periods = periods_per_knot(structure, finer_rule(structure, rule))
        is_affordable = psi.terms(structure.arguments.size) * periods <= _MOST_PERIODS
        return last._replace(psi=psi) if is_affordable else None


def is_dense(structure: Structure, given: Choices) -> bool:
    """Whether a first grid has knots enough to be more accurate than a network."""
    d, rule = structure.arguments.size, rule_of(structure, given._replace(route=Local()))
    knots = min(_FIRST_PERIODS / periods_per_knot(structure, rule), _FIRST_TERMS)
    return knots >= max(20 ** min(d, 2), 10**d)


def _first_grid(structure: Structure, rule: Integration) -> Piecewise:
    knots = min(_FIRST_PERIODS / periods_per_knot(structure, rule), _FIRST_TERMS)
    exogenous = structure.arguments.mask(
        name for name, _ in structure.exogenous if name in structure.arguments.names
    )
    shares = np.where(exogenous, _EXOGENOUS_SHARE, 1)
    counts = shares * (knots / shares.prod()) ** (1 / max(len(shares), 1))
    return Piecewise(np.clip(counts.round(), FEWEST_KNOTS + 2, _FIRST_KNOTS).astype(int).tolist())


def _placing_chains(points: Points | None) -> Simulation:
    """The simulation that places a box. Half of its chains are widened, so their number is even."""
    if not isinstance(points, Simulation):
        return Simulation(chains=128, periods=512, widen=1.3)
    chains = points.chains + points.chains % 2
    return Simulation(chains=chains, periods=max(points.periods, 8), widen=points.widen)


def _constant_law(economy: Economy, method: Method) -> LawOfMotion:
    assert isinstance(method.psi, Piecewise)
    chains = _placing_chains(method.points).chains
    return constant_law(economy, method.psi, method.integration, chains)


@tiered()
def _schedule(
    economy: Economy, method: Method, draws: Array, start: Any, limits: Limits
) -> tuple[MovingBox, Course]:
    first, g = _constant_law(economy, method), Collocation(method.integration)
    if start is not None:
        first = law_from(start.law, start.points, first, method.integration)
    chains, process = _placing_chains(method.points), first.economy.shocks
    wide = (np.arange(chains.chains) >= chains.chains // 2)[:, None, None]
    wide = wide & (np.arange(process.draws) < process.innovations)
    nodes = method.integration.arrays(first.structure.draws_by_kind)[0]
    paths = shock_paths(process, nodes, jnp.where(wide, chains.widen, 1) * draws)
    required = Box.around(method.points.required(first))
    schedule = MovingBox(method.iteration, g, first, paths, required, limits=limits, work=np.inf)
    return schedule, Course.at_start(schedule)


@tiered()
def _result(economy: Economy, schedule: MovingBox, course: Course, spent: Any) -> Ending:
    end = schedule.finish(*course)
    law = end.law.replace(economy=economy)
    law = differentiable(schedule.collocation, law, Guess.of(end.law), end.outcome).into(law)
    return ending(law, end, 0.0, spent)
