"""Bounded least squares on exact Jacobians, with Optimistix's Levenberg-Marquardt steps.

Optimistix's own loop cannot carry one solution to the next, so this one drives its parts.
"""

import abc
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import lineax as lx
import optimistix as optx
from jaxtyping import Array, Float, Int

from jaxpea.errors import Status
from jaxpea.numerics.arrays import by_precision, largest, or_one, select
from jaxpea.runtime import constant, deadline, is_staged, is_traced, tiered
from jaxpea.solver.time_limit import is_limited

_RUNNING = -1
# Steps start close to Gauss-Newton's, and move no parameter by more than this share of itself.
_FIRST_STEP_SIZE, _REACH = 1e4, 0.6


class Problem(eqx.Module):
    """Gaps to close. `memory` passes from the best trial so far to the next, as a warm start."""

    def first_memory(self) -> Any:
        return None

    @abc.abstractmethod
    def __call__(self, values: Array, memory: Any) -> tuple[Float[Array, " q"], tuple[Any, Any]]:
        """The gaps, NaN where the model has no solution; the new memory; and any details."""


class Box(NamedTuple):
    low: Float[Array, " p"]
    high: Float[Array, " p"]


class Trial(NamedTuple):
    values: Float[Array, " p"]
    gaps: Float[Array, " q"]
    slopes: Float[Array, "q p"]
    memory: Any
    details: Any


class Fit(NamedTuple):
    """`cost` is infinite if nothing could be evaluated, not even the start."""

    best: Trial
    cost: Float[Array, ""]
    status: Int[Array, ""]
    evaluations: Int[Array, ""]


class _Loop(NamedTuple):
    fit: Fit
    next: Array
    region: Any
    reach: Array


def typical(values: Array) -> Array:
    return jnp.where(jnp.abs(values) > 1e-8, jnp.abs(values), 0.1)


def column_sizes(slopes: Float[Array, "q p"], size: Float[Array, " p"]) -> Float[Array, " p"]:
    """The columns' norms, with a floor so that a column of rounding errors stays small."""
    norms = jnp.linalg.norm(slopes * size, axis=0)
    return or_one(jnp.maximum(norms, by_precision(1e-4, 1e-2) * norms.max())) / size


def _model(residual: Array, slopes: Array) -> Any:
    return optx.FunctionInfo.ResidualJac(residual, lx.MatrixLinearOperator(slopes))


def _step(model: Any, step_size: Array) -> Array:
    descent, y = optx.DampedNewtonDescent(lx.QR()), jnp.zeros(model.jac.in_size())
    return descent.step(step_size, descent.query(y, model, descent.init(y, model)))[0]


def minimise(
    problem: Problem,
    root: Float[Array, "q q"],
    starts: Float[Array, "starts p"],
    box: Box,
    max_steps: Any,
) -> Fit:
    """Minimise |root · gaps|² from each start."""
    if not is_limited() or is_staged(constant((problem, root, starts, box))):
        return _in_one_program(problem, root, starts, box, max_steps)
    fits = [_trial_by_trial(problem, root, start, box, max_steps) for start in starts]
    return jax.tree.map(lambda *x: jnp.stack(x), *fits)


def is_cut_short(fit: Fit) -> bool:
    return not is_traced(fit.status) and int(fit.status) == Status.TIME_LIMIT


def continued(first: Fit, second: Fit) -> Fit:
    """The second of two searches, unless time ran out before its first trial."""
    if is_cut_short(second) and jnp.isinf(second.cost):
        return first._replace(status=second.status)
    return second._replace(evaluations=first.evaluations + second.evaluations)


def _trial_by_trial(problem: Problem, root: Array, start: Array, box: Box, max_steps: Any) -> Fit:
    """The host reads the clock, and drops a trial that it interrupts."""
    loop = _begun(problem, start)
    try:
        while int(loop.fit.status) == _RUNNING:
            with deadline.interruptible():
                loop = _advanced(problem, root, start, box, max_steps, loop)
    except deadline.TimeUp:
        return loop.fit._replace(status=jnp.int32(Status.TIME_LIMIT))
    return loop.fit


@tiered()
def _in_one_program(problem: Problem, root: Array, starts: Array, box: Box, max_steps: Any) -> Fit:
    def from_start(start: Array) -> Fit:
        advance = functools.partial(_advanced, problem, root, start, box, max_steps)
        begun = _begun(problem, start)
        return jax.lax.while_loop(lambda loop: loop.fit.status == _RUNNING, advance, begun).fit

    if len(starts) == 1:
        return jax.tree.map(lambda x: x[None], from_start(starts[0]))
    # In a batch all lanes would wait for the slowest solve, and so few fill no accelerator.
    return jax.lax.map(from_start, starts)


