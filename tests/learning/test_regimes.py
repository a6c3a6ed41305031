"""One model with a Markov chain, arrays, two expectations, a floor and collinear states."""

import jax.numpy as jnp
import numpy as np
import pytest
from economies import approx

import jaxpea as pea

LEVELS, MOVES = np.array([-0.1, 0.2]), np.array([[0.9, 0.1], [0.3, 0.7]])
LOADINGS, RHO, PERIODS = np.array([0.1, 0.2]), 0.6, 400

MODEL = pea.Model(
    lambda p, now, lag, shock, E: [
        now.w - RHO * lag.w - LOADINGS * shock.e,
        now.level - shock.s,
        now.price - E.payoff,
        now.rate - jnp.where(E.level > -0.05, E.level + 0.05, 0),
    ],
    lambda p, now, lead: dict(payoff=jnp.exp(lead.w + lead.level), level=lead.level),
    steady_state=dict(w=np.zeros(2), level=0, price=np.ones(2), rate=0),
    shocks=dict(e=pea.Normal(), s=pea.MarkovChain(LEVELS, MOVES)),
)


@pytest.fixture(scope="module")
def given():
    generator = np.random.default_rng(0)
    return generator.standard_normal((2, PERIODS)), generator.integers(2, size=(2, PERIODS))


@pytest.fixture(scope="module")
def result(given):
    shocks, start = dict(e=given[0], s=LEVELS[given[1]]), dict(w=LOADINGS)
    beliefs = dict(level=[0.1, 0.0, 0.0])
    options = dict(runs=2, periods=PERIODS, thin=1, moments=1.0)
    return pea.learn(MODEL, shocks=shocks, start=start, beliefs=beliefs, **options)


def test_each_regime_has_its_exact_fixed_point(result):
    assert result.terms == ("1", "w[0]", "w[1]")
    constants = np.log(MOVES @ np.exp(LEVELS))[:, None] + LOADINGS**2 / 2
    payoff = np.asarray(result.fixed_point["payoff"])
    np.testing.assert_allclose(payoff[..., 0], constants, atol=1e-6)
    np.testing.assert_allclose(payoff[..., 1:], [RHO * np.eye(2)] * 2, atol=1e-6)
    assert np.asarray(result.fixed_point["level"])[:, 0] == approx(MOVES @ LEVELS, abs=1e-6)
    assert np.abs(result.stability.eigenvalues).max() < 1e-3


def test_nonlinear_least_squares_runs_apart_in_each_regime(result, given):
    """The slope on w[1], which is twice w[0], is not learned."""
    theta, moments = np.array(result.fixed_point["payoff"])[:, 1], np.stack([np.eye(2)] * 2)
    w, seen, last = LOADINGS, [0, 0], None
    steady = float(result.stability.steady_state["price"][1])
    for shock, regime in zip(given[0][1], given[1][1], strict=True):
        w = RHO * w + LOADINGS * shock
        if last is not None:
            x, r = last
            seen[r] += 1
            gain, psi = 1 / (100 + seen[r]), np.exp(theta[r] @ x) / steady
            moments[r] += gain * (psi**2 * np.outer(x[:2], x[:2]) - moments[r])
            error = np.exp(w[1] + LEVELS[regime]) / steady - psi
            theta[r, :2] += gain * np.linalg.solve(moments[r], psi * x[:2]) * error
        last = np.array([1, *w]), regime
    np.testing.assert_allclose(np.asarray(result.beliefs["payoff"])[1, -1, :, 1], theta, atol=1e-6)


def test_beliefs_feed_back_into_the_economy_through_its_floor(result):
    level, rate = np.asarray(result.forecasts["level"]), np.asarray(result.variables["rate"])
    assert level[:, 1] == approx([0.1, 0.1])
    np.testing.assert_allclose(rate[:, 1:], np.maximum(level[:, 1:] + 0.05, 0), atol=1e-9)
    np.testing.assert_allclose(result.variables["price"], result.forecasts["payoff"], rtol=1e-8)


def test_drawn_regimes_follow_the_chain():
    high = np.asarray(pea.learn(MODEL, runs=20, periods=500, thin=1).shocks["s"])[:, 1:] > 0
    stays = [np.mean(high[:, 1:][high[:, :-1] == state] == state) for state in (False, True)]
    assert stays == approx(np.diag(MOVES), abs=0.03)


def test_a_shock_that_is_no_state_of_the_chain_is_refused():
    with pytest.raises(pea.InputError, match="names one of its states"):
        pea.learn(MODEL, shocks=dict(s=0.5))
    with pytest.raises(pea.InputError, match="must be a dict from payoff, level"):
        pea.learn(MODEL, beliefs=[1, 2, 3])
