"""The schedule of a network's search.

At first the shocks grow, and a step looks only a few periods ahead, as time iteration does: that
picks the stable root. Later the steps remember ever more batches, which averages out their noise.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxpea.numerics.arrays import select

FIRST_SCALE, _GROWTH = 0.3, 1.25
HOPELESS = 0.03
"""With a larger mean error, ψ is near no fixed point."""
# The periods that a step looks ahead: at first, from another solution, and their growth.
_FIRST_HORIZON, _WARM_HORIZON, _FORESIGHT = 4.0, 200.0, 1.3
# Until the shocks are whole and the frame stays. Newton's own steps could reach an unstable root.
_OPEN_HORIZON = 10
_FIRST_DAMPING, _WARM_DAMPING = 1e-4, 1e-5
# A window of so many passes makes progress if its error is at most this share of the last one's.
_WINDOW, _PROGRESS = 8, 0.9
_LONGEST_MEMORY, _MOST_SETBACKS = 8, 10
# The weight of a pass in the running error.
_SMOOTHING = 0.3


class Window(NamedTuple):
    """`total` adds up the errors of its `age` passes. `earlier` is the last window's mean."""

    total: Float[Array, ""]
    age: Int[Array, ""]
    earlier: Float[Array, ""]


class Pace(NamedTuple):
    """Where a search stands. A pass is sound unless it shows that the last step did harm.

    Attributes:
        scale: the share of the shocks.
        horizon: the periods that a step looks ahead.
        memory: the number of batches that count in a step.
        error: a running mean over the sound passes, with each expectation's importance.
        residual: the plain mean of the last sound pass.
        unsolved: the share of that pass's periods without a solution.
        setbacks: the passes that were not sound, of which the last `in_a_row` came one by one.
    """

    scale: Float[Array, ""]
    horizon: Float[Array, ""]
    damping: Float[Array, ""]
    memory: Float[Array, ""]
    error: Float[Array, ""]
    residual: Float[Array, ""]
    unsolved: Float[Array, ""]
    setbacks: Int[Array, ""]
    in_a_row: Int[Array, ""]
    window: Window

    @classmethod
    def first(cls, is_warm: Array, has_slope: Array) -> "Pace":
        zero, none = jnp.zeros(()), jnp.zeros((), jnp.int32)
        return cls(
            scale=zero + jnp.where(is_warm, 1, FIRST_SCALE),
            horizon=zero + jnp.select([is_warm, has_slope], [_WARM_HORIZON, _FIRST_HORIZON], 1.0),
            damping=zero + jnp.where(is_warm, _WARM_DAMPING, _FIRST_DAMPING),
            memory=zero + 1,
            error=zero + jnp.inf,
            residual=zero,
            unsolved=zero + 1,
            setbacks=none,
            in_a_row=none,
            window=Window(zero, none, zero + jnp.inf),
        )

    @property
    def is_settled(self) -> Bool[Array, ""]:
        return (self.scale == 1) & (self.horizon > 5 * _OPEN_HORIZON) & (self.error < HOPELESS)

    @property
    def is_stuck(self) -> Bool[Array, ""]:
        return (self.setbacks >= _MOST_SETBACKS) | (self.memory > _LONGEST_MEMORY)

    def opened(self, is_open: Array) -> "Pace":
        """While the frame or the shocks change, earlier batches do not count."""
        short = self._replace(
            horizon=jnp.minimum(self.horizon, _OPEN_HORIZON), memory=jnp.ones_like(self.memory)
        )
        return select(is_open, short, self)

    def onward(self, error: Array, is_open: Array) -> "Pace":
        """The memory doubles whenever a window of passes has brought no progress."""
        total, age, earlier = self.window.total + error, self.window.age + 1, self.window.earlier
        ends = age >= jnp.maximum(_WINDOW, 2 * self.memory)
        stalls = ends & (total / age > _PROGRESS * earlier)
        anew = Window(0 * total, 0 * age, jnp.where(is_open, jnp.inf, total / age))
        is_first = is_open | jnp.isinf(self.error)
        return self._replace(
            scale=jnp.minimum(1, self.scale * _GROWTH),
            horizon=jnp.minimum(self.horizon * _FORESIGHT, 1e6),
            memory=jnp.where(stalls, 2 * self.memory, jnp.maximum(self.memory, 2)),
            error=jnp.where(is_first, error, self.error + _SMOOTHING * (error - self.error)),
            in_a_row=0 * self.in_a_row,
            window=select(is_open | ends, anew, Window(total, age, earlier)),
        ).opened(is_open)

    def back(self) -> "Pace":
        """Shorter steps, and smaller shocks unless this is one setback at their full size."""
        shrinks = (self.scale < 1) | (self.in_a_row > 0) | jnp.isinf(self.error)
        return self._replace(
            scale=jnp.where(shrinks, self.scale / _GROWTH**2, 1),
            horizon=jnp.maximum(1, jnp.minimum(self.horizon, 10 * _OPEN_HORIZON) / 3),
            damping=jnp.minimum(10 * self.damping, 1),
            setbacks=self.setbacks + 1,
            in_a_row=self.in_a_row + 1,
        )
