"""Newton's method for conditions min(a, b) = 0, from guesses that may be far off."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpea.arrays import by_precision, in_lanes_of, largest, or_one, select
from jaxpea.matrices import solve_positive
from jaxpea.roots import Root, Vector, step_tolerance, with_jacobian

Sides = Float[Array, "2 n"]

_STEPS_PER_GUESS = 30
# Where agents are all but indifferent, as between two assets, ripples in ψ leave near misses that
# no step improves. After so many steps, the nearest will do if it is near enough.
_STEPS_TO_SETTLE = 12
NEAR_MISS = 1e-5
# After so many halvings a step is taken although the residual grows, which leaves a narrow valley.
_PATIENCE = 4
_MOST_HALVINGS = 10
_DAMPING = 1e-4
# The barrier with which a later guess begins, its fall after each short step, and its last value.
_FIRST_BARRIER, _BARRIER_FALL, _LEAST_BARRIER = 1e-5, 0.01, 1e-12
_SHORT = 1e-2


def vanished() -> float:
    """The log of the ratio to its centre below which a variable stands for zero."""
    return by_precision(-55, -23)


class Conditions(NamedTuple):
    """Which conditions have two different sides, and the usual sizes of all sides.

    A positive `barrier` softens the pairs to a b = barrier, in those units.
    """

    paired: Bool[np.ndarray, " n"]
    units: Sides
    barrier: Float[Array, ""] | float

    def softened(self, sides: Sides) -> Sides:
        """A softened pair is a smooth equation (Kanzow 1996)."""
        if not self.paired.any():
            return sides
        a, b = sides / jax.lax.stop_gradient(or_one(self.units))
        value = a + b - jnp.sqrt(or_one(a**2 + b**2 + 2 * self.barrier))
        return jnp.where(self.paired & (self.barrier > 0), value, sides)


class _Search(NamedTuple):
    """`last` is the last trial that was accepted, and `merit` its residual in the `scales`."""

    trial: Vector
    last: Vector
    merit: Array
    scales: Sides
    barrier: Array
    halvings: Array
    steps: Array
    guess: Array


class _Best(NamedTuple):
    """The trial with the least residual so far."""

    trial: Vector
    merit: Array
    error: Vector
    done: Array


def complementary_newton(
    sides_at: Callable[[Vector], Sides],
    conditions: Conditions,
    guesses: Float[Array, "guesses n"],
    logged: Bool[Array, " n"],
    rough: Bool[Array, ""] | bool,
) -> Root:
    """Damped steps on the Fischer-Burmeister form, from one guess after another.

    An equation has two equal sides. After the first guess, the steps follow a falling barrier.
    """
    tolerance, floor = step_tolerance(rough), by_precision(1e-20, 1e-8) * conditions.units

    def advance(carry: tuple[_Search, _Best]) -> tuple[_Search, _Best]:
        s, best = carry
        soft = conditions._replace(barrier=jnp.maximum(s.barrier, conditions.barrier))
        sides, slopes = with_jacobian(lambda x: soft.softened(sides_at(x)), s.trial)
        # Over its slope, a side is a distance. One that vanishes in logs loses its slope too.
        scales = or_one(jnp.maximum(largest(slopes, axis=2), floor))
        residual, on_sides = _fischer_burmeister(sides / scales)
        jacobian = jnp.sum((on_sides / scales)[..., None] * slopes, axis=0)
        merit = jnp.sum(residual**2)
        step = _damped_step(jacobian, residual, merit)
        length = largest(step / jnp.where(logged, 1, 1 + jnp.abs(s.trial)))

        exact = s.barrier <= conditions.barrier
        done = exact & (length < tolerance) & (merit < tolerance)
        better = jnp.sum(_fischer_burmeister(sides / s.scales)[0] ** 2) < s.merit
        accept = jnp.isfinite(length) & (done | better | (s.halvings >= _PATIENCE))
        falls = ~exact & (length < _SHORT)
        barrier = jnp.where(falls, s.barrier * _BARRIER_FALL, s.barrier)
        onward = s._replace(
            trial=_moved(s.trial, step, logged),
            last=s.trial,
            merit=jnp.where(falls, 1, merit),
            scales=scales,
            barrier=jnp.where(barrier < _LEAST_BARRIER, 0, barrier),
            halvings=jnp.zeros_like(s.halvings),
        )
        back = s._replace(trial=(s.last + s.trial) / 2, halvings=s.halvings + 1)
        new = select(accept, onward, back)._replace(steps=s.steps + 1)

        here = _Best(jnp.where(done, onward.trial, s.trial), merit, residual, done)
        best = select(done | (exact & (merit < best.merit)), here, best)
        lost = jnp.isinf(new.merit) | (new.halvings > _MOST_HALVINGS)
        again = lost | (new.steps >= _STEPS_PER_GUESS)
        settles = (best.merit < (NEAR_MISS / 3) ** 2) & (again | (new.steps >= _STEPS_TO_SETTLE))
        return select(again, begun(s.guess + 1), new), best._replace(done=done | settles)

    def begun(guess: Array) -> _Search:
        start = guesses[0]
        for i in range(1, len(guesses)):
            start = jnp.where(guess == i, guesses[i], start)
        return _Search(
            trial=start,
            last=start,
            merit=jnp.full((), jnp.inf, start.dtype),
            scales=jnp.ones_like(conditions.units),
            barrier=jnp.zeros((), start.dtype) + _FIRST_BARRIER * (guess > 0) * conditions.paired.any(),
            halvings=jnp.int32(0),
            steps=jnp.int32(0),
            guess=guess,
        )

    first = begun(jnp.int32(0))
    none = _Best(first.trial, first.merit, jnp.zeros_like(first.trial), jnp.array(False))
    _, best = jax.lax.while_loop(
        lambda carry: ~carry[1].done & (carry[0].guess < len(guesses)),
        advance,
        in_lanes_of(guesses, (first, none)),
    )
    return Root(best.trial, best.done, best.error)


def _fischer_burmeister(sides: Sides) -> tuple[Vector, Sides]:
    """a + b - √(a² + b²), which is zero just where min(a, b) is, and its slopes on a and b."""
    total, length = sides[0] + sides[1], jnp.hypot(sides[0], sides[1])
    # The first form keeps the digits of the smaller side, however large the other is.
    value = jnp.where(total > 0, 2 * sides[0] * sides[1] / or_one(total + length), total - length)
    equation = sides[0] == sides[1]
    return select(equation, (sides[0], 0.5), (value, 1 - sides / or_one(length)))


def _damped_step(jacobian: Float[Array, "n n"], residual: Vector, merit: Array) -> Vector:
    """Levenberg and Marquardt's step, which exists also where a portfolio is not yet determined."""
    damping = _DAMPING * jnp.minimum(merit, 1) + by_precision(1e-13, 1e-6)
    normal = jnp.sum(jacobian[:, :, None] * jacobian[:, None, :], axis=0)
    pull = jnp.sum(jacobian * residual[:, None], axis=0)
    return -solve_positive(normal + damping * jnp.eye(len(pull)), pull)


def _moved(x: Vector, step: Vector, logged: Bool[Array, " n"]) -> Vector:
    """A logged unknown steps in its level. Sent to zero or past it, its log doubles instead."""
    step /= jnp.maximum(1, largest(jnp.where(logged, 0, step / (1 + jnp.abs(x)))))
    fall = jnp.where(step > -0.9, jnp.log1p(step), jnp.minimum(x, jnp.log(0.1)))
    return jnp.where(logged, jnp.maximum(x + fall, 2 * vanished()), x + step)
