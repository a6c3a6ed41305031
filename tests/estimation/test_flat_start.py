"""Unit roots, drifts and identities, against the normal density of differenced data."""

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize, stats

import jaxpea as pea
from jaxpea.estimation import log_likelihood, maximum_likelihood, smooth

T = 30
NOISE = np.random.default_rng(0).normal(size=(3, T))


def autoregressive(rho, std, size):
    return std**2 * linalg.toeplitz(rho ** np.arange(size)) / (1 - rho**2)


def density(values, covariance):
    return stats.multivariate_normal(cov=covariance).logpdf(values)


def differences(order=1, size=T):
    return np.diff(np.eye(size), order, axis=0)


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    folder = tmp_path_factory.mktemp("files")

    def read(text, **data):
        pd.DataFrame(data or dict(x=[0])).to_csv(folder / "data.csv", index=False)
        (folder / "model.mod").write_text(text)
        return pea.load(folder / "model.mod")

    return read


def solved(equations, variables, shocks="e", **parameters):
    shocks = {name: pea.Normal() for name in shocks}
    model = pea.Model(equations, steady_state=variables, shocks=shocks, parameters=parameters)
    return pea.solve(model)


def test_a_level_in_the_thousands_under_loglinear_has_the_likelihood_of_its_growth(read):
    levels = 5000 * np.exp(np.cumsum(0.005 + 0.008 * NOISE[0]))
    model = read(
        """var G Y; varexo e; parameters rho mu; rho = 0.4; mu = 0.005;
        model; log(G) = rho * log(G(-1)) + e; Y / Y(-1) = G; end;
        steady_state_model; G = 1; Y = 1; end; shocks; var e; stderr 0.008; end;
        varobs Y; observation_trends; Y (mu); end; estimated_params; rho, 0.4, -0.99, 0.99; end;
        estimation(datafile='data.csv', loglinear, diffuse_filter);""",
        Y=levels,
    )

    def exact(rho):
        return density(np.diff(np.log(levels)) - 0.005, autoregressive(rho, 0.008, T - 1))

    assert log_likelihood(pea.solve(model), particles=0) == pytest.approx(exact(0.4), abs=1e-8)
    best = optimize.minimize_scalar(lambda x: -exact(x), bounds=(-0.9, 0.9))
    found = maximum_likelihood(model.first_order())
    assert found.parameters["rho"] == pytest.approx(best.x, abs=1e-3)


def test_a_sum_of_growing_levels_is_filtered_wherever_it_lies():
    def growing(p, now, lag, shock, E):
        return [
            now.g - 0.4 * lag.g - 0.01 * shock.e,
            now.a - lag.a * (1 + now.g),
            now.y - 2 * now.a - now.a**1.2,
        ]

    solution = solved(growing, dict(g=0, a=1, y=3))
    for level in 1e-3, 1e6:
        a = level * np.cumprod(1 + 0.01 * NOISE[0])
        exact = density(a[1:] / a[:-1] - 1, autoregressive(0.4, 0.01, T - 1))
        exact -= np.log(a[:-1] * (2 + 1.2 * a[1:] ** 0.2)).sum()
        found = log_likelihood(solution, dict(y=2 * a + a**1.2), particles=0)
        assert found == pytest.approx(exact, abs=1e-2)


def test_a_root_that_nears_one_stays_stationary(read):
    w = 3 + np.cumsum(NOISE[1])
    model = read(
        """var w; varexo e; parameters rho; rho = 0.9; model(linear); w = rho * w(-1) + e; end;
        shocks; var e; stderr 1; end; varobs w; estimated_params; rho, 0.9, 0, 1; end;
        estimation(datafile='data.csv');""",
        w=w,
    )

    def exact(rho):
        first = stats.norm.logpdf(w[0], 0, (1 - rho**2) ** -0.5)
        return first + stats.norm.logpdf(w[1:] - rho * w[:-1]).sum()

    for rho in 0.99999, 1 - 1e-8:
        found = log_likelihood(pea.solve(model, dict(rho=rho)))
        assert found == pytest.approx(exact(rho), abs=1e-6)
    walk = log_likelihood(pea.solve(model, dict(rho=1.0)))
    assert walk == pytest.approx(stats.norm.logpdf(np.diff(w)).sum(), abs=1e-9)

    # The walk has one observation fewer, which must not draw a search that starts on it.
    best = optimize.minimize_scalar(lambda x: -exact(x), bounds=(0, 0.99999))
    assert walk > -best.fun
    found = maximum_likelihood(model, dict(rho=1.0))
    assert found.log_likelihood == pytest.approx(-best.fun, abs=1e-5)


