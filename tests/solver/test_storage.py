import json
import os

import numpy as np
import pytest
from economies import GENERAL, ROOT, approx

import jaxpea as pea

GROWTH = pea.models.growth()


@pytest.fixture
def saved(growth, tmp_path):
    growth.save(tmp_path / "growth.npz")
    return tmp_path / "growth.npz"


@pytest.mark.parametrize(
    "options", [{}, dict(psi=pea.Network(steps=20), points=pea.ShortRuns({"k": [35.0, 41.0]}))]
)
def test_a_loaded_solution_is_the_saved_one(tmp_path, options):
    solution = pea.solve(GROWTH, {"gamma": 5.0, "stderr.e": 1.5}, **options)
    solution.save(tmp_path / "any name")
    loaded = pea.load_solution(tmp_path / "any name", pea.models.growth())
    assert loaded.parameters["gamma"] == 5 and loaded.converged
    np.testing.assert_allclose(loaded.simulate(50)["c"], solution.simulate(50)["c"], rtol=1e-13)
    assert type(loaded._choices.points) is type(solution._choices.points)


def test_a_file_of_format_1_still_opens():
    solution = pea.load_solution(ROOT / "tests" / "solver" / "format_1.npz", GENERAL)
    assert solution.parameters["gamma"] == 3
    assert solution.accuracy().log10_mean < -9


def test_a_bounded_polynomial_of_format_1_keeps_its_method_in_the_new_format(tmp_path):
    old = pea.load_solution(ROOT / "tests" / "solver" / "format_1_bounded.npz", GENERAL)
    old.save(tmp_path / "new.npz")
    for solution in (old, pea.load_solution(tmp_path / "new.npz", GENERAL)):
        assert solution._choices.route.name == "cautious" and solution._law.far_states
        # As the version that wrote the file computed it.
        assert solution.policy({"k": 38.5})["c"] == approx(2.770810359335306, rel=1e-12)


def test_a_file_of_format_1_for_a_mod_file_still_opens():
    folder = ROOT / "tests" / "solver"
    solution = pea.load_solution(folder / "format_1_mod.npz", pea.load(folder / "format_1.mod"))
    assert solution.accuracy().log10_mean < -5


def test_every_truncation_is_refused(saved):
    data = saved.read_bytes()
    for size in [*range(0, len(data), 997), len(data) - 1]:
        saved.write_bytes(data[:size])
        with pytest.raises(pea.InputError, match="truncated or damaged"):
            pea.load_solution(saved, GROWTH)


def test_a_foreign_or_newer_file_is_refused(saved, tmp_path):
    np.savez(tmp_path / "other.npz", header=np.array([{"pickled": 1}]))
    (tmp_path / "text.npz").write_text("c,k\n1,2\n")
    for name in ("other.npz", "text.npz"):
        with pytest.raises(pea.InputError, match="not a jaxpea solution"):
            pea.load_solution(tmp_path / name, GROWTH)
    arrays = dict(np.load(saved))
    arrays["header"] = json.dumps(json.loads(str(arrays["header"])) | {"version": 99})
    np.savez(saved, **arrays)
    with pytest.raises(pea.InputError, match="format 99 by a newer jaxpea"):
        pea.load_solution(saved, GROWTH)


def test_the_wrong_model_is_refused_even_with_the_same_names(saved, tmp_path):
    with pytest.raises(pea.InputError, match=r"another model \('growth'\): its variables"):
        pea.load_solution(saved, pea.models.burnside())
    source = (ROOT / "examples" / "growth.py").read_text()
    (tmp_path / "taxed.py").write_text(source.replace("+ 1 - p.delta", "+ 1 - 1.01 * p.delta"))
    with pytest.raises(pea.InputError, match="the equations or the shocks differ"):
        pea.load_solution(
            ROOT / "tests" / "solver" / "format_1.npz", pea.load(tmp_path / "taxed.py")
        )


def test_a_failed_write_leaves_the_old_file_whole(growth, saved, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    before = saved.read_bytes()
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(OSError, match=r"No space.*growth.npz"):
        growth.save(saved)
    assert saved.read_bytes() == before
    assert list(saved.parent.iterdir()) == [saved]
