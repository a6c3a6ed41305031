import csv
import errno
import json
import os
import shutil
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
import pytest
from economies import ROOT, approx, burnside_price
from typer.testing import CliRunner

import jaxpea as pea
from jaxpea.batch import devices, stages
from jaxpea.batch.store import SweepStore
from jaxpea.cli.commands import app

MODEL = pea.models.burnside()
# One compiled program serves most of these tests.
SHARED = dict(statistics=["mean(v)"], chunk=2)
GRID = dict(gamma=[2.0, 3.0, 4.0], rho=[-0.1, 0.2])


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    return folder, pea.sweep(MODEL, grid=GRID, out=folder, **SHARED)


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_each_row_has_the_mean_of_the_exact_solution(stored):
    folder, table = stored
    assert table[["gamma", "rho"]].values.tolist() == [
        [g, r] for g in GRID["gamma"] for r in GRID["rho"]
    ]
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    for row in table.to_dict("records"):
        x = 0.0179 + 0.0348 / np.sqrt(1 - row["rho"] ** 2) * nodes
        prices = [burnside_price(one, gamma=row["gamma"], rho=row["rho"]) for one in x]
        assert row["mean(v)"] == approx(np.average(prices, weights=weights), rel=1e-5)
        assert row["status"] == "converged" and row["log10_max_error"] < -7
    read = pd.read_csv(folder / "results.csv")
    pd.testing.assert_frame_equal(read, table, rtol=1e-12)


def test_bad_draws_are_flagged_and_text_stays_text(stored, tmp_path):
    (tmp_path / "draws.csv").write_text(
        "My draws\nnote;Gamma;rho\n=1+1;2,0;0,2\nnan;;0,2\nroot;3,0;1,1\n@good;4,0;-0,1\n"
    )
    table = pea.sweep(MODEL, draws=tmp_path / "draws.csv", out=tmp_path / "out", **SHARED)
    assert list(table["status"]) == ["converged", "invalid_parameters", "explosive", "converged"]
    np.testing.assert_array_equal(table["mean(v)"], stored[1]["mean(v)"].reindex([1, -1, -2, 4]))
    with (tmp_path / "out" / "results.csv").open() as file:
        assert [row[0] for row in csv.reader(file)] == ["note", "'=1+1", "nan", "root", "'@good"]


def test_sobol_points_fill_each_range_evenly():
    table = pea.sweep(MODEL, sobol=dict(gamma=(2, 4), rho=(0, 0.4)), count=8, **SHARED)
    np.testing.assert_allclose(np.sort(table["gamma"]), 2.125 + np.arange(8) / 4)
    np.testing.assert_allclose(np.sort(table["rho"]), 0.025 + np.arange(8) / 20)


def test_a_rerun_solves_only_what_is_missing_or_damaged(stored, tmp_path):
    folder = shutil.copytree(stored[0], tmp_path / "copy")
    first, second, third = sorted((folder / "chunks").iterdir())
    first.unlink()
    second.write_bytes(second.read_bytes()[:200])
    untouched = third.stat().st_ino
    with pytest.warns(UserWarning, match="damaged"):
        table = pea.sweep(MODEL, grid=GRID, out=folder, **SHARED)
    pd.testing.assert_frame_equal(table, stored[1], check_exact=True)
    assert third.stat().st_ino == untouched and first.exists()


def taxed(tmp_path):
    source = (ROOT / "src" / "jaxpea" / "models" / "_burnside.py").read_text()
    changed = source.replace("(1 + lead.v)", "(0.999 + lead.v)") + "model = burnside()\n"
    (tmp_path / "taxed.py").write_text(changed)
    return pea.load(tmp_path / "taxed.py")


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (dict(grid=GRID | dict(rho=[-0.1, 0.3])), "other points"),
        (dict(parameters={"beta": 0.9}), "fixed parameters"),
        (dict(statistics=["std(v)"]), "other statistics"),
        (dict(psi=pea.Polynomial(2)), "another method"),
        (dict(seed=1), "another seed"),
        (dict(model=taxed), "equations or shocks differ"),
    ],
)
def test_a_different_sweep_is_refused_and_overwrites_nothing(stored, tmp_path, change, cause):
    before, call = contents(stored[0]), dict(grid=GRID, out=stored[0], **SHARED) | change
    with pytest.raises(pea.InputError, match=cause):
        pea.sweep(call.pop("model", lambda _: MODEL)(tmp_path), **call)
    assert contents(stored[0]) == before


