import functools

import jax
import jax.numpy as jnp
import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from jaxpea.numerics.roots import bracketed_newton, follow_root, with_jacobian


def test_a_root_is_found_where_newton_steps_cycle_or_point_away():
    def root(function, guess):
        linearised = functools.partial(with_jacobian, function)
        return bracketed_newton(linearised, guess[None], jnp.array([True]), False).x[0]

    # From 0, plain Newton steps on this cubic alternate between 0 and 1 for ever.
    cubic = functools.partial(root, lambda x: x**3 - 2 * x + 2)
    found = jax.vmap(cubic)(jnp.array([0.0, 0.8, 1.0, -3.0]))
    np.testing.assert_allclose(found, np.roots([1, 0, -2, 2]).real.min(), rtol=1e-12)
    assert np.isnan(root(lambda x: 1 + x**2, jnp.array(0.5)))


def test_an_infinite_slope_makes_no_root():
    linearised = functools.partial(with_jacobian, lambda x: jnp.cbrt(x) - 0.5)
    found = bracketed_newton(linearised, jnp.zeros(1), jnp.array([True]), False).x
    np.testing.assert_allclose(found, 0.125, rtol=1e-9)


@jax.jit
def followed(goal, guess):
    """(1 + x)⁻² = goal has a pole at -1, and a second root beyond it. At t = 0 the root is 0."""

    def linearised(t, x):
        return with_jacobian(lambda x: (1 + x) ** -2 - 1 - t * (goal - 1), x)

    return follow_root(linearised, guess[None], jnp.array([False]), True).x[0]


@given(goal=st.floats(0.1, 30), guess=st.floats(-3, 1) | st.sampled_from([-1 + 1e-6, -1 - 1e-6]))
def test_a_followed_root_stays_on_its_side_of_a_pole(goal, guess):
    np.testing.assert_allclose(1 + followed(goal, guess), goal**-0.5, rtol=1e-6)


def test_a_root_that_ends_on_the_way_is_not_found():
    assert np.isnan(followed(-1.0, 0.5))
