import logging
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from economies import approx

import jaxpea as pea
from jaxpea.equilibrium import linearization

GROWTH = pea.models.growth()


def test_a_batch_flags_just_its_bad_lanes_and_the_others_equal_their_single_solves():
    def outcome(parameters, seed):
        solution = pea.solve(GROWTH, parameters, seed=seed)
        return solution.status, solution.policy({"k": 38.0}, {"e": 1.0})["c"]

    draws = dict(
        gamma=np.array([1, np.nan, 2, 2, 3]),
        beta=np.array([0.99, 0.99, 1.05, 0.99, 0.99]),
        rho=np.array([0.95, 0.95, 0.95, 1.05, 0.9]),
    )
    status, c = jax.jit(jax.vmap(outcome))(draws, jnp.arange(5))
    assert [pea.Status(int(x)).name for x in status[1:4]] == [
        "INVALID_PARAMETERS",
        "NO_STEADY_STATE",
        "EXPLOSIVE",
    ]
    assert np.isnan(c[1:4]).all()
    for i in (0, 4):
        assert c[i] == approx(outcome({k: x[i] for k, x in draws.items()}, i)[1], rel=1e-13)


@pytest.mark.parametrize(("platform", "double"), [("cuda", True), ("tpu", False)])
@pytest.mark.filterwarnings("ignore:JAX is in float32")
def test_the_solve_its_batch_and_its_gradient_lower_without_callbacks(platform, double):
    def volatility(gamma):
        return pea.solve(GROWTH, {"gamma": gamma}).moments(periods=50, chains=4).std["c"]

    def everything(gamma):
        return (
            volatility(gamma),
            jax.vmap(volatility)(gamma * jnp.ones(2)),
            jax.grad(volatility)(gamma),
        )

    with jax.enable_x64(double):
        text = jax.export.export(jax.jit(everything), platforms=[platform])(2.0).mlir_module()
    calls = " ".join(re.findall(r"custom_call @(\w+)", text))
    assert calls and "callback" not in calls and "lapack" not in calls
    assert ("xf64>" in text) == double


def test_new_values_and_a_model_built_again_compile_nothing(growth, caplog):
    with jax.log_compiles(), caplog.at_level(logging.WARNING):
        pea.solve(pea.models.growth(), {"gamma": 3, "beta": np.float32(0.98), "stderr.e": 2.0})
        pea.solve(pea.models.growth(alpha=0.3), seed=5)
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]


def test_float32_solves_and_says_how_to_get_float64():
    linearization._warn_of_float32.cache_clear()
    with jax.enable_x64(False):
        with pytest.warns(UserWarning, match="jax_enable_x64"):
            solution = pea.solve(GROWTH)
        assert solution.coefficients.dtype == jnp.float32
        assert solution.accuracy(units="c").log10_mean < -5


def test_a_solution_can_be_used_inside_a_jit_that_closes_over_it(growth):
    inside = jax.jit(lambda k: growth.policy({"k": k})["c"])(38.0)
    assert inside == approx(growth.policy({"k": 38.0})["c"], rel=1e-13)
