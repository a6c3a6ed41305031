"""The derivative of the fixed point, by the implicit function theorem."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxpea.arrays import by_precision, largest
from jaxpea.compilation import full_precision
from jaxpea.dynamics.law import LawOfMotion
from jaxpea.errors import Status
from jaxpea.solver.fixed_point import Guess, Outcome
from jaxpea.solver.pea_map import PeaMap
from jaxpea.solver.points import Stage

_STEPS = 200


@jax.custom_jvp
def differentiable(pea_map: PeaMap, law: LawOfMotion, found: Guess, outcome: Outcome) -> Guess:
    """`found`, as a function of the map and the economy of which it is the fixed point."""
    return found


@differentiable.defjvp
@full_precision
def _jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Guess, Guess]:
    """The solver's own step N has the same fixed point as G and a small Jacobian, so the series
    (I - N')⁻¹ = I + N' + N'² + ... is short. It includes the movement of the simulated points."""
    pea_map, law, _, outcome = primals
    stage, converged = Stage(jnp.ones(()), outcome.wide), outcome.status == Status.CONVERGED
    found = differentiable(*primals)
    frozen = jax.lax.stop_gradient((pea_map, found.into(law)))
    precondition = frozen[0](frozen[1], stage, slopes=True).newton_solver()
    flat, unflatten = ravel_pytree(found)

    def newton(flat: Array, pea_map: PeaMap, law: LawOfMotion) -> Array:
        refit = pea_map(unflatten(flat).into(law), stage, slopes=False)
        moved = refit.law.coefficients + precondition(refit.update)
        return ravel_pytree(Guess(refit.law.frame, moved))[0]

    push = jax.jvp(lambda *economy: newton(flat, *economy), primals[:2], tangents[:2])[1]
    slope = jax.linearize(lambda flat: newton(flat, pea_map, law), flat)[1]
    change = jax.lax.custom_linear_solve(lambda v: v - slope(v), push, _series, _series)
    return found, unflatten(change * jnp.where(converged, 1, jnp.nan))


def _series(product: Callable[[Array], Array], right: Array) -> Array:
    """Solve product(x) = right, for a product near the identity. NaN if the series diverges."""

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, term, count = carry
        term = term - product(term)
        return x + term, term, count + 1

    def large(carry: tuple[Array, ...]) -> Array:
        return largest(carry[1]) > by_precision(1e-10, 1e-5) * largest(carry[0])

    end = jax.lax.while_loop(
        lambda carry: large(carry) & (carry[2] < _STEPS), advance, (right, right, jnp.int32(0))
    )
    return jnp.where(large(end), jnp.nan, end[0])