def _trust_region() -> Any:
    with jax.ensure_compile_time_eval():
        return optx.ClassicalTrustRegion(high_cutoff=0.5, high_constant=20, low_constant=0.05)


@tiered()
def _advanced(
    problem: Problem, root: Array, start: Array, box: Box, max_steps: Any, loop: _Loop
) -> _Loop:
    region, tolerance = _trust_region(), by_precision(1e-10, 1e-5)
    old, first = loop.fit.best, loop.fit.evaluations == 0

    def gaps_at(values: Array) -> tuple[Array, Any]:
        gaps, rest = problem(values, old.memory)
        return gaps, (gaps, *rest)

    slopes, (gaps, memory, details) = jax.jacfwd(gaps_at, has_aux=True)(loop.next)
    sound = jnp.isfinite(gaps).all() & jnp.isfinite(slopes).all()
    before = _model(root @ old.gaps, root @ old.slopes)
    after = optx.FunctionInfo.Residual(jnp.where(sound, root @ gaps, jnp.nan))
    step_size, accept, _, state = region.step(
        first, old.values, loop.next, before, after, loop.region
    )
    accept = first | (accept & (after.as_min() <= before.as_min()))
    best = select(accept, Trial(loop.next, gaps, slopes, memory, details), old)

    values, residual, slopes = best.values, root @ best.gaps, root @ best.slopes
    size, gradient = jnp.maximum(jnp.abs(values), 0.2 * typical(start)), residual @ slopes
    held = ((values <= box.low) & (gradient > 0)) | ((values >= box.high) & (gradient < 0))
    units = column_sizes(slopes, size)
    model = _model(residual, slopes * ~held / units)
    sizes = jnp.stack([_FIRST_STEP_SIZE * step_size, by_precision(1e13, 1e7)])
    step, full = jax.vmap(_step, (None, 0))(model, sizes)
    gain, cost = jnp.sum(model.jac.mv(full) ** 2), jnp.sum(residual**2)
    reach = jnp.where(accept, 2 * loop.reach, largest((loop.next - values) / size) / 3)
    reach = jnp.minimum(reach, _REACH)
    step /= units * jnp.maximum(1, largest(step / units / size) / reach)

    arrived = (largest(full / units / size) < tolerance) | (gain <= tolerance * cost)
    cornered = ~accept & (reach < jnp.where(sound, 10 * tolerance, 1e-4))
    # The rounding of a solve can hide a last small gain.
    near = (gain <= 1e-4 * cost) | (largest(full / units / size) < by_precision(1e-6, 1e-3))
    status = jnp.select(
        [
            first & ~sound,
            arrived | (~accept & near),
            cornered,
            loop.fit.evaluations + 1 >= max_steps,
        ],
        [Status.STALLED, Status.CONVERGED, Status.STALLED, Status.ITERATION_LIMIT],
        _RUNNING,
    ).astype(jnp.int32)
    fit = Fit(best, jnp.where(first & ~sound, jnp.inf, cost), status, loop.fit.evaluations + 1)
    return _Loop(fit, jnp.clip(values + step, *box), state, reach)


@tiered()
def _begun(problem: Problem, start: Array) -> _Loop:
    memory = problem.first_memory()
    gaps, (_, details) = jax.tree.map(
        lambda x: jnp.zeros(x.shape, x.dtype), jax.eval_shape(lambda: problem(start, memory))
    )
    blank = Trial(start, gaps, jnp.zeros((len(gaps), len(start))), memory, details)
    fit = Fit(blank, jnp.full((), jnp.inf), jnp.int32(_RUNNING), jnp.int32(0))
    region = _trust_region().init(start, _model(gaps, blank.slopes))
    return _Loop(fit, start, region, jnp.full((), _REACH))


@tiered()
def lowest(fits: Fit) -> Fit:
    """The best of the starts, with the evaluations of all. Of equals, the first."""
    close = fits.cost <= (1 + 1e-6) * fits.cost.min() + by_precision(1e-16, 1e-8)
    at = jnp.argmax(close * (1 + (fits.status == Status.CONVERGED)))
    best = jax.tree.map(lambda x: x[at], fits)
    # A start that was cut short might have led lower.
    status = jnp.where((fits.status == Status.TIME_LIMIT).any(), Status.TIME_LIMIT, best.status)
    return best._replace(status=status, evaluations=fits.evaluations.sum())
