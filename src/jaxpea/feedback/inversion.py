"""A root from the first of several guesses that leads to one."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxpea.numerics.roots import Vector, newton, solve_linear, with_jacobian


def first_root(
    function: Callable[[Vector], Vector],
    guesses: Float[Array, "tries n"],
    scales: Float[Array, "tries n"],
) -> Vector:
    """A root, or NaN, with its derivative. Each try's first step is at most its scale."""
    guesses, scales = jax.lax.stop_gradient((guesses, scales))

    def search(function: Callable[[Vector], Vector], first: Vector) -> Vector:
        def attempt(carry: tuple[Array, Array]) -> tuple[Array, Array]:
            guess, scale = guesses[carry[0]], scales[carry[0]]
            scaled = functools.partial(with_jacobian, lambda u: function(guess + scale * u))
            return carry[0] + 1, guess + scale * newton(scaled, jnp.zeros_like(guess)).x

        return jax.lax.while_loop(
            lambda carry: (carry[0] < len(guesses)) & ~jnp.isfinite(carry[1]).all(),
            attempt,
            (jnp.zeros((), jnp.int32), jnp.full_like(first, jnp.nan)),
        )[1]

    return jax.lax.custom_root(function, guesses[0], search, solve_linear)
