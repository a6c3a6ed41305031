"""Keep beliefs where the economy can live with them."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from jaxpea.learning.environment import Environment, Memory
from jaxpea.learning.rules import Beliefs
from jaxpea.learning.scalars import real_number

_HALVINGS = 12


class ProjectionFacility(eqx.Module):
    """Move beliefs towards the fixed point when they stray, and drop an undefined update.

    Args:
        radius: beliefs farther than this from the fixed point are moved back to this distance.
        reach: while beliefs would leave a period without a solution, or take a state out beyond
            this multiple of its range at the fixed point, their distance is halved.
    """

    radius: Any
    reach: Any

    def __init__(self, *, radius: Any = 2.0, reach: Any = 1.5) -> None:
        self.radius = real_number("radius", radius, 0)
        self.reach = real_number("reach", reach, 0)


def within_radius(
    facility: ProjectionFacility, environment: Environment, beliefs: Beliefs
) -> tuple[Beliefs, Bool[Array, ""]]:
    size = environment.size(beliefs.coefficients - environment.fixed_point.coefficients)
    share = facility.radius / jnp.maximum(size, facility.radius)
    return _drawn_in(environment, beliefs, share), size > facility.radius


def within_reach(
    facility: ProjectionFacility,
    environment: Environment,
    beliefs: Beliefs,
    last: Memory,
    exogenous: tuple[Array, Array],
) -> tuple[Beliefs, Bool[Array, ""]]:
    """Beliefs under which the coming period is admissible."""
    # The search is a loop, and its result a step function, so it needs no derivative.
    reach, frozen, held, last, exogenous = jax.lax.stop_gradient(
        (facility.reach, environment, beliefs, last, exogenous)
    )

    def excursion(memory: Memory) -> Array:
        return (
            jnp.abs(frozen.deviations(memory.now) - frozen.range.middle) / frozen.range.half_width
        )

    # A state that starts out of reach may stay there, as long as it goes no farther.
    limit = jnp.maximum(reach, excursion(last))

    def attempt(search: tuple[Array, Array]) -> tuple[Array, Array]:
        share = search[0] / 2
        new, solved = frozen.period(_drawn_in(frozen, held, share), last, *exogenous)
        return share, solved & (excursion(new) <= limit).all()

    share, _ = jax.lax.while_loop(
        lambda search: ~search[1] & (search[0] > 0.5**_HALVINGS),
        attempt,
        (jnp.full((), 2.0), jnp.array(False)),
    )
    return _drawn_in(environment, beliefs, share), share < 1


def _drawn_in(environment: Environment, beliefs: Beliefs, share: Array) -> Beliefs:
    return jax.tree.map(
        lambda own, fixed: own + (1 - share) * (fixed - own), beliefs, environment.fixed_point
    )
