import jax
import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx
from scipy.stats import norm

import jaxpea as pea

BETA, RHO, SIGMA = 0.8, 0.7, 0.2
pytestmark = pytest.mark.filterwarnings("ignore::jaxpea.AccuracyWarning")


def price(x):
    """Of the dividends exp(x), in closed form."""
    j = np.arange(1, 200)
    variance = SIGMA**2 * (1 - RHO ** (2 * j)) / (1 - RHO**2)
    return np.sum(BETA**j * np.exp(RHO**j * x + variance / 2))


@pytest.fixture(scope="module")
def rough():
    model = pea.Model(
        lambda p, now, lag, shock, E: dict(
            x=now.x - RHO * lag.x - shock.e,
            q=now.q - BETA * E.payoff,
            floor=now.r - jnp.clip(now.x, -0.3),
            never=now.s - jnp.minimum(now.x, 5),
        ),
        lambda p, now, lead: dict(payoff=lead.q + jnp.exp(lead.x)),
        steady_state=dict(x=0, q=4, r=0, s=0),
        shocks=dict(e=pea.Normal(std=SIGMA)),
    )
    return pea.solve(model, psi=pea.Polynomial(1))


@pytest.fixture(scope="module")
def response(rough):
    return rough.irf("e", periods=4, start={"x": -0.8}, errors=True)


def test_errors_leave_the_response_as_it_is(rough, response):
    for name, plain in rough.irf("e", periods=4, start={"x": -0.8}).items():
        np.testing.assert_allclose(response.mean[name], plain, atol=1e-14)
    assert response.to_pandas()["q solver"].tolist() == approx(response.solver_errors["q"].tolist())


def test_the_solver_error_is_the_distance_from_the_closed_form(response):
    exact = price(-0.8 * RHO + SIGMA) - price(-0.8 * RHO)
    gap = abs(float(response.mean["q"][0]) - exact)
    assert gap > 0.02 * exact
    assert float(response.solver_errors["q"][0]) == approx(gap, rel=0.15)
    multiplier = response.multiplier("q", "x", periods=1)
    assert float(multiplier.solver_error) == approx(gap / SIGMA, rel=0.15)
    assert response.accuracy.log10_mean > -3.5


def test_the_standard_error_is_that_of_mirrored_normal_draws(response):
    e = SIGMA * norm.ppf((np.arange(10_000) + 0.5) / 10_000)
    calm = -0.8 * RHO**2
    change = np.maximum(calm + RHO * SIGMA + e, -0.3) - np.maximum(calm + e, -0.3)
    exact = np.std((change + change[::-1]) / 2) / np.sqrt(100)
    assert response.standard_errors["r"][:2].tolist() == approx([0, exact], rel=0.25)

    multiplier = response.multiplier("r", "x", periods=2, discount=0.5)
    per = SIGMA * (1 + 0.5 * RHO)
    assert float(multiplier.standard_error) == approx(0.5 * exact / per, rel=0.25)
    assert float(multiplier.value) == approx(0.5 * change.mean() / per, abs=2 * exact / per)


def test_the_binding_state_is_the_mean_of_those_that_bind_without_a_shock(rough):
    std = SIGMA / np.sqrt(1 - RHO**2)
    x = np.linspace(-2, -0.3 / RHO, 2000)
    mean = np.average(x, weights=norm.pdf(x / std) * norm.cdf((-0.3 - RHO * x) / SIGMA))
    start = rough.binding_state("floor")
    assert float(start["x"]) == approx(mean, abs=0.03)
    assert float(rough.policy(start)["r"]) == -0.3


def test_what_cannot_be_given_is_refused(rough, response):
    for call, words in [
        (rough.binding_state, "Name the constraint"),
        (lambda: rough.binding_state("flor"), "floor"),
        (lambda: rough.binding_state("never"), "binds in none"),
        (lambda: jax.eval_shape(lambda x: x.binding_state("floor"), rough), "outside jit"),
        (lambda: response.multiplier("q", "e"), "variable 'e'"),
        (lambda: response.multiplier("q", "x", periods=5), "has 4 periods"),
    ]:
        with pytest.raises(pea.InputError, match=words):
            call()
