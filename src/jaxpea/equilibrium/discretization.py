"""An AR(1) with zero mean and unit variance as a Markov chain on an even grid."""

import jax
import jax.numpy as jnp
from jax.scipy.special import ndtr
from jaxtyping import Array, Float

from jaxpea.numerics.arrays import epsilon

Chain = tuple[Float[Array, " states"], Float[Array, "states states"]]
"""The values, and the transition matrix."""

_LEAST_EXIT = 100
"""In roundings. A chain that leaves a state less often has no computable long-run distribution."""


def rouwenhorst(states: int, persistence: Float[Array, ""]) -> Chain:
    """State i means that i of `states - 1` independent switches are on.

    Each switch keeps its position with probability (1 + persistence) / 2.
    """
    keep = (1 + persistence) / 2
    on_today = jnp.arange(states - 1)[:, None] < jnp.arange(states)

    def add_switch(counts: Array, on: Array) -> tuple[Array, None]:
        on_tomorrow = jnp.where(on, keep, 1 - keep)[:, None]
        return (1 - on_tomorrow) * counts + on_tomorrow * jnp.roll(counts, 1, axis=1), None

    none_on = jnp.zeros((states, states)).at[:, 0].set(1)
    transition, _ = jax.lax.scan(add_switch, none_on, on_today)
    return (states - 1) ** 0.5 * jnp.linspace(-1, 1, states), transition


def tauchen(states: int, persistence: Float[Array, ""], width: Float[Array, ""]) -> Chain:
    """The chance of a state is that of the AR(1) landing nearer to it than to any other.

    The matrix is NaN if the states are too far apart for the chain to move between them.
    """
    values = width * jnp.linspace(-1, 1, states)
    midpoints = (values[:-1] + values[1:]) / 2
    edges = (midpoints - persistence * values[:, None]) / jnp.sqrt(1 - persistence**2)
    below = jnp.diff(ndtr(edges), prepend=0.0, append=1.0)
    above = -jnp.diff(ndtr(-edges), prepend=1.0, append=0.0)
    # Each tail is measured from its own end, since a difference of numbers near 1 loses it.
    transition = jnp.where(values > persistence * values[:, None], above, below)
    stuck = (1 - jnp.diag(transition) < _LEAST_EXIT * epsilon()).any()
    return values, jnp.where(stuck, jnp.nan, transition)
