import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import jaxpea as pea

fb = pea.feedback
PERIODS, R = 4000, 1.01
SUPPLY, ALPHA = np.array([1.3, 1.5, 1.2]), np.array([1.0, 2.0])
NOISE = 0.5 * np.array([[1.0, 0.3, 0.0], [0.3, 1.2, 0.2], [0.0, 0.2, 0.9]])


def market(trend=1.3, covariance=(2.5, 2.0, 2.5), intensity=(0.0, 1.0), **changes):
    options = dict(
        supply=SUPPLY,
        dividends=[0.15, 0.2, 0.25],
        interest=R - 1,
        noise=pea.Normal(cov=NOISE),
        moving_average=[0.3],
        chartists=[fb.Chartist([trend], covariance=covariance)],
        risk_aversion=ALPHA,
        endowment=[10.0, 20.0],
        intensity=intensity,
    )
    return fb.AssetMarket(**options | changes)


@pytest.fixture(scope="module")
def path():
    return market().simulate(PERIODS)


def test_markets_clear_at_the_households_own_demands(path):
    p = jax.tree.map(np.asarray, path)
    excess = np.linalg.solve(p.covariances, (p.forecasts - R * p.price[:, None])[..., None])[..., 0]
    demand = np.einsum("thi,h,tik->tik", p.shares, 1 / ALPHA, excess)
    np.testing.assert_allclose(demand, p.portfolios, atol=1e-12)
    np.testing.assert_allclose(demand.sum(axis=1) + p.noise - SUPPLY, 0, atol=1e-12)
    np.testing.assert_allclose(p.forecasts[1:, 1], 1.3 * (p.price + p.dividend)[:-1])


def test_mediator_zero_has_correct_first_and_second_moments(path):
    p = jax.tree.map(np.asarray, path)
    np.testing.assert_allclose(p.forecasts[:, 0], p.mean, atol=1e-11)
    np.testing.assert_allclose(p.covariances[:, 0], p.covariance, atol=1e-12)
    # Without the path's own moments: her standardised errors are white noise of unit variance.
    errors = (p.price + p.dividend)[1:] - p.forecasts[:-1, 0]
    white = np.linalg.solve(np.linalg.cholesky(p.covariances[:-1, 0]), errors[..., None])[..., 0]
    pairs = np.hstack([white[1:], white[:-1], np.ones((PERIODS - 2, 1))])
    np.testing.assert_allclose(pairs.T @ pairs / PERIODS, np.eye(7), atol=0.06)


def test_households_switch_by_the_logit_of_past_sharpe_ratios(path):
    p = jax.tree.map(np.asarray, path)
    gains = (p.price + p.dividend)[1:] - R * p.price[:-1]
    excess = np.einsum("tk,tik->ti", gains, p.portfolios[:-1]) / ([10, 20] @ p.shares[:-1])
    np.testing.assert_allclose(p.returns[1:], R - 1 + excess, atol=1e-12)
    weights = np.exp(excess[:-1].mean(axis=0) / excess[:-1].std(axis=0))
    np.testing.assert_allclose(p.shares[-1], [[0.25, 0.25], weights / weights.sum() / 2])


def test_theorem_7_1_and_the_bound_on_sharpe_ratios_hold(path):
    def measures(p):
        return p.reference, p.reference_premium, p.premia, p.betas, p.sharpe_ratios

    reference, premium, premia, betas, sharpe = map(np.asarray, jax.jit(measures)(path))
    np.testing.assert_allclose(premia, betas * premium[:, None], atol=1e-11)
    np.testing.assert_allclose(sharpe[:, 0], premium**0.5, rtol=1e-9)
    assert (sharpe[:, 1] < premium**0.5).all()
    held = (
        np.asarray(path.portfolios)[:, 0] / (np.asarray(path.shares)[..., 0] @ (1 / ALPHA))[:, None]
    )
    np.testing.assert_allclose(reference, held, atol=1e-10)


@given(st.floats(0.5, 2.5), st.floats(0.1, 0.6))
def test_stability_and_the_mean_price_follow_proposition_7_3(trend, share):
    result = market(trend, None).stability([[1 - share, share]] * 2)
    ratio, a = share / (1 - share), 0.75
    roots = np.roots([1, -R * (1 + ratio), ratio * trend])
    np.testing.assert_allclose(np.abs(result.roots), np.repeat(sorted(abs(roots)), 3), atol=1e-6)
    assert result.stable == (ratio * (trend - R) > R - 1 and ratio * trend < 1)
    covariance = (R * a) ** 2 * np.linalg.inv(NOISE)
    np.testing.assert_allclose(result.covariance, covariance)
    denominator = share * (trend - 1) - (R - 1)
    expected = covariance @ SUPPLY / a - R * np.array([0.15, 0.2, 0.25])
    np.testing.assert_allclose(np.asarray(result.mean_price) * denominator, expected, rtol=1e-6)


def test_prices_settle_at_the_mean_price_or_explode_as_predicted():
    still = market(intensity=(0.0, 0.0))
    result, path = still.stability([[1, 1]] * 2), still.simulate(PERIODS)
    assert result.stable and result.second_moments
    q = np.asarray(path.price) + np.asarray(path.dividend)
    np.testing.assert_allclose(q.mean(axis=0), result.mean_price, rtol=0.02)
    assert not market(0.9).stability([[1, 1]] * 2).stable
    with pytest.raises(pea.SolveError, match="exploded"):
        market(0.9, intensity=(0.0, 0.0)).simulate(PERIODS)


def test_missing_second_moments_are_reported():
    bold = market(covariance=(1.0, 1.0, 1.0), intensity=(0.0, 0.0))
    assert not bold.stability([[1, 1]] * 2).second_moments
    with pytest.raises(pea.SolveError, match="second moments ceased to exist"):
        bold.simulate(PERIODS)


def test_the_learned_excess_demand_converges():
    path = market().simulate(40_000, mediator=fb.LearningMediator(dither=3.0))
    error = {n: np.asarray(path.learned[n]) - np.asarray(path.demand[n]) for n in path.demand}
    early, late = (np.sqrt(np.mean(error["excess"][t // 2 : t] ** 2)) for t in (400, 40_000))
    assert late < early / 5 and late < 0.05 * 0.5**0.5
    assert np.abs(error["price"][-1]).max() < 0.15 * np.abs(path.demand["price"][-1]).max()
    believed, true = np.asarray(path.covariances)[-1, 0], np.asarray(path.covariance)[-1]
    assert np.abs(believed - true).max() < 0.05 * true.max()


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: market(covariance=(1.0, 2.0)), "covariance of chartist 0"),
        (lambda: market(risk_aversion=[1.0, -1.0]), "`risk_aversion` must be positive"),
        (lambda: market(noise=pea.Normal(std=0.0)), "positive definite"),
        (lambda: market(covariance=None).simulate(9, mediator=fb.LearningMediator()), "linear"),
    ],
)
def test_bad_input_is_named(call, words):
    with pytest.raises(pea.InputError, match=words):
        call()
