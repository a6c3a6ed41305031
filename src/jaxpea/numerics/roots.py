"""Newton's method for a small system, bounded and without callbacks, so that it batches."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpea.numerics.arrays import by_precision, in_lanes_of, largest, or_one, select
from jaxpea.numerics.matrices import solve_once, solve_small
from jaxpea.runtime import full_precision

Vector = Float[Array, " n"]
Matrix = Float[Array, "n n"]

# A batch waits for its slowest root, so a rough one is given up after half as many.
_STEPS, _HALVINGS = 30, 12
_PLAIN_STEPS, _SECANT_STEPS = 6, 50
_NEAR, _LEAST_STRIDE = 1e-2, 1e-2


class Root(NamedTuple):
    """`last` is the last trial, and `error` holds its residuals, each over its largest slope."""

    last: Vector
    found: Bool[Array, ""]
    error: Vector

    @property
    def x(self) -> Vector:
        return jnp.where(self.found, self.last, jnp.nan)


class _Newton(NamedTuple):
    trial: Array
    last: Array
    length: Array
    halvings: Array
    steps: Array
    done: Array
    error: Array


def with_jacobian(function: Callable[[Array], Array], x: Array) -> tuple[Array, Array]:
    return jax.vmap(lambda v: jax.jvp(function, (x,), (v,)), out_axes=(None, -1))(jnp.eye(len(x)))


def _row_sizes(jacobian: Matrix) -> Vector:
    return jax.lax.stop_gradient(or_one(jnp.max(jnp.abs(jacobian), axis=1)))


def newton_step(
    jacobian: Matrix, residual: Vector, solve: Callable[[Matrix, Vector], Vector] = solve_small
) -> Vector:
    # One division for each row is enough, and they are the slowest part of a small kernel.
    scales = 1 / _row_sizes(jacobian)
    return -solve(jacobian * scales[:, None], residual * scales)


def step_tolerance(rough: Bool[Array, ""] | bool) -> Array:
    """A `rough` root has half the digits, and takes one step fewer."""
    return jnp.where(rough, by_precision(1e-4, 1e-3), by_precision(1e-8, 1e-4))


def newton(
    linearised: Callable[[Vector], tuple[Vector, Matrix]],
    guess: Vector,
    logged: Bool[Array, " n"] | bool = False,
    rough: Bool[Array, ""] | bool = False,
) -> Root:
    """Back off where a step does not shrink. Steps in `logged` entries are already relative."""
    tolerance = step_tolerance(rough)

    def advance(s: _Newton) -> _Newton:
        residual, jacobian = linearised(s.trial)
        step = newton_step(jacobian, residual, solve_once)
        length = largest(step / jnp.where(logged, 1, 1 + jnp.abs(s.trial)))
        # The length of the Newton step measures progress whatever the units of the equations.
        accept = (length < s.length) | (jnp.isfinite(length) & (s.halvings >= 2))
        return _Newton(
            trial=jnp.where(
                accept, s.trial + step / jnp.maximum(1, length), (s.last + s.trial) / 2
            ),
            last=jnp.where(accept, s.trial, s.last),
            length=jnp.where(accept, length, s.length),
            halvings=jnp.where(accept, 0, s.halvings + 1),
            steps=s.steps + 1,
            done=length < tolerance,
            error=jnp.where(
                jnp.isfinite(residual), residual * (1 / _row_sizes(jacobian)), residual
            ),
        )

    count, zeros = jnp.zeros((), jnp.int32), jnp.zeros_like(guess)
    begun = _Newton(guess, zeros, jnp.full((), jnp.inf), count, count, jnp.array(False), zeros)
    steps, halvings = (jnp.where(rough, most // 2, most) for most in (_STEPS, _HALVINGS))
    end = jax.lax.while_loop(
        lambda s: ~s.done & (s.steps < steps) & (s.halvings < halvings),
        advance,
        in_lanes_of(guess, begun),
    )
    return Root(end.trial, end.done, end.error)


class _Secants(NamedTuple):
    """`error` is the residual at `last`, and `inverse` the inverse Jacobian as learnt so far."""

    trial: Array
    last: Array
    error: Array
    inverse: Array
    length: Array
    halvings: Array
    steps: Array
    done: Array


def broyden(
    function: Callable[[Vector], Vector],
    guess: Vector,
    inverse: Matrix,
    logged: Bool[Array, " n"],
    rough: Bool[Array, ""] | bool,
) -> Root:
    """Broyden's first method, from an `inverse` Jacobian that is nearly right."""
    tolerance = jnp.where(rough, by_precision(1e-5, 1e-4), by_precision(1e-11, 1e-5))

    def advance(s: _Secants) -> _Secants:
        residual, moved = function(s.trial), s.trial - s.last
        plain, row = -s.inverse @ residual, moved @ s.inverse
        change = residual - s.error
        along = jnp.sum(row * change)
        learns = jnp.isfinite(s.length + along) & (along != 0)
        column = jnp.where(learns, (moved - s.inverse @ change) / along, 0)
        step = plain - column * jnp.sum(row * residual)
        length = largest(step / jnp.where(logged, 1, 1 + jnp.abs(s.trial)))
        # Secant steps do not shrink steadily, so only one that grows a lot is undone.
        accept = (length < 3 * s.length) | (jnp.isfinite(length) & (s.halvings >= 2))
        at_rounding = (length >= s.length) & (length < step_tolerance(rough))
        return _Secants(
            trial=jnp.where(
                accept, s.trial + step / jnp.maximum(1, length), (s.last + s.trial) / 2
            ),
            last=jnp.where(accept, s.trial, s.last),
            error=jnp.where(accept, residual, s.error),
            inverse=s.inverse + jnp.where(accept, column, 0)[:, None] * row,
            length=jnp.where(accept, length, s.length),
            halvings=jnp.where(accept, 0, s.halvings + 1),
            steps=s.steps + 1,
            done=(length < tolerance) | at_rounding,
        )

    count, zeros, infinite = jnp.zeros((), jnp.int32), jnp.zeros_like(guess), jnp.full((), jnp.inf)
    begun = _Secants(guess, zeros, zeros, inverse, infinite, count, count, jnp.array(False))
    steps = jnp.where(rough, _SECANT_STEPS // 2, _SECANT_STEPS)
    end = jax.lax.while_loop(
        lambda s: ~s.done & (s.steps < steps) & (s.halvings < _HALVINGS // 2),
        advance,
        in_lanes_of(guess, begun),
    )
    return Root(end.trial, end.done, end.error * largest(inverse, axis=0))


class _Bracket(NamedTuple):
    """`above` and `below` are the last trials with such a residual, or NaN."""

    trial: Array
    above: Array
    below: Array
    length: Array
    steps: Array
    error: Array


def bracketed_newton(
    linearised: Callable[[Vector], tuple[Vector, Matrix]],
    guess: Float[Array, " 1"],
    logged: Bool[Array, " 1"],
    rough: Bool[Array, ""] | bool,
) -> Root:
    """For one unknown. Where steps cycle around a kink, find a change of sign and bisect."""
    tolerance = step_tolerance(rough)

    def advance(s: _Bracket) -> _Bracket:
        residual, ((slope,),) = linearised(s.trial)
        above = jnp.where(residual > 0, s.trial, s.above)
        below = jnp.where(residual < 0, s.trial, s.below)
        # A slope that has overflowed would make any residual look like a root.
        step = jnp.where(jnp.isinf(slope), jnp.inf, -residual / slope)
        length = largest(step / jnp.where(logged, 1, 1 + jnp.abs(s.trial)))
        onward, shrinks = s.trial + step / jnp.maximum(1, length), length < 0.9 * s.length
        inside = ((onward - above) * (onward - below) <= 0) & shrinks
        probe = guess + 0.02 * (-1.4) ** (s.steps - _PLAIN_STEPS)
        plain = jnp.isfinite(length) & ((s.steps < _PLAIN_STEPS) | (length < 0.1 * s.length))
        trial = jnp.where(
            jnp.isfinite(above + below),
            jnp.where(inside, onward, (above + below) / 2),
            jnp.where(plain, onward, probe),
        )
        trial = jnp.where(length < tolerance, onward, trial)
        return _Bracket(trial, above, below, length, s.steps + 1, residual)

    unknown = jnp.full_like(guess, jnp.nan)
    begun = _Bracket(guess, unknown, unknown, jnp.full((), jnp.inf), jnp.int32(0), unknown)
    end = jax.lax.while_loop(
        lambda s: (s.length >= tolerance) & (s.steps < 2 * _STEPS),
        advance,
        in_lanes_of(guess, begun),
    )
    return Root(end.trial, end.length < tolerance, end.error)


class _Walk(NamedTuple):
    """`root` holds at t = `reached`, and `trial` is meant for t = `goal`."""

    root: Array
    reached: Array
    slope: Array
    trial: Array
    goal: Array
    length: Array
    sign: Array
    rows: Array
    steps: Array
    error: Array


def follow_root(
    linearised: Callable[[Array, Vector], tuple[Vector, Matrix]],
    guess: Vector,
    logged: Bool[Array, " n"],
    rough: Bool[Array, ""] | bool,
) -> Root:
    """The root at t = 1 that continues the root x = 0 at t = 0. The first stride goes to `guess`.

    A stride is halved if Newton's steps grow, or if the determinant changes sign, as it does
    across a pole or a fold, beyond which lie other roots.
    """
    tolerance = step_tolerance(rough)

    def advance(s: _Walk) -> _Walk:
        residual, jacobian = linearised(s.goal, s.trial)
        step, rows = newton_step(jacobian, residual, solve_once), _row_sizes(jacobian)
        length = largest(step / jnp.where(logged, 1, 1 + jnp.abs(s.trial)))
        sign, first = jnp.sign(jnp.linalg.det(jacobian / rows[:, None])), s.steps == 0
        lost = ~first & ((length >= s.length) | (sign != s.sign))
        # Beside a pole the steps are short too, but there the slopes change fast.
        calm = ~lost & (largest(jnp.log(rows / s.rows)) < 1)
        arrived = first | (calm & (length < jnp.where(s.goal == 1, tolerance, _NEAR)))
        onward, stride = jnp.where(first, 0, s.trial + step), s.goal - s.reached
        root, reached = select(arrived, (onward, s.goal), (s.root, s.reached))
        slope = jnp.where(arrived & ~first, (onward - s.root) / stride, s.slope)
        stride = jnp.where(first, 1, stride * jnp.where(lost, 0.5, 1.5))
        fresh = arrived | lost
        goal = jnp.where(fresh, jnp.minimum(1, reached + stride), s.goal)
        return _Walk(
            root=root,
            reached=reached,
            slope=slope,
            trial=jnp.where(fresh, root + (goal - reached) * slope, onward),
            goal=goal,
            length=jnp.where(fresh, 1, length),
            sign=jnp.where(first, sign, s.sign),
            rows=rows,
            steps=s.steps + 1,
            error=jnp.where(jnp.isfinite(residual), residual / rows, residual),
        )

    def goes_on(s: _Walk) -> Array:
        strides = (s.goal - s.reached > _LEAST_STRIDE) | (s.goal == 1) | (s.steps == 0)
        return (s.reached < 1) & strides & (s.steps < 2 * _STEPS)

    zero, zeros = jnp.zeros(()), jnp.zeros_like(guess)
    begun = _Walk(zeros, zero, guess, zeros, zero, zero, zero, zeros + 1, jnp.int32(0), zeros)
    end = jax.lax.while_loop(goes_on, advance, in_lanes_of(guess, begun))
    return Root(end.trial, end.reached == 1, end.error)


def find_root(function: Callable[[Vector], Vector], guess: Vector) -> Vector:
    """A root near `guess`, or NaN. It has a derivative in whatever `function` closes over."""
    return jax.lax.custom_root(
        function,
        guess,
        lambda function, guess: newton(functools.partial(with_jacobian, function), guess).x,
        solve_linear,
    )


@full_precision
def solve_linear(linear: Callable[[Vector], Vector], y: Vector) -> Vector:
    """The x at which a linear function is y, as the derivative of a root needs it."""
    return -newton_step(with_jacobian(linear, jnp.zeros_like(y))[1], y)
