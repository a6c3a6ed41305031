"""Newton's step on G(β) - β, with the slope that G has at the first-order solution.

There a change δψ comes back from G as A · E δψ(x'), with a constant matrix A and a linear law for
x'. If T takes coefficients to those of their expectation, the step X solves X - T X Aᵀ = G(β) - β.
"""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpea.dynamics.law import LawOfMotion
from jaxpea.numerics.matrices import cholesky
from jaxpea.solver.pea_map import Coefficients, Refit

# The sum looks 256 periods ahead, and leaves the rest to later steps.
_DOUBLINGS = 8


def first_order_step(refit: Refit) -> Coefficients:
    """For a model in general form."""
    law, economy = refit.law, refit.law.economy
    forward = economy.phi_lead @ economy.on_beliefs * law.outputs.unit / law.outputs.unit[:, None]

    def double(carry: tuple[Array, ...], _: None) -> tuple[tuple[Array, ...], None]:
        total, *factors = carry
        chances, expectation, forward = factors
        later = jnp.tensordot(chances, expectation @ total @ forward.T, 1)
        return (total + later, *(x @ x for x in factors)), None

    first = refit.update, economy.shocks.transition, _expectation(refit), forward
    return jax.lax.scan(double, first, length=_DOUBLINGS)[0][0]


def _expectation(refit: Refit) -> Float[Array, "terms terms"]:
    """T, by a regression of the features at the next points on those at today's."""
    law, mean = refit.law, refit.points.mean(axis=0)
    motion, impact = _motion(law)
    # Risk shifts the points, and the next ones must stay among them.
    expected, process = mean + (refit.points - mean) @ motion.T, law.economy.shocks
    surprise = refit.next_draws[:, : process.innovations] @ (impact @ process.loading).T
    later = jax.vmap(jax.vmap(law.features))(jnp.stack([expected + surprise, expected - surprise]))
    estimate = refit.project.fit[0, 0] @ later.mean(axis=0)
    return _contracted(estimate, refit.features, exact=1 + len(motion))


def _contracted(matrix: Array, features: Array, *, exact: int) -> Float[Array, "terms terms"]:
    """An expectation never raises a mean square. Its estimate can, and the sum would explode.

    The first `exact` terms, the constant and the linear ones, have no error.
    """
    root = cholesky(features.T @ features / len(features)).T
    inverse = jax.scipy.linalg.solve_triangular(root, jnp.eye(len(root)))
    linear, curved = jnp.split(root @ matrix @ inverse, [exact], axis=1)
    gains, axes = jnp.linalg.eigh(curved.T @ curved)
    curved = (curved @ axes / jnp.sqrt(jnp.maximum(gains, 1))) @ axes.T
    return inverse @ jnp.hstack([linear, curved]) @ root


def _motion(law: LawOfMotion) -> tuple[Float[Array, "d d"], Float[Array, "d u"]]:
    """The slopes of the next point on this one, and on the next shocks."""
    structure, economy, unit = law.structure, law.economy, law.inputs.unit
    arguments, states = structure.variables.index(structure.arguments.names), structure.core_states
    on_states = economy.transition[arguments][:, structure.states.index(states.names)]
    motion = (
        jnp.zeros((len(unit),) * 2).at[:, structure.arguments.index(states.names)].set(on_states)
    )
    return motion * unit / unit[:, None], economy.impact[arguments] / unit[:, None]
