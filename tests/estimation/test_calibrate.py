import json

import numpy as np
import pytest
from economies import approx
from typer.testing import CliRunner

import jaxpea as pea
from jaxpea.cli.commands import app

# A price that has no steady state, and then no stable solution, a little beyond the true values.
MODEL = """
var v x; varexo e; parameters beta rho level;
beta = 0.7; rho = 0.6; level = 1.3;
model;
v = beta*(level*exp(x(+1)) + v(+1));
x = rho*x(-1) + e;
end;
initval; v = 5; end;
shocks; var e; stderr 0.013; end;
"""
TRUE = {"beta": 0.99, "rho": 0.85, "level": 1.0, "stderr.e": 0.01}
# Each solve simulates, so only the test of the search itself starts far away.
NEAR = {"beta": 0.989, "rho": 0.68, "level": 1.05, "stderr.e": 0.011}
FORMULAS = "steady_state(v)", "autocorr(x)", "std(x)", "std(v)"


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    path = tmp_path_factory.mktemp("calibrate") / "price.mod"
    path.write_text(MODEL)
    return path


@pytest.fixture(scope="module")
def calibrate(file):
    """Every call has the same shapes, and so the same compiled program."""
    model = pea.load(file)

    def calibrate(values, parameters=None, bounds=None, **options):
        free = dict.fromkeys(TRUE) | (bounds or {})
        targets = dict(zip(FORMULAS, values, strict=True))
        return pea.calibrate(
            model, parameters, targets=targets, free=free, psi=pea.Polynomial(2), **options
        )

    return calibrate


def exact(beta, rho, level, sigma):
    """The mean and the standard deviation of a sum of lognormal terms."""
    i, variance = np.arange(1, 3000), sigma**2 / (1 - rho**2)
    weights = level * beta**i * np.exp(variance / 2)
    spread = (
        weights[:200]
        @ np.expm1(np.outer(rho ** i[:200], rho ** i[:200]) * variance)
        @ weights[:200]
    )
    return level * beta / (1 - beta), rho, variance**0.5, spread**0.5


def test_four_parameters_of_a_mod_file_are_recovered_from_thirty_percent_off(calibrate):
    targets = exact(*TRUE.values())
    found = calibrate(targets)
    assert found.converged and found.solves < 60 and not found.unidentified
    np.testing.assert_allclose(list(found.parameters.values()), list(TRUE.values()), rtol=3e-3)
    np.testing.assert_allclose(found.table()["reached"], targets, rtol=1e-8)
    again = calibrate(targets, dict(beta=0.995, rho=0.98, level=0.7))
    for name, value in found.parameters.items():
        assert again.parameters[name] == approx(value, rel=1e-6)


def test_an_unreachable_target_is_reported_with_the_closest_fit(calibrate):
    with pytest.raises(
        pea.SolveError, match=r"bounds of rho.*autocorr\(x\) = 0.7 for 0.85"
    ) as error:
        calibrate(exact(*TRUE.values()), NEAR, bounds=dict(rho=(0, 0.7)))
    assert error.value.status == pea.Status.TARGET_MISSED
    assert error.value.result.parameters["rho"] == 0.7


def test_a_start_without_a_solution_and_the_step_limit_say_so(calibrate):
    targets = exact(*TRUE.values())
    assert "cannot start from" in calibrate(targets, dict(rho=1.1), throw=False).message
    assert calibrate(targets, max_steps=2, throw=False).status == pea.Status.ITERATION_LIMIT


def test_several_starts_fit_a_function_and_name_what_it_does_not_identify():
    def capital(solution):
        return solution.steady_state["k"]

    with pytest.warns(pea.AccuracyWarning, match="do not identify gamma:"):
        found = pea.calibrate(
            pea.models.growth(),
            targets={capital: 30.0},
            free=dict(beta=(0.9, 0.999), gamma=None),
            starts=3,
            psi=pea.Polynomial(1),
        )
    np.testing.assert_allclose(found.ends["beta"], 1 / (0.36 * 30**-0.64 + 0.975), rtol=1e-9)
    assert len(found.ends["beta"]) == 3 and found.parameters["gamma"] == approx(2)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (dict(free=["betta"]), "Did you mean 'beta'"),
        (dict(free=[]), "must name the parameters"),
        (dict(free={"beta": 0.9}), "must be a pair"),
        (dict(free={"beta": (0.5, 0.9)}), "outside its bounds"),
        (dict(targets={"mean(k)": np.nan}), "finite number"),
        (dict(targets={"k": 1}), "Take a moment"),
        (dict(starts={"rho": [0.5]}), "unknown free parameter"),
    ],
)
def test_bad_input_names_its_cause(change, cause):
    with pytest.raises(pea.InputError, match=cause):
        pea.calibrate(pea.models.growth(), **dict(targets={"mean(k)": 40}, free="beta") | change)


def test_the_command_reports_a_hit_and_a_miss(file, tmp_path):
    arguments = ["calibrate", str(file), "--degree", "2"]
    arguments += [f"--set={name}={value}" for name, value in NEAR.items()]
    arguments += [f"--target={x}={y}" for x, y in zip(FORMULAS, exact(*TRUE.values()), strict=True)]
    hit = CliRunner().invoke(
        app, [*arguments, "--free", ",".join(TRUE), "--json", "--out", str(tmp_path)]
    )
    assert json.loads(hit.stdout)["parameters"] == pytest.approx(TRUE, rel=3e-3)
    assert pea.load_solution(tmp_path / "solution.npz", pea.load(file)).converged
    miss = CliRunner().invoke(
        app, [*arguments, "--free", "beta,rho=:0.7", "--free", "level,stderr.e"]
    )
    assert miss.exit_code == 1 and "closest fit" in miss.stderr and "reached" in miss.stdout
