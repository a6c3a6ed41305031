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
from jaxpea.arrays import select
from jaxpea.compilation import compiled
from jaxpea.dynamics.draws import Shapes
from jaxpea.dynamics.law import LawOfMotion, period_cost
from jaxpea.equilibrium.economy import Economy, build_economy, resolve_parameters
from jaxpea.equilibrium.model import Settings
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import Status
from jaxpea.solver.collocation import Collocation
from jaxpea.solver.coordinates import blank_law
from jaxpea.solver.defaults import placing_chains
from jaxpea.solver.derivative import differentiable
from jaxpea.solver.fixed_point import Guess, Outcome, Search, find_fixed_point
from jaxpea.solver.local_start import constant_law, law_from
from jaxpea.solver.method import Method, Route
from jaxpea.solver.pea_map import PeaMap
from jaxpea.solver.placement import Box
from jaxpea.solver.points import Held
from jaxpea.solver.schedules.continuation import Continuation
from jaxpea.solver.schedules.moving_box import KEPT_POINTS, MovingBox
from jaxpea.solver.schedules.rounds import Rounds
from jaxpea.solver.start import Beliefs, beliefs_of, first_laws, first_order_values, fitted

_HOMOTOPY_STEPS, _FIRST_STRIDE, _LEAST_STRIDE = 100, 0.08, 1e-3
_CLOUD_PER_TERM = 3
# An expectation is reversed if it loses its sign at this share of the points more than it would at
# first order, or at nearly all of them.
_MORE_OFTEN, NEARLY_ALL = 0.05, 0.9


class Found(NamedTuple):
    law: LawOfMotion
    outcome: Outcome
    points: Float[Array, "points d"]
    history: Float[Array, " steps"]


class Known(NamedTuple):
    """A law and its points, as the start of a local solve."""

    law: LawOfMotion
    points: Float[Array, "points d"]


Start = Beliefs | Known


class Effort(NamedTuple):
    """The most applications of G, and whether to leave a hard homotopy to a later attempt."""

    limit: Any
    gives_up_early: Any = np.False_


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


def work(structure: Structure, _: Any, method: Method, draws: list[Any], *__: Any) -> float:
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
    law = _constant_law(build_economy(structure, settings, first_order=False), method)
    return Known(law, jnp.zeros((KEPT_POINTS, structure.arguments.size)))


@compiled("structure", work=work)
def search(
    structure: Structure,
    settings: Settings,
    method: Method,
    draws: list[Array],
    start: Start | None,
    origin: Settings | None,
    effort: Effort,
) -> tuple[Found, Bool[Array, " m"]]:
    """Solve at `settings`, from `start` and by a homotopy from `origin`, if given.

    Also returns which expectations have lost the sign that they have at the steady state.
    """
    spent = 0
    if origin is not None:
        frozen = jax.lax.stop_gradient((origin, settings, method, draws, start))
        start, spent = _follow(structure, *frozen)
    economy = build_economy(structure, settings, first_order=method.route is not Route.LOCAL)
    by_route = _on_knots if method.route is Route.LOCAL else _on_points
    g, law, end, baseline = by_route(economy, method, draws, jax.lax.stop_gradient(start), effort)
    law = differentiable(g, law, Guess.of(end.law), end.outcome).into(law)
    outcome = end.outcome._replace(iterations=end.outcome.iterations + spent)
    return Found(law, outcome, end.points, end.history), _reversed(end, baseline)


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


