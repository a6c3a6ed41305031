import jax
import jax.numpy as jnp
import numpy as np
import pytest
from economies import approx, burnside_price
from scipy import integrate, stats

import jaxpea as pea
from jaxpea.estimation import GaussianVAR, estimate_burnside, norm_bounds, price_assets

CONSUMPTION = dict(mu=0.0204, rho=-0.139, sigma=0.0348, beta=1.096, gamma=11.45)
DIVIDENDS = dict(mu=0.0105, rho=0.165, sigma=0.120, beta=0.951, gamma=2.618)


def tree(mu, rho, sigma, beta, gamma):
    return lambda _, lead: beta * jnp.exp((1 - gamma) * lead[0]), GaussianVAR(mu, rho, sigma**2)


def test_the_prices_converge_to_the_exact_solution():
    economy, x = tree(0.0179 * 1.139, -0.139, 0.0348, 0.95, 11), np.array([0.0179, -0.03, 0.08])
    exact = np.array([burnside_price(one, gamma=11) for one in x])

    def errors(nodes):
        prices = price_assets(*economy, nodes=nodes)
        return jnp.abs(jnp.stack([prices.smooth(x), prices.step(x)]) / exact - 1).max(axis=1)

    coarse, fine = jax.jit(lambda: (errors(3), errors(101)))()
    assert coarse[0] > 1e-5 and fine[0] < 1e-12
    # The step function is off by at most the slope of log v, 1.22, times half a cell.
    assert fine[1] < 1.22 * 0.0348 * np.pi / np.sqrt(101) / 2 < coarse[1]


@jax.jit
def means(p):
    kernel, process = tree(**p)
    prices = price_assets(kernel, process)
    bond = prices.expectation_of_pairs(lambda x, v, y, w: p["beta"] * jnp.exp(-p["gamma"] * y[0]))
    euler = prices.expectation_of_pairs(lambda x, v, y, w: kernel(x, y) * (1 + w) / v)
    return prices.mean(), prices.mean(step=True), bond, euler, norm_bounds(kernel, process)


@pytest.mark.parametrize(
    ("p", "ratio", "bond"), [(CONSUMPTION, 22.283, 0.96806), (DIVIDENDS, 22.261, 0.96809)]
)
def test_both_columns_of_table_1_imply_the_means_that_they_were_fitted_to(p, ratio, bond):
    found = means(p)
    assert found[0] == approx(ratio, abs=5e-4) and found[1] == approx(ratio, abs=5e-3)
    assert found[2] == approx(bond, abs=5e-6) and found[3] == approx(1, abs=1e-10)


def test_the_bounds_are_the_integrals_that_define_them():
    mu, rho, sigma, beta, gamma = DIVIDENDS.values()
    theta, mean, bounds = 1 - gamma, mu / (1 - rho), means(DIVIDENDS)[-1]
    assert bounds.lower == approx(
        beta * np.exp(theta * mean + (theta * sigma) ** 2 * (1 + 2 * rho**2) / 2), rel=1e-12
    )
    x, y = np.meshgrid(line := np.linspace(-12, 12, 201), line)
    psi = beta * np.exp(theta * (mean + sigma * y) - (rho * x) ** 2 / 2 + rho * x * y)
    square = psi**2 * stats.norm.pdf(x) * stats.norm.pdf(y)
    assert bounds.upper**2 == approx(integrate.trapezoid(integrate.trapezoid(square, line), line))
    assert bounds.growth == approx(
        beta * np.exp(theta * mean + (theta * sigma / (1 - rho)) ** 2 / 2)
    )


@pytest.mark.parametrize(
    ("change", "verdict", "finite"),
    [
        (dict(beta=0.95), "exists", True),
        ({}, "undecided", True),
        (dict(beta=1.135), "undecided", True),
        (dict(beta=1.2), "does not exist", False),
        (dict(beta=0.9, gamma=1.5, rho=0.75, mu=0.005), "undecided", True),
    ],
)
def test_the_verdict_never_contradicts_the_prices(change, verdict, finite):
    mean, *_, bounds = means(CONSUMPTION | change)
    assert bounds.verdict == verdict and np.isfinite(mean) == finite


