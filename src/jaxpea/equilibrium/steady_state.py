"""The deterministic steady state, found from a rough guess."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float

from jaxpea.equilibrium.structure import Structure
from jaxpea.numerics.arrays import by_precision, epsilon, largest, or_one, select
from jaxpea.runtime import full_precision

_STEPS = 80


class _Attempt(NamedTuple):
    """One way to search. A search on one `side` of each complementarity only seeds the next."""

    logs: Any = True
    relative: Any = False
    side: Any = -1
    ones: Any = False
    """Start from 1 where a variable that must be positive was left at zero."""
    holds: Any = False
    """Leave the variables that the equations do not determine at their guess."""


_SMOOTH = _Attempt(relative=True), _Attempt(), _Attempt(logs=False)
_SMOOTH += (_Attempt(relative=True, ones=True),)
_SIDED = _Attempt(relative=True, side=0), _Attempt(), _Attempt(relative=True, side=1), _Attempt()


class Problem(NamedTuple):
    parameters: Float[Array, " parameters"]
    shock: Float[Array, " u"]
    guess: Float[Array, " n"]


def _residuals(
    structure: Structure, problem: Problem, z: Array, side: Any = -1
) -> tuple[Array, Array]:
    """Each equation's residual, and the size of its terms."""
    values = structure.variables.split(z)
    inputs = {group: values for group in ("steady", "now", "lag", "lead")}
    inputs |= {"p": structure.parameters.view(problem.parameters)}
    inputs |= {"shock": structure.shocks.view(problem.shock), "E": structure.phi(inputs)}
    terms = structure.g.terms(inputs, structure.equations.names)
    sizes = {name: jnp.abs(stack).sum(axis=0) for name, stack in terms.items()}
    residuals = structure.g(inputs)
    for name, (first, second) in structure.g.sides(inputs).items():
        residuals[name] = jnp.where(side < 0, residuals[name], jnp.where(side == 0, first, second))
    return structure.equations.join(residuals), structure.equations.join(sizes)


def _least_squares(jacobian: Array, residual: Array, damping: Array | float) -> Array:
    n = jacobian.shape[1]
    q, r = jnp.linalg.qr(jnp.vstack([jacobian, damping * jnp.eye(n)]))
    return solve_triangular(r, q[:-n].T @ residual)


class _Point(NamedTuple):
    z: Array
    residual: Array
    jacobian: Array
    row_size: Array
    error: Array


