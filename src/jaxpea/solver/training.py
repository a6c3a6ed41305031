"""Searches that take turns with the training of the features of ψ."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpea.errors import Status
from jaxpea.numerics.arrays import select
from jaxpea.runtime import compiled, is_staged, is_traced
from jaxpea.solver.fixed_point import Course, find_fixed_point
from jaxpea.solver.start import (
    first_laws,
    fitted,
)


def with_training(schedule: Any, course: Course, cloud: Array) -> tuple[Any, Course]:
    """Solve with the features as they start, train them on that solution, and solve again."""
    stages = schedule.linear.psi._stages(schedule.linear.structure.arguments.size)

    def round_(begun: Any, stage: Any) -> tuple[Any, Any]:
        ended = begun[0], find_fixed_point(*begun)
        if not is_traced(stage):
            return (ended if stage == stages else _retrained(*ended, cloud, stage)), None
        again = functools.partial(_retrained, *ended, cloud, stage)
        return jax.lax.cond(stage == stages, lambda: ended, again), None

    state, numbers = (schedule, course), np.arange(stages + 1, dtype=np.int32)
    if is_staged((state, cloud)):
        return jax.lax.scan(round_, state, numbers)[0]
    for stage in numbers:
        state = round_(state, stage)[0]
    return state


@compiled(work=lambda **_: np.inf)
def _retrained(schedule: Any, course: Course, cloud: Array, stage: Any) -> tuple[Any, Course]:
    found = schedule.finish(*course)
    x, y = found.law.frame(found.points), jnp.concatenate(list(found.targets), axis=1)
    law = schedule.linear.replace(psi=found.law.psi._train_stage(stage, x, y))
    linear = first_laws(law, schedule.pea_map.spread, cloud, None)[0]
    again = dataclasses.replace(
        schedule, linear=linear, first=fitted(law, found.points, found.targets)
    )
    schedule = select(found.outcome.status == Status.CONVERGED, again, schedule)
    return schedule, Course.at_start(schedule)
