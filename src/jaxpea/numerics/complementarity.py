"""Newton's method for conditions min(a, b) = 0, from a guess that may be far off."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxpea.numerics.arrays import by_precision, in_lanes_of, largest, or_one, select
from jaxpea.numerics.matrices import solve_positive
from jaxpea.numerics.roots import Root, Vector, step_tolerance, with_jacobian

Sides = Float[Array, "2 n"]

_STEPS_PER_TRY = 30
# Between trials of opposite signs, bisection is sure to arrive, by one binary digit a step.
_STEPS_IN_A_BRACKET = 120
# After so many halvings a step is taken although the residual grows, which leaves a narrow valley.
_PATIENCE = 4
_MOST_HALVINGS = 10
_DAMPING = 1e-4
# A residual is steep if its slope is so many times the usual one.
_STEEPEST = 100
# The barrier with which a later try begins, its fall after each short step, and its last value.
_FIRST_BARRIER, _BARRIER_FALL, _LEAST_BARRIER = 1e-5, 0.01, 1e-12
_SHORT = 1e-2
# With this pull, a step along a flat direction is about its reciprocal long.
_PULL = 2.0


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
        """The sides in their units. A softened pair is a smooth equation (Kanzow 1996)."""
        sides *= jax.lax.stop_gradient(1 / or_one(self.units))
        if not self.paired.any():
            return sides
        a, b = sides
        total, length = a + b, jnp.sqrt(or_one(a**2 + b**2 + 2 * self.barrier))
        # In the plain difference, a huge multiplier would round a violated constraint away.
        exact = 2 * (a * b - self.barrier) / or_one(total + length)
        value = jnp.where(total > 0, exact, total - length)
        return jnp.where(self.paired & (self.barrier > 0), value, sides)

    def residual(self, sides: Sides) -> Vector:
        """min(a, b). The derivative of `min` would test two roundings of a side for equality."""
        a, b = self.softened(sides)
        return jnp.where(a <= b, a, b)


class _Search(NamedTuple):
    """`last` is the last trial that was accepted, and `merit` its residual under the `weights`.

    `anchor` holds the sides there, as distances, and `pull` how strongly they are held.
    With one unknown, `bracket` holds the last trials with a residual of either sign, or NaN.
    """

    trial: Vector
    last: Vector
    merit: Array
    weights: Sides
    anchor: Sides
    pull: Array
    barrier: Array
    bracket: Float[Array, " 2"]
    halvings: Array
    steps: Array
    retries: Array
    done: Array
    error: Vector


def complementary_newton(
    sides_at: Callable[[Vector], Sides],
    conditions: Conditions,
    guess: Vector,
    logged: Bool[Array, " n"],
    rough: Bool[Array, ""] | bool,
) -> Root:
    """Damped steps on the Fischer-Burmeister form. An equation has two equal sides.

    If they fail, three more tries follow:
    1. Each side of a pair also rises with the other's move (a proximal perturbation, as in Billups
       1995). That leads past a dip of the residual, as where a portfolio is all but undetermined.
    2. The steps follow a falling barrier.
    3. They do so from zero, in place of the guess.
    """
    tolerance, tries = step_tolerance(rough), 4 if conditions.paired.any() else 2

    def advance(s: _Search) -> _Search:
        soft = conditions._replace(barrier=jnp.maximum(s.barrier, conditions.barrier))
        sides, slopes = with_jacobian(lambda x: soft.softened(sides_at(x)), s.trial)
        # Over its slope, a side is a distance. One that vanishes in logs loses its slope too.
        weights = 1 / jnp.maximum(largest(slopes, axis=2), by_precision(1e-20, 1e-8))
        distances, equation = sides * weights, jnp.asarray(~soft.paired) | (soft.barrier > 0)
        residual, on_sides = _fischer_burmeister(distances, equation)
        merit = jnp.sum(residual**2)
        # The last step is on min(a, b) itself, which leaves a bound exact but for rounding.
        lesser = distances[0] <= distances[1]
        sharp = jnp.min(distances, axis=0), jnp.stack([lesser, ~lesser]).astype(sides.dtype)
        close = ~equation & (merit < tolerance**1.5)
        residual, on_sides = select(close, sharp, (residual, on_sides))
        pull = jnp.where(s.retries == 1, _PULL * jnp.sqrt(merit), 0)
        on_sides += jnp.where(equation, 0, pull) * on_sides[::-1]
        jacobian = jnp.sum((on_sides * weights)[..., None] * slopes, axis=0)
        step = _damped_step(jacobian, residual, merit, logged)
        # An unknown that has vanished has arrived, though its log could fall for ever.
        step = jnp.where(logged & (s.trial < vanished()) & (step < 0), 0, step)
        length = largest(step / jnp.where(logged, 1, 1 + jnp.abs(s.trial)))

        exact = s.barrier <= conditions.barrier
        # On a steep slope a short step is not enough, unless only rounding is left.
        small = largest(jnp.min(sides, axis=0)) < _STEEPEST * tolerance
        done = exact & (length < jnp.where(small, tolerance, tolerance**1.5)) & (merit < tolerance)
        pulled = jnp.where(equation, 0, s.pull) * (sides * s.weights - s.anchor)[::-1]
        as_before = _fischer_burmeister(sides * s.weights + pulled, equation)[0]
        better = done | (jnp.sum(as_before**2) < s.merit)
        accept = jnp.isfinite(length) & (better | (s.halvings >= _PATIENCE))
        onward = s._replace(
            trial=_moved(s.trial, step, logged),
            last=s.trial,
            merit=merit,
            weights=weights,
            anchor=distances,
            pull=pull,
            halvings=jnp.zeros_like(s.halvings),
        )
        back = s._replace(trial=(s.last + s.trial) / 2, halvings=s.halvings + 1)
        new = select(accept, onward, back)
        if len(residual) == 1:
            new = _bracketed(new, onward, residual, better, done)
        falls = ~exact & (length < _SHORT)
        new = select(falls, _with_lower_barrier(onward), new)._replace(steps=s.steps + 1, done=done)
        lost = jnp.isinf(new.merit) | (new.halvings > _MOST_HALVINGS)
        most = jnp.where(jnp.isfinite(new.bracket).all(), _STEPS_IN_A_BRACKET, _STEPS_PER_TRY)
        again = ~done & (lost | (new.steps >= most))
        error = jnp.where(accept | (s.steps == 0), residual, s.error)
        return select(again, begun(s.retries + 1), new)._replace(error=error)

    def begun(retries: Array) -> _Search:
        start = jnp.where(retries == tries - 1, 0, guess)
        softly = (retries > 1) & conditions.paired.any()
        return _Search(
            trial=start,
            last=start,
            merit=jnp.full((), jnp.inf, start.dtype),
            weights=jnp.ones_like(conditions.units),
            anchor=jnp.zeros_like(conditions.units),
            pull=jnp.zeros((), start.dtype),
            barrier=_FIRST_BARRIER * softly.astype(start.dtype),
            bracket=jnp.full(2, jnp.nan, start.dtype),
            halvings=jnp.int32(0),
            steps=jnp.int32(0),
            retries=retries,
            done=jnp.array(False),
            error=jnp.zeros_like(start),
        )

    end = jax.lax.while_loop(
        lambda s: ~s.done & (s.retries < tries),
        advance,
        in_lanes_of(guess, begun(jnp.int32(0))),
    )
    return Root(end.trial, end.done, end.error)


def _bracketed(
    new: _Search, onward: _Search, residual: Vector, better: Array, done: Array
) -> _Search:
    """One unknown stays between trials of opposite signs, by bisection if need be: where ψ all but
    jumps, Newton's steps would pass to and fro."""
    bracket = jnp.where(jnp.concatenate([residual < 0, residual > 0]), onward.last, new.bracket)
    inside = jnp.prod(onward.trial - bracket) < 0
    trial = jnp.where(done | (inside & better), onward.trial, bracket.mean())
    new = select(jnp.isfinite(bracket).all(), onward._replace(trial=trial), new)
    return new._replace(bracket=bracket)