def test_a_folder_with_other_results_or_a_newer_format_is_refused(stored, tmp_path):
    (tmp_path / "results.csv").write_text("mine")
    with pytest.raises(pea.InputError, match="no known sweep"):
        pea.sweep(MODEL, grid=GRID, out=tmp_path, **SHARED)
    manifest = json.loads((stored[0] / "sweep.json").read_text())
    (tmp_path / "sweep.json").write_text(json.dumps(manifest | {"version": 99}))
    with pytest.raises(pea.InputError, match="newer jaxpea"):
        pea.sweep(MODEL, grid=GRID, out=tmp_path, **SHARED)
    assert (tmp_path / "results.csv").read_text() == "mine"


def test_a_sweep_of_format_1_still_opens(stored, tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "batch" / "format_1", tmp_path / "copy")
    before = contents(folder / "chunks")
    table = pea.sweep(MODEL, grid=GRID, out=folder, **SHARED)
    np.testing.assert_allclose(table["mean(v)"], stored[1]["mean(v)"], rtol=1e-5)
    assert contents(folder / "chunks") == before


COMMAND = "sweep burnside --grid gamma=2:4:3 --grid rho=-0.1,0.2 --statistic mean(v) --chunk 2"


def command(*more):
    return CliRunner().invoke(app, [*COMMAND.split(), *map(str, more)], catch_exceptions=False)


@pytest.mark.parametrize("has_record", [True, False])
def test_an_edited_table_is_the_users(stored, tmp_path, has_record):
    source = stored[0] if has_record else ROOT / "tests" / "batch" / "format_1"
    table = shutil.copytree(source, tmp_path / "copy") / "results.csv"
    table.write_bytes(table.read_bytes().replace(b",converged,F", b",checked,F", 1))
    before = contents(tmp_path)
    with pytest.raises(pea.InputError, match=r"results\.csv .*, so it is not replaced"):
        pea.sweep(MODEL, grid=GRID, out=table.parent, **SHARED)
    assert contents(tmp_path) == before


def test_a_sweep_without_a_record_resumes_and_keeps_its_figure(stored, tmp_path):
    folder = shutil.copytree(ROOT / "tests" / "batch" / "format_1", tmp_path / "copy")
    min((folder / "chunks").iterdir()).unlink()
    (folder / "sweep.png").write_text("whose?")
    for _ in range(2):
        done = command("--out", folder)
        assert done.exit_code == 0 and "sweep.png is not on record" in done.stderr
    assert (folder / "sweep.png").read_text() == "whose?"
    means = pd.read_csv(folder / "results.csv")["mean(v)"]
    np.testing.assert_allclose(means, stored[1]["mean(v)"], rtol=1e-5)


@pytest.mark.parametrize("cores", [1, 2])
def test_a_time_limit_keeps_the_finished_chunks_and_the_command_resumes(
    stored, tmp_path, second_per_call, monkeypatch, cores
):
    monkeypatch.setattr(devices, "cores", lambda: cores)
    # With threads, the time is over once two of the three chunks have been handed out.
    second_per_call(*((SweepStore, "write") if cores == 1 else (ThreadPoolExecutor, "submit")))
    options = "--out", tmp_path, "--figures", "none", "--json", "--time-limit", 1.5
    done = command(*options)
    assert json.loads(done.stdout)["statuses"] == {"converged": 4, "time_limit": 2}
    assert done.exit_code == 1 and "again to resume" in done.stderr
    assert not (tmp_path / "results.csv").exists()
    assert command(*options).exit_code == 0
    assert (tmp_path / "results.csv").read_text() == (stored[0] / "results.csv").read_text()


def test_a_single_solve_that_the_limit_cuts_short_is_not_stored(tmp_path, second_per_call):
    call = dict(grid=dict(gamma=[2.0, 6.0, 8.0], rho=[0.7]), **SHARED)
    unbroken = pea.sweep(MODEL, **call)
    second_per_call(stages, "run")
    with pytest.warns(UserWarning, match="Time ran out with 1 of 3 points solved"):
        cut = pea.sweep(MODEL, **call, out=tmp_path, time_limit=0.5)
    assert list(cut["status"]) == ["converged", "time_limit", "time_limit"]
    assert not list(tmp_path.glob("chunks/3-*"))
    pd.testing.assert_frame_equal(pea.sweep(MODEL, **call, out=tmp_path), unbroken)


