"""Searches that take turns with the training of the features of ψ."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpea.errors import Status
from jaxpea.numerics.arrays import select
from jaxpea.runtime import branch, compiled, repeat
from jaxpea.solver.fixed_point import Course, find_fixed_point
from jaxpea.solver.start import (
    first_laws,
    fitted,
)


def with_training(schedule: Any, course: Course, cloud: Array) -> tuple[Any, Course]:
    """Solve with the features as they start, train them on that solution, and solve again."""

    def round_(cloud: Array, state: tuple[Any, Course, Any]) -> tuple[Any, Course, Any]:
        schedule, course, rounds = state
        ended = schedule, find_fixed_point(schedule, course)
        again = functools.partial(_retrained, *ended, cloud)
        return *branch(rounds == 0, again, lambda: ended), rounds + np.int32(1)

    # As a loop, a traced solve holds one copy of the search.
    first = schedule, course, np.int32(0)
    return repeat(round_, cloud, first, lambda state: _Progress(state[2] < 2))[:2]


class _Progress(NamedTuple):
    goes_on: Any

    def __str__(self) -> str:
        return "the next round of training"


@compiled(work=lambda **_: np.inf)
def _retrained(schedule: Any, course: Course, cloud: Array) -> tuple[Any, Course]:
    found = schedule.finish(*course)
    x, y = found.law.frame(found.points), jnp.concatenate(list(found.targets), axis=1)
    law = schedule.linear.replace(psi=found.law.psi.train(x, y))
    linear = first_laws(law, schedule.pea_map.spread, cloud, None)[0]
    again = dataclasses.replace(
        schedule, linear=linear, first=fitted(law, found.points, found.targets)
    )
    schedule = select(found.outcome.status == Status.CONVERGED, again, schedule)
    return schedule, Course.at_start(schedule)