class _Search(NamedTuple):
    attempt: Array
    steps: Array
    trial: Array
    best: _Point
    damping: Array
    found: Array
    fault: Array


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def find_steady_state(structure: Structure, problem: Problem) -> tuple[Array, Array]:
    """Levenberg-Marquardt steps. Returns the steady state and -1, or NaN and the worst equation."""
    guess, n = problem.guess, structure.variables.size
    forward = structure.equations.mask(structure.forward_equations.names)
    least_damping, tolerance = by_precision(1e-10, 1e-6), by_precision(1e-9, 1e-5)

    held = structure.variables.mask(structure.held)
    attempts = (_Attempt(relative=True, holds=True),) * bool(structure.held)
    attempts += _SMOOTH + (_SIDED if structure.g.complementarities else ())
    plan = _Attempt(*map(jnp.array, zip(*attempts, strict=True)))

    def start_of(attempt: Array) -> Array:
        return jnp.where(structure.positive & (guess == 0) & plan.ones[attempt], 1, guess)

    def moved(z: Array, step: Array, attempt: Array) -> Array:
        logged = structure.positive & (start_of(attempt) > 0) & plan.logs[attempt]
        step = jnp.where(held & plan.holds[attempt], 0, step) if structure.held else step
        return jnp.where(logged, z * jnp.exp(step), z + jnp.maximum(jnp.abs(z), 1) * step)

    def evaluate(z: Array, attempt: Array) -> _Point:
        def scaled(step: Array) -> tuple[Array, tuple[Array, Array, Array]]:
            residual, size = _residuals(
                structure, problem, moved(z, step, attempt), plan.side[attempt]
            )
            # Unless marginal utility is divided out, infinite consumption looks like a root.
            divisor = jnp.where(forward & plan.relative[attempt], or_one(size), 1)
            return residual / divisor, (residual / divisor, size / divisor, residual)

        jacobian, (residual, size, raw) = jax.jacfwd(scaled, has_aux=True)(jnp.zeros(n))
        # One infinite slope would otherwise make a whole row look satisfied.
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
        row_size = or_one(size + largest(jacobian, axis=1))
        return _Point(z, residual, jacobian, row_size, jnp.where(raw == 0, 0, residual / row_size))

    def advance(s: _Search) -> _Search:
        point, first = evaluate(s.trial, s.attempt), s.steps == 0
        better = first | (
            jnp.sum((point.residual / s.best.row_size) ** 2) < jnp.sum(s.best.error**2)
        )
        best = select(better, point, s.best)
        damping = jnp.where(better, s.damping / 5, jnp.maximum(4 * s.damping, 1e-3))
        damping = jnp.where(first | (damping < 1e-5), least_damping, damping)
        step = -_least_squares(best.jacobian / best.row_size[:, None], best.error, damping)
        error, length = largest(best.error), largest(step)
        # A small residual is not enough: it also shrinks along a drift to zero or infinity.
        exact = first & (error < 32 * epsilon())
        settled = (damping == least_damping) & (length < tolerance**0.8)
        found = exact | ((error < tolerance) & (settled | ~better))
        seeded = found & (plan.side[s.attempt] >= 0)
        again = seeded | (~found & ((s.steps >= _STEPS) | (damping > 1e4) | jnp.isinf(error)))
        step = jnp.where(exact | (found & ~settled), 0, step / jnp.maximum(1, length / 1.5))
        worst = jnp.argmax(largest(best.error[None], axis=0)).astype(guess.dtype)
        return _Search(
            attempt=s.attempt + again,
            steps=jnp.where(again, 0, s.steps + 1),
            trial=jnp.where(
                again & ~seeded, start_of(s.attempt + 1), moved(best.z, step, s.attempt)
            ),
            best=best,
            damping=damping,
            found=found & ~seeded,
            fault=jnp.where(s.attempt == 0, worst, s.fault),
        )

    ones, zero = jnp.ones(n), jnp.zeros((), int)
    nowhere = _Point(guess, ones, jnp.eye(n), ones, ones)
    start = _Search(zero, zero, guess, nowhere, jnp.zeros(()), jnp.array(False), jnp.zeros(()))
    end = jax.lax.while_loop(lambda s: ~s.found & (s.attempt < len(attempts)), advance, start)
    # Steps towards zero end at 1e-34 or so.
    z = jnp.where((jnp.abs(end.trial) < 1e-24) & ~structure.positive, 0, end.trial)
    return jnp.where(end.found, z, jnp.nan), jnp.where(end.found, -1, end.fault)


@find_steady_state.defjvp
@full_precision
def _steady_state_jvp(
    structure: Structure, primals: tuple[Problem], tangents: tuple[Problem]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    """The least change that keeps the equations true, so that a unit root follows the guess."""
    (problem,), (change,) = primals, tangents
    found, fault = find_steady_state(structure, problem)
    z = jnp.where(fault < 0, found, problem.guess)
    residuals = functools.partial(_residuals, structure)
    jacobian, size = jax.jacfwd(residuals, argnums=1, has_aux=True)(problem, z)
    unit = jax.lax.stop_gradient(jnp.where(structure.positive & (z > 0), z, jnp.maximum(abs(z), 1)))
    rows = jax.lax.stop_gradient(or_one(size + largest(jacobian * unit, axis=1)))
    # A held variable moves only if no other can do the job.
    unit *= np.where(structure.variables.mask(structure.held), by_precision(1e-5, 1e-3), 1)
    push = jax.jvp(residuals, (problem, z), (change, change.guess))[1][0]
    step = _least_squares(jacobian * unit / rows[:, None], push / rows, by_precision(1e-10, 1e-6))
    return (found, fault), (change.guess - unit * step, jnp.zeros_like(fault))
