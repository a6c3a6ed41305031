"""One attempt, as one pure function of the parameters."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpea.approximation.coordinates import Chart
from jaxpea.approximation.piecewise import Piecewise
from jaxpea.approximation.psi import Psi
from jaxpea.dynamics.draws import Shapes
from jaxpea.dynamics.law import LawOfMotion, period_cost
from jaxpea.equilibrium.economy import Economy
from jaxpea.equilibrium.linearization import compiled_economy
from jaxpea.equilibrium.model import Settings
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import Status
from jaxpea.runtime import constant, tiered
from jaxpea.solver.coordinates import blank_law, check_logs
from jaxpea.solver.defaults import placing_chains
from jaxpea.solver.derivative import differentiable
from jaxpea.solver.fixed_point import (
    RUNNING,
    Course,
    Guess,
    Limits,
    Outcome,
    Schedule,
    Search,
    find_fixed_point,
)
from jaxpea.solver.method import Method, Route
from jaxpea.solver.pea_map import PeaMap
from jaxpea.solver.points import Held
from jaxpea.solver.routes.cautious import Rounds
from jaxpea.solver.routes.local.collocation import Collocation
from jaxpea.solver.routes.local.moving_box import KEPT_POINTS, MovingBox
from jaxpea.solver.routes.local.placement import Box, shock_paths
from jaxpea.solver.routes.local.start import constant_law, law_from
from jaxpea.solver.routes.quick import Continuation
from jaxpea.solver.spot_check import SpotCheck
from jaxpea.solver.start import (
    Beliefs,
    beliefs_of,
    first_laws,
    first_order_points,
    first_order_values,
)
from jaxpea.solver.training import with_training

_NONE, _NO_LIMITS = np.int32(0), Limits()
_CLOUD_PER_TERM = 3
# An expectation is reversed if it loses its sign at this share of the points more than it would at
# first order, or at nearly all of them.
_MORE_OFTEN, NEARLY_ALL = 0.05, 0.9


class Found(NamedTuple):
    law: LawOfMotion
    outcome: Outcome
    points: Float[Array, "points d"]
    history: Float[Array, " steps"]
    check: SpotCheck


class Known(NamedTuple):
    """A law and its points, as the start of a local solve."""

    law: LawOfMotion
    points: Float[Array, "points d"]


Start = Beliefs | Known
Map = PeaMap | Collocation


def draw_shapes(structure: Structure, method: Method) -> Shapes:
    """A Gaussian cloud for the first ψ, then the draws of the points."""
    if method.route is Route.LOCAL:
        chains = placing_chains(method.points)
        return ((chains.chains, chains.periods, structure.draws),)
    d = structure.arguments.size
    cloud = (
        max(128, _CLOUD_PER_TERM * method.psi.terms(d)),
        structure.states.size + structure.shocks.size + d,
    )
    return cloud, *method.points.draw_shapes(structure)


def work(structure: Structure, method: Method, draws: list[Any], **_: Any) -> float:
    """Read from the draws, since a call of an option's method takes a tenth of a small solve."""
    if method.route is Route.LOCAL:
        return np.inf
    points, terms = len(draws[-1]), len(draws[0]) // _CLOUD_PER_TERM
    rule, steps = method.integration, 12 if structure.kinked else 4
    steps *= 1 if method.iteration.uses_slopes else 10
    nodes = type(rule).count(rule, *structure.draws_by_kind) * structure.regimes**2
    return steps * points * (nodes + 4) * period_cost(structure, method.psi, terms)


def start_from(found: Found, method: Method, least: int = 0) -> Start:
    """What a search by this method takes from an earlier one, on at `least` so many points."""
    if method.route is Route.LOCAL:
        return Known(found.law, found.points)
    return beliefs_of(found.law, found.points, least=least)


def cold_start(structure: Structure, settings: Settings, method: Method) -> Start:
    """No start, in the shape of one that `start_from` gives, for a loop of searches."""
    if method.route is not Route.LOCAL:
        return Beliefs.first_order(structure, method.points.count(structure))
    law = _constant_law(compiled_economy(structure, settings, first_order=False), method)
    return Known(law, jnp.zeros((KEPT_POINTS, structure.arguments.size)))


def search(
    structure: Structure,
    settings: Settings,
    method: Method,
    draws: list[Array],
    start: Start | None,
    limits: Limits = _NO_LIMITS,
    spent: Any = _NONE,
) -> tuple[Found, Bool[Array, " m"]]:
    """Solve at `settings`, from `start` if given, to which `spent` iterations have led.

    Also returns which expectations have lost the sign that they have at the steady state.
    Each stage is a program of its own, and the loop is never differentiated.
    """
    economy = compiled_economy(structure, settings, first_order=method.route is not Route.LOCAL)
    g, blank = _map_and_law(economy, method, draws)
    if method.regression.needs_logs and isinstance(g, PeaMap):
        check_logs(blank, draws[0], method.integration)
    if method.route is Route.EXACT:
        return _first_order(g, blank, draws[0])
    schedule, course = _schedule(*constant((g, blank, method, draws, start, limits)))
    if type(method.psi).train is Psi.train:
        course = find_fixed_point(schedule, course)
    else:
        schedule, course = with_training(schedule, course, constant(draws[0]))
    return _result(g, blank, schedule, course, spent)


