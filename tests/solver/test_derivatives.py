import jax
import jax.numpy as jnp
import numpy as np
import pytest
from economies import approx, burnside_price

import jaxpea as pea

GROWTH, BURNSIDE = pea.models.growth(), pea.models.burnside()

DERIVED = """
var c k z rise; varexo e; parameters alpha beta delta gamma rho rate;
alpha = 0.36; rate = 0.02; beta = 1/(1 + rate); delta = 0.05; gamma = 2; rho = 0.9;
model;
c^(-gamma) = beta*c(+1)^(-gamma)*(alpha*exp(z(+1))*k^(alpha-1) + 1 - delta);
c + k = exp(z)*k(-1)^alpha + (1 - delta)*k(-1);
z = rho*z(-1) + e;
rise = log(z + 0.05); // undefined in some periods, which must spoil no other derivative
end;
initval; k = 12; c = 2; rise = -3; end;
shocks; var e; stderr 0.02; end;
"""


def central(function, values, name, step=1e-5):
    up, down = (function(values | {name: values[name] * (1 + x)}) for x in (step, -step))
    return (np.asarray(up) - np.asarray(down)) / (2 * step * values[name])


@pytest.mark.filterwarnings("ignore:Undefined in some periods")
def test_reverse_mode_matches_central_differences_on_a_mod_file(tmp_path):
    (tmp_path / "derived.mod").write_text(DERIVED)
    model = pea.load(tmp_path / "derived.mod")

    def results(values):
        solution = pea.solve(model, values, psi=pea.Polynomial(2))
        moments = solution.moments(periods=100, chains=8, lags=1)
        response = solution.irf("e", periods=4, runs=4)["k"][3]
        return jnp.stack([moments.mean["k"], moments.std["c"], response])

    values = {"rate": 0.02, "gamma": 2.0, "rho": 0.9, "stderr.e": 0.02}
    slopes = jax.jit(jax.jacrev(results))(values)
    for name in values:
        np.testing.assert_allclose(slopes[name], central(results, values, name, 1e-4), rtol=1e-5)


def test_a_batch_of_gradients_has_the_closed_form_and_nan_in_a_failed_lane_only():
    def consumption(values):
        solution = pea.solve(GROWTH, values | dict(gamma=1, delta=1), psi=pea.Polynomial(1))
        return solution.policy({"k": 0.2, "z": 0.0})["c"]

    alpha = np.array([0.3, 0.3, 0.4])
    values = dict(alpha=alpha, beta=np.full(3, 0.96), rho=np.array([0.9, 1.1, 0.5]))
    slopes = jax.jit(jax.vmap(jax.grad(consumption)))(values)
    output = 0.2**alpha * np.array([1, np.nan, 1])
    exact = output * ((1 - 0.96 * alpha) * np.log(0.2) - 0.96)
    np.testing.assert_allclose(slopes["alpha"], exact, rtol=1e-8)
    np.testing.assert_allclose(slopes["beta"], -alpha * output, rtol=1e-8)
    np.testing.assert_allclose(slopes["rho"], 0 * output, atol=1e-9)


def test_the_gradient_and_the_hessian_of_burnsides_price_match_the_closed_form():
    def price(gamma):
        return pea.solve(BURNSIDE, {"gamma": gamma}, psi=pea.Polynomial(4)).policy({"x": 0.0179})[
            "v"
        ]

    first, second = jax.jit(lambda gamma: jax.jvp(jax.grad(price), (gamma,), (1.0,)))(2.5)
    low, middle, high = (burnside_price(0.0179, gamma=2.5 + x) for x in (-3e-4, 0, 3e-4))
    assert first == approx((high - low) / 6e-4, rel=1e-7)
    assert second == approx((high - 2 * middle + low) / 9e-8, rel=1e-5)


def test_the_derivative_of_a_poor_fit_includes_the_movement_of_its_points_and_weights():
    @jax.jit
    def consumption(values):
        options = dict(psi=pea.Polynomial(1), regression=pea.LeastSquares())
        return pea.solve(GROWTH, values, **options).policy({"k": 30.0, "z": 0.1})["c"]

    slope = jax.jit(jax.grad(consumption))({"sigma": 0.04})["sigma"]
    assert slope == approx(central(consumption, {"sigma": 0.04}, "sigma", 1e-4), rel=1e-5)


def test_forward_mode_matches_central_differences_where_a_constraint_binds(irreversible):
    def investment(values):
        solution = pea.solve(pea.models.irreversible_growth(), values)
        return solution.policy({"k": 38.0, "z": 0.0}, {"e": jnp.array([-2.0, 1.0])})["c"]

    assert irreversible.policy({"k": 38.0, "z": 0.0}, {"e": -2.0})["mu"] > 0
    slope = jax.jit(jax.jacfwd(investment))({"floor": 0.975})["floor"]
    np.testing.assert_allclose(slope, central(investment, {"floor": 0.975}, "floor"), rtol=1e-3)


@pytest.mark.parametrize(
    "options",
    [dict(psi=pea.Network(width=16, steps=200)), dict(psi=pea.Spline(4), iteration=pea.Anderson())],
    ids=["network", "spline"],
)
def test_other_families_give_the_derivative_of_the_polynomials_function(growth, options):
    def consumption(values, **options):
        return pea.solve(GROWTH, values, **options).policy({"k": 36.0, "z": 0.02})["c"]

    slope = jax.jit(jax.jacfwd(lambda values: consumption(values, **options)))({"gamma": 2.0})
    assert slope["gamma"] == approx(central(consumption, {"gamma": 2.0}, "gamma"), rel=2e-3)
