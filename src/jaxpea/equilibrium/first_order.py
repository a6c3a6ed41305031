"""The stable solution of A E z_{t+1} + B z_t + C s_{t-1} + D u_t = 0, with s the states."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxpea.numerics.arrays import by_precision, epsilon, largest, or_one
from jaxpea.numerics.orthogonal import complete_qr, qr
from jaxpea.runtime import full_precision

_SQUARINGS = 32


def stable_radius() -> float:
    """Roots below this modulus count as stable. It admits a unit root, as Dynare does."""
    return 1 + by_precision(1e-6, 1e-4)


class LinearSystem(NamedTuple):
    lead: Float[Array, "n n"]
    now: Float[Array, "n n"]
    lag: Float[Array, "n states"]
    shock: Float[Array, "n u"]

    def scaled(self, unit: Float[Array, " n"], states: np.ndarray) -> "LinearSystem":
        """The system with each variable in its `unit`, and rows of size one."""
        parts = self.lead * unit, self.now * unit, self.lag * unit[states]
        rows = self.row_sizes(unit, states)[:, None]
        return LinearSystem(*(part / rows for part in (*parts, self.shock)))

    def row_sizes(self, unit: Float[Array, " n"], states: np.ndarray) -> Float[Array, " n"]:
        """The most that one `unit` of a variable does to each equation."""
        parts = self.lead * unit, self.now * unit, self.lag * unit[states]
        return jax.lax.stop_gradient(or_one(largest(jnp.hstack(parts), axis=1)))

    def closed(self, transition: Float[Array, "n states"], states: np.ndarray) -> Array:
        """The matrix on z_t once E z_{t+1} is replaced by its forecast."""
        return self.now.at[:, states].add(self.lead @ transition)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def stable_transition(states: tuple[int, ...], system: LinearSystem) -> tuple[Array, Array]:
    """P in z_t = P s_{t-1}, and the number of stable roots (NaN if the system is singular).

    Squaring the pencil again and again, by orthogonal steps, separates the roots inside the circle
    from those outside (Malyshev's iteration). Unlike cyclic reduction it allows a singular B and
    counts the roots, and like it, it needs no QZ.
    """
    n, k = system.lag.shape
    size = n + k
    choose = np.eye(n)[list(states)]
    left = jnp.block([[np.eye(k), np.zeros((k, n))], [np.zeros((n, k)), system.lead]])
    right = jnp.block([[np.zeros((k, k)), choose], [-system.lag, -system.now]]) / stable_radius()

    def square(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        left, right, previous, _, count = carry
        q, r = complete_qr(jnp.vstack([left, -right]))
        diagonal = abs(jnp.diag(r))
        change = largest(diagonal / previous - 1)
        return q[size:, size:].T @ left, q[:size, size:].T @ right, diagonal, change, count + 1

    left, right, diagonal, _, _ = jax.lax.while_loop(
        lambda carry: (carry[3] > 50 * epsilon()) & (carry[4] < _SQUARINGS),
        square,
        (left, right, jnp.zeros(size), jnp.ones(()), jnp.zeros((), int)),
    )
    projector = jnp.linalg.solve(left + right, left)
    q, r = qr(projector[:k].T)
    transition = jax.scipy.linalg.solve_triangular(r, q.T @ projector[k:].T).T
    regular = jnp.min(diagonal) > by_precision(1e-13, 1e-7)
    return transition, jnp.where(regular, jnp.round(jnp.trace(projector)), jnp.nan)


@stable_transition.defjvp
@full_precision
def _stable_transition_jvp(
    states: tuple[int, ...], primals: tuple[LinearSystem], tangents: tuple[LinearSystem]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    (system,), (change,), index = primals, tangents, np.array(states, dtype=int)
    transition, roots = stable_transition(states, system)
    closed = system.closed(transition, index)
    push = change.closed(transition, index) @ transition + change.lag

    # The Sylvester equation dP = F dP P + R, summed by doubling.
    def double(carry: tuple[Array, Array, Array], _: None) -> tuple[tuple[Array, ...], None]:
        total, forward, backward = carry
        return (total + forward @ total @ backward, forward @ forward, backward @ backward), None

    start = -jnp.linalg.solve(closed, push), -jnp.linalg.solve(closed, system.lead)
    (total, _, _), _ = jax.lax.scan(double, (*start, transition[index]), length=18)  # pyright: ignore[reportArgumentType]
    return (transition, roots), (total, jnp.zeros_like(roots))


def accumulated_covariance(motion: Array, innovation: Array, doublings: int) -> Array:
    """The covariance of v' = motion · v + ε after 2^doublings periods, from v = 0."""

    def double(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        total, power = carry
        return (total + power @ total @ power.T, power @ power), None

    return jax.lax.scan(double, (innovation, motion), length=doublings)[0][0]
