"""The unbiased no-updating rule of a linear law (Wenzelburger 2006, eq. 3.18 and Example 3.1).

Write the mean error as C v + D u, where u is the newest forecast and v holds the state and the
other forecasts. Where D is singular, some combinations of the error do not depend on u. They
constrain v in every period, and so also next period's expected v, which does depend on u. These
rows replace the idle ones until D is regular. Old forecasts are then revised by the least amount
that meets the constraints, which is a surprise with mean zero.
"""

from typing import ClassVar

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpea.equilibrium.names import Values
from jaxpea.feedback.law import Law
from jaxpea.feedback.rules import Observation, Rule
from jaxpea.feedback.state_space import StateSpace, augmented
from jaxpea.numerics.arrays import by_precision, largest
from jaxpea.runtime import compiled


class LinearNoUpdating(Rule):
    """Forecasts are `matrix` times (x̃, the old forecasts). It is NaN if no such rule exists."""

    _inverts: ClassVar[bool] = True
    matrix: Float[Array, "f v"]

    @classmethod
    def of(cls, law: Law) -> "LinearNoUpdating":
        return cls(_matrix(law._parameters))

    def step(self, law: Law, memory: None, seen: Observation) -> tuple[Values, None]:
        known = jnp.concatenate([augmented(seen._state), seen._previous[law._form.but_first]])
        return law._form.forecasts.split(self.matrix @ known), None


@compiled()
def _matrix(parameters: Values) -> Float[Array, "f v"]:
    system = StateSpace.of(parameters)
    d, n, m = system.sizes.d, system.sizes.size, len(system.leads)
    width = n + (m - 1) * d
    error = jnp.hstack([system.direct, *system.slopes])
    forecasts = jnp.eye(m * d, width + d, n)
    others = jnp.pad(system.shift[d:], ((0, 0), (0, m * d)))
    expected = jnp.vstack([forecasts[:d], others, forecasts[d:]])

    def shuffle(rows: Array, _: None) -> tuple[Array, Array]:
        idle = jnp.eye(d) - rows[:, width:] @ _pseudo_inverse(rows[:, width:])
        idle = jnp.where(jnp.trace(idle) > 0.5, idle, 0)
        constraint = idle @ rows[:, :width]
        return rows - idle @ rows + constraint @ expected, constraint

    rows, constraints = jax.lax.scan(shuffle, error, length=m * d)
    constraints = constraints.reshape(-1, width)
    revised = jnp.eye(width).at[n:].add(-_pseudo_inverse(constraints[:, n:]) @ constraints)
    newest = -_pseudo_inverse(rows[:, width:]) @ rows[:, :width] @ revised
    chosen = jnp.vstack([revised, newest])
    misses = jnp.vstack([error @ chosen, rows @ chosen, constraints @ revised])
    exists = largest(misses) <= by_precision(1e-9, 1e-4) * (1 + largest(error))
    return chosen[n:] * jnp.where(exists, 1, jnp.nan)


def _pseudo_inverse(matrix: Array) -> Array:
    """Bordered by a 1, so that a matrix of nothing but rounding errors counts as zero."""
    bordered = jnp.pad(matrix, ((0, 1), (0, 1))).at[-1, -1].set(1)
    return jnp.linalg.pinv(bordered, rtol=by_precision(1e-11, 1e-5))[:-1, :-1]
