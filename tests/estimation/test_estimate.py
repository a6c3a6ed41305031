import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from economies import approx
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.sandwich_covariance import S_hac_simple
from statsmodels.tsa.filters.hp_filter import hpfilter
from typer.testing import CliRunner

import jaxpea as pea
from jaxpea.cli.commands import app
from jaxpea.dynamics.formula_text import read_statistic
from jaxpea.dynamics.stationary import stationary_histories
from jaxpea.estimation.moments.averages import data_moments

GROWTH, LINEAR = pea.models.growth(), pea.Polynomial(1)
NEWEY_WEST = jax.jit(pea.estimation.newey_west)
NOISY = """
var x y; varexo e; parameters rho mu;
rho = 0.3; mu = 0;
model; x = rho*x(-1) + e; y = mu + x; end;
shocks; var e; stderr 1; var y; stderr 0.3; end;
varobs y;
estimated_params; rho, 0.5, -0.99, 0.99; stderr e, inv_gamma_pdf, 1, inf; stderr y, 0.4; end;
"""


def autoregression(periods, rho=0.7, sigma=0.01, seed=0):
    x = np.random.default_rng(seed).normal(0, sigma, periods + 100)
    for t in range(1, len(x)):
        x[t] += rho * x[t - 1]
    return x[100:]


@given(st.integers(0, 1000), st.integers(0, 12))
def test_the_newey_west_covariance_is_that_of_statsmodels(seed, lags):
    x = np.random.default_rng(seed).normal(size=(40, 3)).cumsum(axis=0)
    ours = NEWEY_WEST(x, lags=lags)
    np.testing.assert_allclose(ours, S_hac_simple(x - x.mean(axis=0), lags) / 40, atol=1e-10)


def test_moments_of_data_have_the_filter_of_statsmodels_and_the_influence_of_the_delta_method():
    y = np.exp(autoregression(80).cumsum())
    formulas = tuple(read_statistic(x, "y", ()) for x in ("std(hp(log(y)))", "mean(diff(y))"))
    (std, mean), terms = data_moments({"y": y}, formulas=formulas)
    cycle = hpfilter(np.log(y), 1600)[0]
    assert std == approx(cycle.std(), rel=1e-9) and mean == approx(np.diff(y).mean())
    np.testing.assert_allclose(terms[:, 0], (cycle**2 - std**2) / (2 * std), atol=1e-10)
    np.testing.assert_allclose(terms[1:, 1], (np.diff(y) - mean) * 80 / 79, atol=1e-12)


def test_simulated_moments_recover_the_parameters_and_the_command_agrees(growth, tmp_path):
    path = growth.simulate(400, seed=3, burn_in=300)
    data = pd.DataFrame({"GDP": np.asarray(path["y"]), "c": np.asarray(path["c"])})
    fit = pea.estimate(
        GROWTH,
        dict(alpha=0.3, sigma=0.02),
        data=data,
        columns={"y": "gdp"},
        transform="log, diff",
        moments=["std(y)", "std(c)/std(y)", "autocorr(y)"],
        free=["alpha", "sigma"],
        psi=LINEAR,
    )
    assert fit.parameters["sigma"] == approx(0.01, abs=3 * fit.standard_errors["sigma"].item())
    assert fit.parameters["alpha"] == approx(0.36, abs=3 * fit.standard_errors["alpha"].item())
    # The standard deviation of T independent normal draws has the error σ / √(2T).
    assert fit.standard_errors["sigma"] == approx(0.01 / np.sqrt(800), rel=0.2)
    assert 0 < abs(fit.refinement["sigma"]) < 1e-5 and fit.j_degrees == 1 and fit.j_p_value > 0.01
    assert fit.moment_table()["data"]["std(y)"] == approx(np.diff(np.log(data["GDP"])).std())

    data.to_excel(tmp_path / "data.xlsx", index=False, startrow=2)
    arguments = f"estimate growth --data {tmp_path}/data.xlsx --column y=GDP --transform log,diff"
    arguments += " --moment std(y) --moment std(c)/std(y) --moment autocorr(y) --degree 1"
    run = CliRunner().invoke(app, [*arguments.split(), "--free", "alpha,sigma", "--json"])
    for key in ("parameters", "standard_errors"):
        assert json.loads(run.stdout)[key] == pytest.approx(
            jax.tree.map(float, getattr(fit, key)), rel=1e-4
        )
    more = ["--free", "alpha,sigma", "--weights", "optimal", "--out", str(tmp_path)]
    assert "J test" in CliRunner().invoke(app, [*arguments.split(), *more]).stdout
    assert list(pd.read_csv(tmp_path / "estimates.csv")["parameter"]) == ["alpha", "sigma"]


