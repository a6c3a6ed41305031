"""A search that first walks the parameters from values at which the model is easier."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpea.equilibrium.economy import resolve_parameters
from jaxpea.equilibrium.model import Settings
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import Status
from jaxpea.numerics.arrays import select
from jaxpea.runtime import constant, repeat, staged, tiered
from jaxpea.solver.fixed_point import Limits
from jaxpea.solver.found import Ending, Found, Start
from jaxpea.solver.method import Method
from jaxpea.solver.spot_check import spot_check

_MOST_SOLVES, _FIRST_STRIDE, _LEAST_STRIDE = 100, 0.08, 1e-3


def _work(structure: Structure, method: Method, draws: list[Any], **_: Any) -> float:
    return method.route.work(structure, method, draws)


@staged("structure", work=_work)
def search_from(
    structure: Structure,
    settings: Settings,
    method: Method,
    draws: list[Array],
    start: Start | None,
    origin: Settings | None,
    limits: Limits,
) -> Ending:
    """The route's search, by way of the `origin` if there is one, and the spot check."""
    spent = np.int32(0)
    if origin is not None:
        start, spent = _follow(structure, *constant((origin, settings, method, draws, start)))
    found, reversed_ = method.route.search(structure, settings, method, draws, start, limits, spent)
    law, points, misfit = constant((found.law, found.points, found.outcome.misfit))
    return found._replace(check=spot_check(law, points, method.integration, misfit)), reversed_


class _Walk(NamedTuple):
    start: Start
    reached: Array
    stride: Array
    solves: Array
    iterations: Array
    goes_on: Array


class _Progress(NamedTuple):
    goes_on: Array
    reached: Array

    def __str__(self) -> str:
        return f"{self.reached:.0%} of the homotopy"


def _follow(
    structure: Structure,
    origin: Settings,
    goal: Settings,
    method: Method,
    draws: list[Array],
    start: Start | None,
) -> tuple[Start, Array]:
    """Walk the parameters from `origin` towards `goal` (Marcet and Marshall 1994, §5.2)."""

    def advance(fixed: tuple[Any, ...], walk: _Walk) -> _Walk:
        origin, goal, method, draws = fixed
        settings = _part_way(structure, origin, goal, walk)
        given = method, draws, walk.start, Limits(), np.int32(0)
        return _onward(walk, method.route.search(structure, settings, *given)[0], method)

    first, fixed = _first_walk(structure, origin, method, start), (origin, goal, method, draws)
    walk = repeat(advance, fixed, first, lambda x: _Progress(x.goes_on, x.reached))
    return walk.start, walk.iterations


@tiered("structure")
def _first_walk(structure: Structure, origin: Settings, method: Method, start: Any) -> _Walk:
    none, stride = jnp.zeros((), jnp.int32), jnp.full((), _FIRST_STRIDE)
    return _Walk(
        method.route.first_start(structure, origin, method, start),
        reached=jnp.zeros(()),
        stride=stride,
        solves=none,
        iterations=none,
        goes_on=jnp.array(True),
    )


def _next_share(walk: _Walk) -> Array:
    return jnp.where(walk.solves == 0, 0, jnp.minimum(1, walk.reached + walk.stride))


@tiered("structure")
def _part_way(structure: Structure, origin: Settings, goal: Settings, walk: _Walk) -> Settings:
    distance = resolve_parameters(structure, goal) - origin.values
    return origin._replace(values=origin.values + _next_share(walk) * distance)


@tiered()
def _onward(walk: _Walk, found: Found, method: Method) -> _Walk:
    solved = found.outcome.status == Status.CONVERGED
    reached = jnp.where(solved, _next_share(walk), walk.reached)
    stride, solves = walk.stride * jnp.where(solved, 1.25, 0.5), walk.solves + 1
    return _Walk(
        start=select(solved, method.route.start_from(found), walk.start),
        reached=reached,
        stride=stride,
        solves=solves,
        iterations=walk.iterations + found.outcome.iterations,
        goes_on=(solves < _MOST_SOLVES) & (stride > _LEAST_STRIDE) & (reached < 1),
    )
