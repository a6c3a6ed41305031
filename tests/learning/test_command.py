import csv
import json

import numpy as np
import pytest
from economies import approx
from typer.testing import CliRunner

from jaxpea.cli.commands import app


@pytest.fixture
def run(forward_file):
    def invoke(*more):
        arguments = "learn", forward_file, "--periods", 2000, "--thin", 100, *more
        return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)

    return invoke


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def rows(path):
    return list(csv.DictReader(path.read_text().splitlines()))


def test_the_json_and_the_files_hold_the_librarys_result(run, learn_forward, tmp_path):
    done = run("--set", "a=0.5", "--offset", 0.2, "--seed", 5, "--json", "--out", tmp_path / "out")
    report, result = strict(done.stdout), learn_forward(dict(a=0.5), offset=0.2, seed=5)
    assert done.exit_code == 0 and report["e_stable"] is True
    assert report["eigenvalues"]["real"] == approx([0.5, 0.4])
    assert report["mean_distance"] == approx(np.mean(result.distance, axis=0))
    assert [entry["time"] for entry in report["runs"]] == result.time.tolist()
    assert sum(report["outcomes"].values()) == len(rows(tmp_path / "out" / "runs.csv")) == 16
    paths, beliefs = (rows(tmp_path / "out" / f"{name}.csv") for name in ("paths", "beliefs"))
    assert [float(row["x"]) for row in paths] == np.ravel(result.variables["x"]).tolist()
    fixed = rows(tmp_path / "out" / "fixed_point.csv")
    assert [float(row["value"]) for row in fixed] == approx([2, 0.8 / 0.6])
    assert float(beliefs[0][fixed[0]["coefficient"]]) == approx(2.4)


def test_the_summary_says_that_an_unstable_model_was_not_learned(run):
    done = run("--set", "a=1.5")
    assert done.exit_code == 0 and "E-unstable" in done.stdout
    assert "0 converged, 16 ran out of time" in done.stdout


def test_a_model_without_a_solution_exits_with_one(run):
    done = run("--set", "rho=1.2", "--json")
    assert done.exit_code == 1 and strict(done.stdout)["status"] == "explosive"


@pytest.mark.parametrize(
    "arguments, message",
    [
        (["--gain", 2], "`gain` must be"),
        (["--gain", 0.1, "--experience", 5], "not both"),
        (["--known-laws"], "only with --linear"),
        (["--linear", "--degree", 2], "does not apply"),
        (["--beliefs", "y=[1,2]"], "unknown forecast 'y'"),
        (["--set", "b=1"], "unknown parameter"),
    ],
)
def test_bad_input_exits_with_two(run, arguments, message):
    done = run(*arguments)
    assert done.exit_code == 2 and message in done.stderr and not done.stdout


def test_the_help_has_an_example(run):
    assert "Example: jaxpea learn" in run("--help").stdout