def test_a_trend_keeps_its_drift_in_the_likelihood_the_smoother_and_the_forecast(read):
    y = 900 + np.cumsum(0.6 + 0.5 * NOISE[0])
    text = """var y tr g cyc; varexo el eg ec; parameters gbar; gbar = 0.6;
        model(linear); y = tr + cyc; tr = tr(-1) + g(-1) + el;
        g = 0.8 * g(-1) + 0.2 * gbar + eg; cyc = 0.7 * cyc(-1) + ec; end;
        steady_state_model; g = gbar; tr = 0; y = 0; cyc = 0; end; steady(nocheck);
        shocks; var el; stderr 0.2; var eg; stderr 0.1; var ec; stderr 0.6; end;
        varobs y; calib_smoother(datafile='data.csv', diffuse_filter);"""
    size, known = T + 8, slice(T - 1)
    of_growth, change = autoregressive(0.8, 0.1, size), differences(size=size)
    covariance = of_growth[1:, 1:] + 0.2**2 * np.eye(size - 1)
    covariance += change @ autoregressive(0.7, 0.6, size) @ change.T
    weights = np.linalg.solve(covariance[known, known], np.diff(y) - 0.6)

    result = smooth(pea.solve(read(text, y=y)))
    exact = density(np.diff(y) - 0.6, covariance[known, known])
    assert result.log_likelihood == pytest.approx(exact, abs=1e-8)
    np.testing.assert_allclose(result.variables["g"], 0.6 + of_growth[:T, known] @ weights)
    ahead = y[-1] + np.sum(0.6 + covariance[T - 1 :, known] @ weights)
    assert result.forecast(8).mean["y"][-1] == pytest.approx(ahead, abs=0.15)
    np.testing.assert_allclose(result.decomposition()["y"]["interaction"], 0, atol=1e-8)


def test_agents_foresee_a_drift(read):
    """The price is 2 d + 1, as dividends grow by 0.5. The lag of their change is no longer 0."""
    price, late = 50 + np.cumsum(1 + 2 * NOISE[0]), 0.5 + NOISE[1]
    text = """var d p change late; varexo e u;
        model(linear); d = d(-1) + 0.5 + e; p = d + 0.5 * p(+1); change = d - d(-1);
        late = change(-1) + u; end; steady_state_model; d = 0; p = 0; change = 0; late = 0; end;
        steady(nocheck); shocks; var e; stderr 1; var u; stderr 1; end; varobs p late;"""
    result = smooth(pea.solve(read(text)), dict(p=price, late=late))
    np.testing.assert_allclose(result.variables["d"], (price - 1) / 2, atol=1e-8)
    exact = stats.norm.logpdf(np.diff(price), 1, 2).sum()
    exact += stats.norm.logpdf(late[:2], 0.5, 2**0.5).sum()
    exact += stats.norm.logpdf(late[2:], np.diff(price)[:-1] / 2).sum()
    assert result.log_likelihood == pytest.approx(exact, abs=1e-8)


@pytest.fixture(scope="module")
def constant():
    def shifted(p, now, lag, shock, E):
        return [now.c - lag.c, now.x - 0.7 * lag.x - 0.01 * shock.e, now.y - now.c - now.x]

    return solved(shifted, dict(c=0, x=0, y=0))


