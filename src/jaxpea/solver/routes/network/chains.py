"""The simulated chains whose ends are the points of a batch, and the frame that fits them."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxpea.approximation.coordinates import Frame
from jaxpea.dynamics.accuracy import importance
from jaxpea.dynamics.core import Given, guessed_point
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.dynamics.period import variables_at
from jaxpea.dynamics.simulation import Path, step
from jaxpea.numerics.arrays import largest, take
from jaxpea.numerics.matrices import cholesky

POOL = 65_521
"""The number of normal draws from which every pass takes its own. It is prime."""
PERIODS = 8
"""By which the chains move on between two batches."""
# The standard deviations that a unit of the frame holds.
_STDS = 3
# Added to the variance of each standardised argument, so that collinear ones have a frame too.
_BLUR = 0.02
# The noise on the points: in standard deviations, as a multiple of the error, and that at most.
_JITTER, _BY_ERROR, _MOST_BLUR = 0.1, 3, 0.1
_FEW_ARGUMENTS = 8
# The share of the points at an argument's extreme, for that to be a limit.
_GATHERED = 0.02
# A range of so many times the noise on the points shows the slopes of ψ without leaving it.
_WIDE = 6
# A chain has strayed if ψ errs there by both the first, and so many times the usual error.
_PLAINLY_WRONG, _STRAYING = 0.1, 5
# The periods on which the importance of each expectation is judged.
_WEIGHING = 128


class Chains(NamedTuple):
    """`unsolved` is the share of their last periods that had no solution, and `fault` a cause.
    `importance` is what an error in each value of ψ does to the Euler errors there."""

    points: Float[Array, "chains d"]
    regimes: Int[Array, " chains"]
    unsolved: Float[Array, ""]
    fault: Int[Array, ""]
    importance: Float[Array, " m"]


def fresh(pool: Float[Array, " POOL"], number: Array | int, *shape: int) -> Array:
    """Normal draws, others for each `number`. JAX's generator would have to be compiled."""
    stride = 1 + (jnp.asarray(number).astype(jnp.uint32) + 1) * 7919 % (POOL - 1)
    places = np.arange(math.prod(shape), dtype=np.uint32)
    places = ((places + 1) % POOL * stride + places // POOL * 7919) % POOL
    return pool[places.astype(jnp.int32)].reshape(shape)


def moved_on(
    law: LawOfMotion,
    chains: Chains,
    draws: Float[Array, "t chains draws"],
    restarts: Float[Array, "t chains d"],
    farthest: Array,
) -> Chains:
    """A chain whose period has no solution, or that goes past `farthest` in the frame, goes on
    from another one.

    Where `restarts` are numbers, a period ends there instead.
    """
    process = law.economy.shocks

    def following(point: Array, regime: Array, draw: Array) -> Path:
        lag = take(variables_at(law, point, regime), law.structure.state_index)
        regime = process.regime(process.transition[regime], draw)
        return step(law, lag, process.value(draw, regime), regime, reports=False, rough=True)

    def advance(ends: tuple[Array, Array], given: Any) -> tuple[tuple[Array, Array], Path]:
        draws, restart = given
        period = jax.vmap(following)(*ends, draws)
        is_far = largest(law.frame(period.point), axis=1) > farthest
        is_sound = (period.fault < 0) & ~is_far
        points = jnp.where(is_sound[:, None], period.point, law.frame.centre)
        points = jnp.where(is_sound[:, None], points, jnp.roll(points, 1, axis=0))
        points = jnp.where(jnp.isnan(restart), points, restart)
        return (points, jnp.where(is_sound, period.regime, jnp.roll(period.regime, 1))), period

    ends, path = jax.lax.scan(advance, (chains.points, chains.regimes), (draws, restarts))
    unsolved = jnp.mean(path.fault >= 0, dtype=draws.dtype)
    last = jax.tree.map(lambda x: x[-1], path)
    if law.structure.period is None:
        ends = _into_gaps(law, last, ends)
    last = jax.tree.map(lambda x: x[:_WEIGHING], last)
    return Chains(*ends, unsolved, path.fault.max(), importance(law, last))


def _into_gaps(law: LawOfMotion, last: Path, ends: tuple[Array, Array]) -> tuple[Array, Array]:
    """A chain whose last period has no root ends where that root was expected.

    Often ψ is the cause, by sloping the wrong way just beyond its points. No other chain would
    ever get there to mend it.
    """
    given = Given(last.lag, last.shock, last.regime, jnp.zeros(len(last.lag)))
    points = jax.vmap(guessed_point, (None, 0))(law, given)
    # A guess knows nothing of the limits on the states.
    points = jnp.clip(points, ends[0].min(axis=0), ends[0].max(axis=0))
    goes = (last.fault >= 0) & jnp.isfinite(points).all(axis=1)
    return jnp.where(goes[:, None], points, ends[0]), jnp.where(goes, last.regime, ends[1])


def without_strays(chains: Chains, errors: Float[Array, " chains"], centre: Array) -> Chains:
    """Where ψ is plainly wrong, so is the path on from there. It could lead all into a bubble."""
    usual = jnp.exp(jnp.mean(jnp.log(jnp.where(errors > 0, errors, _PLAINLY_WRONG))))
    is_stray = (errors > jnp.maximum(_PLAINLY_WRONG, _STRAYING * usual))[:, None]
    others = jnp.roll(jnp.where(is_stray, centre, chains.points), 1, axis=0)
    return chains._replace(points=jnp.where(is_stray, others, chains.points))


def frame_of(points: Float[Array, "points d"]) -> Frame:
    """Its unit is a few standard deviations, which single points do not move as they do a range."""
    centred = points - points.mean(axis=0)
    # An argument that seldom leaves its bound is measured by how far it then goes.
    spread = jnp.maximum(centred.std(axis=0), jnp.mean(centred**4 / 3, axis=0) ** 0.25)
    typical = jnp.where(largest(spread) > 1e-10, jnp.minimum(largest(spread), 0.1), 0.1)
    least = jnp.where(spread > 1e-7, jnp.minimum(typical / 20, 100 * spread), typical / 20)
    spread, identity = jnp.maximum(spread, least), jnp.eye(len(spread))
    covariance = (centred / spread).T @ (centred / spread) / len(points)
    covariance = jnp.where(identity > 0, 1 + _BLUR, covariance)
    whiten = jax.scipy.linalg.solve_triangular(cholesky(covariance), identity, lower=True)
    return Frame(points.mean(axis=0), whiten / spread / _STDS)


def jittered(
    points: Array, noise: Float[Array, "2 points d"], error: Array, setbacks: Array | int = 0
) -> Float[Array, "points d"]:
    """Off the manifold on which states often lie, but not past a limit at which they gather, nor
    out of a range that is wide already. Beyond it the model may have no solution.

    The slopes of ψ decide a period's root. For them to be right, the points must spread in every
    direction by more than the `error` of ψ.
    """
    moves = jax.scipy.linalg.solve_triangular(frame_of(points).matrix, noise[0].T, lower=True).T
    # The noise in many arguments adds up, and would itself raise the error.
    blur = _BY_ERROR * error * (_FEW_ARGUMENTS / max(points.shape[1], _FEW_ARGUMENTS)) ** 0.5
    # An argument's unit is a rough guess, so the noise itself may have caused a setback.
    blur = jnp.minimum(blur, _MOST_BLUR * 0.25**setbacks)
    moves = _JITTER / _STDS * moves + blur * noise[1]
    moved, low, high = points + moves, points.min(axis=0), points.max(axis=0)
    near, is_wide = 1e-3 * (high - low), high - low > _WIDE * moves.std(axis=0)
    for edge, beyond in (low, moved < low), (high, moved > high):
        is_limit = (jnp.mean(jnp.abs(points - edge) < near, axis=0) > _GATHERED) & (near > 1e-9)
        moved = jnp.where((is_limit | is_wide) & beyond, 2 * edge - moved, moved)
    return moved
