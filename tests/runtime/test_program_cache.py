import gc
import os
import subprocess
import sys

import numpy as np
import pytest
from economies import present_value

import jaxpea as pea
from jaxpea.equilibrium.linearization import compiled_economy
from jaxpea.runtime import compilation
from jaxpea.runtime.program_cache import ProgramCache, prune
from jaxpea.runtime.tiers import Tiered

SHOCKS = dict(e=pea.Normal())


@pytest.fixture
def new_process(tmp_path, monkeypatch):
    """Forgets what is loaded, and returns the programs built since."""

    def begin():
        cache, built = ProgramCache(tmp_path), []
        value = cache.value
        cache.value = lambda name, build: value(name, lambda: built.append(name) or build())
        monkeypatch.setattr(compilation.process, "cache", cache)
        compiled_economy._facts.cache_clear()
        return built

    return begin


def impact(model, **values):
    return float(np.asarray(pea.linearize(model, values)._economy.impact)[0, 0])


def test_a_stored_program_serves_new_values_but_not_a_changed_model(new_process, tmp_path):
    built = new_process()
    assert built == [] and impact(present_value(SHOCKS)) > 1 and len(built) == 1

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
    """As after an upgrade, which empties our cache and leaves JAX's own cache in force."""
    code = """
import shutil, sys, numpy as np
from jaxpea.cli.runtime import configure_jax
from jaxpea.runtime.compilation import compiled, process

for empty in (True, False, False):
    configure_jax()
    assert compiled()(lambda x: 2 * x + 1)(np.arange(3.0)).tolist() == [1, 3, 5]
    if empty:
        shutil.rmtree(sys.argv[1])
"""
    environment = os.environ | {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    subprocess.run([sys.executable, "-c", code, tmp_path / "programs"], env=environment, check=True)
    assert len(list((tmp_path / "programs").iterdir())) == 1


def test_a_solve_and_its_moments_are_built_once_for_all_later_commands(new_process):
    def spread():
        model = present_value(SHOCKS, lambda shock: 3 * shock.e)
        return pea.solve(model, psi=pea.Polynomial(1), time_limit=600).moments().std["x"]

    built = new_process()
    assert spread() == pytest.approx(3 / np.sqrt(1 - 0.5**2)) and len(built) > 5
    built = new_process()
    for program in gc.get_objects():
        if type(program) is Tiered:
            program._facts.cache_clear()
    assert spread() == pytest.approx(3 / np.sqrt(1 - 0.5**2)) and not built


def test_a_program_that_holds_a_users_code_is_not_stored(tmp_path):
    assert ProgramCache(tmp_path).executable(present_value, None, lambda: 1 / 0) is None


def test_the_least_recently_used_files_go_once_the_folder_is_full(tmp_path):
    (tmp_path / "programs").mkdir()
    for name, used in {"a": 30, "programs/b": 10, "programs/c": 40, "d": 20}.items():
        (tmp_path / name).write_bytes(bytes(100))
        os.utime(tmp_path / name, (used, used))
    prune(tmp_path, 250)
    assert {path.name for path in tmp_path.rglob("*")} == {"programs", "a", "c"}
