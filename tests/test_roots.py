import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxpea.roots import bracketed_newton, with_jacobian


def test_a_root_is_found_where_newton_steps_cycle_or_point_away():
    def root(function, guess):
        linearised = functools.partial(with_jacobian, function)
        return bracketed_newton(linearised, guess[None], jnp.array([True]), False).x[0]

    # From 0, plain Newton steps on this cubic alternate between 0 and 1 for ever.
    cubic = functools.partial(root, lambda x: x**3 - 2 * x + 2)
    found = jax.vmap(cubic)(jnp.array([0.0, 0.8, 1.0, -3.0]))
    np.testing.assert_allclose(found, np.roots([1, 0, -2, 2]).real.min(), rtol=1e-12)
    assert np.isnan(root(lambda x: 1 + x**2, jnp.array(0.5)))