def law_to_come(
    structure: Structure, settings: Settings, method: Method, draws: Any
) -> LawOfMotion:
    """A law with the shapes of the one that a search from the first order will find."""
    return _map_and_law(compiled_economy(structure, settings), method, draws)[1]


@tiered()
def _map_and_law(economy: Economy, method: Method, draws: list[Array]) -> tuple[Map, LawOfMotion]:
    """G, and the law, still without a ψ, through which the parameters reach it."""
    if method.route is Route.LOCAL:
        first = _constant_law(jax.lax.stop_gradient(economy), method)
        return Collocation(method.integration), first.replace(economy=economy)
    structure = economy.structure
    psi = method.psi.init(structure.arguments.size, jax.random.key(0))
    far_states = method.route is Route.CAUTIOUS and not structure.kinked
    all_logs = method.regression.needs_logs
    blank, spread = blank_law(economy, psi, draws[0], far_states=far_states, all_logs=all_logs)
    parts = method.points, method.integration, method.regression, spread, draws[1:]
    return PeaMap(*parts, robust=far_states), blank


@tiered()
def _first_order(g: Any, blank: LawOfMotion, cloud: Array) -> tuple[Found, Bool[Array, " m"]]:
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


@tiered()
def _schedule(
    g: Map, blank: LawOfMotion, method: Method, draws: list[Array], start: Any, limits: Limits
) -> tuple[Schedule, Course]:
    size = work(blank.structure, method, draws)
    if isinstance(g, Collocation):
        schedule = _moving_box(g, blank, method, draws[0], start, limits)
    elif method.route is Route.CAUTIOUS:
        laws = first_laws(blank, g.spread, draws[0], start)
        schedule = Rounds(method.iteration, g, *laws, limits=limits, work=size)
    else:
        laws = first_laws(blank, g.spread, draws[0], start)
        schedule = Continuation(method.iteration, g, *laws, limits=limits, work=size)
    return schedule, Course.at_start(schedule)


def _moving_box(
    g: Collocation,
    first: LawOfMotion,
    method: Method,
    draws: Array,
    start: Known | None,
    limits: Limits,
) -> MovingBox:
    if start is not None:
        first = law_from(start.law, start.points, first, method.integration)
    chains, process = placing_chains(method.points), first.economy.shocks
    wide = (np.arange(chains.chains) >= chains.chains // 2)[:, None, None]
    wide = wide & (np.arange(process.draws) < process.innovations)
    nodes = method.integration.arrays(first.structure.draws_by_kind)[0]
    paths = shock_paths(process, nodes, jnp.where(wide, chains.widen, 1) * draws)
    required = Box.around(method.points.required(first))
    return MovingBox(method.iteration, g, first, paths, required, limits=limits, work=np.inf)


@tiered()
def _result(
    g: Map, blank: LawOfMotion, schedule: Schedule, course: Course, spent: Any
) -> tuple[Found, Bool[Array, " m"]]:
    end = schedule.finish(*course)
    if isinstance(g, Collocation):
        law, baseline = end.law.replace(economy=blank.economy), jnp.zeros_like(end.targets)
    else:
        law = blank.replace(psi=end.law.psi)
        baseline = first_order_values(*jax.lax.stop_gradient((blank, g.spread)), end.points)
    if isinstance(schedule, Rounds):
        g = dataclasses.replace(g, points=Held(course.position.state.round.sample))
    law = differentiable(g, law, Guess.of(end.law), end.outcome).into(law)
    outcome = end.outcome._replace(iterations=end.outcome.iterations + spent)
    outcome = outcome.ended((outcome.status == RUNNING, Status.TIME_LIMIT))
    return Found(law, outcome, end.points, end.history, SpotCheck.unknown()), _reversed(
        end, baseline
    )


def _reversed(end: Search, baseline: Float[Array, "regimes points m"]) -> Bool[Array, " m"]:
    """`baseline` is what the first order gives for the targets."""
    outputs = end.law.outputs
    opposite = outputs.level(jnp.stack([end.targets, baseline])) * outputs.centre < 0
    share, usual = jnp.mean(opposite, axis=(1, 2))
    return has_sign(outputs) & (share > jnp.minimum(usual + _MORE_OFTEN, NEARLY_ALL))


def has_sign(outputs: Chart) -> Bool[Array, " m"]:
    """Whether each expectation's steady state is more than rounding."""
    return jnp.abs(outputs.centre) > 1e-6 * jnp.abs(outputs.unit)


def _constant_law(economy: Economy, method: Method) -> LawOfMotion:
    assert isinstance(method.psi, Piecewise)
    chains = placing_chains(method.points).chains
    return constant_law(economy, method.psi, method.integration, chains)
