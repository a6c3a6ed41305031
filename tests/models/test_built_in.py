import numpy as np
import pytest
from economies import GENERAL, approx, burnside_price, euler_errors
from hypothesis import given
from hypothesis import strategies as st

import jaxpea as pea

pytestmark = pytest.mark.filterwarnings("ignore:This query leaves")


@pytest.mark.parametrize(
    ("model", "psi", "mean", "worst"),
    [
        (pea.models.growth(), None, -8.5, -7.0),
        (pea.models.growth(), pea.Polynomial(3), -8.5, -7.0),
        (pea.models.growth(), pea.Polynomial(5), -11.5, -9.5),
        (GENERAL, None, -8.5, -7.0),
        (pea.models.irreversible_growth(), None, -5.3, -4.5),
        (pea.models.irreversible_growth(), pea.Chebyshev(12), -6.3, -5.5),
    ],
)
def test_errors_meet_their_targets_and_are_reported_as_they_are(model, psi, mean, worst):
    solution = pea.solve(model, psi=psi)
    independent, reported = euler_errors(solution), solution.accuracy(units="c")
    assert independent[0] < mean and independent[1] < worst
    assert reported.log10_mean < mean and reported.log10_max < worst
    assert reported.log10_mean == approx(independent[0], abs=0.15)


@pytest.mark.parametrize("model", [pea.models.growth(), GENERAL])
@given(alpha=st.floats(0.2, 0.6), rho=st.floats(0, 0.98), sigma=st.floats(0.005, 0.1))
def test_log_utility_and_full_depreciation_give_the_closed_form(model, alpha, rho, sigma):
    solution = pea.solve(model, dict(gamma=1, delta=1, alpha=alpha, rho=rho, sigma=sigma))
    path = solution.simulate(200, seed=3)
    k, z = np.asarray(path["k"]), np.asarray(path["z"])
    output = np.exp(z[1:]) * k[:-1] ** alpha
    np.testing.assert_allclose(k[1:], alpha * 0.99 * output, rtol=1e-10)
    np.testing.assert_allclose(path["c"][1:], (1 - alpha * 0.99) * output, rtol=1e-10)


@pytest.mark.parametrize(("gamma", "published"), [(2.5, 12.48123658), (11, 5.02400462)])
def test_burnside_has_its_exact_prices(gamma, published):
    solution = pea.solve(pea.models.burnside(gamma=gamma))
    assert solution.policy({"x": 0.0179})["v"] == approx(published, rel=1e-7)
    away = solution.policy({"x": 0.05}, {"e": -2.0})
    assert away["v"] == approx(burnside_price(float(away["x"]), gamma=gamma), rel=1e-7)


def test_the_floor_on_investment_holds_and_binds(irreversible):
    path = irreversible.simulate(20_000, seed=1)
    slack, mu = path["i"] - 0.975 * irreversible.steady_state["i"], path["mu"]
    assert slack.min() > -1e-14 and mu.min() > -1e-14
    assert np.abs(slack * mu).max() < 1e-14
    assert irreversible.moments().binding["floor"] == approx(np.mean(mu > 1e-12), abs=0.05)


def test_the_markov_variant_meets_its_euler_equation():
    solution = pea.solve(pea.models.irreversible_growth(markov=True), {"rho": 0.6})
    now = solution.simulate(500, seed=2)
    lead = solution.policy({"k": now["k"][:, None]}, {"e": np.array([-1.0, 1.0])})
    value = lead["c"] ** -2 * (0.36 * lead["y"] / now["k"][:, None] + 0.975) - 0.975 * lead["mu"]
    up = np.where(now["z"] > 0, 0.8, 0.2)
    expected = 0.99 * ((1 - up) * value[:, 0] + up * value[:, 1])
    np.testing.assert_allclose(now["c"] ** -2 - now["mu"], expected, rtol=1e-4)
    assert 0 < np.mean(now["mu"] > 1e-12) < 1


def test_the_lucas_tree_is_the_discounted_sum_of_its_dividends():
    solution = pea.solve(pea.models.lucas_tree())
    x, w = np.polynomial.hermite_e.hermegauss(20)
    t, w = np.arange(1, 600)[:, None, None], w / w.sum()
    spread = np.sqrt((1 - 0.9 ** (2 * t)) / (1 - 0.81))
    dividend = np.exp(0.9**t * np.log(1.1) + 0.05 * spread * x[:, None])
    wage = 2 * np.exp(0.02 * spread * x)
    price = 3.1**2 * np.sum(0.95**t * dividend / (dividend + wage) ** 2 * np.outer(w, w))
    now = solution.policy({"d": 1.0, "w": 2.0}, {"e_d": np.log(1.1) / 0.05})
    assert now["p"] == approx(price, rel=1e-5)


def test_the_zero_lower_bound_holds_binds_and_deepens_a_slump():
    model = pea.models.new_keynesian()
    solution = pea.solve(model)
    rate = solution.simulate(5000)["r"]
    assert rate.min() >= 1 - 1e-14
    assert 0.01 < solution.moments().binding["lower_bound"] < 0.15
    assert solution.accuracy().log10_mean < -4
    slump = {"d": 0.008}, {"e_d": 1.5}
    assert solution.policy(*slump)["y"] < pea.linearize(model).policy(*slump)["y"] - 0.005
