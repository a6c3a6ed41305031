"""A search that first walks the parameters from values at which the model is easier."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from jaxpea.equilibrium.economy import resolve_parameters
from jaxpea.equilibrium.model import Settings
from jaxpea.equilibrium.structure import Structure
from jaxpea.errors import Status
from jaxpea.numerics.arrays import select
from jaxpea.reporting import watching
from jaxpea.runtime import compiled, constant, deadline, is_staged, tiered
from jaxpea.solver.method import Method
from jaxpea.solver.routes.local.start import law_from
from jaxpea.solver.search import Found, Known, Start, cold_start, search, start_from, work
from jaxpea.solver.start import (
    Beliefs,
)

_MOST_SOLVES, _FIRST_STRIDE, _LEAST_STRIDE = 100, 0.08, 1e-3


def search_from(
    structure: Structure,
    settings: Settings,
    method: Method,
    draws: list[Array],
    start: Start | None,
    origin: Settings | None,
    gives_up_early: Any,
) -> tuple[Found, Bool[Array, " m"]]:
    """`search`, by way of the `origin` if there is one."""
    spent = np.int32(0)
    if origin is not None:
        start, spent = _follow(structure, *constant((origin, settings, method, draws, start)))
    return search(structure, settings, method, draws, start, gives_up_early, spent)


whole_search = compiled("structure", work=work)(search_from)
"""All stages as one compiled program, which spares a small model most of a warm solve's time."""


class _Walk(NamedTuple):
    start: Start
    reached: Array
    stride: Array
    solves: Array
    iterations: Array
    goes_on: Array


def _follow(
    structure: Structure,
    origin: Settings,
    goal: Settings,
    method: Method,
    draws: list[Array],
    start: Start | None,
) -> tuple[Start, Array]:
    """Walk the parameters from `origin` towards `goal` (Marcet and Marshall 1994, §5.2)."""

    def advance(walk: _Walk) -> _Walk:
        settings = _part_way(structure, origin, goal, walk)
        return _onward(walk, search(structure, settings, method, draws, walk.start)[0], method)

    walk = _first_walk(structure, origin, method, start)
    if is_staged((origin, goal, method, draws, walk)):
        walk = jax.lax.while_loop(lambda walk: walk.goes_on, advance, walk)
    else:
        while walk.goes_on and not deadline.has_passed():
            with watching.doing(f"{float(walk.reached):.0%} of the homotopy"):
                walk = advance(walk)
    return walk.start, walk.iterations


@tiered("structure")
def _first_walk(structure: Structure, origin: Settings, method: Method, start: Any) -> _Walk:
    cold = cold_start(structure, origin, method)
    if isinstance(start, Beliefs):
        start = start.resized(len(cold.points))
    elif isinstance(start, Known) and isinstance(cold, Known):
        start = cold._replace(law=law_from(*start, cold.law, method.integration))
    none, stride = jnp.zeros((), jnp.int32), jnp.full((), _FIRST_STRIDE)
    return _Walk(
        start or cold,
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
        start=select(solved, start_from(found, method), walk.start),
        reached=reached,
        stride=stride,
        solves=solves,
        iterations=walk.iterations + found.outcome.iterations,
        goes_on=(solves < _MOST_SOLVES) & (stride > _LEAST_STRIDE) & (reached < 1),
    )
