import jax
import numpy as np
import pytest
import scipy.optimize
from economies import cohorts

import jaxpea as pea


def savings_at_rest(n, beta, gamma, alpha=0.3):
    """Consumption grows by (βR)^(1/γ), which leaves one equation in the interest rate."""
    delta, age = 1 - 0.91 ** (60 / n), np.arange(n)

    def plan(R):
        capital = (alpha / (R - 1 + delta)) ** (1 / (1 - alpha))
        values = ((beta * R) ** (1 / gamma) / R) ** age
        left = np.cumsum(values[::-1])[::-1][1:] / values.sum()
        return (1 - alpha) * capital**alpha * left * R ** age[:-1], capital

    R = scipy.optimize.brentq(lambda R: plan(R)[0].sum() - plan(R)[1], 1.001 - delta, 9, xtol=1e-15)
    return plan(R)[0]


@pytest.mark.parametrize(
    ("n", "guess", "gamma"), [(6, None, 2.0), (20, None, 5.0), (60, 0.01, 5.0)]
)
def test_cohorts_find_their_steady_state_from_a_flat_guess(n, guess, gamma):
    linear = pea.linearize(cohorts(n, guess), {"gamma": gamma})
    expected = savings_at_rest(n, 0.97 ** (60 / n), gamma)
    np.testing.assert_allclose(linear.steady_state["a"], expected, rtol=1e-8)


def test_a_steady_state_from_a_poor_guess_has_its_derivative():
    model, beta = cohorts(20, 0.01), 0.97**3
    slope = jax.grad(lambda x: pea.linearize(model, {"gamma": x}).steady_state["a"].sum())(5.0)
    high, low = (savings_at_rest(20, beta, 5 + h).sum() for h in (1e-5, -1e-5))
    np.testing.assert_allclose(slope, (high - low) / 2e-5, rtol=1e-6)


def test_a_declared_variable_is_never_given_a_negative_root():
    def model(**options):
        return pea.Model(lambda p, now, *_: [now.x + 1], steady_state=dict(x=1.0), **options)

    assert pea.linearize(model()).steady_state["x"] == pytest.approx(-1)
    assert pea.linearize(model(positive="x"), throw=False).status == pea.Status.NO_STEADY_STATE
