"""`--out` and `--store` replace only what a command wrote, and never an input."""

import os
import shutil
from pathlib import Path

import pandas as pd
import pytest
from typer.testing import CliRunner

from jaxpea.cli.commands import app
from jaxpea.estimation.likelihood.sampling import PosteriorStore
from jaxpea.solver import run as solver

MODEL = """
var d price; varexo e; parameters rho; rho = 0.3;
model(linear); d = rho * d(-1) + e; price = d + 0.5 * price(+1); end;
shocks; var e; stderr 3; end;
varobs price;
estimated_params; rho, normal_pdf, 0.5, 0.3; end;
"""
PRICES = "price\n" + "\n".join(str((7 * t) % 11 - 5) for t in range(24))
ESTIMATE = "estimate asset.mod --data prices.csv"


def run(line):
    return CliRunner().invoke(app, line.split(), catch_exceptions=False)


def contents():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


@pytest.fixture(autouse=True)
def _project(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("asset.mod").write_text(MODEL)
    Path("prices.csv").write_text(PRICES)


@pytest.fixture
def refused(monkeypatch):
    """Runs a command that must end with the status 2, before any solve and with nothing changed."""

    def refused(line):
        before = contents()
        with monkeypatch.context() as patch:
            patch.setattr(solver.plans, "prepared", lambda *_: pytest.fail("It began to solve."))
            done = run(line)
        assert (done.exit_code, done.stdout, contents()) == (2, "", before)
        return done.stderr

    return refused


@pytest.mark.parametrize(
    ("line", "name"),
    [
        ("solve asset.mod", "simulation.csv"),
        ("solve asset.mod", "variance_decomposition.csv"),
        ("solve asset.mod --figures pdf", "irf_e.pdf"),
        ("check asset.mod", "irf_e.png"),
        ("sweep asset.mod --grid rho=0,0.5", "sweep.png"),
        ("calibrate asset.mod --target std(d)=4 --free rho", "targets.csv"),
        (ESTIMATE, "moments.csv"),
        (f"{ESTIMATE} --method likelihood", "forecast.csv"),
        (f"{ESTIMATE} --method bayes", "draws.csv"),
        (f"{ESTIMATE} --method bayes --store .", "solution.npz"),
        ("smooth asset.mod --data prices.csv", "shocks.png"),
        ("learn asset.mod", "paths.csv"),
    ],
)
def test_no_command_replaces_a_users_file(refused, line, name):
    Path(name).write_text("mine")
    message = refused(f"{line} --out .")
    assert name in message and "Choose another folder" in message


def test_commands_follow_each_other_in_a_folder_until_a_result_is_edited(refused):
    for name in ("transition.csv", "irf_u.png", "policy.png"):
        Path(name).write_text("mine")
    assert run("check asset.mod --out . --figures none").exit_code == 0
    assert run("solve asset.mod --out . --figures none --set rho=0.6").exit_code == 0
    assert pd.read_csv("irf.csv")["d"][1] == pytest.approx(3 * 0.6)
    assert run("check asset.mod --out . --figures none --set rho=0.2").exit_code == 0
    assert pd.read_csv("irf.csv")["d"][1] == pytest.approx(3 * 0.2)
    assert {Path(x).read_text() for x in ("transition.csv", "irf_u.png", "policy.png")} == {"mine"}

    written = Path("irf.csv").stat()
    Path("irf.csv").write_bytes(Path("irf.csv").read_bytes().replace(b"shock", b"Shock"))
    os.utime("irf.csv", ns=(written.st_atime_ns, written.st_mtime_ns))
    assert "irf.csv has been changed since" in refused("check asset.mod --out .")


def test_data_named_like_a_result_are_kept(refused):
    Path("prices.csv").rename("smoothed.csv")
    assert "smoothed.csv is an input" in refused("smooth asset.mod --data smoothed.csv --out .")


def test_a_link_in_the_folder_is_not_written_through(refused):
    Path("out").mkdir()
    Path("out/irf.csv").symlink_to("../prices.csv")
    assert "irf.csv is a link" in refused("check asset.mod --out out")


def test_an_earlier_result_that_is_now_an_input_is_kept_under_any_name(refused):
    assert run("smooth asset.mod --data prices.csv --out out --figures none").exit_code == 0
    Path("soft.csv").symlink_to("out/smoothed.csv")
    Path("hard.csv").hardlink_to("out/smoothed.csv")
    Path("shortcut").symlink_to("out")
    Path("own.mod").write_text(MODEL + "estimation(datafile='out/smoothed');")
    Path("script.m").write_text("x = csvread('out/smoothed.csv', 1, 0); price = x(:, 3);")
    Path("reads.py").write_text(
        "import pandas, jaxpea\npandas.read_csv('soft.csv')\nmodel = jaxpea.load('asset.mod')"
    )
    for given in (
        *(f"asset.mod --data {x}" for x in ("out/../out/smoothed.csv", "soft.csv", "hard.csv")),
        "asset.mod --data script.m",
        "own.mod",
        "reads.py --data prices.csv",
    ):
        for command in ("smooth", "estimate --method likelihood"):
            message = refused(f"{command} {given} --out shortcut")
            assert "shortcut/smoothed.csv is an input of this command" in message
    assert "is an input" in refused("smooth asset.mod --data out/smoothed.csv --out new/../out")
    shutil.copy("out/smoothed.csv", "out/copy.csv")
    assert run("smooth asset.mod --data out/copy.csv --out out --figures none").exit_code == 0


def test_a_stored_posterior_shares_its_folder_but_not_its_solution(refused):
    store = PosteriorStore(".", {})
    with store.writing("solution.npz") as path:
        path.write_text("at the mode")
    assert "solution.npz belongs to a stored posterior" in refused("solve asset.mod --out .")