def _on_knots(
    economy: Economy, method: Method, draws: list[Array], start: Any, effort: Effort
) -> tuple[Collocation, LawOfMotion, Search, Array]:
    """G, the law through which the parameters reach it, its fixed point, and a baseline."""
    first = _constant_law(jax.lax.stop_gradient(economy), method)
    if start is not None:
        first = law_from(start.law, start.points, first, method.integration)
    chains, collocation = placing_chains(method.points), Collocation(method.integration)
    wide = (np.arange(chains.chains) >= chains.chains // 2)[:, None, None]
    wide = wide & (np.arange(economy.shocks.draws) < economy.shocks.innovations)
    required = Box.around(jax.lax.stop_gradient(method.points).required(first))
    widened = jnp.where(wide, chains.widen, 1) * draws[0]
    schedule = MovingBox(collocation, method.iteration, first, widened, required)
    end = find_fixed_point(schedule, effort.limit)[0]
    return collocation, end.law.replace(economy=economy), end, jnp.zeros_like(end.targets)


def _on_points(
    economy: Economy, method: Method, draws: list[Array], start: Any, effort: Effort
) -> tuple[PeaMap, LawOfMotion, Search, Array]:
    """G, the law through which the parameters reach it, its fixed point, and a baseline."""
    structure, cautious = economy.structure, method.route is Route.CAUTIOUS
    psi = method.psi.init(structure.arguments.size, jax.random.key(0))
    far_states = cautious and not structure.kinked
    blank, spread = blank_law(economy, psi, draws[0], far_states=far_states)
    pea_map = PeaMap(
        method.points, method.integration, method.regression, spread, draws[1:], robust=far_states
    )
    fixed_map, fixed_blank = jax.lax.stop_gradient((pea_map, blank))

    def solved(linear: LawOfMotion, first: LawOfMotion) -> tuple[Search, Held | None]:
        if cautious:
            schedule = Rounds(fixed_map, method.iteration, linear, first)
            end, state = find_fixed_point(schedule, effort.limit)
            return end, Held(state.round.sample)
        schedule = Continuation(fixed_map, method.iteration, linear, first, effort.gives_up_early)
        return find_fixed_point(schedule, effort.limit)[0], None

    laws = first_laws(fixed_blank, fixed_map.spread, draws[0], start)
    if type(psi).train is Psi.train:
        end, held = solved(*laws)
    else:
        end, held = _with_training(solved, fixed_map, laws, draws[0])
    if held is not None:
        pea_map = dataclasses.replace(pea_map, points=held)
    baseline = first_order_values(fixed_blank, fixed_map.spread, end.points)
    return pea_map, blank.replace(psi=end.law.psi), end, baseline


def _with_training(
    solved: Any, pea_map: PeaMap, laws: tuple[LawOfMotion, LawOfMotion], cloud: Array
) -> tuple[Search, Held | None]:
    """Solve with the features as they start, train them on that solution, and solve again."""
    linear = laws[0]

    def retrained(stage: Array, found: Search) -> tuple[LawOfMotion, LawOfMotion]:
        x, y = found.law.frame(found.points), jnp.concatenate(list(found.targets), axis=1)
        law = linear.replace(psi=found.law.psi._train_stage(stage, x, y))
        again = (
            first_laws(law, pea_map.spread, cloud, None)[0],
            fitted(law, found.points, found.targets),
        )
        return select(found.outcome.status == Status.CONVERGED, again, laws)

    def round_(laws: tuple[LawOfMotion, LawOfMotion], stage: Array) -> tuple[Any, Any]:
        found = solved(*laws)
        return jax.lax.cond(stage == stages, lambda *_: laws, retrained, stage, found[0]), found

    stages = linear.psi._stages(linear.structure.arguments.size)
    rounds = jax.lax.scan(round_, laws, jnp.arange(stages + 1))[1]
    return jax.tree.map(lambda x: x[-1], rounds)


class _Walk(NamedTuple):
    start: Start
    reached: Array
    stride: Array
    solves: Array
    iterations: Array


def _follow(
    structure: Structure,
    origin: Settings,
    goal: Settings,
    method: Method,
    draws: list[Array],
    start: Start | None,
) -> tuple[Start, Array]:
    """Walk the parameters from `origin` towards `goal` (Marcet and Marshall 1994, §5.2)."""
    end, effort = resolve_parameters(structure, goal), Effort(method.iteration.max_steps)
    cold = cold_start(structure, origin, method)
    if isinstance(start, Beliefs):
        start = start.resized(len(cold.points))
    elif isinstance(start, Known) and isinstance(cold, Known):
        start = cold._replace(law=law_from(*start, cold.law, method.integration))

    def advance(walk: _Walk) -> _Walk:
        share = jnp.where(walk.solves == 0, 0, jnp.minimum(1, walk.reached + walk.stride))
        settings = origin._replace(values=origin.values + share * (end - origin.values))
        found, _ = search(structure, settings, method, draws, walk.start, None, effort)
        solved = found.outcome.status == Status.CONVERGED
        return _Walk(
            start=select(solved, start_from(found, method), walk.start),
            reached=jnp.where(solved, share, walk.reached),
            stride=walk.stride * jnp.where(solved, 1.25, 0.5),
            solves=walk.solves + 1,
            iterations=walk.iterations + found.outcome.iterations,
        )

    def goes_on(walk: _Walk) -> Array:
        return (walk.solves < _HOMOTOPY_STEPS) & (walk.stride > _LEAST_STRIDE) & (walk.reached < 1)

    none, stride = jnp.zeros((), jnp.int32), jnp.full((), _FIRST_STRIDE)
    begun = _Walk(start or cold, reached=jnp.zeros(()), stride=stride, solves=none, iterations=none)
    walk = jax.lax.while_loop(goes_on, advance, begun)
    return walk.start, walk.iterations
