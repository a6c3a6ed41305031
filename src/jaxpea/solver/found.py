"""What a search finds, and what another can start from."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpea.approximation.coordinates import Chart
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.errors import Status
from jaxpea.solver.fixed_point import RUNNING, Outcome, Search
from jaxpea.solver.spot_check import SpotCheck
from jaxpea.solver.start import Beliefs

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
    """A law and its points, as the start of a search that needs no first order."""

    law: LawOfMotion
    points: Float[Array, "points d"]
    misfit: Float[Array, ""]

    @classmethod
    def of(cls, found: Found) -> "Known":
        return cls(found.law, found.points, found.outcome.misfit)


Start = Beliefs | Known
Ending = tuple[Found, Bool[Array, " m"]]
"""With the expectations that have lost the sign that they have at the steady state."""


def ending(law: LawOfMotion, end: Search, baseline: Array | float, spent: Any) -> Ending:
    """`baseline` is what the first order gives for the targets. `spent` iterations went before."""
    outcome = end.outcome._replace(iterations=end.outcome.iterations + spent)
    outcome = outcome.ended((outcome.status == RUNNING, Status.TIME_LIMIT))
    outputs, values = end.law.outputs, jnp.stack(jnp.broadcast_arrays(end.targets, baseline))
    share, usual = jnp.mean(outputs.level(values) * outputs.centre < 0, axis=(1, 2))
    reversed_ = has_sign(outputs) & (share > jnp.minimum(usual + _MORE_OFTEN, NEARLY_ALL))
    return Found(law, outcome, end.points, end.history, SpotCheck.unknown()), reversed_


def has_sign(outputs: Chart) -> Bool[Array, " m"]:
    """Whether each expectation's steady state is more than rounding."""
    return jnp.abs(outputs.centre) > 1e-6 * jnp.abs(outputs.unit)