def test_a_full_disk_is_named_and_leaves_finished_chunks_whole(stored, tmp_path, monkeypatch):
    room = iter(range(2))

    def sync(_):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", sync)
        with pytest.raises(OSError, match=r"No space left.*run the sweep again"):
            pea.sweep(MODEL, grid=GRID, out=tmp_path, **SHARED)
    (chunk,) = (tmp_path / "chunks").iterdir()
    assert len(np.load(chunk)["rows"]) == 2
    table = pea.sweep(MODEL, grid=GRID, out=tmp_path, **SHARED)
    pd.testing.assert_frame_equal(table, stored[1], check_exact=True)


def test_a_failed_point_is_reached_by_homotopy_and_a_changed_function_is_noticed(tmp_path):
    def price(solution):
        return solution.policy({"x": np.array([0.0179, 0.03])})["v"]

    call = dict(grid=dict(sigma=[0.0001, 0.0348]), out=tmp_path, psi=pea.Polynomial(4))
    call |= dict(iteration=pea.Newton(max_steps=2, tolerance=1e-7), statistics={"price": price})
    assert list(pea.sweep(MODEL, retry=False, **call)["status"]) == ["converged", "iteration_limit"]
    table = pea.sweep(MODEL, **call)
    assert list(table["retried"]) == [False, True]
    assert table["price[0]"][1] == approx(12.48123658, rel=1e-6)
    chunk = min((tmp_path / "chunks").iterdir())
    old = dict(np.load(chunk))
    old["results"][:, -1] *= 1.01
    np.savez(chunk, **old)
    with pytest.raises(pea.InputError, match="what your functions now give"):
        pea.sweep(MODEL, **call)


def test_solve_and_sweep_converge_exactly_where_the_price_is_finite():
    # Burnside's series converges if β exp((1 - γ) x̄ + ((1 - γ) σ / (1 - ρ))² / 2) < 1: γ < 5.395.
    gammas = [2.0, 5.0, 5.395 * 0.98, 5.395 * 1.02, 6.0, 8.0, 12.4]
    table = pea.sweep(MODEL, grid=dict(gamma=gammas, rho=[0.7]), **SHARED)
    singles = [pea.solve(MODEL, dict(gamma=gamma, rho=0.7), throw=False) for gamma in gammas]
    assert list(table["converged"]) == [True] * 3 + [False] * 4
    assert list(table["status"]) == [pea.Status(int(x.status)).name.lower() for x in singles]
    exact = burnside_price(0.0179, gamma=5.0, rho=0.7)
    assert singles[1].policy({})["v"] == approx(exact, rel=1e-4)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        ({}, "one of `grid`"),
        (dict(grid={"gama": [1]}), "Did you mean 'gamma'"),
        (dict(grid={"gamma": []}), "list of numbers"),
        (dict(grid={"gamma": [1]}, parameters={"gamma": 2}), "both fixed and swept"),
        (dict(grid={"gamma": [1]}, ps=None), "Did you mean 'psi'"),
        (dict(grid={"gamma": [1]}, statistics=["mean(w)"]), "unknown name 'w'"),
        (dict(grid=dict.fromkeys(["gamma", "rho", "beta"], range(1000))), "limit is"),
        (dict(sobol={"gamma": (3, 2)}), r"\(low, high\)"),
        (dict(draws={"gamma": [1, 2], "rh": [0, 0]}), "Did you mean 'rho'"),
        (dict(draws={"gamma": ["1", "two"]}), "row 2, column 'gamma'"),
    ],
)
def test_bad_input_names_its_cause(call, cause):
    with pytest.raises(pea.InputError, match=cause):
        pea.sweep(MODEL, **call)


def test_the_command_writes_the_same_table(stored, tmp_path):
    arguments = ["sweep", "burnside", "--grid", "gamma=2:4:3", "--out", str(tmp_path)]
    arguments += ["--statistic", "mean(v)", "--chunk", "2"]
    done = CliRunner().invoke(app, [*arguments, "--grid", "rho=-0.1,0.2", "--json"])
    assert json.loads(done.stdout)["statuses"] == {"converged": 6}
    assert (tmp_path / "results.csv").read_text() == (stored[0] / "results.csv").read_text()
    assert "6 converged" in CliRunner().invoke(app, [*arguments, "--grid", "rho=-0.1,0.2"]).stdout
    for axis in ("rho=0:1", "rho=0:0.1:2", "gamma=1,2"):
        assert CliRunner().invoke(app, [*arguments, "--grid", axis]).exit_code == 2


def test_a_sweep_cannot_be_traced():
    with pytest.raises(pea.InputError, match="outside jit"):
        jax.jit(lambda x: pea.sweep(MODEL, grid={"gamma": x}))(np.ones(2))
