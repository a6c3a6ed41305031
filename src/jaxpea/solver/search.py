"""The whole solve as one pure function of the parameters."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpea.approximation.psi import Psi
from jaxpea.arrays import select
from jaxpea.compilation import compiled
from jaxpea.dynamics.draws import Shapes
from jaxpea.dynamics.law import LawOfMotion, period_cost
from jaxpea.equilibrium.economy import build_economy, resolve_parameters
from jaxpea.equilibrium.model import Settings
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import Status
from jaxpea.solver.ascent import ascend
from jaxpea.solver.coordinates import blank_law
from jaxpea.solver.derivative import differentiable
from jaxpea.solver.fixed_point import Guess, Outcome, Search, find_fixed_point
from jaxpea.solver.iteration import Iteration
from jaxpea.solver.method import Method
from jaxpea.solver.pea_map import PeaMap
from jaxpea.solver.points import Ascent, Held, Rounds, Stage
from jaxpea.solver.start import Beliefs, beliefs_of, first_laws, fitted
from jaxpea.solver.streaming import can_stream, stream_to_fixed_point

_HOMOTOPY_STEPS = 100
_CLOUD_PER_TERM = 3


class Found(NamedTuple):
    law: LawOfMotion
    outcome: Outcome
    points: Float[Array, "points d"]
    history: Float[Array, " steps"]


def draw_shapes(structure: Structure, method: Method) -> Shapes:
    """A Gaussian cloud for the first ψ, then the draws of the points."""
    d = structure.arguments.size
    cloud = (
        max(128, _CLOUD_PER_TERM * method.psi.terms(d)),
        structure.states.size + structure.shocks.size + d,
    )
    return cloud, *method.points.draw_shapes(structure)


def work(structure: Structure, _: Any, method: Method, draws: list[Any], *__: Any) -> float:
    """Read from the draws, since a call of an option's method takes a tenth of a small solve."""
    points, terms = len(draws[-1]), len(draws[0]) // _CLOUD_PER_TERM
    rule, steps = method.integration, 12 if structure.kinked else 4
    steps *= 50 if can_stream(structure, method) else 1
    nodes = type(rule).count(rule, *structure.draws_by_kind) * structure.regimes**2
    return steps * points * (nodes + 4) * period_cost(structure, terms)


@compiled("structure", work=work)
def search(
    structure: Structure,
    settings: Settings,
    method: Method,
    draws: list[Array],
    start: Beliefs | None,
    origin: Settings | None,
    limit: Any = None,
    hasty: Any = None,
) -> Found:
    """Solve at `settings`, from the beliefs `start` and by a homotopy from `origin`, if given.

    `limit` and `hasty` are those of `find_fixed_point`.
    """
    spent = 0
    if origin is not None:
        frozen = jax.lax.stop_gradient((origin, settings, method, draws, start))
        start, spent = _follow(structure, *frozen)
    economy = build_economy(structure, settings)
    psi = method.psi.init(structure.arguments.size, jax.random.key(0))
    blank, spread = blank_law(economy, psi, draws[0])
    ascends = isinstance(method.points, Ascent)
    pea_map = PeaMap(
        method.points, method.integration, method.regression, spread, draws[1:], robust=ascends
    )

    fixed_map, fixed_blank, start = jax.lax.stop_gradient((pea_map, blank, start))
    linear, first = first_laws(fixed_blank, fixed_map.spread, draws[0], start)
    if ascends or isinstance(method.points, Rounds):
        end, held = (ascend if ascends else _in_rounds)(fixed_map, method.iteration, linear, first)
        pea_map = dataclasses.replace(pea_map, points=held)
    elif can_stream(structure, method):
        end = stream_to_fixed_point(fixed_map, method.iteration, linear, first, limit)
    elif type(psi).train is Psi.train:
        end = find_fixed_point(fixed_map, method.iteration, linear, first, limit, hasty)
    else:
        end = _with_training(fixed_map, method, linear, first, draws[0])
    blank, outcome = blank.replace(psi=end.law.psi), end.outcome
    guess = differentiable(pea_map, blank, Guess.of(end.law), outcome)
    outcome = outcome._replace(iterations=outcome.iterations + spent)
    return Found(guess.into(blank), outcome, end.points, end.history)


