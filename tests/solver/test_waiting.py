"""A long solve shows what it is doing, and can be stopped."""

import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import pytest
from economies import present_value

import jaxpea as pea
from jaxpea.runtime import deadline
from jaxpea.solver import fixed_point


@pytest.fixture
def clock(monkeypatch):
    """Time passes only in the solver's loop, by one second an iteration."""
    now, one_pass = [0.0], fixed_point._one_pass

    def ticking(*arguments):
        course = one_pass(*arguments)
        now[0] += 1
        return course

    monkeypatch.setattr(fixed_point, "_one_pass", ticking)
    monkeypatch.setattr(deadline, "_now", lambda: now[0])
    return now


def test_a_time_limit_before_any_solution_gives_the_cause(clock):
    with pytest.raises(pea.SolveError, match="Time ran out after 2 iterations") as caught:
        pea.solve(pea.models.growth(), time_limit=1.5)
    assert caught.value.status == pea.Status.TIME_LIMIT


def test_a_time_limit_keeps_the_best_solution_so_far(clock, monkeypatch):
    model = pea.load(Path(__file__).parents[2] / "examples" / "growth.mod")
    monkeypatch.setattr("jaxpea.solver.plan._HEAVY_WORK", 0)
    monkeypatch.setattr("jaxpea.solver.plan._CHEAP_AIM", -8.0)
    refined = pea.solve(model, seed=1, regression=(fit := pea.LeastSquares()), time_limit=100)
    assert refined.psi.degree == 3 and refined.accuracy().log10_mean < -8
    with pytest.warns(pea.AccuracyWarning, match="Time ran out before"):
        first = pea.solve(model, seed=1, regression=fit, time_limit=2.5)
    assert first.psi.degree == 2 and -8 < first.accuracy().log10_mean < -6.5


def test_a_fast_clock_changes_nothing(monkeypatch):
    """Every clock runs a million times as fast, while a model needs more than its first attempt."""
    for module, name in [(time, "monotonic"), (time, "perf_counter"), (deadline, "_now")]:
        true = getattr(module, name)
        monkeypatch.setattr(module, name, lambda true=true: 1e6 * true())
    solution = pea.solve(pea.models.growth(), {"sigma": 0.4, "rho": 0.99}, progress=False)
    assert solution.converged and solution.accuracy().log10_mean < -3


def test_counted_work_limits_a_heavy_model_unless_the_user_gives_it_time(monkeypatch):
    model, fit = pea.load(Path(__file__).parents[2] / "examples" / "growth.mod"), pea.LeastSquares()
    monkeypatch.setattr("jaxpea.solver.plan._HEAVY_WORK", 1)
    monkeypatch.setattr("jaxpea.solver.budget.MOST_WORK", 1)
    with pytest.raises(pea.SolveError, match="allowance of work ran out after 1 it") as caught:
        pea.solve(model, regression=fit)
    assert caught.value.status == pea.Status.WORK_LIMIT
    assert pea.solve(model, regression=fit, time_limit=1e6).accuracy().log10_mean < -6


@pytest.mark.parametrize("limit", [0, -1, "60", True, float("nan")])
def test_a_time_limit_is_a_positive_number(limit):
    with pytest.raises(pea.InputError, match="positive number of seconds"):
        pea.solve(pea.models.growth(), time_limit=limit)


def test_a_time_limit_is_refused_where_it_could_not_be_kept():
    model = present_value(dict(e=pea.Normal()))
    with pytest.raises(pea.InputError, match="No clock can be read"):
        jax.jit(lambda: pea.solve(model, time_limit=5).status)()


def test_a_long_command_shows_its_progress_and_stops_on_an_interrupt():
    code = "import jaxpea.reporting.watching as w, jaxpea.cli as c; w._IN_LOG = 0.05; c.main()"
    command = [sys.executable, "-c", code, "solve", "optimal_taxation"]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        try:
            line = next(x for x in process.stderr if "error of the fit" in x)
            process.send_signal(signal.SIGINT)
            rest = process.communicate(timeout=30)[1]
        finally:
            process.kill()
    assert re.match(r"\[\d+ s\] Solving on [\d,]+ knots, iteration \d+, change \de", line)
    assert process.returncode == 130 and "Traceback" not in rest
