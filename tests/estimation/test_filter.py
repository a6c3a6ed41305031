"""Likelihoods and smoothed values, against densities that are written out in full."""

import jax
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, stats

import jaxpea as pea
from jaxpea.estimation import log_likelihood, smooth

RHO, PHI, T = 0.9, 0.5, 8


def solved(equations, variables, shocks, **parameters):
    model = pea.Model(equations, steady_state=variables, shocks=shocks, parameters=parameters)
    return pea.solve(model)


def two_causes(p, now, lag, shock, E):
    return [
        now.x - p.rho * lag.x - shock.a,
        now.y - 2 - now.x - PHI * (lag.y - 2) - 0.5 * shock.b,
    ]


@pytest.fixture(scope="module")
def linear():
    return solved(two_causes, dict(x=0, y=2), dict(a=pea.Normal(), b=pea.Normal()), rho=RHO)


def loadings(before=400):
    """x and y - 2 in the sample, on all shocks a and then all shocks b, the sample's last."""
    count = before + T
    of_x, of_y = (np.tril(linalg.toeplitz(root ** np.arange(count))) for root in (RHO, PHI))
    return np.hstack([of_x, 0 * of_x])[before:], np.hstack([of_y @ of_x, 0.5 * of_y])[before:]


def conditioned(data, errors):
    """The log density of what is there, and the mean of all shocks given it."""
    values = np.r_[data["x"], data["y"] - 2]
    seen = ~np.isnan(values)
    matrix = np.vstack(loadings())[seen]
    covariance = matrix @ matrix.T + np.diag(np.repeat(errors, T)[seen] ** 2)
    density = stats.multivariate_normal(cov=covariance).logpdf(values[seen])
    return density, matrix.T @ np.linalg.solve(covariance, values[seen])


def sample(seed=0, gaps=()):
    values = np.random.default_rng(seed).normal(size=2 * T) + np.repeat([0, 2], T)
    values[list(gaps)] = np.nan
    return dict(x=values[:T], y=values[T:])


@given(
    st.integers(0, 1000),
    st.sets(st.integers(1, 2 * T - 2), max_size=T),
    st.tuples(*[st.sampled_from([0, 0.3, 2])] * 2),
)
def test_a_linear_likelihood_is_the_joint_normal_density_whatever_is_missing(
    linear, seed, gaps, errors
):
    data = sample(seed, gaps)
    found = log_likelihood(linear, data, measurement_errors=dict(zip("xy", errors, strict=True)))
    assert found == pytest.approx(conditioned(data, np.array(errors))[0], abs=1e-9)


def test_a_presample_conditions_the_likelihood(linear):
    data, first = sample(), sample(gaps=[*range(3, T), *range(T + 3, 2 * T)])
    whole, start = (conditioned(x, np.zeros(2))[0] for x in (data, first))
    assert log_likelihood(linear, data, presample=3) == pytest.approx(whole - start, abs=1e-9)


def test_smoothed_values_their_causes_and_the_forecast_are_the_normal_ones(linear):
    data = sample(gaps=[0, 3, 4, T + 4, T + 6])
    result = smooth(linear, data, measurement_errors=dict(y=0.3))
    density, shocks = conditioned(data, np.array([0, 0.3]))
    (x, y), (a, b) = (m @ shocks for m in loadings()), shocks.reshape(2, -1)[:, -T:]
    assert result.log_likelihood == pytest.approx(density, abs=1e-9)
    for name, exact in dict(x=x, y=y + 2, a=a, b=b).items():
        np.testing.assert_allclose((result.variables | result.shocks)[name], exact, atol=1e-9)

    causes = result.decomposition()["y"]
    np.testing.assert_allclose(causes["b"], loadings()[1][:, -T:] @ b, atol=1e-9)
    np.testing.assert_allclose(causes["interaction"], 0, atol=1e-9)
    np.testing.assert_allclose(sum(causes.values()), y, atol=1e-9)

    ahead, horizons = result.forecast(3, runs=20_000), np.arange(1, 4)
    std = np.sqrt((1 - RHO ** (2 * horizons)) / (1 - RHO**2))
    np.testing.assert_allclose(ahead.mean["x"], RHO**horizons * x[-1], atol=0.04)
    np.testing.assert_allclose(ahead.high["x"] - ahead.low["x"], 2 * 1.645 * std, rtol=0.03)
    assert (ahead.data.high["y"] - ahead.data.low["y"] > ahead.high["y"] - ahead.low["y"]).all()
    assert ahead.to_pandas().loc[("x", 2), "mean"] == ahead.mean["x"][1]


