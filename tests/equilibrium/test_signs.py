import jax
import jax.numpy as jnp
import numpy as np
import pytest
from economies import cohorts, saved_shares

import jaxpea as pea


def logged(model, parameters=None):
    mask = np.asarray(pea.linearize(model, parameters, throw=False)._economy.logged)
    return set(np.array(model._structure.variables.labels)[mask].tolist())


@pytest.mark.parametrize("n", [4, 20])
def test_each_cohort_saves_its_known_share_under_a_linear_psi(n):
    """The shocks take the savings of the oldest of 20 cohorts several times from their mean."""
    solution = pea.solve(cohorts(n), psi=pea.Polynomial(1))
    path = solution.simulate(300, seed=1)
    a, c = np.asarray(path["a"]), np.asarray(path["c"])[:, :-1]
    shares = saved_shares(n, float(solution.parameters["beta"]))
    np.testing.assert_allclose(a / (a + c) / shares, 1, rtol=1e-7)


def test_savings_are_in_logs_only_at_parameters_that_leave_no_income_to_borrow_against():
    model = cohorts(4)
    others = {"R", *(f"c[{i}]" for i in range(4))}
    assert logged(model) == others | {"a[0]", "a[1]", "a[2]"}
    # The second cohort earns, so the first can borrow. Those after it still cannot.
    wages = {"labour": np.array([0.9, 0.1, 0, 0])}
    assert pea.linearize(model, wages).steady_state["a"].min() > 0
    assert logged(model, wages) == others | {"a[1]", "a[2]"}
    hidden = jax.jit(lambda x: pea.linearize(model, x)._economy.logged)(wages)
    np.testing.assert_array_equal(hidden, pea.linearize(model, wages)._economy.logged)


def open_economy(**options):
    """Its assets and its inflation are a hundred standard deviations above zero."""
    return pea.Model(
        lambda p, now, lag, shock, E: dict(
            euler=1 / now.c - E.marginal * (1 / p.beta - 0.1 * (now.b - 0.05)),
            budget=now.c + now.b - lag.b / p.beta - jnp.exp(p.sigma * shock.e),
            inflation=now.pi - 0.01 - 0.5 * lag.pi - p.sigma * jnp.log(now.c) - p.sigma * shock.e,
        ),
        lambda p, now, lead: dict(marginal=p.beta / lead.c),
        parameters=dict(beta=0.96, sigma=1e-4),
        **dict(steady_state=dict(c=1, b=0.05, pi=0.02), shocks=dict(e=pea.Normal())) | options,
    )


def test_what_can_cross_zero_stays_in_levels_unless_it_is_declared_positive():
    assert logged(open_economy()) == {"c"}
    assert logged(open_economy(positive="b")) == {"c", "b"}


def saver(**options):
    """Its limit is slack at the steady state, and a root of its savings yields income."""
    return pea.Model(
        lambda p, now, lag, shock, E: dict(
            limit=pea.complementary(now.a, 1 / now.c - E.marginal),
            budget=now.c + now.a - lag.a[::-1] ** 0.3 - 0.1 * jnp.exp(shock.e),
        ),
        lambda p, now, lead: dict(marginal=0.2 * (now.a + 0.01) ** -0.7 / lead.c[::-1]),
        steady_state=dict(a=np.full(2, 0.1), c=np.full(2, 0.5)),
        shocks=dict(e=pea.Normal(std=0.01)),
        **options,
    )


def test_what_a_constraint_can_send_to_zero_stays_in_levels():
    assert pea.linearize(saver()).steady_state["a"].min() > 0.05
    assert logged(saver()) == {"c[0]", "c[1]"}


def test_a_declared_state_of_a_closed_form_makes_a_power_law_exact():
    """A call hides the root from the trace, so only the declaration puts x in logs."""
    root = jax.jit(jnp.sqrt)
    model = pea.Model(
        state=lambda p, lag, shock: dict(x=lag.x * jnp.exp(0.3 * shock.e)),
        period=lambda p, x, E: dict(x=root(x.x), v=E.square),
        expectations=lambda p, now, lead: dict(square=lead.x * lead.x),
        steady_state=dict(x=1, v=1),
        positive=["x"],
        shocks=dict(e=pea.Normal()),
    )
    now = pea.solve(model, psi=pea.Polynomial(1)).policy({"x": 1.5}, {"e": 0.0})
    np.testing.assert_allclose(now["v"], 1.5**0.5 * np.exp(0.3**2 / 2), rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (open_economy, dict(positive=["bb"]), "unknown variable in `positive`: 'bb'"),
        (open_economy, dict(positive=True), "must list names"),
        (open_economy, dict(positive="b", steady_state=dict(c=1, b=0, pi=0)), "'b'.*holds 0"),
        (
            open_economy,
            dict(positive="b", steady_state=lambda p: dict(c=1, b=-p.beta, pi=0)),
            "'b'.*holds -0.96",
        ),
        (saver, dict(positive="a"), "the constraint 'limit' can set it to zero"),
    ],
)
def test_a_wrong_declaration_is_refused(model, options, message):
    with pytest.raises(pea.InputError, match=message):
        model(**options)
