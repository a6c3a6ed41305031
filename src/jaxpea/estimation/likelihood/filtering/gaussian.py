"""What a filter does with normal distributions: observe, truncate and merge them."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxpea.numerics.arrays import by_precision

_LOG_2PI = math.log(2 * math.pi)
NEVER = -1e30
"""A log weight that counts as none, and leaves gradients finite."""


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
    certain: Bool[Array, " m"]
    log_densities: Float[Array, " m"]


class Flat(NamedTuple):
    """Each observation that `places` a unit root has a direction along which nothing is known."""

    places: Bool[Array, "*t m"]
    directions: Float[Array, "*t m n"]


def observed(
    joint: Gaussian,
    values: Float[Array, " m"],
    seen: Bool[Array, " m"],
    least: Float[Array, " m"],
    flat: Flat | None = None,
) -> tuple[Gaussian, Surprises]:
    """Condition on the first m entries, one by one. A variance under `least` counts as none.

    With a gain g, the covariance P becomes (I - g e') P (I - g e')'. Kalman's gain is a column of
    P. As the variance along a flat direction grows without end, the gain becomes that direction.
    """
    m = len(values)
    rows, errors = joint.covariance[:m], jnp.where(seen, values - joint.mean[:m], 0)
    steps = []
    for i in range(m):
        is_usual = seen[i] if flat is None else seen[i] & ~flat.places[i]
        certain = is_usual & (rows[i, i] <= least[i])
        used = is_usual & ~certain
        variance = jnp.where(used, rows[i, i], 1)
        gain = jnp.where(used, rows[i] / variance, 0)
        density = jnp.where(
            used, -(_LOG_2PI + jnp.log(variance) + errors[i] ** 2 / variance) / 2, 0
        )
        if flat is not None:
            places = seen[i] & flat.places[i] & (flat.directions[i, i] != 0)
            slope = jnp.where(places, flat.directions[i, i], 1)
            gain = jnp.where(places, flat.directions[i] / slope, gain)
            density -= jnp.log(jnp.abs(slope))
            flat = flat._replace(directions=flat.directions - flat.directions[:, i, None] * gain)
        half = rows[i] - gain * rows[i, i] / 2
        steps.append((gain, half, Surprises(errors[i], certain, density)))
        rows = rows - gain[:m, None] * half - half[:m, None] * gain
        errors = errors - gain[:m] * errors[i]
    gains, halves, surprises = jax.tree.map(lambda *x: jnp.stack(x), *steps)
    change = gains.T @ halves
    after = Gaussian(joint.mean + surprises.errors @ gains, joint.covariance - change - change.T)
    return after, surprises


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
    within = jnp.tensordot(weights, parts.covariance, 1)
    return Gaussian(mean, within + (gaps.T * weights) @ gaps)