@given(st.floats(-1e6, 1e6), st.sets(st.integers(0, T - 2), max_size=T // 2))
def test_a_constant_that_no_shock_moves_is_estimated_by_least_squares(constant, level, gaps):
    y = level + 0.01 * NOISE[0]
    y[list(gaps)] = np.nan
    seen = ~np.isnan(y)
    covariance, change = autoregressive(0.7, 0.01, T)[seen][:, seen], differences(size=seen.sum())
    weights = np.linalg.solve(covariance, np.ones(seen.sum()))

    result = smooth(constant, dict(y=y))
    exact = density(change @ y[seen], change @ covariance @ change.T)
    assert result.log_likelihood == pytest.approx(exact, abs=1e-5)
    np.testing.assert_allclose(result.variables["c"], weights @ y[seen] / weights.sum(), atol=1e-8)


@pytest.mark.parametrize(
    ("law", "weights"),
    [
        ("2 * y(-1) - y(-2)", [1, -2, 1]),
        ("y(-4)", [-1, 0, 0, 0, 1]),
    ],
)
def test_repeated_and_seasonal_roots_are_flat(read, law, weights):
    text = f"var y; varexo e; model(linear); y = {law} + e; end; shocks; var e; stderr 1; end;"
    y = 1000 + 30 * np.arange(T) + NOISE[0]
    change = np.array(
        [np.pad(weights, (i, T - len(weights) - i)) for i in range(T + 1 - len(weights))]
    )
    exact = density(change @ y, np.eye(len(change)) + 0.5**2 * change @ change.T)
    found = log_likelihood(pea.solve(read(text)), dict(y=y), measurement_errors=dict(y=0.5))
    assert found == pytest.approx(exact, abs=1e-6)


def test_the_smoother_of_an_integrated_trend_is_hodrick_and_prescotts():
    def trending(p, now, lag, shock, E):
        return [now.g - lag.g - shock.e / 40, now.t - lag.t - lag.g, now.y - now.t - shock.u]

    y, second = 800 + np.cumsum(2 + NOISE[0]), differences(2)
    result = smooth(solved(trending, dict(g=0, t=0, y=0), "eu"), dict(y=y))
    trend = np.linalg.solve(np.eye(T) + 1600 * second.T @ second, y)
    np.testing.assert_allclose(result.variables["t"], trend, atol=1e-7)
    np.testing.assert_allclose(result.variables["g"][:-1], np.diff(trend), atol=1e-7)
    np.testing.assert_allclose(result.decomposition()["t"]["interaction"], 0, atol=1e-6)


def test_the_gradient_follows_a_common_trend_as_it_turns():
    def common(p, now, lag, shock, E):
        return [now.a - lag.a - shock.e, now.b - 0.5 * lag.b - p.share * lag.a - shock.u]

    shocks = dict(e=pea.Normal(), u=pea.Normal())
    model = pea.Model(common, steady_state=dict(a=0, b=0), shocks=shocks, parameters=dict(share=1))
    a = 20 + np.cumsum(NOISE[0])
    b = 0.8 * a + NOISE[1]

    def exact(share):
        first = stats.norm.logpdf(b[0] - 2 * share * a[0], 0, ((1 + 4 * share**2) / 0.75) ** 0.5)
        later = np.diff(a), b[1:] - 0.5 * b[:-1] - share * a[:-1]
        return first + stats.norm.logpdf(later).sum()

    value, slope = jax.value_and_grad(
        lambda x: log_likelihood(pea.solve(model, dict(share=x)), dict(a=a, b=b))
    )(0.42)
    assert value == pytest.approx(exact(0.42), abs=1e-8)
    assert slope == pytest.approx((exact(0.42001) - exact(0.41999)) / 2e-5, rel=1e-6)


ACCOUNTS = """var y c i k; varexo ec ei ey;
    model; c = 0.8 * c(-1) + ec; i = 0.6 * i(-1) + ei; k = 0.9 * k(-1) + i; y = {}; end;
    shocks; var ec; stderr 0.1; var ei; stderr 0.1; var ey; stderr 0.1; end;"""


@pytest.mark.parametrize(
    ("output", "order", "identity"),
    [
        (
            "0.75 * c + 0.25 * i",
            "yci",
            r"c, i, y obey an identity in the model, y = 0.75 c \+ 0.25 i",
        ),
        (
            "0.75 * c + 0.25 * i",
            "iyc",
            r"c, i, y obey an identity in the model, y = 0.75 c \+ 0.25 i",
        ),
        ("c + ey", "kyi", r"the series i, k obey an identity in the model, k = i \+ 0.9 k\(-1\)"),
        ("log(exp(c) + exp(i))", "ciy", r"y = 0.5 c \+ 0.5 i \(apart from a constant and to first"),
    ],
)
def test_an_identity_among_the_series_is_named(read, output, order, identity):
    solution = pea.solve(read(ACCOUNTS.format(output)))
    path = solution.simulate(T)
    data = {name: np.round(path[name], 4) for name in order}
    with pytest.raises(pea.InputError, match=identity):
        log_likelihood(solution, data)
    with pytest.raises(pea.InputError, match=identity):
        smooth(solution, data)


def test_series_that_only_look_tied_have_a_likelihood(read):
    solution = pea.solve(read(ACCOUNTS.format("c + i")))
    data = {name: np.array(solution.simulate(T)[name]) for name in "ciy"}
    assert np.isnan(jax.jit(lambda x: log_likelihood(solution, x))(data))
    exact = sum(
        density(data[x], autoregressive(rho, 0.1, T)) for x, rho in (("c", 0.8), ("i", 0.6))
    )
    data["y"][::2] = data["i"][1::2] = np.nan
    assert log_likelihood(solution, data) == pytest.approx(exact, abs=1e-8)
