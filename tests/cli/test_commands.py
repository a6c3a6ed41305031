import csv
import json
import os
import subprocess
import sys

import pytest
from economies import GENERAL, ROOT
from typer.testing import CliRunner

import jaxpea as pea
from jaxpea.cli.commands import app
from jaxpea.runtime import tiers
from jaxpea.runtime.interpreter.graph import OverBudget
from jaxpea.solver.fixed_point import Course, _one_pass


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


def strict(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def test_a_users_file_is_solved_in_its_own_process_and_compiled_once(tmp_path):
    source = (ROOT / "examples" / "growth.py").read_text()
    (tmp_path / "mine.py").write_text(source + "print('chatter')\n")
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    environment.pop("JAX_COMPILATION_CACHE_DIR", None)

    def solve(*more):
        command = [sys.executable, "-X", "importtime", "-m", "jaxpea", "solve", "mine.py"]
        command += ["--json", *more]
        done = subprocess.run(
            command, cwd=tmp_path, env=environment, capture_output=True, check=True
        )
        assert b" matplotlib" not in done.stderr and b" pandas" not in done.stderr
        return strict(done.stdout), set((tmp_path / "jaxpea").iterdir())

    report, cached = solve()
    assert report["converged"] is True and report["status"] == "converged"
    assert report["log10_mean_error"] < -8.5 and report["log10_max_error"] < -7
    changed, cached_after = solve("--set", "gamma=5")
    assert changed["std"]["c"] != report["std"]["c"]
    assert cached and cached_after == cached


def test_a_solve_that_is_compiled_half_way_finds_the_same(growth, monkeypatch):
    seen, run_in_numpy = [], tiers._run

    def two_passes_only(program, account, leaves):
        if isinstance(program.example, Course) and len(seen) == 2:
            raise OverBudget
        seen.extend([1] * isinstance(program.example, Course))
        return run_in_numpy(program, account, leaves)

    _one_pass._facts.cache_clear()
    monkeypatch.setattr(tiers, "_run", two_passes_only)
    report = strict(run("solve", "growth", "--json", "--time-limit", "600").stdout)
    assert report["iterations"] == growth.iterations > len(seen) == 2
    assert report["std"]["c"] == pytest.approx(float(growth.moments().std["c"]), rel=1e-9)


def test_out_writes_the_solution_and_tables(tmp_path):
    out = tmp_path / "new" / "folder"
    result = run(
        "solve",
        ROOT / "examples" / "growth.py",
        "--stderr",
        "e=2",
        "--shock-scale",
        0.25,
        "--out",
        out,
    )
    assert result.exit_code == 0 and "Euler errors" in result.stdout
    assert pea.load_solution(out / "solution.npz", GENERAL).converged
    tables = {
        name: list(csv.DictReader((out / f"{name}.csv").read_text().splitlines()))
        for name in ("moments", "irf", "simulation")
    }
    assert float(tables["irf"][0]["z"]) == pytest.approx(0.005)
    assert [row["variable"] for row in tables["moments"]] == ["c", "k", "z"]
    assert len(tables["simulation"]) == 1000
    drawn = {path.stem for path in out.glob("*.png")}
    assert drawn == {"policy", "irf_e", "simulation", "distribution", "accuracy", "convergence"}


def test_a_figure_that_fails_loses_neither_the_tables_nor_the_status(tmp_path, monkeypatch):
    assert run("check", "growth", "--out", tmp_path / "a", "--figures", "pdf").exit_code == 0
    assert (tmp_path / "a" / "irf_e.pdf").read_bytes().startswith(b"%PDF")
    monkeypatch.setattr(pea.plot, "irf", lambda *_, **__: 1 / 0)
    result = run("check", "growth", "--out", tmp_path / "b")
    assert result.exit_code == 0 and "irf_e.png was not drawn" in result.stderr
    assert {path.name for path in (tmp_path / "b").glob("[!.]*")} == {"irf.csv", "steady_state.csv"}
    rows = list(csv.DictReader((tmp_path / "b" / "irf.csv").read_text().splitlines()))
    assert float(rows[3]["z"]) == pytest.approx(0.01 * 0.95**3)


@pytest.mark.parametrize("name", ["", *(one.callback.__name__ for one in app.registered_commands)])
def test_every_help_has_an_example(name):
    assert f"Example: jaxpea {name}" in run(*name.split(), "--help").stdout


def test_no_solution_exits_with_1_and_strict_json():
    result = run("solve", "growth", "--set", "rho=1.1", "--json")
    report = strict(result.stdout)
    assert result.exit_code == 1 and "No stable solution" in result.stderr
    assert (report["converged"], report["status"], report["std"]["c"]) == (False, "explosive", None)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["grwth"], "Did you mean 'growth'"),
        (["missing.py"], "missing.py: No such file"),
        (["growth", "--set", "gama=2"], "Did you mean 'gamma'"),
        (["growth", "--set", "gamma"], "NAME=VALUE"),
        (["growth", "--set", "gamma=1,5"], "not a number"),
        (["growth", "--set", "gamma=inf"], "must be finite"),
        (["growth", "--stderr", "u=1"], "unknown shock 'u'"),
        (["growth", "--stderr", "e=-1"], "negative"),
        (["growth", "--degree", "5000"], "GB of memory"),
        (["growth", "--out", ROOT / "README.md" / "x"], "Not a directory"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(arguments, message):
    result = run("solve", *arguments)
    assert (result.exit_code, result.stdout) == (2, "")
    assert message in result.stderr.splitlines()[-1]


def test_check_reports_the_first_order_solution():
    report = strict(run("check", "growth", "--json").stdout)
    assert report["irf"]["e"]["z"][:12] == pytest.approx([0.01 * 0.95**t for t in range(12)])
    assert report["parameters"]["gamma"] == 2 and report["std"]["z"] == pytest.approx(0.03202563)
    assert "k(-1)" in run("check", "growth").stdout
    failed = run("check", "growth", "--set", "rho=1.1")
    assert failed.exit_code == 1 and "1.1" in failed.stdout


def test_models_lists_the_built_in_ones():
    assert all(name in run("models").stdout for name in pea.models.__all__)