def _in_rounds(
    pea_map: PeaMap, iteration: Iteration, linear: LawOfMotion, first: LawOfMotion
) -> tuple[Search, Held]:
    """Simulate under the last ψ, solve on those points, and repeat."""

    def round_(guess: Guess, steps: Array) -> tuple[Guess, tuple[Search, Held]]:
        law = guess.into(linear)
        held = Held(pea_map.sample(law, Stage(jnp.ones(()), jnp.array(True))))
        on_held = dataclasses.replace(pea_map, points=held)
        found = find_fixed_point(on_held, iteration, linear, law, steps)
        return Guess.of(found.law), (found, held)

    # Until the points have spread as far as they will, there is no use in solving exactly.
    steps = [iteration.patience // 2] * (Rounds.rounds - 1) + [iteration.max_steps]
    rounds = jax.lax.scan(round_, Guess.of(first), jnp.array(steps))[1]
    end, held = jax.tree.map(lambda x: x[-1], rounds)
    spent = rounds[0].outcome.iterations.sum(dtype=jnp.int32)
    return end._replace(outcome=end.outcome._replace(iterations=spent)), held


def _with_training(
    pea_map: PeaMap, method: Method, linear: LawOfMotion, first: LawOfMotion, cloud: Array
) -> Search:
    """Solve with the features as they start, train them on that solution, and solve again."""

    def retrained(stage: Array, found: Search) -> tuple[LawOfMotion, LawOfMotion]:
        x, y = found.law.frame(found.points), jnp.concatenate(list(found.targets), axis=1)
        law = linear.replace(psi=found.law.psi._train_stage(stage, x, y))
        again = (
            first_laws(law, pea_map.spread, cloud, None)[0],
            fitted(law, found.points, found.targets),
        )
        return select(found.outcome.status == Status.CONVERGED, again, (linear, first))

    def round_(laws: tuple[LawOfMotion, LawOfMotion], stage: Array) -> tuple[Any, Search]:
        found = find_fixed_point(pea_map, method.iteration, *laws)
        return jax.lax.cond(stage == stages, lambda *_: laws, retrained, stage, found), found

    stages = linear.psi._stages(linear.structure.arguments.size)
    rounds = jax.lax.scan(round_, (linear, first), jnp.arange(stages + 1))[1]
    return jax.tree.map(lambda x: x[-1], rounds)


class _Walk(NamedTuple):
    beliefs: Beliefs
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
    start: Beliefs | None,
) -> tuple[Beliefs, Array]:
    """Walk the parameters from `origin` towards `goal` (Marcet and Marshall 1994, §5.2)."""
    end = resolve_parameters(structure, goal)
    count = method.points.count(structure)
    if start is None:
        start = Beliefs.first_order(structure, count)
    start = start.resized(count)

    def advance(walk: _Walk) -> _Walk:
        share = jnp.where(walk.solves == 0, 0, jnp.minimum(1, walk.reached + walk.stride))
        settings = origin._replace(values=origin.values + share * (end - origin.values))
        law, outcome, points, _ = search(structure, settings, method, draws, walk.beliefs, None)
        solved = outcome.status == Status.CONVERGED
        return _Walk(
            beliefs=select(solved, beliefs_of(law, points), walk.beliefs),
            reached=jnp.where(solved, share, walk.reached),
            stride=walk.stride * jnp.where(solved, 1.25, 0.5),
            solves=walk.solves + 1,
            iterations=walk.iterations + outcome.iterations,
        )

    zero = jnp.zeros((), jnp.int32)
    walk = jax.lax.while_loop(
        lambda walk: (walk.solves < _HOMOTOPY_STEPS) & (walk.stride > 1e-3) & (walk.reached < 1),
        advance,
        _Walk(start, jnp.zeros(()), jnp.full((), 0.08), zero, zero),
    )
    return walk.beliefs, walk.iterations
