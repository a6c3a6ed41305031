import jax
import jax.numpy as jnp
import numpy as np
import pytest
from economies import GENERAL, approx, borrower, present_value
from hypothesis import given
from hypothesis import strategies as st

import jaxpea as pea

LINEAR = present_value(dict(e=pea.Normal(std=0.1)))


@given(st.floats(0.1, 0.7), st.floats(0.8, 0.999), st.floats(0.01, 1), st.floats(0.3, 25))
def test_the_steady_state_is_found_from_a_rough_guess(alpha, beta, delta, gamma):
    found = pea.linearize(GENERAL, dict(alpha=alpha, beta=beta, delta=delta, gamma=gamma))
    k = (alpha / (1 / beta - 1 + delta)) ** (1 / (1 - alpha))
    assert found.steady_state["k"] == approx(k, rel=1e-10)
    assert found.steady_state["c"] == approx(k**alpha - delta * k, rel=1e-10)


@given(st.floats(0.05, 0.99), st.floats(-0.99, 0.99))
def test_a_present_value_has_its_textbook_solution(beta, rho):
    linear = pea.linearize(LINEAR, dict(beta=beta, rho=rho))
    np.testing.assert_allclose(linear.impact[:, 0], [1 / (1 - beta * rho), 1], rtol=1e-9)
    assert linear.std["x"] == approx(0.1 / np.sqrt(1 - rho**2))
    np.testing.assert_allclose(
        linear.irf("e", periods=5)["x"], 0.1 * rho ** np.arange(5), atol=1e-12
    )


def test_full_depreciation_gives_the_known_elasticities():
    linear = pea.linearize(GENERAL, dict(gamma=1, delta=1))
    k = linear.steady_state["k"]
    np.testing.assert_allclose(linear.transition[1], [0.36, 0.95 * k], rtol=1e-11)


@pytest.mark.parametrize(
    ("model", "parameters", "status", "message"),
    [
        (GENERAL, dict(rho=1.05), pea.Status.EXPLOSIVE, "1 stable root for 2 states.*equation 3"),
        (GENERAL, dict(beta=1.1), pea.Status.NO_STEADY_STATE, "equation 1.*guess"),
        (LINEAR, dict(beta=1.5), pea.Status.INDETERMINATE, "at equation 'value':"),
    ],
)
def test_each_failure_has_its_status_and_its_equation(model, parameters, status, message):
    with pytest.raises(pea.SolveError, match=message) as caught:
        pea.linearize(model, parameters)
    assert caught.value.status == status
    assert np.isnan(caught.value.result.transition).all()


def test_the_taylor_principle_divides_determinate_from_indeterminate():
    model = pea.models.new_keynesian(phi_y=0.0)
    status = jax.vmap(lambda x: pea.linearize(model, {"phi_pi": x}).status)(jnp.array([0.99, 1.01]))
    assert status.tolist() == [pea.Status.INDETERMINATE, pea.Status.CONVERGED]


def test_a_repeated_equation_is_singular():
    twice = pea.Model(
        lambda p, now, lag, shock, E: dict(a=now.x - now.y, b=2 * now.y - 2 * now.x),
        steady_state=dict(x=0, y=0),
    )
    with pytest.raises(pea.SolveError, match=r"determine x, y.*'a'.*'b'"):
        pea.linearize(twice)


def test_a_unit_root_is_stable_but_has_no_variance():
    linear = pea.linearize(LINEAR, dict(rho=1.0))
    assert linear.determinate
    assert np.isnan(linear.std["x"])


def test_a_constraint_may_bind_at_the_steady_state():
    linear = pea.linearize(borrower())
    assert linear.steady_state == pytest.approx(dict(c=1, a=0), abs=1e-12)
    np.testing.assert_allclose(linear.impact[:, 0], [1, 0], atol=1e-12)


def test_correlated_shocks_respond_in_cholesky_order():
    shocks = dict(a=pea.Normal(std=2.0), b=pea.Normal(std=3.0))
    model = present_value(shocks, lambda u: u.a + u.b, correlations={("a", "b"): 0.6})
    linear = pea.linearize(model, dict(rho=0))
    assert linear.std["x"] == approx(np.sqrt(4 + 9 + 2 * 0.6 * 6))
    assert [linear.irf(u)["x"][0] for u in "ab"] == approx([2 + 1.8, 2.4])


def test_the_derivative_passes_through_the_steady_state_and_the_rule():
    def std(alpha):
        return pea.linearize(GENERAL, {"alpha": alpha}).std["c"]

    assert jax.grad(std)(0.36) == approx((std(0.36001) - std(0.35999)) / 2e-5, rel=1e-7)
