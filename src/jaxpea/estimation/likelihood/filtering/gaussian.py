"""What a filter does with normal distributions: observe, truncate and merge them."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpea.numerics.arrays import by_precision

_LOG_2PI = math.log(2 * math.pi)


class Gaussian(NamedTuple):
    mean: Float[Array, "*batch n"]
    covariance: Float[Array, "*batch n n"]

    def part(self, entries: slice) -> "Gaussian":
        return Gaussian(self.mean[..., entries], self.covariance[..., entries, entries])

    def within(self, reach: Float[Array, " n"]) -> "Gaussian":
        """With no standard deviation beyond `reach`, and the same correlations."""
        shrink = jax.lax.rsqrt(jnp.maximum(jnp.diag(self.covariance) / reach**2, 1))
        return Gaussian(self.mean, self.covariance * jnp.outer(shrink, shrink))


class Surprises(NamedTuple):
    """Each observation, given those before it. A `certain` one has no variance, and no density."""

    errors: Float[Array, " m"]
    variances: Float[Array, " m"]
    certain: Bool[Array, " m"]
    log_densities: Float[Array, " m"]


def observed(
    joint: Gaussian, values: Float[Array, " m"], seen: Bool[Array, " m"], least: Float[Array, " m"]
) -> tuple[Gaussian, Surprises]:
    """Condition on the first m entries, one by one. A variance under `least` counts as none."""
    m = len(values)
    rows, errors = joint.covariance[:m], jnp.where(seen, values - joint.mean[:m], 0)
    gains, scores, steps = [], [], []
    for i in range(m):
        certain = seen[i] & (rows[i, i] <= least[i])
        used = seen[i] & ~certain
        variance = jnp.where(used, rows[i, i], 1)
        scale = jnp.where(used, jax.lax.rsqrt(variance), 0)
        gain, score = rows[i] * scale, errors[i] * scale
        density = jnp.where(used, -(_LOG_2PI + jnp.log(variance) + score**2) / 2, 0)
        steps.append(Surprises(errors[i], jnp.where(used, variance, 0), certain, density))
        rows, errors = rows - gain[:m, None] * gain, errors - gain[:m] * score
        gains.append(gain)
        scores.append(score)
    stacked = jnp.stack(gains)
    after = Gaussian(
        joint.mean + jnp.stack(scores) @ stacked, joint.covariance - stacked.T @ stacked
    )
    return after, jax.tree.map(lambda *x: jnp.stack(x), *steps)


def truncated(
    joint: Gaussian, entry: int, sign: Array, least: Array
) -> tuple[Gaussian, Float[Array, ""], Bool[Array, ""]]:
    """The moments given that sign · entry ≥ 0, the log probability of that, and whether it can be.

    The entry's variance counts as at `least` so much.
    """
    farthest = by_precision(37, 12)  # Beyond it a normal tail underflows.
    std = jnp.sqrt(jnp.maximum(joint.covariance[entry, entry], 0) + least)
    z = jnp.clip(sign * joint.mean[entry] / std, -farthest, farthest)
    log_chance = jax.scipy.special.log_ndtr(z)
    hazard = jnp.exp(-(z**2 + _LOG_2PI) / 2 - log_chance)
    gain = sign * joint.covariance[entry] / std
    after = Gaussian(
        joint.mean + hazard * gain, joint.covariance - hazard * (hazard + z) * jnp.outer(gain, gain)
    )
    return after, log_chance, z > -farthest


def merged(weights: Float[Array, " parts"], parts: Gaussian) -> Gaussian:
    """The mean and the covariance of a mixture."""
    if len(weights) == 1:
        return jax.tree.map(lambda x: x[0], parts)
    mean = weights @ parts.mean
    gaps = parts.mean - mean
    spread = parts.covariance + gaps[:, :, None] * gaps[:, None, :]
    return Gaussian(mean, jnp.sum(weights[:, None, None] * spread, axis=0))
