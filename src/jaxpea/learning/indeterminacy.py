"""The minimal-state-variable solution of a model that has many stable solutions.

E-stability is most often asked of such models, and the solver refuses them.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Array

from jaxpea.arrays import in_any_lane, is_traced, largest, select
from jaxpea.compilation import compiled
from jaxpea.equilibrium.economy import Economy
from jaxpea.errors import Status
from jaxpea.roots import find_root

_STAGES = 4
_MOST_UNKNOWNS = 3000


def with_minimal_solution(economy: Economy) -> Economy:
    """The economy as it is, unless it is indeterminate and this solution is found and stable."""
    known = not is_traced(economy.status)
    if economy.transition.size > _MOST_UNKNOWNS or (
        known and int(economy.status) != Status.INDETERMINATE
    ):
        return economy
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

    def stage(guess: Array, share: Array) -> tuple[Array, Array]:
        def residual(flat: Array) -> Array:
            transition = flat.reshape(shape)
            return (system.closed(transition, states) @ transition + share * system.lag).ravel()

        root = find_root(residual, guess)
        return jax.lax.stop_gradient(jnp.where(jnp.isnan(root), guess, root)), root

    transition = jnp.zeros(shape)
    if transition.size:
        shares = jnp.arange(1, _STAGES + 1) / _STAGES
        transition = jax.lax.scan(stage, transition.ravel(), shares)[1][-1].reshape(shape)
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
