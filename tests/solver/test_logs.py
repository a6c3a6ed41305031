import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxpea as pea

LOGS = dict(psi=pea.Polynomial(1), regression=pea.LeastSquares(logs=True))
MODEL = pea.Model(
    lambda p, now, lag, shock, E: [now.v - E.payoff, now.x - 0.5 * lag.x - 0.2 * shock.e],
    lambda p, now, lead: dict(payoff=p.level * jnp.exp(now.x) + 10 * (lead.x - 0.5 * now.x)),
    parameters=dict(level=1.0),
    steady_state=dict(v=1, x=0),
    shocks=dict(e=pea.Normal()),
)


def test_logs_are_taken_of_a_positive_expectation_whose_integrand_changes_sign():
    """The expectation is exp(x), which a linear ψ gives only in logs."""
    now = pea.solve(MODEL, **LOGS).policy({"x": 0.4}, {"e": 1.0})
    np.testing.assert_allclose(now["v"], np.exp(0.4), rtol=1e-9)


def test_logs_are_refused_by_name_where_they_do_not_exist():
    with pytest.raises(pea.InputError, match=r"log of 'payoff': the realised value"):
        pea.solve(MODEL, integration=pea.RealisedDraw(), **LOGS)
    with pytest.raises(pea.InputError, match=r"log of 'payoff': the expectation is zero"):
        pea.solve(MODEL, {"level": 0.0}, **LOGS)
    assert pea.solve(MODEL, {"level": 0.0}, psi=pea.Polynomial(1)).converged


def test_logs_that_do_not_exist_fail_a_solve_whose_values_are_hidden():
    rule = pea.GaussHermite(3)
    solve = jax.vmap(lambda x: pea.solve(MODEL, {"level": x}, integration=rule, **LOGS).converged)
    assert solve(jnp.array([1.0, 0.0])).tolist() == [True, False]


def test_knots_refuse_logs_that_they_cannot_take():
    with pytest.raises(pea.InputError, match="cannot take the log of 'payoff'"):
        pea.solve(MODEL, dict(level=0.0), **LOGS | dict(psi=pea.Piecewise(8)))
