"""Coordinates without bounds: the log of the distance to one bound, or the logit between two."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

Vector = Float[np.ndarray, " p"]
Matrix = Float[np.ndarray, "p p"]

# In standard deviations from the mode. Measuring from a bound so far away would only lose digits,
# so it is left as a wall beyond which the density is zero.
_FAR = 1e3
# Damped Newton steps on a log barrier, which need about one for each doubling of a distance.
_CENTRING_STEPS = 100


class Coordinates(NamedTuple):
    """A parameter's *value* is in its own units, and its *position* in these coordinates."""

    low: Vector
    high: Vector
    from_low: Bool[np.ndarray, " p"]
    from_high: Bool[np.ndarray, " p"]

    @classmethod
    def around(cls, mode: Vector, covariance: Matrix, low: Vector, high: Vector) -> "Coordinates":
        reach = _FAR * np.sqrt(np.diag(covariance))
        return cls(low, high, from_low=mode - low < reach, from_high=high - mode < reach)

    def values(self, position: Float[Array, " p"]) -> tuple[Float[Array, " p"], Float[Array, ""]]:
        """With the log of the Jacobian's determinant."""
        both, one = self.from_low & self.from_high, self.from_low ^ self.from_high
        low, high = jnp.where(self.from_low, self.low, 0), jnp.where(self.from_high, self.high, 0)
        width, distance = jnp.where(both, high - low, 1), jnp.exp(jnp.where(one, position, 0))
        between = jnp.where(
            position < 0,
            low + width * jax.nn.sigmoid(position),
            high - width * jax.nn.sigmoid(-position),
        )
        beside = jnp.where(self.from_low, low + distance, high - 1 / distance)
        log_slope = jnp.where(
            both,
            jnp.log(width) + jax.nn.log_sigmoid(position) + jax.nn.log_sigmoid(-position),
            jnp.where(self.from_low, position, jnp.where(self.from_high, -position, 0)),
        )
        return jnp.where(both, between, jnp.where(one, beside, position)), log_slope.sum()

    def encloses(self, values: Float[Array, " p"]) -> Bool[Array, ""]:
        return jnp.all((values > self.low) & (values < self.high))

    def position(self, values: Vector) -> Vector:
        above = np.where(self.from_low, values - self.low, 1)
        below = np.where(self.from_high, self.high - values, 1)
        return np.where(self.from_low | self.from_high, np.log(above / below), values)

    def normal_approximation(self, mode: Vector, covariance: Matrix) -> tuple[Vector, Matrix]:
        """The centre and covariance of positions, if the values are normal within their bounds.

        The Jacobian is a log barrier, which keeps the centre off a bound even if the mode is on it.
        """
        std = np.sqrt(np.diag(covariance))
        precision = np.linalg.inv(covariance / np.outer(std, std))
        low = np.where(self.from_low, (self.low - mode) / std, -np.inf)
        high = np.where(self.from_high, (self.high - mode) / std, np.inf)
        margin = np.minimum(1, (high - low) / 4)
        z, curvature = np.clip(0, low + margin, high - margin), precision
        for _ in range(_CENTRING_STEPS):
            slope = 1 / (z - low) - 1 / (high - z) - precision @ z
            curvature = precision + np.diag((z - low) ** -2 + (high - z) ** -2)
            step = np.linalg.solve(curvature, slope)
            z = z + step / (1 + np.sqrt(abs(step @ slope)))
        stretch = np.where(self.from_low | self.from_high, 1 / (z - low) + 1 / (high - z), std)
        return self.position(mode + std * z), np.linalg.inv(curvature) * np.outer(stretch, stretch)
