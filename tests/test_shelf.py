import os
import subprocess
import sys

import numpy as np
import pytest
from economies import present_value

import jaxpea as pea
from jaxpea import compilation
from jaxpea.shelf import Shelf, prune

SHOCKS = dict(e=pea.Normal())


@pytest.fixture
def new_process(tmp_path, monkeypatch):
    """Forgets what is loaded, and returns the programs built since."""

    def begin():
        shelf, built = Shelf(tmp_path), []
        program = shelf.program
        shelf.program = lambda name, lower, **options: program(
            name, lambda: built.append(name) or lower(), **options
        )
        monkeypatch.setattr(compilation.process, "shelf", shelf)
        return built

    return begin


def impact(model, **values):
    return float(np.asarray(pea.linearize(model, values)._economy.impact)[0, 0])


def test_a_stored_program_serves_new_values_but_not_a_changed_model(new_process, tmp_path):
    assert (built := new_process()) == [] and impact(present_value(SHOCKS)) > 1 and len(built) == 1

    built = new_process()
    assert impact(present_value(SHOCKS), rho=0.2) == pytest.approx(1 / (1 - 0.9 * 0.2))
    assert not built

    (file,) = tmp_path.iterdir()
    doubled = present_value(SHOCKS, lambda shock: 2 * shock.e)
    assert impact(doubled) == pytest.approx(2 / (1 - 0.9 * 0.5))

    file.write_bytes(file.read_bytes()[:-100] + bytes(100))
    built = new_process()
    assert impact(present_value(SHOCKS)) == pytest.approx(1 / (1 - 0.9 * 0.5))
    assert len(built) == 1


def test_a_program_that_jax_has_cached_is_stored_whole(tmp_path):
    """As after an upgrade, which empties the shelf and leaves JAX's own cache in force."""
    code = """
import shutil, sys, numpy as np
from jaxpea.cli.runtime import configure_jax
from jaxpea.compilation import compiled, process

for empty in (True, False, False):
    configure_jax()
    assert compiled()(lambda x: 2 * x + 1)(np.arange(3.0)).tolist() == [1, 3, 5]
    if empty:
        shutil.rmtree(sys.argv[1])
"""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code, tmp_path / "programs"], env=environment, check=True)
    assert len(list((tmp_path / "programs").iterdir())) == 1


def test_a_rehearsal_builds_each_program_once_and_leaves_no_zeros_behind(new_process):
    model, built = present_value(SHOCKS), new_process()

    def spread():
        return pea.solve(model, psi=pea.Polynomial(1), seed=41).moments(seed=41).std["x"]

    with compilation.process.shelf.rehearsal(), pytest.warns(pea.AccuracyWarning):
        assert spread() == 0
    rehearsed = len(built)
    assert spread() == pytest.approx(1 / np.sqrt(1 - 0.5**2))
    assert len(built) == rehearsed


def test_a_program_that_holds_a_users_code_is_not_stored(tmp_path):
    assert Shelf(tmp_path).program(present_value, lambda: 1 / 0) is None


def test_the_least_recently_used_files_go_once_the_folder_is_full(tmp_path):
    (tmp_path / "programs").mkdir()
    for name, used in {"a": 30, "programs/b": 10, "programs/c": 40, "d": 20}.items():
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (used, used))
    prune(tmp_path, 250)
    assert {path.name for path in tmp_path.rglob("*")} == {"programs", "a", "c"}
