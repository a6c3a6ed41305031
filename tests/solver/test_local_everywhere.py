"""A model without a first-order solution, through everything that solves."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
from economies import approx
from typer.testing import CliRunner

import jaxpea as pea
from jaxpea.cli.commands import app

MODEL = pea.models.bianchi()
SIZE = dict(periods=200, chains=32)


@pytest.fixture(scope="module")
def crises():
    solution = pea.solve(MODEL)
    assert isinstance(solution.psi, pea.Piecewise)
    return solution


def mean_debt(solution):
    return solution.statistic("mean(b)", **SIZE)


def test_a_loaded_local_solution_is_the_saved_one(crises, tmp_path):
    crises.save(tmp_path / "crises.npz")
    loaded = pea.load_solution(tmp_path / "crises.npz", MODEL)
    assert mean_debt(loaded) == approx(mean_debt(crises), rel=1e-12)
    assert loaded._choices.route == crises._choices.route


def test_the_gradient_from_a_start_matches_central_differences(crises):
    def debt(kappa):
        solution = pea.solve(MODEL, {"kappa": kappa}, start=crises)
        return solution.policy({"b": -0.85}, {"yt": 1.0})["b"]

    kappas = 0.32 + jnp.array([-1e-6, 0, 1e-6])
    (low, _, high), slopes = jax.jit(jax.vmap(jax.value_and_grad(debt)))(kappas)
    assert slopes[1] == approx((high - low) / 2e-6, rel=1e-4)


def test_the_limit_is_calibrated_to_a_mean_debt(crises):
    target = float(mean_debt(crises))
    found = pea.calibrate(
        MODEL, {"kappa": 0.3}, targets={"mean(b)": target}, free=["kappa"], **SIZE
    )
    assert found.parameters["kappa"] == approx(0.32, rel=1e-3) and found.solves < 12


def test_each_row_of_a_sweep_is_the_single_solve(crises):
    draws = dict(kappa=[0.3, 0.32, 0.33, np.nan])
    table = pea.sweep(MODEL, draws=draws, statistics="mean(b)")
    assert list(table["status"]) == ["converged"] * 3 + ["invalid_parameters"]
    single = pea.solve(MODEL, {"kappa": 0.3})
    assert table["mean(b)"][0] == approx(single.statistic("mean(b)"), rel=1e-4)


def test_a_transition_takes_one_value_for_the_only_shock(crises):
    path = crises.transition({"b": -0.85}, shocks={"yt": 1.0}, periods=3)
    assert path["b"][0] == approx(crises.policy({"b": -0.85}, {"yt": 1.0})["b"])


def test_figures_have_no_first_order_line(crises):
    for ax in (pea.plot.policy(crises, "b"), pea.plot.distribution(crises, "b")):
        assert ax.lines and all(line.get_linestyle() != "--" for line in ax.lines)
        plt.close(ax.figure)


def test_check_points_to_solve_only_where_risk_can_help():
    ours, misdated = (
        CliRunner().invoke(app, ["check", *words])
        for words in (["bianchi"], ["growth", "--set", "rho=1.1"])
    )
    assert ours.exit_code == misdated.exit_code == 1
    assert "`jaxpea solve`" in ours.stderr and "`jaxpea solve`" not in misdated.stderr
