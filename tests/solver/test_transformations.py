import logging

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from economies import GENERAL, approx, burnside_price

import jaxpea as pea

GROWTH = pea.models.growth()


def test_jit_and_vmap_give_the_plain_solves():
    def consumption(gamma, seed):
        return pea.solve(GROWTH, {"gamma": gamma}, seed=seed).policy({"k": 38.0}, {"e": 1.0})["c"]

    batch = jax.jit(jax.vmap(consumption))(jnp.array([1.0, 3.0]), jnp.array([0, 7]))
    np.testing.assert_allclose(batch, [consumption(1.0, 0), consumption(3.0, 7)], rtol=1e-13)


def test_the_gradient_of_a_moment_matches_central_differences():
    def std(gamma):
        return pea.solve(GENERAL, {"gamma": gamma}).moments().std["c"]

    assert jax.grad(std)(2.0) == approx((std(2.0001) - std(1.9999)) / 2e-4, rel=1e-6)


def test_the_derivative_of_burnsides_price_matches_the_closed_form():
    def price(gamma):
        return pea.solve(pea.models.burnside(), {"gamma": gamma}).policy({"x": 0.0179})["v"]

    exact = (
        burnside_price(0.0179, gamma=2.5 + 1e-5) - burnside_price(0.0179, gamma=2.5 - 1e-5)
    ) / 2e-5
    assert jax.jacfwd(price)(2.5) == approx(exact, rel=1e-7)


def test_new_values_and_a_model_built_again_compile_nothing(growth, caplog):
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        pea.solve(pea.models.growth(), {"gamma": 3, "beta": np.float32(0.98), "stderr.e": 2.0})
        pea.solve(pea.models.growth(alpha=0.3), seed=5)
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]


def test_float32_solves_and_says_how_to_get_float64():
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="jax_enable_x64"):
            solution = pea.solve(GENERAL)
        assert solution.coefficients.dtype == jnp.float32
        assert solution.accuracy(units="c").log10_mean < -5