def test_a_unit_root_far_from_its_steady_state_has_the_likelihood_of_its_changes():
    def walk(p, now, lag, shock, E):
        return [now.g - RHO * lag.g - shock.e, now.y - lag.y - now.g]

    solution = solved(walk, dict(g=0, y=0), dict(e=pea.Normal(std=0.01)))
    y = 900 + np.cumsum(0.01 * np.random.default_rng(0).normal(size=T))
    covariance = 0.01**2 * linalg.toeplitz(RHO ** np.arange(T - 1)) / (1 - RHO**2)
    exact = stats.multivariate_normal(cov=covariance).logpdf(np.diff(y))
    assert log_likelihood(solution, dict(y=y)) == pytest.approx(exact, abs=1e-5)
    assert log_likelihood(solution, dict(y=y), transform="diff") == pytest.approx(exact, abs=1e-5)


def exact_growth(c, alpha=0.36, beta=0.99, rho=0.95, sigma=0.05):
    """With γ = δ = 1, log c is an AR(2)."""
    mean = np.log(1 - alpha * beta) + alpha / (1 - alpha) * np.log(alpha * beta)
    lags = np.arange(len(c))
    parts = rho ** (lags + 1) / (1 - rho**2) - alpha ** (lags + 1) / (1 - alpha**2)
    covariance = sigma**2 * linalg.toeplitz(parts) / ((rho - alpha) * (1 - alpha * rho))
    return stats.multivariate_normal(cov=covariance).logpdf(np.log(c) - mean) - np.log(c).sum()


def test_growth_in_levels_has_the_exact_likelihood_and_its_gradient():
    model = pea.models.growth(gamma=1.0, delta=1.0, sigma=0.05)
    c = 0.36 * np.exp(0.05 * np.cumsum(np.random.default_rng(0).normal(size=T)))

    def likelihood(parameters):
        return log_likelihood(pea.solve(model, parameters, psi=pea.Polynomial(1)), dict(c=c))

    at = dict(alpha=0.33, rho=0.9, sigma=0.04)
    value, gradient = jax.value_and_grad(likelihood)(at)
    assert value == pytest.approx(exact_growth(c, **at), abs=1e-8)
    for name, x in at.items():
        up, down = (exact_growth(c, **at | {name: x + step}) for step in (1e-6, -1e-6))
        assert gradient[name] == pytest.approx((up - down) / 2e-6, rel=1e-6)


def censored(p, now, lag, shock, E):
    return dict(
        state=now.x - RHO * lag.x - shock.a,
        floor=pea.complementary(now.r, now.r - 1 - now.x - shock.b),
    )


@pytest.fixture(scope="module")
def floor():
    return solved(censored, dict(x=0, r=1), dict(a=pea.Normal(), b=pea.Normal()))


X = np.array([0.3, -0.5, -1.4, -2.2, -1.0, 0.2, 0.9, -0.6])
R = np.array([1.1, 0.0, 0.05, 0.0, 0.0, 2.0, 1.2, 0.4])
OF_X = stats.multivariate_normal(cov=linalg.toeplitz(RHO ** np.arange(T)) / (1 - RHO**2)).logpdf(X)


def test_a_rate_at_its_bound_counts_by_its_probability(floor):
    exact = OF_X + np.where(R > 0, stats.norm.logpdf(R - 1 - X), stats.norm.logcdf(-1 - X)).sum()
    assert log_likelihood(floor, dict(x=X, r=R)) == pytest.approx(exact, abs=1e-6)
    assert log_likelihood(floor, dict(x=X, r=R), particles=3000) == pytest.approx(exact, abs=0.25)

    result, edge = smooth(floor, dict(x=X, r=R)), -1 - X
    below = -stats.norm.pdf(edge) / stats.norm.cdf(edge)
    np.testing.assert_allclose(result.binding["floor"], R == 0, atol=1e-9)
    np.testing.assert_allclose(result.shocks["b"], np.where(R > 0, R - 1 - X, below), atol=1e-6)