def _with_lower_barrier(s: _Search) -> _Search:
    """The residual is then another function, so what was learnt of it is forgotten."""
    barrier = s.barrier * _BARRIER_FALL
    return s._replace(
        barrier=jnp.where(barrier < _LEAST_BARRIER, 0, barrier),
        merit=jnp.ones_like(s.merit),
        bracket=jnp.full_like(s.bracket, jnp.nan),
    )


def _fischer_burmeister(sides: Sides, equation: Bool[Array, " n"]) -> tuple[Vector, Sides]:
    """a + b - √(a² + b²), which is zero just where min(a, b) is, and its slopes on a and b."""
    total, length = sides[0] + sides[1], jnp.hypot(sides[0], sides[1])
    # The first form keeps the digits of the smaller side, however large the other is.
    value = jnp.where(total > 0, 2 * sides[0] * sides[1] / or_one(total + length), total - length)
    return select(equation, (sides[0], 0.5), (value, 1 - sides / or_one(length)))


def _damped_step(
    jacobian: Float[Array, "n n"], residual: Vector, merit: Array, logged: Bool[Array, " n"]
) -> Vector:
    """Levenberg and Marquardt's step, which exists also where a portfolio is not yet determined."""
    damping = _DAMPING * jnp.minimum(merit, 1) + by_precision(1e-13, 1e-6)
    normal = jnp.sum(jacobian[:, :, None] * jacobian[:, None, :], axis=0)
    slope, own = (jnp.sum(jacobian * x, axis=0) for x in (residual[:, None], jacobian))
    step = -solve_positive(normal + damping * jnp.eye(len(slope)), slope)
    # Near zero the slopes on a log fade, and the damping would halt an unknown on its way there.
    return jnp.where(logged & (own < damping) & (slope > own), -1, step)


def _moved(x: Vector, step: Vector, logged: Bool[Array, " n"]) -> Vector:
    """A logged unknown steps in its level. Sent to zero or past it, its log doubles instead."""
    step /= jnp.maximum(1, largest(jnp.where(logged, 0, step / (1 + jnp.abs(x)))))
    fall = jnp.where(step > -0.9, jnp.log1p(step), jnp.minimum(x, jnp.log(0.1)))
    return jnp.where(logged, jnp.maximum(x + fall, 2 * vanished()), x + step)
