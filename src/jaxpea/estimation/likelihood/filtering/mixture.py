"""A sum of normal distributions, and its reduction to a fixed number of them."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxpea.estimation.likelihood.filtering.gaussian import NEVER, Gaussian, merged
from jaxpea.numerics.arrays import by_precision

# Groups are formed under this power of the weights, so that an unlikely history keeps its own.
_TEMPER = 1 / 3
_SQUARINGS = 3
# With more components, cuts within cuts magnify a change from period to period, and the slope of
# the reduction's small error would swamp the likelihood's. A derivative then holds the cuts fixed.
_MOST_SMOOTH = 4


class Belief(NamedTuple):
    """Equally many normal distributions of the state for each Markov state, in their order."""

    chances: Float[Array, " cases"]
    states: Gaussian

    def drawn(
        self,
        key: Array,
        count: int,
        regimes: int,
        moves: Float[Array, " k"],
        reach: Float[Array, " k"],
    ) -> tuple[Float[Array, "count k"], Int[Array, " count"]]:
        """States and Markov states. A unit root that no data have placed stays within reach."""
        lift = jnp.diag(by_precision(1e-10, 1e-3) * moves**2)
        bounded = jax.vmap(lambda x: x.within(reach).covariance + lift)(self.states)
        first, second = jax.random.split(key)
        chosen = jax.random.choice(first, len(self.chances), (count,), p=self.chances)
        draws = jax.random.normal(second, (count, len(moves)))
        steps = jnp.einsum("pij,pj->pi", jnp.linalg.cholesky(bounded)[chosen], draws)
        regime = chosen // (len(self.chances) // regimes)
        return self.states.mean[chosen] + steps, regime.astype(jnp.int32)


def reduced(
    logs: Float[Array, " parts"],
    parts: Gaussian,
    count: int,
    moves: Float[Array, " k"],
    are_points: Bool[Array, ""] | None = None,
) -> tuple[Float[Array, " count"], Gaussian]:
    """`count` components and their log weights, with the mean and the covariance of all `parts`.

    The parts are cut in two again and again. One near a cut is shared between its sides, so the
    result has no jumps. If they `are_points` that the data must meet exactly, none is shared.
    """
    groups = logs[None]
    if count > 1:
        given = logs, parts, moves
        given = jax.lax.stop_gradient(given) if count > _MOST_SMOOTH else given
        shared, apart = (functools.partial(x, count, *given) for x in (_shared, _apart))
        shares = shared() if are_points is None else jax.lax.cond(are_points, apart, shared)
        groups = jnp.maximum(logs + shares, NEVER)
    components = jax.vmap(merged, (0, None))(jax.nn.softmax(groups, axis=1), parts)
    return jax.nn.logsumexp(groups, axis=1), components


def _shared(
    count: int, logs: Float[Array, " parts"], parts: Gaussian, moves: Float[Array, " k"]
) -> Float[Array, "count parts"]:
    """The log of each part's share in each component."""
    within = jax.nn.softmax(logs) @ jnp.diagonal(parts.covariance, axis1=1, axis2=2)
    points = parts.mean * jax.lax.rsqrt(jnp.maximum(within, 0) + (moves / 10) ** 2)
    # What crosses a cut widens the component there, which matters the more, the narrower that is.
    sharpness, shares = 2 * math.log2(2 * count), jnp.zeros((1, len(logs)))
    while len(shares) < count:
        odds = sharpness * jax.vmap(_sides, (0, None))(_TEMPER * logs + shares, points)
        shares = jnp.vstack([shares + jax.nn.log_sigmoid(x) for x in (odds, -odds)])
    return shares


def _sides(logs: Float[Array, " parts"], points: Float[Array, "parts k"]) -> Float[Array, " parts"]:
    """How many standard deviations each point lies beyond a cut across their longest axis."""
    weights = jax.nn.softmax(logs)
    gaps = points - weights @ points
    least = by_precision(1e-8, 1e-4)
    along = gaps[:, 0]
    if (k := gaps.shape[1]) > 1:
        power = (gaps.T * weights) @ gaps + least * jnp.eye(k)
        for _ in range(_SQUARINGS):
            power /= jnp.trace(power)
            power = power @ power
        axis = power @ np.sqrt(np.arange(1.0, k + 1))
        along = gaps @ axis * jax.lax.rsqrt(axis @ axis + 1e-12)
    scores = along * jax.lax.rsqrt(weights @ along**2 + least)
    # Half the skewness lies midway between two points, whatever their weights.
    return scores - weights @ scores**3 / 2


def _apart(
    count: int, logs: Float[Array, " parts"], parts: Gaussian, moves: Float[Array, " k"]
) -> Float[Array, "count parts"]:
    """Log shares that keep distinct points apart, the likeliest first, as far as `count` allows."""
    logs, points = jax.lax.stop_gradient((logs, parts.mean / moves))

    def next_centre(nearest: Array, _: None) -> tuple[Array, Array]:
        is_new = nearest > by_precision(1e-10, 1e-5)
        appeal = jnp.where(is_new, _TEMPER * logs + jnp.log(nearest), 2 * NEVER)
        distances = jnp.sum((points - points[jnp.argmax(appeal)]) ** 2, axis=1)
        return jnp.minimum(nearest, distances), distances

    distances = jax.lax.scan(next_centre, jnp.full_like(logs, 1e6), length=count)[1]
    return jnp.where(jnp.argmin(distances, axis=0) == jnp.arange(count)[:, None], 0 * logs, NEVER)
