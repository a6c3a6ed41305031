"""The directions in which a state wanders, and the observations that place it along them.

Both come from the first order, in which a slope is either zero to rounding or real.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpea.estimation.likelihood.filtering.cubature import fitted
from jaxpea.estimation.likelihood.filtering.gaussian import Gaussian
from jaxpea.estimation.likelihood.filtering.state_space import FirstOrder, StateSpace
from jaxpea.numerics.arrays import by_precision, largest, or_one, safe_sqrt
from jaxpea.numerics.orthogonal import qr

# The highest order of integration: 2 for a trend whose growth is itself a random walk.
_MOST_INTEGRATED = 4
# Newton's steps towards the data's level, and the most that one of them changes a log.
_STEPS, _LONGEST = 24, 2.0


class Placements(NamedTuple):
    """In each period, last period's state is `spans` · δ plus a normal part, where δ is flat.

    An observation that `places` a unit root determines δ along its one of the `axes`.
    """

    places: Bool[Array, "*t m"]
    axes: Float[Array, "*t m k"]
    spans: Float[Array, "*t k k"]


def wandering(space: StateSpace) -> Float[Array, "s s"]:
    """The orthogonal projector on the directions whose roots have a modulus of 1, to rounding.

    Rounding splits a repeated root by far more than itself. So roots at 1 are found as null
    spaces, one order after another, and any others, such as seasonal ones, from a high power.
    """
    motion = _motion(space)
    eye = jnp.eye(len(motion))

    def deeper(found: Array, _: None) -> tuple[Array, None]:
        return _null_space((eye - found) @ (motion - eye), by_precision(1e-9, 1e-5)), None

    def square(power: Array, _: None) -> tuple[Array, None]:
        # The solver admits a root slightly above 1, whose powers would overflow.
        return power @ power / jnp.maximum(1, largest(power) / 1e4) ** 2, None

    found = jax.lax.scan(deeper, 0 * eye, length=_MOST_INTEGRATED)[0]
    rest = (eye - found) @ motion @ (eye - found)
    power = jax.lax.scan(square, rest, length=int(by_precision(35, 19)))[0]
    return found + eye - _null_space(power.T, 1e-3)


def _motion(space: StateSpace) -> Float[Array, "s s"]:
    """Of the model's states. Beside a repeated root the first order has only some ten digits, and
    one more step of its equations restores those of a trend."""
    economy, states = space.law.economy, space.structure.state_index
    transition, unit = economy.transition, economy.unit
    if space.law.guide is None:
        closed = economy.system.closed(transition * unit[states] / unit[:, None], states)
        transition = -unit[:, None] * jnp.linalg.solve(closed, economy.system.lag) / unit[states]
    own = space.chart.unit[states]
    return transition[states] * own / own[:, None]


def _null_space(matrix: Float[Array, "s s"], least: float) -> Float[Array, "s s"]:
    """The projector ε² (M'M + ε²)⁻¹, with its eigenvalues then drawn to 0 and 1."""
    lower = qr(jnp.vstack([matrix, least * jnp.eye(len(matrix))]))[0][len(matrix) :]

    def sharpen(x: Array, _: None) -> tuple[Array, None]:
        return x @ x @ (3 * jnp.eye(len(x)) - 2 * x), None

    return jax.lax.scan(sharpen, lower @ lower.T, length=8)[0]


def free_series(space: StateSpace) -> Bool[Array, " m"]:
    """The observables whose level a unit root leaves free, even one that no shock moves."""
    linear, k, states = space.first_order(), len(space.entries), space.structure.states.size
    if not states:
        return jnp.zeros(len(space.noise), bool)
    flat = jnp.pad(wandering(space), (0, k - states))
    for _ in range(space.depth):
        flat = linear.state[:, :k] @ flat
    return jnp.sum((linear.observables[:, :k] @ flat) ** 2, axis=1) > _least_slopes(linear)


def _least_slopes(linear: FirstOrder) -> Float[Array, " m"]:
    """The squared slope on a flat direction that is more than rounding."""
    return by_precision(1e-7, 1e-3) ** 2 * jnp.sum(linear.observables**2, axis=1)


def placements(
    linear: FirstOrder, flat: Float[Array, "k k"], seen: Bool[Array, "t m"]
) -> Placements:
    """The columns of `flat` span what is unknown at first. An observation may take one away."""
    k, least = len(flat), _least_slopes(linear)

    def series(flat: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Any]:
        slopes, least, seen = row
        along = slopes @ flat
        places = seen & (along @ along > least)
        unit = jnp.where(places, along * jax.lax.rsqrt(jnp.where(places, along @ along, 1)), 0)
        return flat - jnp.outer(flat @ unit, unit), (places, unit)

    def period(flat: Array, seen: Array) -> tuple[Array, Placements]:
        left, (places, axes) = jax.lax.scan(series, flat, (linear.observables[:, :k], least, seen))
        return linear.state[:, :k] @ left, Placements(places, axes, flat)

    return jax.lax.scan(period, flat, seen)[1]


def at_the_datas_level(
    space: StateSpace,
    mean: Float[Array, " k"],
    flat: Float[Array, "k k"],
    placing: Bool[Array, " m"],
) -> Float[Array, " k"]:
    """The `mean`, moved along `flat` until the `placing` series are near their first values.

    That changes no distribution. It lets a nonlinear period be fitted where the data are.
    """
    space, mean, flat = jax.lax.stop_gradient((space, mean, flat))
    targets, seen = space.targets()
    first = jnp.take_along_axis(targets, jnp.argmax(seen, axis=0)[None], axis=0)[0]
    draws, logged = space.law.economy.shocks.innovations, space.chart.logged[space.entries]

    def observables(x: Array) -> tuple[Array, Array]:
        values = space.period(jnp.pad(mean + flat @ x, (0, draws)), jnp.int32(0), None).observables
        return jnp.nan_to_num(values), jnp.isfinite(values)

    def step(x: Array, _: None) -> tuple[Array, None]:
        lift = jnp.full(len(x), by_precision(1e-6, 1e-4))
        fit = fitted(observables, Gaussian(x, jnp.zeros_like(flat)), lift)
        usable = placing & fit.defined & jnp.isfinite(first)
        sizes = or_one(safe_sqrt(jnp.sum(fit.slopes**2, axis=1)))
        slopes = jnp.where(usable[:, None], fit.slopes / sizes[:, None], 0)
        gaps = jnp.where(usable, (first - fit.value) / sizes, 0)
        move = slopes.T @ jnp.linalg.solve(slopes @ slopes.T + 1e-4 * jnp.eye(len(gaps)), gaps)
        return x + move / jnp.maximum(1, largest(logged * (flat @ move)) / _LONGEST), None

    return flat @ jax.lax.scan(step, jnp.zeros(len(mean)), length=_STEPS)[0]
