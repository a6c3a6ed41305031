"""Searches under a `time_limit`, on a clock that moves only with their trials."""

import jax
import numpy as np
import pytest
from economies import present_value
from typer.testing import CliRunner

import jaxpea as pea
from jaxpea.cli.commands import app
from jaxpea.estimation.likelihood import smoothing
from jaxpea.estimation.optimise import least_squares
from jaxpea.estimation.optimise.solving import Solver
from jaxpea.solver import fixed_point

MODEL = present_value(dict(e=pea.Normal()))


def response(solution):
    """It is 1 / (1 - β ρ), which is 4 at ρ = 5/6."""
    return solution.policy({}, {"e": 1.0})["v"]


def calibrate(**options):
    return pea.calibrate(MODEL, targets={response: 4.0}, free={"rho": (0, 0.99)}, **options)


@pytest.fixture
def trials(second_per_call):
    second_per_call(least_squares, "_advanced")


@pytest.mark.usefixtures("trials")
def test_a_calibration_ends_between_trials_with_the_best_so_far():
    whole = calibrate(time_limit=100)
    assert whole.parameters["rho"] == pytest.approx(5 / 6) and whole.solves > 3
    with pytest.raises(pea.SolveError, match="Time ran out after 3 solves") as caught:
        calibrate(time_limit=2.5)
    best = caught.value.result
    rho, (reached,) = float(best.parameters["rho"]), best.reached.values()
    assert caught.value.status == pea.Status.TIME_LIMIT and not best.converged
    assert reached == pytest.approx(1 / (1 - 0.9 * rho)) and abs(reached - 4) < 4 - 1 / 0.55


@pytest.mark.usefixtures("trials")
def test_a_search_is_unfinished_while_a_start_is_untried():
    enough = int(calibrate(time_limit=100).solves)
    best = calibrate(starts={"rho": [0.5, 0.1]}, time_limit=enough - 0.5, throw=False)
    assert best.status == pea.Status.TIME_LIMIT and best.solves == enough
    assert best.parameters["rho"] == pytest.approx(5 / 6)


def test_a_limit_before_the_first_trial_blames_neither_the_model_nor_the_start(second_per_call):
    second_per_call(Solver, "planned_at")
    result = calibrate(time_limit=0.5, throw=False)
    assert result.message.startswith("Time ran out before the first trial at rho = 0.5.")
    assert result.solution is None and np.isnan(list(result.reached.values())).all()


@pytest.mark.usefixtures("trials")
def test_an_estimate_keeps_its_first_step_if_the_second_has_no_time():
    def conditions(solution, data):
        return [response(solution) - data["v"]]

    call = dict(data={"v": 4 + np.cos(np.arange(40) * np.pi / 2)}, free={"rho": (0, 0.99)})
    call |= dict(conditions=conditions, refine=False, throw=False)
    first = pea.estimate(MODEL, **call, weights="identity", time_limit=100)
    assert first.converged and first.parameters["rho"] == pytest.approx(5 / 6)
    cut = pea.estimate(MODEL, **call, time_limit=int(first.solves) - 0.5)
    assert cut.status == pea.Status.TIME_LIMIT and cut.parameters == first.parameters
    assert np.isnan(cut.standard_errors["rho"])


def test_refining_ends_with_the_best_solution_so_far(growth, second_per_call):
    second_per_call(fixed_point, "_one_pass")
    with pytest.warns(pea.AccuracyWarning, match="since time ran out"):
        assert pea.refine(growth, error=1e-15, time_limit=0.5) is growth


def test_smoothing_ends_with_its_solve(tmp_path, second_per_call):
    second_per_call(fixed_point, "_one_pass")
    (tmp_path / "us.csv").write_text("c\n" + "\n".join(f"2.{t}" for t in range(10, 30)))
    line = ["smooth", "growth", "--data", str(tmp_path / "us.csv"), "--time-limit", "0.5"]
    done = CliRunner().invoke(app, line)
    assert done.exit_code == 1 and "Time ran out after 1 iteration" in done.stderr


def test_smoothing_a_solution_ends_in_time_or_not_at_all(second_per_call):
    solution, data = pea.solve(MODEL), {"v": np.cos(np.arange(12.0))}
    second_per_call(smoothing, "state_space")
    in_time = pea.estimation.smooth(solution, data, time_limit=2)
    np.testing.assert_allclose(in_time.variables["v"], data["v"], atol=1e-6)
    with pytest.raises(pea.SolveError, match="before the data were smoothed") as caught:
        pea.estimation.smooth(solution, data, time_limit=0.5)
    assert caught.value.status == pea.Status.TIME_LIMIT


@pytest.mark.parametrize(
    "call",
    [
        lambda x: pea.calibrate(
            MODEL, targets={"std(v)": x, response: 4}, free="rho", time_limit=5
        ),
        lambda x: pea.estimate(MODEL, {"beta": x}, time_limit=5),
        lambda x: pea.learn(MODEL, gain=x, time_limit=5),
    ],
)
@pytest.mark.parametrize("transform", [jax.jit, jax.vmap])
def test_a_limit_is_refused_where_it_could_not_be_kept(call, transform):
    with pytest.raises(pea.InputError, match="No clock can be read"):
        transform(call)(np.ones(2))


@pytest.mark.parametrize(
    "line",
    ["solve", "sweep --out x", "calibrate --target a=1 --free b", "estimate", "smooth", "learn"],
)
def test_every_command_that_solves_checks_its_limit(line):
    done = CliRunner().invoke(app, [*line.split(), "growth", "--time-limit", "0"])
    assert done.exit_code == 2 and "positive number of seconds" in done.stderr
