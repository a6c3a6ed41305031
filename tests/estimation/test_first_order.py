"""The first order on request, against expansions by hand."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from typer.testing import CliRunner

import jaxpea as pea
from jaxpea.cli.commands import app
from jaxpea.estimation import log_likelihood

LEVEL = """var y; varexo e; parameters rho mean; rho = 0.6; mean = 2;
model; y = mean^(1 - rho) * y(-1)^rho * exp(e); end;
initval; y = 1; end; shocks; var e; stderr 0.3; end; varobs y;
"""
Y = 2 * np.exp(np.convolve(np.random.default_rng(1).normal(0, 0.3, 42), [1, 0.5, 0.2], "valid"))


def of_an_autoregression(x, rho, std):
    first = stats.norm.logpdf(x[0], 0, std / np.sqrt(1 - rho**2))
    return first + stats.norm.logpdf(x[1:] - rho * x[:-1], 0, std).sum()


@pytest.fixture
def write(tmp_path):
    np.savetxt(tmp_path / "y.csv", Y, header="y", comments="")

    def written(text):
        (tmp_path / "m.mod").write_text(text)
        return tmp_path / "m.mod"

    return written


def test_the_steady_state_and_the_slopes_follow_the_parameters_with_their_gradient(write):
    model = pea.load(write(LEVEL)).first_order()

    def ours(mean):
        return log_likelihood(pea.solve(model, dict(mean=mean)), dict(y=Y))

    def by_hand(mean):
        return of_an_autoregression(Y - mean, 0.6, 0.3 * mean)

    value, slope = jax.value_and_grad(ours)(2.5)
    assert value == pytest.approx(by_hand(2.5))
    assert slope == pytest.approx((by_hand(2.50001) - by_hand(2.49999)) / 2e-5, rel=1e-6)


def test_a_model_without_a_global_solution_is_smoothed(write):
    """Most shocks would leave the root without a value."""
    text = LEVEL.replace("var y;", "var y q;").replace("exp(e);", "exp(e); q = sqrt(y(+1) - 1.99);")
    path = write(text.replace("y = 1;", "y = 2; q = 0.1;") + "calib_smoother(datafile=y);")
    assert not pea.solve(pea.load(path), psi=pea.Polynomial(1), throw=False).converged
    done = CliRunner().invoke(app, ["smooth", str(path), "--first-order", "--json"])
    report = json.loads(done.stdout)
    assert report["log_likelihood"] == pytest.approx(of_an_autoregression(Y - 2, 0.6, 0.6))
    np.testing.assert_allclose(report["variables"]["q"], 0.1 + 5 * 0.6 * (Y - 2), atol=1e-7)


def test_a_constraint_stays_on_the_side_that_it_takes_at_the_steady_state():
    model = pea.Model(
        lambda p, now, lag, shock, E: [
            now.z - 0.5 * lag.z - shock.e,
            pea.complementary(now.x - p.floor, now.x - jnp.exp(now.z) - E.next),
        ],
        lambda p, now, lead: dict(next=lead.z + lead.z**2),
        parameters=dict(floor=0.0),
        steady_state=dict(z=0.0, x=1.0),
        shocks=dict(e=pea.Normal(std=0.1)),
    ).first_order()

    @given(st.floats(-3, 0.9) | st.floats(1.1, 3), st.floats(-5, 5))
    def check(floor, shock):
        right = floor if floor > 1 else 1 + 1.5 * shock
        solution = pea.solve(model, dict(floor=floor))
        assert solution.policy(dict(z=0.0), dict(e=shock))["x"] == pytest.approx(right, abs=1e-9)

    check()
    # A ψ of one's own choice is fitted to the expanded equations themselves.
    for floor, right in (0.0, 0.85), (2.0, 2.0):
        fitted = pea.solve(model, dict(floor=floor), psi=pea.Polynomial(2))
        assert fitted.policy(dict(z=0.0), dict(e=-0.1))["x"] == pytest.approx(right)


def test_a_markov_chain_keeps_its_states():
    chain = pea.MarkovChain([-1.0, 1.0], [[0.9, 0.1], [0.1, 0.9]])
    model = pea.Model(
        lambda p, now, lag, shock, E: [now.x - jnp.exp(shock.s) - 0.5 * E.x],
        lambda p, now, lead: dict(x=lead.x),
        steady_state=dict(x=1.0),
        shocks=dict(s=chain),
    )
    path = pea.solve(model.first_order()).simulate(200)["x"]
    np.testing.assert_allclose(np.abs(path - 2), 1 / (1 - 0.5 * 0.8), rtol=1e-7)


def test_a_global_search_starts_from_the_first_orders_mode(write, monkeypatch):
    path = write(LEVEL + "estimated_params; stderr e, 0.1, 0.01, 2; end; estimation(datafile=y);")
    search, starts = pea.estimation.maximum_likelihood, []

    def spy(model, values, **options):
        if model._is_first_order:
            return search(model, values, **options)
        starts.append(values["stderr.e"])
        raise NotImplementedError

    monkeypatch.setattr(pea.estimation, "maximum_likelihood", spy)
    with pytest.raises(NotImplementedError):
        CliRunner().invoke(
            app, ["estimate", str(path), "--from-first-order"], catch_exceptions=False
        )
    news = np.r_[0.8 * (Y[0] - 2), Y[1:] - 2 - 0.6 * (Y[:-1] - 2)]
    assert starts == [pytest.approx(np.sqrt(np.mean(news**2)) / 2, rel=1e-4)]


def test_a_logged_observable_is_expanded_too(write):
    model = pea.load(write(LEVEL + "estimation(datafile=y, loglinear);")).first_order()
    right = of_an_autoregression(np.log(Y / 2), 0.6, 0.3)
    assert log_likelihood(pea.solve(model)) == pytest.approx(right)
