"""The derivative of the fixed point, by the implicit function theorem."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.flatten_util import ravel_pytree
from jaxtyping import Array

from jaxpea.dynamics.law import LawOfMotion
from jaxpea.errors import Status
from jaxpea.numerics.arrays import by_precision, largest, moving_parts
from jaxpea.runtime import full_precision
from jaxpea.solver.fixed_point import Guess, Outcome
from jaxpea.solver.pea_map import PeaMap
from jaxpea.solver.routes.local.collocation import Collocation

_STEPS = 200


@jax.custom_jvp
def differentiable(
    g: PeaMap | Collocation, law: LawOfMotion, found: Guess, outcome: Outcome
) -> Guess:
    """`found`, as a function of the map and the economy of which it is the fixed point."""
    return found


@functools.partial(differentiable.defjvp, symbolic_zeros=True)
@full_precision
def _jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Guess, Guess]:
    """The solver's own step N has the same fixed point as G and a small Jacobian, so the series
    (I - N')⁻¹ = I + N' + N'² + ... is short. It includes the movement of the simulated points."""
    outcome, found = primals[3], differentiable(*primals)
    converged = outcome.status == Status.CONVERGED
    causes, changes, rebuild = moving_parts(primals[:2], tangents[:2])
    flat, unflatten = ravel_pytree(found)

    def newton(causes: list[Array], flat: Array) -> Array:
        g, law = rebuild(causes)
        return ravel_pytree(Guess.of(g.newton_map(unflatten(flat).into(law), outcome.wide)))[0]

    # With the causes among the unknowns, the program holds one copy of N' and not two.
    slope, size = jax.linearize(newton, causes, flat)[1], len(flat)
    right, split = ravel_pytree((changes, jnp.zeros_like(flat)))
    series = functools.partial(_series, size)
    change = jax.lax.custom_linear_solve(
        lambda v: v - jnp.pad(slope(*split(v)), (len(v) - size, 0)), right, series, series
    )
    return found, unflatten(split(change)[1] * jnp.where(converged, 1, jnp.nan))


def _series(size: int, product: Callable[[Array], Array], right: Array) -> Array:
    """Solve product(x) = right, for a product near the identity. NaN if the series diverges.

    Only the last `size` entries of a term lead to later terms.
    """

    def advance(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        x, term, count = carry
        term = term - product(term)
        return x + term, term, count + 1

    def large(carry: tuple[Array, ...]) -> Array:
        x, term = (largest(part[len(part) - size :]) for part in carry[:2])
        return (carry[2] == 0) | (term > by_precision(1e-8, 1e-5) * x)

    end = jax.lax.while_loop(
        lambda carry: large(carry) & (carry[2] < _STEPS), advance, (right, right, jnp.int32(0))
    )
    return jnp.where(large(end), jnp.nan, end[0])
