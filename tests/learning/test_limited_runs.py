"""Learning under a `time_limit`, on a clock that moves only where a test says."""

import json

import numpy as np
import pytest
from typer.testing import CliRunner

import jaxpea as pea
from jaxpea.cli.commands import app
from jaxpea.learning import building, real_time


def test_runs_that_are_cut_short_are_the_beginning_of_the_whole_ones(
    learn_forward, forward_file, second_per_call
):
    whole = learn_forward()
    second_per_call(real_time, "_stretch")
    in_time = learn_forward(time_limit=100)
    np.testing.assert_allclose(in_time.distance, whole.distance, rtol=1e-9)
    np.testing.assert_array_equal(in_time.time, whole.time)
    line = ["learn", str(forward_file), "--periods", "2000", "--thin", "100", "--json"]
    done = CliRunner().invoke(app, [*line, "--time-limit", "19"])
    report = json.loads(done.stdout)
    assert (done.exit_code, report["status"], report["converged"]) == (1, "time_limit", False)
    assert "Time ran out after 1,900 of 2,000 periods" in done.stderr
    np.testing.assert_allclose(report["mean_distance"], np.mean(whole.distance, axis=0)[:-1])


def test_a_fixed_point_that_time_did_not_allow_is_sought_again(
    forward, second_per_call, monkeypatch
):
    monkeypatch.setattr(building, "_failed", lambda _: True)
    second_per_call(building, "run")
    model, values = forward, dict(a=0.4375)
    with pytest.raises(pea.SolveError, match="Time ran out before the fixed point") as caught:
        pea.learn(model, values, time_limit=0.5)
    assert caught.value.status == pea.Status.TIME_LIMIT
    monkeypatch.undo()
    assert pea.learning.e_stability(model, values).stable