def test_with_a_measurement_error_the_bound_may_or_may_not_have_bound(floor):
    error, r, mean = 0.3, R - 0.1, 1 + X
    bound = stats.norm.cdf(-mean) * stats.norm.pdf(r, 0, error)
    given_r = (r + error**2 * mean) / (1 + error**2), error / np.hypot(1, error)
    slack = stats.norm.pdf(r, mean, np.hypot(1, error)) * stats.norm.sf(0, *given_r)
    exact, options = OF_X + np.log(bound + slack).sum(), dict(measurement_errors=dict(r=error))

    result = smooth(floor, dict(x=X, r=r), **options)
    assert result.log_likelihood == pytest.approx(exact, abs=1e-6)
    np.testing.assert_allclose(result.binding["floor"], bound / (bound + slack), atol=1e-6)
    by_particles = log_likelihood(floor, dict(x=X, r=r), particles=3000, **options)
    assert by_particles == pytest.approx(exact, abs=0.25)


def test_data_beyond_a_bound_are_named(floor):
    data = dict(x=X, r=np.where(np.arange(T) == 4, -0.2, R))
    with pytest.warns(pea.AccuracyWarning, match="period 5. There r lies beyond a bound"):
        assert log_likelihood(floor, data) == -np.inf
    with pytest.raises(pea.InputError, match="period 5"):
        smooth(floor, data)


def corridor(p, now, lag, shock, E):
    return dict(
        rule=now.r - 1 - p.size * shock.b - now.below + now.above,
        floor=pea.complementary(now.r, now.below),
        ceiling=pea.complementary(2 - now.r, now.above),
    )


def test_limits_that_cannot_bind_together_leave_the_gradient_defined():
    steady = dict(r=1, below=0, above=0)
    model = pea.Model(
        corridor, steady_state=steady, shocks=dict(b=pea.Normal()), parameters=dict(size=0.2)
    )
    r = np.array([1.1, 0.7, 1.3, 0.9])

    def likelihood(size):
        return log_likelihood(pea.solve(model, dict(size=size)), dict(r=r))

    value, slope = jax.value_and_grad(likelihood)(0.2)
    assert value == pytest.approx(stats.norm.logpdf(r, 1, 0.2).sum(), abs=1e-6)
    assert slope == pytest.approx(np.sum((r - 1) ** 2 / 0.2**3 - 1 / 0.2), rel=1e-5)


def test_a_markov_chain_has_hamiltons_likelihood_and_kims_probabilities():
    def switching(p, now, lag, shock, E):
        return [now.y - shock.s - PHI * lag.y - shock.e]

    levels, moves = np.array([-1.0, 2.0]), np.array([[0.9, 0.1], [0.3, 0.7]])
    solution = solved(switching, dict(y=0), dict(s=pea.MarkovChain(levels, moves), e=pea.Normal()))
    # A long calm start leaves no trace of the first period's distribution.
    y = np.r_[np.full(10, -3.0), X + 2 * R]
    chances, filtered, total = np.array([1.0, 0]), [], 0
    for t in range(1, len(y)):
        joint = chances @ moves * stats.norm.pdf(y[t] - PHI * y[t - 1] - levels)
        filtered.append(chances := joint / joint.sum())
        total += np.log(joint.sum()) * (t >= 10)
    smoothed = [filtered.pop()]
    for chances in filtered[::-1]:
        smoothed.insert(0, chances * (moves @ (smoothed[0] / (chances @ moves))))

    result = smooth(solution, dict(y=y), presample=10)
    assert result.log_likelihood == pytest.approx(total, abs=1e-6)
    np.testing.assert_allclose(result.shocks["s"][10:], (smoothed @ levels)[9:], atol=1e-6)


def test_too_few_shocks_are_named(growth):
    data = dict(c=np.full(T, 2.7), y=np.full(T, 3.7))
    with pytest.raises(pea.InputError, match=r"Too few shocks: 2 series \(c, y\).* 1 shock,"):
        log_likelihood(growth, data)
    with pytest.raises(pea.InputError, match="unknown observable 'k'"):
        log_likelihood(growth, data, measurement_errors=dict(k=0.1))
    with pytest.raises(pea.InputError, match="needs one size"):
        log_likelihood(growth, data, measurement_errors=dict(c=-0.1))


def test_a_batch_of_data_has_a_likelihood_each(linear):
    batch = jax.tree.map(lambda *x: np.stack(x), sample(0), sample(1, [2]))
    exact = [conditioned(x, np.zeros(2))[0] for x in (sample(0), sample(1, [2]))]
    found = jax.jit(jax.vmap(lambda data: log_likelihood(linear, data)))(batch)
    np.testing.assert_allclose(found, exact, atol=1e-9)