def test_two_assets_under_a_var_match_their_sums_of_lognormal_terms_and_its_derivative():
    constant, slope = np.array([0.015, 0.01]), np.array([[0.2, 0.05], [0.3, -0.1]])
    covariance, loadings = np.array([[4e-4, 3e-4], [3e-4, 2.5e-3]]), np.array([[-2, 0], [-3, 1]])
    state = np.array([0.03, -0.02])

    def exact(beta):
        total, a, b = 0, np.zeros(2), np.zeros((2, 2))
        for _ in range(1500):
            c = b + loadings
            a, b = (
                a + np.log(beta) + c @ constant + np.sum(c @ covariance * c, axis=1) / 2,
                c @ slope,
            )
            total += np.exp(a + b @ state)
        return total

    def priced(beta):
        process = GaussianVAR(constant, slope, covariance)
        prices = price_assets(lambda _, lead: beta * jnp.exp(loadings @ lead), process, nodes=10)
        return prices.smooth(state), prices.mean(step=True) / prices.mean()

    (value, ratio), (change, _) = jax.jit(lambda: jax.jvp(priced, (0.96,), (1.0,)))()
    np.testing.assert_allclose(value, exact(0.96), rtol=1e-7)
    np.testing.assert_allclose(change, (exact(0.960001) - exact(0.959999)) / 2e-6, rtol=1e-6)
    np.testing.assert_allclose(ratio, 1, rtol=1e-4)


def test_an_unknown_state_has_no_price_and_spoils_no_other():
    def prices():
        return price_assets(*tree(**DIVIDENDS))

    found = jax.jit(lambda: prices().step(np.array([0.01, np.nan])))()
    assert np.isnan(found).tolist() == [False, True]
    with pytest.raises(pea.InputError, match="lag must be"):
        jax.eval_shape(lambda: prices().expectation_of_pairs(lambda x, v, y, w: v, lag=0))


def test_bad_processes_and_infinite_prices_are_named():
    with pytest.raises(pea.InputError, match="not stationary"):
        GaussianVAR(0, 1.0, 1)
    with pytest.raises(pea.InputError, match="positive definite"):
        GaussianVAR([0, 0], np.eye(2) / 2, [[1, 2], [2, 1]])
    with pytest.raises(pea.SolveError, match="no sum"):
        price_assets(*tree(**CONSUMPTION | dict(beta=1.2)))


def test_the_estimator_recovers_the_parameters_and_has_a_derivative_in_the_data():
    mu, rho, sigma, beta, gamma = DIVIDENDS.values()
    growth = [mu]
    for shock in np.random.default_rng(0).normal(0, sigma, 400):
        growth.append(mu + rho * growth[-1] + shock)
    growth = np.array(growth)
    data = dict(
        growth=growth,
        pd_ratio=np.array(
            [burnside_price(x, beta, gamma, rho, mu / (1 - rho), sigma) for x in growth]
        ),
        bond_price=beta * np.exp(-gamma * (mu + rho * growth) + (gamma * sigma) ** 2 / 2),
    )
    fit = estimate_burnside(data)
    assert np.abs(fit.moment_table()["t"]).max() < 1e-6 and fit.j_degrees == 0
    assert fit.parameters["rho"] == approx(np.polyfit(growth[:-1], growth[1:], 1)[0], rel=1e-8)
    for name, true in DIVIDENDS.items():
        assert abs(fit.parameters[name] - true) < 3 * fit.standard_errors[name]

    def risk_aversion(shift):
        return estimate_burnside(data | dict(pd_ratio=data["pd_ratio"] + shift)).parameters["gamma"]

    slope = (risk_aversion(1e-3) - risk_aversion(-1e-3)) / 2e-3
    assert jax.grad(risk_aversion)(0.0) == approx(slope, rel=1e-4)
