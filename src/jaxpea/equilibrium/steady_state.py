"""The deterministic steady state, found from a rough guess."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Bool, Float

from jaxpea.equilibrium.conditions import side_sizes, side_values, sides_where, vanishing
from jaxpea.equilibrium.structure import Structure
from jaxpea.equilibrium.units import scales_at_zero
from jaxpea.numerics.arrays import by_precision, epsilon, largest, or_one, select
from jaxpea.numerics.orthogonal import qr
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
    entries: Any = True
    """Search in logs for single entries that keep their sign. In levels, one cohort of many
    easily steps past its pole, to a root with negative consumption."""
    factor: Any = 1.0
    """Start from this multiple of the guess."""


_SMOOTH = _Attempt(relative=True), _Attempt(), _Attempt(logs=False)
_SMOOTH += (_Attempt(relative=True, ones=True),)
_SIDED = _Attempt(relative=True, side=0), _Attempt(), _Attempt(relative=True, side=1), _Attempt()
# A flat guess mostly errs in its scale, and from too little capital, say, the steps drift to none.
_RESCALED = tuple(_Attempt(relative=True, factor=x) for x in (3.0, 1 / 3, 12.0, 1 / 12))


class Problem(NamedTuple):
    parameters: Float[Array, " parameters"]
    shock: Float[Array, " u"]
    guess: Float[Array, " n"]


class SteadyState(NamedTuple):
    """`fault` is -1, or the worst equation if the `values` are NaN. The rest is then of the guess.

    `side` is 0 or 1, by the side of each constraint that is zero. `at_zero` are the scales that the
    variables have even where they are zero. `negative` is -1, or a constraint with whose binding
    the equations hold, but only at a negative multiplier.
    """

    values: Float[Array, " n"]
    fault: Float[Array, ""]
    side: Float[Array, " n"]
    at_zero: Float[Array, " n"]
    negative: Float[Array, ""]


def _inputs(structure: Structure, problem: Problem, z: Array) -> dict[str, Any]:
    values = structure.variables.split(z)
    inputs = {group: values for group in ("steady", "now", "lag", "lead")}
    inputs |= {"p": structure.parameters.view(problem.parameters)}
    return inputs | {"shock": structure.shocks.view(problem.shock), "E": structure.phi(inputs)}


def _sizes(structure: Structure, inputs: dict[str, Any]) -> Float[Array, "2 n"]:
    """Of the terms of each side. An error in a logarithm is already relative."""
    g = structure.g
    logs = sides_where(g, lambda side: any(g.operation(x) == "log" for x in g.summands([side])))
    return side_sizes(g, inputs, g.outputs.names) + logs


def _sides(structure: Structure, problem: Problem, z: Array) -> tuple[Array, Array]:
    """The two sides of each equation, and their sizes."""
    inputs = _inputs(structure, problem, z)
    return side_values(structure.g, inputs, structure.equations.names), _sizes(structure, inputs)


def _sliced_bases(structure: Structure) -> Bool[np.ndarray, " n"]:
    """The arrays of which a part is raised to a parameter, and which no constraint sets to zero."""
    g = structure.g
    bases = [x for x, exponent in g.powers(structure.deciding.names) if g.inputs_of(exponent)]
    names = {name for group, name in g.sources(bases, {"slice"}) if group in ("now", "lag")}
    return structure.variables.mask(names - vanishing(g)) & ~structure.positive


def on_side(side: Array, both: Float[Array | np.ndarray, "2 n *rest"]) -> Float[Array, "n *rest"]:
    return jnp.where(side.reshape(-1, *(1,) * (both.ndim - 2)) > 0, both[1], both[0])


def _least_squares(jacobian: Array, residual: Array, damping: Array | float) -> Array:
    n = jacobian.shape[1]
    q, r = qr(jnp.vstack([jacobian, damping * jnp.eye(n)]))
    return solve_triangular(r, q[:-n].T @ residual)


class _Point(NamedTuple):
    """`residual` and `row_size` are of both sides, and `jacobian` and `error` of the one taken."""

    z: Array
    residual: Array
    row_size: Array
    jacobian: Array
    error: Array
    side: Array
    at_zero: Array


class _Search(NamedTuple):
    attempt: Array
    steps: Array
    trial: Array
    best: _Point
    damping: Array
    found: Array
    result: SteadyState


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def find_steady_state(structure: Structure, problem: Problem) -> SteadyState:
    """Levenberg-Marquardt steps. Each variable and each side of an equation has its own scale."""
    g, guess, n = structure.g, problem.guess, structure.variables.size
    forward = sides_where(g, g.expects)
    bare_guess = jnp.where(structure.positive, or_one(guess), 0)
    firm = _sizes(structure, _inputs(structure, problem, bare_guess)) != 0
    # A constraint whose sides are both zero, but for rounding, is taken to be slack.
    bounds = sides_where(g, lambda side: any(side is bound for _, bound in g.kinks.values()))
    handicap = 16 * epsilon() * bounds
    least_damping, tolerance = by_precision(1e-10, 1e-6), by_precision(1e-9, 1e-5)

    held, declared = map(structure.variables.mask, (structure.held, structure.declared_positive))
    sliced = _sliced_bases(structure)
    entries = structure.signs.kept(_inputs(structure, problem, guess), guess > 0) | sliced
    entries &= ~structure.positive
    attempts = (_Attempt(relative=True, holds=True),) * bool(structure.held)
    attempts += _SMOOTH + (_SIDED if structure.g.complementarities else ()) + _RESCALED
    if structure.signs.reasons or sliced.any():
        attempts += (_Attempt(logs=False, entries=False),)
    plan = _Attempt(*map(jnp.array, zip(*attempts, strict=True)))

    table = _Attempt(*(np.array(x)[:, None] for x in zip(*attempts, strict=True)))
    starts = jnp.where((guess == 0) & (structure.positive & table.ones), 1, guess)
    starts *= np.where(held, 1, table.factor).astype(guess.dtype)
    in_logs = (entries & table.entries) | (structure.positive & table.logs | declared)
    in_logs &= starts > 0

    def start_of(attempt: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(
            starts, attempt, keepdims=False, allow_negative_indices=False
        )

    def logged(attempt: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(
            in_logs, attempt, keepdims=False, allow_negative_indices=False
        )

    def units(z: Array, at_zero: Array, attempt: Array) -> Array:
        unit = jnp.where(logged(attempt), z, jnp.maximum(jnp.abs(z), at_zero))
        return jnp.where(held & plan.holds[attempt], 0, unit) if structure.held else unit

    def moved(at: _Point, step: Array, attempt: Array) -> Array:
        unit = units(at.z, at.at_zero, attempt)
        z = jnp.where(logged(attempt) & (unit != 0), at.z * jnp.exp(step), at.z + unit * step)
        # A step to zero ends at the rounding of that step.
        is_dust = jnp.abs(z) < 16 * epsilon() * unit * largest(step)
        return jnp.where(is_dust & ~structure.positive & ~logged(attempt), 0, z)

    def side_of(errors: Array, attempt: Array) -> Array:
        if not g.complementarities:
            return jnp.zeros(n)
        lesser = jnp.argmin(errors + handicap, axis=0)
        return jnp.where(plan.side[attempt] < 0, lesser, plan.side[attempt]).astype(guess.dtype)

    def evaluate(z: Array, attempt: Array) -> _Point:
        def relative(z: Array) -> tuple[Array, tuple[Array, Array, Array]]:
            residual, size = _sides(structure, problem, z)
            # Unless marginal utility is divided out, infinite consumption looks like a root.
            divisor = jnp.where(forward & plan.relative[attempt], or_one(size), 1)
            return residual / divisor, (residual / divisor, size, divisor)

        slopes, (residual, size, divisor) = jax.jacfwd(relative, has_aux=True)(z)
        undivided = (slopes * divisor[..., None]).reshape(2 * n, n)
        at_zero = scales_at_zero(undivided, size.ravel(), firm.ravel(), z, structure.positive)
        jacobian = slopes * units(z, at_zero, attempt)
        # One infinite slope would otherwise make a whole row look satisfied.
        jacobian = jnp.where(jnp.isfinite(jacobian), jacobian, 0)
        row_size = or_one(size / divisor + largest(jacobian, axis=2))
        errors = jnp.where(residual == 0, 0, residual / row_size)
        side = side_of(errors, attempt)
        jacobian = on_side(side, jacobian / row_size[..., None])
        return _Point(z, residual, row_size, jacobian, on_side(side, errors), side, at_zero)

    def negative_multiplier(at: _Point, is_root: Array, earlier: Array) -> Array:
        if not g.complementarities:
            return earlier
        multipliers = on_side(1 - at.side, at.residual / at.row_size) * on_side(at.side, bounds)
        lowest = jnp.argmin(multipliers).astype(guess.dtype)
        return jnp.where(is_root & (multipliers.min() < -tolerance), lowest, earlier)

    def advance(s: _Search) -> _Search:
        point, first = evaluate(s.trial, s.attempt), s.steps == 0
        errors = point.residual / s.best.row_size
        errors = on_side(side_of(errors, s.attempt), errors)
        better = first | (jnp.sum(errors**2) < jnp.sum(s.best.error**2))
        best = select(better, point, s.best)
        damping = jnp.where(better, s.damping / 5, jnp.maximum(4 * s.damping, 1e-3))
        damping = jnp.where(first | (damping < 1e-5), least_damping, damping)
        step = -_least_squares(best.jacobian, best.error, damping)
        error, length = largest(best.error), largest(step)
        # A small residual is not enough: it also shrinks along a drift to zero or infinity.
        exact = first & (error < 32 * epsilon())
        settled = (damping == least_damping) & (length < tolerance**0.8)
        found = exact | ((error < tolerance) & (settled | ~better))
        seeded = found & (plan.side[s.attempt] >= 0)
        again = seeded | (~found & ((s.steps >= _STEPS) | (damping > 1e4) | jnp.isinf(error)))
        step = jnp.where(exact | (found & ~settled), 0, step / jnp.maximum(1, length / 1.5))
        worst = jnp.argmax(largest(best.error[None], axis=0)).astype(guess.dtype)
        is_told = (found & ~seeded) | (first & (s.attempt == 0))
        side, at_zero = select(
            is_told, (best.side, best.at_zero), (s.result.side, s.result.at_zero)
        )
        negative = negative_multiplier(best, seeded, s.result.negative)
        fault = jnp.where(s.attempt == 0, worst, s.result.fault)
        return _Search(
            attempt=s.attempt + again,
            steps=jnp.where(again, 0, s.steps + 1),
            trial=jnp.where(again & ~seeded, start_of(s.attempt + 1), moved(best, step, s.attempt)),
            best=best,
            damping=damping,
            found=found & ~seeded,
            result=SteadyState(s.result.values, fault, side, at_zero, negative),
        )

    ones, both, zero = jnp.ones(n), jnp.ones((2, n)), jnp.zeros((), int)
    nowhere = _Point(guess, both, both, jnp.eye(n), ones, ones, ones)
    unknown = SteadyState(guess, jnp.zeros(()), ones, ones, -jnp.ones(()))
    start = _Search(zero, zero, guess, nowhere, jnp.zeros(()), jnp.array(False), unknown)
    end = jax.lax.while_loop(lambda s: ~s.found & (s.attempt < len(attempts)), advance, start)
    # Steps towards zero end at 1e-34 or so of a variable's scale.
    is_dust = (jnp.abs(end.trial) < 1e-24 * end.result.at_zero) & ~structure.positive
    return end.result._replace(
        values=jnp.where(end.found, jnp.where(is_dust, 0, end.trial), jnp.nan),
        fault=jnp.where(end.found, -1, end.result.fault),
    )


@find_steady_state.defjvp
@full_precision
def _steady_state_jvp(
    structure: Structure, primals: tuple[Problem], tangents: tuple[Problem]
) -> tuple[SteadyState, SteadyState]:
    """The least change that keeps the equations true, so that a unit root follows the guess."""
    (problem,), (change,) = primals, tangents
    found = find_steady_state(structure, problem)
    z = jnp.where(found.fault < 0, found.values, problem.guess)
    side, at_zero = jax.lax.stop_gradient((found.side, found.at_zero))

    def residuals(problem: Problem, z: Array) -> tuple[Array, Array]:
        values, sizes = _sides(structure, problem, z)
        return on_side(side, values), on_side(side, sizes)

    jacobian, size = jax.jacfwd(residuals, argnums=1, has_aux=True)(problem, z)
    unit = jnp.where(structure.positive & (z > 0), z, jnp.maximum(abs(z), at_zero))
    unit = jax.lax.stop_gradient(unit)
    rows = jax.lax.stop_gradient(or_one(size + largest(jacobian * unit, axis=1)))
    # A held variable moves only if no other can do the job.
    unit *= np.where(structure.variables.mask(structure.held), by_precision(1e-5, 1e-3), 1)
    push = jax.jvp(residuals, (problem, z), (change, change.guess))[1][0]
    step = _least_squares(jacobian * unit / rows[:, None], push / rows, by_precision(1e-10, 1e-6))
    return found, jax.tree.map(jnp.zeros_like, found)._replace(values=change.guess - unit * step)