def test_quadrature_takes_its_defaults_from_a_mod_file_and_solves_the_moment_equations(tmp_path):
    (tmp_path / "noisy.mod").write_text(
        NOISY + "estimation(datafile=us, first_obs=401, nobs=2000);"
    )
    y = autoregression(2000, 0.8, 1) + np.random.default_rng(1).normal(0, 0.7, 2000)
    np.savetxt(tmp_path / "us.csv", [*3 * y[:400], *y, 9], header="y", comments="")
    moments = ["var(y)", "autocov(y, 1)", "autocov(y, 2)"]
    model = pea.load(tmp_path / "noisy.mod")
    fit = pea.estimate(model, moments=moments, quadrature=True, refine=False)
    variance, first, second = fit.data_moments.values()
    assert variance == approx(y.var())
    rho, signal = second / first, first**2 / second
    exact = [rho, np.sqrt(signal * (1 - rho**2)), np.sqrt(variance - signal)]
    assert list(fit.parameters) == ["rho", "stderr.e", "stderr.y"]
    np.testing.assert_allclose(list(fit.parameters.values()), exact, rtol=1e-7)


def test_the_stationary_rule_has_the_moments_of_a_long_simulation(growth):
    now, weights = jax.jit(stationary_histories, static_argnums=2)(
        growth._law, growth._found.points, 2
    )
    values, moments = growth._economy.structure.variables.split(now[-1]), growth.moments()
    assert weights @ values["z"] ** 2 == approx(1e-4 / (1 - 0.95**2), rel=1e-7)
    gap = weights @ values["k"] - growth.steady_state["k"]
    assert gap == approx(moments.mean["k"] - growth.steady_state["k"], rel=0.1)


def test_own_conditions_with_two_steps_give_the_instrumental_variables_estimate():
    z = autoregression(300)

    def conditions(solution, data):
        error = data["z"][2:] - solution.parameters["rho"] * data["z"][1:-1]
        return 1e4 * error[:, None] * jnp.stack([data["z"][1:-1], data["z"][:-2]], axis=1)

    options = dict(weights="optimal", lags=2, psi=LINEAR, refine=False)
    fit = pea.estimate(GROWTH, data={"z": z}, conditions=conditions, free="rho", **options)
    y, x, instruments = z[2:], z[1:-1], np.stack([z[1:-1], z[:-2]], axis=1)
    a, b, weights = x @ instruments / 298, y @ instruments / 298, np.eye(2)
    for _ in range(2):
        rho = a @ weights @ b / (a @ weights @ a)
        terms = (y - rho * x)[:, None] * instruments
        last, spread = weights, S_hac_simple(terms - terms.mean(axis=0), 2) / 298
        weights = np.linalg.inv(spread)
    assert fit.parameters["rho"] == approx(rho, rel=1e-6)
    sandwich = a @ last @ spread @ last @ a / (a @ last @ a) ** 2 / 298
    assert fit.standard_errors["rho"] == approx(sandwich**0.5, rel=1e-5)
    assert fit.j_statistic == approx(298 * (b - rho * a) @ weights @ (b - rho * a), rel=1e-3)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (dict(free=None), "Name the parameters"),
        (dict(data={"GDP": np.ones(50)}), "no column .* is named for a variable"),
        (dict(data={"z": np.ones(50)}), "does not vary"),
        (dict(data=np.ones((50, 2))), "`observables` must name"),
        (dict(transform="log"), r"row \d+, column 'z': a log needs positive"),
        (dict(transform="logg"), "Did you mean 'log'"),
        (dict(moments=["std(z)"], free=["rho", "sigma"]), "cannot determine 2"),
        (dict(moments=["std(c)"]), "unknown column 'c'"),
        (dict(transform="hp", quadrature=True), "HP filter needs"),
        (dict(weights="best"), "unknown weights"),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    with pytest.raises(pea.InputError, match=cause):
        pea.estimate(GROWTH, **dict(data={"z": autoregression(50)}, free="rho") | change)
