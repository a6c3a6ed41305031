import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.stats
from hypothesis import given
from hypothesis import strategies as st

import jaxpea as pea

ROUWENHORST, TAUCHEN = pea.MarkovChain.rouwenhorst, pea.MarkovChain.tauchen


@functools.partial(jax.jit, static_argnums=(0, 1))
def arrays(method, states, persistence, std, **options):
    chain = method(states, persistence, std, **options)
    return chain.values(None), chain.transition(None)


def tauchen(states, persistence, std, width):
    values, step = np.linspace(-width * std, width * std, states, retstep=True)
    edges = np.r_[-np.inf, values[:-1] + step / 2, np.inf]
    normal = scipy.stats.norm(persistence * values[:, None], std * np.sqrt(1 - persistence**2))
    return values, np.diff(normal.cdf(edges))


def model(chain):
    return pea.Model(
        lambda p, now, lag, shock, E: [now.x - shock.e],
        parameters=dict(rho=0.8, std=0.5, width=2.0),
        steady_state=dict(x=0),
        shocks=dict(e=chain),
    )


MODEL = model(TAUCHEN(3, lambda p: p.rho, lambda p: p.std, width=lambda p: p.width))


@given(st.sampled_from([2, 5, 24]), st.floats(-0.999, 0.999), st.floats(0.001, 10))
def test_rouwenhorst_has_the_variance_and_autocorrelation_asked_for(states, persistence, std):
    values, transition = map(np.asarray, arrays(ROUWENHORST, states, persistence, std))
    weights = scipy.stats.binom(states - 1, 0.5).pmf(np.arange(states))
    assert transition.min() >= 0
    np.testing.assert_allclose(transition.sum(axis=1), 1)
    np.testing.assert_allclose(weights @ transition, weights)
    np.testing.assert_allclose(weights @ values**2, std**2)
    np.testing.assert_allclose(transition @ values, persistence * values, atol=1e-12 * std)


@given(st.sampled_from([2, 9]), st.floats(-0.9, 0.9), st.floats(0.001, 10), st.floats(0.5, 3))
def test_tauchen_has_the_normal_probabilities(states, persistence, std, width):
    ours = arrays(TAUCHEN, states, persistence, std, width=width)
    for found, expected in zip(ours, tauchen(states, persistence, std, width), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-13)


def test_a_model_sees_the_unconditional_standard_deviation():
    linear = pea.linearize(model(ROUWENHORST(4, 0.95, 0.3)))
    assert linear.std["x"] == pytest.approx(0.3)
    assert linear.steady_state["x"] == pytest.approx(0, abs=1e-12)


def test_the_gradient_in_the_parameters_matches_differences_of_the_exact_value():
    def solved(x):
        return pea.linearize(MODEL, dict(rho=x[0], std=x[1], width=x[2])).std["x"]

    def exact(x):
        values, transition = tauchen(3, *x)
        return np.sqrt(np.linalg.matrix_power(transition, 4096)[0] @ values**2)

    x = np.array([0.8, 0.5, 2.0])
    value, gradient = jax.jit(jax.value_and_grad(solved))(x)
    assert value == pytest.approx(exact(x))
    differences = [(exact(x + h) - exact(x - h)) / 2e-4 for h in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(gradient, differences, rtol=1e-5)


def test_rouwenhorst_is_differentiable_at_zero_persistence():
    def forecast(persistence):
        values, transition = arrays(ROUWENHORST, 5, persistence, 1.0)
        return transition[-1] @ values

    assert jax.grad(forecast)(0.0) == pytest.approx(2.0)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (dict(states=1), "`states` must be a whole number of at least 2"),
        (dict(states=2.5), "`states` must be a whole number"),
        (dict(persistence=-1), "`persistence` must be above -1 and below 1"),
        (dict(persistence="high"), "`persistence` must be a real number"),
        (dict(std=-0.1), "`std` must be at least 0"),
        (dict(std=np.nan), "must be finite"),
        (dict(std=[1, 2]), "`std` must be one number"),
        (dict(std=lambda p: np.ones(3)), "shock 'e': `std` must be one number"),
        (dict(width=0), "`width` must be positive"),
    ],
)
def test_a_bad_setting_is_named(changes, message):
    with pytest.raises(pea.InputError, match=message):
        model(TAUCHEN(**dict(states=3, persistence=0.5, std=1.0) | changes))


@pytest.mark.parametrize(
    "changes", [dict(rho=1.0), dict(rho=0.999), dict(std=-0.1), dict(width=-1.0)], ids=str
)
def test_parameters_that_give_no_chain_are_invalid(changes):
    linear = pea.linearize(MODEL, changes, throw=False)
    assert linear.status == pea.Status.INVALID_PARAMETERS
    assert "-1 < persistence < 1" in linear.message


def test_a_crisis_dummy_equals_one_and_indexes_a_table():
    crisis = pea.Model(
        lambda p, now, lag, shock, E: [
            now.equal - jnp.where(shock.s == 1, 1.0, 0.0),
            now.index - jnp.array([0.0, 1.0])[shock.s.astype(int)],
            now.chance - E.next,
        ],
        lambda p, now, lead: dict(next=lead.index),
        steady_state=dict(equal=0.0, index=0.0, chance=0.0),
        shocks=dict(s=pea.MarkovChain([0, 1], [[0.99, 0.01], [0.3, 0.7]])),
    )
    moments = pea.solve(crisis).moments(periods=750)
    for name in ("equal", "index", "chance"):
        assert moments.mean[name] == pytest.approx(0.01 / 0.31, abs=0.006)


def test_a_copy_of_a_chain_has_its_exact_values_at_every_date():
    values = [0.1, 0.7, 2.3]
    moves = np.array([[0.8, 0.15, 0.05], [0.3, 0.6, 0.1], [0.2, 0.3, 0.5]])
    copying = pea.Model(
        lambda p, now, lag, shock, E: [
            now.s - shock.s,
            now.stock - 0.5 * lag.stock - (now.s == 0.7) - (lag.s == 2.3),
            now.falls - E.falls,
            now.forecast - E.stock,
        ],
        lambda p, now, lead: dict(falls=1.0 * (now.s == 0.7) * (lead.s == 0.1), stock=lead.stock),
        steady_state=dict(s=1.0, stock=0.0, falls=0.0, forecast=0.0),
        shocks=dict(s=pea.MarkovChain(values, moves)),
    )
    solution = pea.solve(copying)
    path = {name: np.asarray(x) for name, x in solution.simulate(300).items()}
    assert set(path["s"]) == set(values)
    state, stock = np.searchsorted(values, path["s"]), path["stock"]
    np.testing.assert_allclose(stock[1:], 0.5 * stock[:-1] + (state[1:] == 1) + (state[:-1] == 2))
    np.testing.assert_allclose(path["falls"], 0.3 * (state == 1), atol=1e-7)
    forecast = 0.5 * stock + moves[state, 1] + (state == 2)
    np.testing.assert_allclose(path["forecast"], forecast, atol=1e-7)
    today = solution.policy(dict(s=2.3, stock=1.0), dict(s=0.7))
    assert (today["s"], today["stock"]) == (0.7, 2.5)
