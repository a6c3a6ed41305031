"""The minimal-state-variable solution of a model that has many stable solutions.

E-stability is most often asked of such models, and the solver refuses them.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxpea.equilibrium.economy import Economy
from jaxpea.equilibrium.first_order import LinearSystem
from jaxpea.errors import Status
from jaxpea.numerics.arrays import in_any_lane, largest, select
from jaxpea.numerics.roots import find_root, newton_step, with_jacobian
from jaxpea.runtime import compiled, is_traced

_SHARES = np.array([0.23, 0.47, 0.71, 0.89, 1])
"""Of the lags. They are uneven, so that round parameters put none on a pole."""
_MOST_UNKNOWNS = 3000


def with_minimal_solution(economy: Economy) -> Economy:
    """The economy as it is, unless it is indeterminate and this solution is found and stable."""
    known = not is_traced(economy.status)
    if economy.transition.size > _MOST_UNKNOWNS or (
        known and int(economy.status) != Status.INDETERMINATE
    ):
        return economy
    if known:
        # The discarded solution has no finite derivative, and would spoil this one's.
        discarded = {
            name: getattr(economy, name) for name in ("transition", "impact", "on_beliefs")
        }
        economy = dataclasses.replace(economy, **jax.lax.stop_gradient(discarded))
    return _where_needed(economy)


@compiled()
def _where_needed(economy: Economy) -> Economy:
    needed = economy.status == Status.INDETERMINATE
    changed = jax.lax.cond(in_any_lane(needed), _minimal, lambda x: x, economy)
    return select(needed & (changed.status == Status.CONVERGED), changed, economy)


def _minimal(economy: Economy) -> Economy:
    """Follow the solution from a model without lags, in which it is zero (McCallum's choice)."""
    structure, system, unit = economy.structure, economy.system, economy.unit
    states, shape = structure.state_index, system.lag.shape

    def residual(system: LinearSystem, share: Array | float, flat: Array) -> Array:
        transition = flat.reshape(shape)
        return (system.closed(transition, states) @ transition + share * system.lag).ravel()

    def full_step(guess: Array, share: Array) -> tuple[Array, None]:
        # The response to a persistent shock may pass through a pole, which short steps cannot jump.
        at_share = functools.partial(residual, jax.lax.stop_gradient(system), share)
        value, jacobian = with_jacobian(at_share, guess)
        moved = guess + newton_step(jacobian, value)
        return jnp.where(largest(moved) < 1e8, moved, guess), None

    transition = jnp.zeros(shape)
    if transition.size:
        near = jax.lax.scan(full_step, transition.ravel(), jnp.repeat(_SHARES, 6))[0]
        transition = find_root(functools.partial(residual, system, 1.0), near).reshape(shape)
    closed, shocks = system.closed(transition, states), structure.shocks.size
    persistence = jnp.pad(economy.shocks.autoregression()[0], (0, structure.expectations.size))
    impact = unit[:, None] * jax.vmap(
        lambda rho, column: -jnp.linalg.solve(closed + rho * system.lead, column), (0, 1), 1
    )(persistence, system.shock)
    stable = largest(jnp.linalg.matrix_power(transition[states], 2**16)) < 1e6
    found = stable & (largest(impact / unit[:, None]) < 1e12)
    return dataclasses.replace(
        economy,
        transition=unit[:, None] * transition / unit[states],
        impact=impact[:, :shocks],
        on_beliefs=impact[:, shocks:],
        status=jnp.where(found, Status.CONVERGED, economy.status).astype(jnp.int32),
    )
